//! Holds a lock of the cluster for each advisory lock that a session's backend holds. `sql/code/advisory_locks.sql` is the
//! backend's side.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use tokio_postgres::types::Type;

use super::Proxy;
use super::attendant::Attendant;
use crate::mesh::{Holder, Lock, LockError, LockMode, Question, Resource, ResourceKind};
use crate::protocol::{Origin, Verdict};
use crate::session::{AdvisoryLock, LockRequest};
use crate::writeset::{Basis, Changes, Claim, Mode, Space, Spool, Version, WriteSet};

/// The backend looks for its answer every millisecond. After this long it is told to wait for a lock instead.
const POLLING_LIMIT: Duration = Duration::from_millis(3);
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
    /// The backend waits for each lock, and all reviews that wait are done as one.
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
        holdings.certain.clear();
        holdings.reviews_due += 1;
        let _ = self.commands.send(Command::Review(done));
    }

    /// A version as of which the session had locked no row or table.
    pub fn unlocked_at(&self) -> Version {
        guard(&self.holdings).unlocked_at
    }

    /// A write set can outlast its node's locks, on its way to the others. With these claims, it and one of the next
    /// holder's never both commit.
    pub fn claims(&self, database: &str, began: Version) -> Vec<Claim> {
        let claim = |(&lock, &granted_at): (&_, &Version)| claim_on(database, lock, granted_at.max(began));
        guard(&self.holdings).certain.iter().map(claim).collect()
    }
}

fn claim_on(database: &str, lock: AdvisoryLock, since: Version) -> Claim {
    let mode = if lock.is_shared { Mode::Shared } else { Mode::Exclusive };
    let keys = vec![Claim::key_of(&format!("{} {}", lock.key, lock.is_pair))];
    Claim {
        keys,
        ..Claim::whole("an advisory lock".into(), Space::advisory_locks(database), mode, Basis::Snapshot, since)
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
        let Ok(mut attendant) = attendant else { return (self.holder.on_loss)() };
        if let Err(error) = self.obey(&mut attendant, &mut commands).await {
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
        attendant: &mut Arc<Attendant>,
        commands: &mut mpsc::UnboundedReceiver<Command>,
    ) -> Result<(), tokio_postgres::Error> {
        let mut next = commands.recv().await;
        while let Some(command) = next {
            if attendant.connection.client.is_closed() {
                *attendant = self.proxy.attendant(&self.database).await?;
                self.signals.clear();
            }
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

impl Proxy {
    /// The new holder sees all that the last one has committed.
    async fn take(&self, holder: &Holder, resource: Resource, request: LockRequest) -> Result<Lock, Signal> {
        let mode = if request.lock.is_shared { LockMode::Shared } else { LockMode::Exclusive };
        let database = resource.database.clone();
        let lock = tokio::select! {
            biased;
            taken = self.mesh.lock(holder, resource, mode, request.waits) => taken.map_err(|error| match error {
                LockError::Taken => Signal::Taken,
                LockError::NoMajority => Signal::NoMajority,
            })?,
            () = self.find_deadlock(holder.pid) => return Err(Signal::Deadlock),
        };
        if self.mesh.may_have_stragglers() && !self.shut_out_stragglers(database, request.lock).await {
            return Err(Signal::NoMajority);
        }
        self.catch_up().await.map(|()| lock).map_err(|_| Signal::NoMajority)
    }

    /// Commits a write set that only claims the lock. One of an earlier holder then either comes before it, and is seen,
    /// or loses.
    async fn shut_out_stragglers(&self, database: String, lock: AdvisoryLock) -> bool {
        let (subject, space) = (format!("database {database}"), Space::database(&database));
        let claims = vec![
            claim_on(&database, lock, Version(u64::MAX)),
            Claim::whole(subject, space, Mode::Shared, Basis::Snapshot, self.replica.applied()),
        ];
        let write_set = WriteSet { database, claims, changes: Changes::default().encode(), spool: Spool::default() };
        // The applier would wait for a turn whose receiver is still there.
        let (no_turn, _) = oneshot::channel();
        match self.commit(write_set.into(), Origin::Holds(no_turn), None).await {
            Verdict::Granted(version) => self.replica.reach(version).await,
            _ => false,
        }
    }
}
