//! A member's side of a trial: replays another node's write set beside the applier, and keeps the transaction open.
//!
//! The replay evicts clients whose locks are in its way, as the applier would a moment later. It gives way to the
//! applier itself, and to a snapshot. Committing it in the write set's turn is as safe as committing the origin's own
//! transaction: it began after all that the origin had seen, and certification rules out any conflict since.

use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tokio_postgres::types::Type;

use super::{Definitions, Outcome, Request};
use crate::peer::{self, Conversation};
use crate::protocol::{Decided, Protocol, Verdict};
use crate::replica::applier::{Applier, Trouble, cause};
use crate::replica::batch::{Manner, Writer};
use crate::replica::evict::{Cause, Rank};
use crate::replica::{Error, Health, Rehearsal, Replica, describe, lock};
use crate::writeset::{Changes, DatabaseCommand, Spool, Step, Version, in_proportion};

/// A member that is behind, and applies nothing for this long, abstains.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);

/// How often a replay begins again after the applier has needed its locks.
const ATTEMPTS_MAX: u32 = 5;

/// How long a certified write set's transaction stays open for an applier that does not come for it.
const TURN_TIMEOUT: Duration = Duration::from_secs(60);

const LACKS_PASSWORD: &str = "it could no longer log in; give it the password as next_password, and reload it";

/// The replays that wait for their turn.
#[derive(Default)]
pub struct Staged {
    /// By the number in the write set's [`Step::Trial`]. Dropping the sender says that the applier has come.
    open: Mutex<HashMap<u64, (Replay, oneshot::Sender<()>)>>,
    /// A new backend takes longer to warm up than most DDL takes to run.
    spare: Mutex<Option<Writer>>,
    /// How far the applier was when a trial last gave up waiting for it. Until it moves, no other waits.
    stalled_at: Mutex<Option<(Version, u64)>>,
}

impl Staged {
    pub(in crate::replica) fn close_spare(&self) {
        lock(&self.spare).take();
    }
}

/// A transaction on a connection of its own. Dropping it ends the backend, which may be running users' code.
struct Replay {
    replica: Arc<Replica>,
    writer: Option<Writer>,
}

impl Replay {
    async fn open(replica: &Arc<Replica>, database: &str) -> Result<Self, Error> {
        let fits = |writer: &Writer| writer.connection.database == database && !writer.connection.client.is_closed();
        let spare = lock(&replica.staged.spare).take().filter(fits);
        let writer = match spare {
            Some(writer) => writer,
            None => Writer::new(replica.server.connect(database).await?, Arc::default()).await?,
        };
        replica.anchor()?.client.check_connection().await?;
        Ok(Self { replica: Arc::clone(replica), writer: Some(writer) })
    }

    fn writer(&self) -> &Writer {
        self.writer.as_ref().expect("it is only taken at the end")
    }

    async fn end(mut self, command: &str) -> Result<(), Error> {
        self.writer().connection.client.batch_execute(command).await?;
        *lock(&self.replica.staged.spare) = self.writer.take();
        Ok(())
    }

    /// Leaves the transaction open, unless it fails.
    async fn run(&self, request: &Request, changes: &Changes<'_>, spool: &Spool) -> Result<Definitions, Error> {
        let is_refusal =
            |error: &Error| matches!(error, Error::Postgres(it) if matches!(Trouble::of(it), Trouble::Refused));
        match self.writer().stage(changes, spool, Manner::Plain).await {
            // Only the first error reaches the client. Forcing opens schemas to users' code, which could quote them.
            Err(first) if is_refusal(&first) => {
                let forced = self.writer().stage(changes, spool, Manner::Forced).await;
                forced.map_err(|second| if is_refusal(&second) { first } else { second })?;
            }
            staged => staged?,
        }
        let mut definitions = self.describe(&[]).await?;
        let lacking = definitions.lacking(&request.labels);
        if !lacking.is_empty() {
            definitions.extend(self.describe(&lacking).await?);
        }
        Ok(definitions)
    }

    /// Whether the node could still log in if this were committed.
    async fn keeps_login(&self) -> Result<bool, Error> {
        let (query, anchor) =
            ("select rolpassword from pg_authid where rolname = session_user", self.replica.anchor()?);
        let before: Option<String> = anchor.client.query_one(query, &[]).await?.get(0);
        let after: Option<String> = self.writer().connection.client.query_one(query, &[]).await?.get(0);
        Ok(before == after || self.replica.server.passwords.allow(after.as_deref()))
    }

