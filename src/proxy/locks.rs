//! Holds a lock of the cluster for each advisory lock that a session's backend holds. `sql/code/advisory_locks.sql` is the
//! backend's side.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tokio_postgres::types::Type;

use super::Proxy;
use super::attendant::Attendant;
use crate::mesh::{
    Answer, Holder, Lock, LockError, LockMode, Party, Question, Resource, ResourceKind, Wait, is_deadlocked,
};
use crate::session::{AdvisoryLock, LockRequest};
use crate::writeset::{Basis, Claim, Mode, Space, Version};

/// The backend looks for its answer every millisecond. After this long it is told to wait for a lock instead.
const POLLING_LIMIT: Duration = Duration::from_millis(3);
/// PostgreSQL's default.
const DEADLOCK_TIMEOUT: Duration = Duration::from_secs(1);
/// The nodes are not asked at the same instant, so a deadlock counts only if a second look shows the same waits.
const SECOND_LOOK_AFTER: Duration = Duration::from_millis(200);
/// How long a client waits for other nodes to hear that its locks are free.
const RELEASE_TIMEOUT: Duration = Duration::from_millis(500);
/// The backend holds a signal's lock for an instant each time that it looks.
const SIGNAL_ATTEMPTS: u32 = 1000;

/// The attendant holds the advisory lock whose key is the request's number plus this.
#[derive(Clone, Copy)]
enum Signal {
    Wait = 0,
    Granted = 1,
    Taken = 2,
    Deadlock = 3,
    NoMajority = 4,
}

enum Command {
    Acquire(LockRequest),
    Review(Option<oneshot::Sender<()>>),
}

/// What a session's commits need to know of its locks.
#[derive(Default)]
struct Holdings {
    /// Each with what this node had applied when the backend was told. Empty while the backend may have let go of some.
    certain: BTreeMap<AdvisoryLock, Version>,
    unlocked_at: Version,
    reviews_due: usize,
}

/// The locks end when this is dropped.
pub struct SessionLocks {
    /// Bounded by the backend, which waits for each answer, and by the session, which waits for the last review.
    commands: mpsc::UnboundedSender<Command>,
    holdings: Arc<Mutex<Holdings>>,
}

fn guard(holdings: &Mutex<Holdings>) -> MutexGuard<'_, Holdings> {
    holdings.lock().expect("a panic ends the process")
}

impl SessionLocks {
    pub fn new(proxy: &Arc<Proxy>, database: &str, holder: Holder) -> Self {
        let ((commands, received), holdings) = (mpsc::unbounded_channel(), Arc::default());
        let (proxy, database) = (Arc::clone(proxy), database.to_owned());
        let keeper = Keeper {
            proxy,
            database,
            holder,
            holdings: Arc::clone(&holdings),
            held: BTreeMap::new(),
            signals: Vec::new(),
        };
        tokio::spawn(keeper.run(received));
        Self { commands, holdings }
    }

    pub fn acquire(&self, request: LockRequest) {
        let _ = self.commands.send(Command::Acquire(request));
    }

    pub fn review(&self, done: Option<oneshot::Sender<()>>) {
        let mut holdings = guard(&self.holdings);
        // A review that is still to come will do.
        if done.is_some() || holdings.reviews_due < 2 {
            holdings.certain.clear();
            holdings.reviews_due += 1;
            let _ = self.commands.send(Command::Review(done));
        }
    }

    /// A version as of which the session had locked no row or table.
    pub fn unlocked_at(&self) -> Version {
        guard(&self.holdings).unlocked_at
    }

    /// A write set can outlast its node's locks, on its way to the others. With these claims, it and one of the next
    /// holder's never both commit.
    pub fn claims(&self, database: &str, began: Version) -> Vec<Claim> {
        let claim = |(lock, &granted_at): (&AdvisoryLock, &Version)| {
            let (space, since) = (Space::advisory_locks(database), granted_at.max(began));
            let mode = if lock.is_shared { Mode::Shared } else { Mode::Exclusive };
            let keys = vec![Claim::key_of(&format!("{} {}", lock.key, lock.is_pair))];
            Claim { keys, ..Claim::whole("an advisory lock".into(), space, mode, Basis::Snapshot, since) }
        };
        guard(&self.holdings).certain.iter().map(claim).collect()
    }
}