    async fn describe(&self, labels: &[String]) -> Result<Definitions, Error> {
        let client = &self.writer().connection.client;
        let json: String = client
            .query_typed_one("select pgchorus.definitions($1)::text", &[(&labels, Type::TEXT_ARRAY)])
            .await?
            .get(0);
        Definitions::from_json(json.as_bytes()).ok_or(Error::Unsure)
    }
}

impl Drop for Replay {
    fn drop(&mut self) {
        let writer = self.writer.take().filter(|writer| !writer.connection.client.is_closed());
        if let (Some(writer), Ok(anchor)) = (writer, self.replica.anchor()) {
            tokio::spawn(async move {
                let _ = anchor.client.execute("select pg_terminate_backend($1)", &[&writer.connection.pid]).await;
            });
        }
    }
}

impl Replica {
    pub async fn answer_trials(
        self: Arc<Self>,
        protocol: Protocol,
        mut origin: Conversation,
    ) -> Result<(), peer::Error> {
        loop {
            self.answer_trial(&protocol, &mut origin).await?;
            origin.hear::<()>().await?;
            origin.say(&()).await?;
        }
    }

    async fn answer_trial(self: &Arc<Self>, protocol: &Protocol, origin: &mut Conversation) -> Result<(), peer::Error> {
        let request: Request = origin.hear().await?;
        let mut spool = Spool::default();
        while spool.size_bytes() < request.spool_bytes {
            spool.append(&origin.hear::<Bytes>().await?, &self.spill_folder)?;
            origin.say(&()).await?;
        }
        let changes = in_proportion(request.changes.len(), || Changes::decode(&request.changes))?;

        let trying = async {
            tokio::select! {
                biased;
                () = self.cannot_judge() => (Outcome::Abstained, None),
                tried = self.try_out(protocol, &request, &changes, &spool) => tried,
            }
        };
        let ((outcome, replay), (certified, verdict)) = (origin.busy(trying).await?, oneshot::channel());
        if let Some((replay, id)) = replay.zip(changes.trial()) {
            self.keep_open(id, replay, verdict);
        }
        origin.ask::<()>(&outcome).await?;
        let _ = certified.send(());
        Ok(())
    }

    /// Returns when this node is not serving, or has a snapshot that DDL's locks would hold up.
    async fn cannot_judge(&self) {
        let mut health = self.health.subscribe();
        tokio::select! {
            _ = health.wait_for(|health| *health != Health::Serving) => {}
            () = self.brake.frozen() => {}
        }
    }

    async fn try_out(
        self: &Arc<Self>,
        protocol: &Protocol,
        request: &Request,
        changes: &Changes<'_>,
        spool: &Spool,
    ) -> (Outcome, Option<Replay>) {
        if !self.draw_level(protocol, request.seen).await {
            return (Outcome::Abstained, None);
        } else if let [Step::Database(command)] = &changes.steps[..] {
            return (self.try_database_command(command).await.unwrap_or(Outcome::Abstained), None);
        }
        let overdue = || Outcome::Unfinished(format!("the replay took over {} s", request.time_limit.as_secs()));
        match timeout(request.time_limit, self.replay(request, changes, spool)).await {
            Ok(Ok((definitions, replay))) => (Outcome::Replayed(definitions), Some(replay)),
            // The rows of a tentative transaction, which the origin has not seen, may be to blame.
            Ok(Err(_)) if protocol.levels().undecided > 0 => (Outcome::Abstained, None),
            Ok(Err(outcome)) => (outcome, None),
            Err(_) => (overdue(), None),
        }
    }

    /// Applies all that the origin can have seen. False if that has come to a standstill.
    async fn draw_level(&self, protocol: &Protocol, seen: Option<Version>) -> bool {
        let progress = || (self.applied(), self.runs_applied.load(Ordering::Relaxed));
        let stalled = async {
            let mut last = None;
            while last.replace(progress()) != Some(progress()) {
                sleep(STALL_TIMEOUT).await;
            }
        };
        let verdict = match seen.filter(|&seen| seen <= protocol.levels().decided) {
            Some(seen) => Ok(Verdict::Granted(seen)),
            None => timeout(STALL_TIMEOUT, protocol.barrier()).await,
        };
        let Ok(Verdict::Granted(version)) = verdict else { return false };
        if self.applied() < version && *lock(&self.staged.stalled_at) == Some(progress()) {
            return false;
        }
        tokio::select! {
            is_level = self.reach(version) => is_level,
            () = stalled => {
                *lock(&self.staged.stalled_at) = Some(progress());
                false
            }
        }
    }

    async fn replay(
        self: &Arc<Self>,
        request: &Request,
        changes: &Changes<'_>,
        spool: &Spool,
    ) -> Result<(Definitions, Replay), Outcome> {
        let mut attempts = 0;
        loop {
            let Ok(Ok(replay)) = timeout(STALL_TIMEOUT, Replay::open(self, &request.database)).await else {
                return Err(Outcome::Abstained);
            };
            let cause = || Cause { subject: request.subject.clone(), node: request.node.clone() };
            let (pid, work) = (replay.writer().connection.pid, replay.run(request, changes, spool));
            let error = match self.with_rank(Rank::Trial, pid, cause, work).await {
                Ok(_) if request.changes_roles && !replay.keeps_login().await.unwrap_or(true) => {
                    return Err(Outcome::Failed(LACKS_PASSWORD.into()));
                }
                Ok(definitions) => return Ok((definitions, replay)),
                Err(Error::Postgres(error)) => error,
                Err(_) => return Err(Outcome::Abstained),
            };
            let _ = replay.end("rollback").await;
            attempts += 1;
            match (Trouble::of(&error), error.code().map_or("", |code| &code.code()[..2])) {
                // Class 58 has a library or a dictionary that this server lacks.
                (Trouble::Refused, _) | (_, "58") => return Err(Outcome::Failed(describe(&error))),
                (_, class) if class == "53" || attempts == ATTEMPTS_MAX => {
                    return Err(Outcome::Unfinished(describe(&error)));
                }
                (Trouble::Lost | Trouble::Passing, _) => {}
            }
        }
    }

    async fn try_database_command(&self, command: &DatabaseCommand) -> Result<Outcome, Error> {
        let stray = |name: &str| Outcome::Failed(format!("a database {name} was made there, past the proxy"));
        Ok(match self.rehearse(command).await? {
            Rehearsal::Refused(refusal) => Outcome::Failed(refusal.message().to_owned()),
            Rehearsal::NameTaken(name) if self.is_stray(&*self.anchor()?, &name).await? => stray(&name),
            Rehearsal::StrayTemplate => stray(command.needs_alone()),
            // A command that has lost a race for its name fails alike everywhere.
            Rehearsal::Passed | Rehearsal::NameTaken(_) => Outcome::Replayed(Definitions::default()),
        })
    }

    /// Offers the replay to the applier, until it is clear that the applier will not come, or it is in somebody's way.
    fn keep_open(self: &Arc<Self>, id: u64, replay: Replay, verdict: oneshot::Receiver<()>) {
        let (mut tenancy, (waits, taken)) = (self.admit(replay.writer().connection.pid), oneshot::channel());
        lock(&self.staged.open).insert(id, (replay, waits));
        let unwanted = async {
            if verdict.await.is_ok() {
                sleep(TURN_TIMEOUT).await;
            }
        };
        let replica = Arc::clone(self);
        tokio::spawn(async move {
            tokio::select! {
                _ = taken => {}
                () = unwanted => {}
                _ = tenancy.evictions.recv() => {}
                () = replica.cannot_judge() => {}
            }
            drop(tenancy);
            let left = lock(&replica.staged.open).remove(&id);
            if let Some((replay, _)) = left {
                let _ = replay.end("rollback").await;
            }
        });
    }
}

impl Applier {
    /// Commits the replay of a write set's trial, if that is still open. Returns whether it has.
    pub(in crate::replica) async fn commit_staged(
        &mut self,
        decided: &Decided,
        changes: &Changes<'_>,
    ) -> Result<bool, Error> {
        let staged = changes.trial().and_then(|id| lock(&self.replica.staged.open).remove(&id));
        let Some((replay, _)) = staged else { return Ok(false) };
        let (pid, work) = (replay.writer().connection.pid, replay.writer().seal(changes, decided.version));
        if self.replica.with_right_of_way(pid, || cause(decided), work).await.is_err() {
            return Ok(false);
        }
        replay.end("commit").await?;
        self.advance(decided);
        Ok(true)
    }
}