struct Keeper {
    proxy: Arc<Proxy>,
    database: String,
    holder: Holder,
    holdings: Arc<Mutex<Holdings>>,
    held: BTreeMap<AdvisoryLock, (Lock, Version)>,
    /// The keys that the attendant may be holding for this session.
    signals: Vec<i64>,
}

impl Keeper {
    async fn run(mut self, mut commands: mpsc::UnboundedReceiver<Command>) {
        let attendant = self.proxy.attendant(&self.database).await;
        let Ok(attendant) = attendant else { return (self.holder.on_loss)() };
        if let Err(error) = self.obey(&attendant, &mut commands).await {
            tracing::debug!(%error, "cannot keep a session's advisory locks");
            (self.holder.on_loss)();
            while commands.recv().await.is_some() {}
        }
        self.held.clear();
        let _ = self.withdraw_signals(&attendant).await;
    }

    /// Commands come in the backend's order, so each shows that it has stopped waiting for the one before.
    async fn obey(
        &mut self,
        attendant: &Attendant,
        commands: &mut mpsc::UnboundedReceiver<Command>,
    ) -> Result<(), tokio_postgres::Error> {
        let mut next = commands.recv().await;
        while let Some(command) = next {
            next = match command {
                Command::Acquire(request) => {
                    self.withdraw_signals(attendant).await?;
                    tokio::select! {
                        biased;
                        next = commands.recv() => next,
                        answered = self.acquire(attendant, request) => {
                            answered?;
                            commands.recv().await
                        }
                    }
                }
                Command::Review(done) => {
                    let (mut waiting, mut next) = (vec![done], commands.try_recv().ok());
                    while let Some(Command::Review(done)) = next {
                        waiting.push(done);
                        next = commands.try_recv().ok();
                    }
                    self.review(attendant, waiting.len()).await?;
                    drop(waiting);
                    if next.is_some() { next } else { commands.recv().await }
                }
            };
        }
        Ok(())
    }

    async fn acquire(&mut self, attendant: &Attendant, request: LockRequest) -> Result<(), tokio_postgres::Error> {
        let LockRequest { number, lock, .. } = request;
        if !self.held.contains_key(&lock) && self.proxy.mesh.has_quorums() {
            let (proxy, holder) = (Arc::clone(&self.proxy), self.holder.clone());
            let kind = ResourceKind::Advisory { key: lock.key, is_pair: lock.is_pair };
            let mut taking =
                std::pin::pin!(proxy.take(&holder, Resource { database: self.database.clone(), kind }, request));
            let taken = match timeout(POLLING_LIMIT, &mut taking).await {
                Ok(taken) => taken,
                Err(_) => {
                    self.signal(attendant, number, Signal::Wait).await?;
                    taking.await
                }
            };
            match taken {
                Ok(taken) => drop(self.held.insert(lock, (taken, proxy.replica.applied()))),
                Err(refusal) => return self.signal(attendant, number, refusal).await,
            }
        }
        if let Some(&(_, granted_at)) = self.held.get(&lock) {
            let mut holdings = guard(&self.holdings);
            holdings.certain.insert(lock, granted_at);
            if !request.follows_other_locks {
                holdings.unlocked_at = holdings.unlocked_at.max(granted_at);
            }
        }
        self.signal(attendant, number, Signal::Granted).await
    }

    /// It takes the place of the one before.
    async fn signal(
        &mut self,
        attendant: &Attendant,
        number: i64,
        signal: Signal,
    ) -> Result<(), tokio_postgres::Error> {
        let key = number.wrapping_add(signal as i64);
        self.signals.push(key);
        for _ in 0..SIGNAL_ATTEMPTS {
            let query = "select pgchorus.local_pg_try_advisory_lock($1)";
            if attendant.connection.client.query_typed_one(query, &[(&key, Type::INT8)]).await?.get(0) {
                break;
            }
        }
        self.withdraw(attendant, self.signals.len() - 1).await
    }

    async fn withdraw_signals(&mut self, attendant: &Attendant) -> Result<(), tokio_postgres::Error> {
        self.withdraw(attendant, self.signals.len()).await
    }

    async fn withdraw(&mut self, attendant: &Attendant, count: usize) -> Result<(), tokio_postgres::Error> {
        if count > 0 {
            let query = "select pgchorus.local_pg_advisory_unlock(unnest($1))";
            attendant.connection.client.query_typed(query, &[(&&self.signals[..count], Type::INT8_ARRAY)]).await?;
            self.signals.drain(..count);
        }
        Ok(())
    }

    /// Stands for `count` commands.
    async fn review(&mut self, attendant: &Attendant, count: usize) -> Result<(), tokio_postgres::Error> {
        self.withdraw_signals(attendant).await?;
        if !self.held.is_empty() {
            let query = "select * from pgchorus.advisory_locks_of($1)";
            let rows = attendant.connection.client.query_typed(query, &[(&self.holder.pid, Type::INT4)]).await?;
            let lock = |row: &tokio_postgres::Row| AdvisoryLock {
                key: row.get(0),
                is_pair: row.get(1),
                is_shared: row.get(2),
            };
            let (still_held, before) = (rows.iter().map(lock).collect::<BTreeSet<_>>(), self.held.len());
            self.held.retain(|lock, _| still_held.contains(lock));
            if self.held.len() < before {
                let _ = timeout(RELEASE_TIMEOUT, self.proxy.mesh.ask_all(&Question::Sync)).await;
            }
        }
        let mut holdings = guard(&self.holdings);
        holdings.reviews_due -= count;
        if holdings.reviews_due == 0 {
            holdings.certain = self.held.iter().map(|(&lock, &(_, granted_at))| (lock, granted_at)).collect();
        }
        Ok(())
    }
}

/// The latest look at the waits of all nodes, which the sessions that wait share.
#[derive(Default)]
pub struct WaitGraph(tokio::sync::Mutex<Option<(Instant, Arc<BTreeSet<Wait>>)>>);

impl Proxy {
    /// The new holder sees all that the last one has committed.
    async fn take(&self, holder: &Holder, resource: Resource, request: LockRequest) -> Result<Lock, Signal> {
        let mode = if request.lock.is_shared { LockMode::Shared } else { LockMode::Exclusive };
        let lock = tokio::select! {
            biased;
            taken = self.mesh.lock(holder, resource, mode, request.waits) => taken.map_err(|error| match error {
                LockError::Taken => Signal::Taken,
                LockError::NoMajority => Signal::NoMajority,
            })?,
            () = self.find_deadlock(holder.pid) => return Err(Signal::Deadlock),
        };
        self.catch_up().await.map(|()| lock).map_err(|_| Signal::NoMajority)
    }

    async fn find_deadlock(&self, pid: i32) {
        let party = Party { node: self.protocol.this_node(), pid };
        loop {
            sleep(DEADLOCK_TIMEOUT).await;
            let first = self.waits_since(Instant::now() - DEADLOCK_TIMEOUT / 2).await;
            if is_deadlocked(party, &first) {
                sleep(SECOND_LOOK_AFTER).await;
                if is_deadlocked(party, &(&*self.waits_since(Instant::now()).await & &first)) {
                    return;
                }
            }
        }
    }

    async fn waits_since(&self, since: Instant) -> Arc<BTreeSet<Wait>> {
        let mut latest = self.wait_graph.0.lock().await;
        if let Some((_, waits)) = latest.as_ref().filter(|(taken_at, _)| *taken_at >= since) {
            return Arc::clone(waits);
        }
        let (taken_at, answers) = (Instant::now(), self.mesh.ask_all(&Question::Waits));
        let mut waits = BTreeSet::from_iter(self.own_waits().await);
        for answer in answers.await {
            if let Some(Answer::Waits(theirs)) = answer {
                waits.extend(theirs);
            }
        }
        Arc::clone(&latest.insert((taken_at, Arc::new(waits))).1)
    }

    pub(super) async fn own_waits(&self) -> Vec<Wait> {
        let party = |pid| Party { node: self.protocol.this_node(), pid };
        let in_server = self.replica.lock_waits().await.unwrap_or_default().into_iter();
        let in_server =
            in_server.map(|(waiter, blocker)| Wait { waiter: party(waiter), blocker: party(blocker), ticket: None });
        in_server.chain(self.mesh.lock_waits()).collect()
    }
}
