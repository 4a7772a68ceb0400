//! Does the I/O of one [`Session`]: it owns the two sockets and the clock, and carries out the session's actions.

use std::collections::BTreeSet;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use tokio::time::Sleep;

use super::Proxy;
use super::operations::{Caller, Operations};
use super::registry::Signals;
use super::socket::{Socket, Transport};
use crate::replica::{Finding, Tenancy};
use crate::session::{Action, Event, Facts, Interest, Login, Session};

/// A client that has logged in, and its backend.
pub struct Connection {
    pub client: Socket,
    pub backend: Socket,
    pub pid: i32,
    pub database: Arc<str>,
    pub login: Login,
    pub signals: Signals,
}

struct Driver<'a> {
    proxy: &'a Arc<Proxy>,
    session: Session,
    client: Transport,
    /// None once the session has closed it.
    backend: Option<Transport>,
    pid: i32,
    database: &'a Arc<str>,
    signals: Signals,
    tenancy: Tenancy,
    timer: Option<Pin<Box<Sleep>>>,
    operations: Operations<'a>,
}

pub async fn run(proxy: &Arc<Proxy>, connection: Connection) {
    let Connection { client, backend, pid, database, login, signals } = connection;
    let caller =
        Caller { database: &database, pid, is_routed: login.is_routed, terminator: signals.terminator.clone() };
    let mut driver = Driver {
        proxy,
        session: Session::new(login, client.buffers, backend.buffers, facts(proxy, &database)),
        client: client.transport,
        backend: Some(backend.transport),
        pid,
        database: &database,
        signals,
        tenancy: proxy.replica.admit(pid),
        timer: None,
        operations: Operations::new(proxy, &caller),
    };
    // The client may have sent a query behind its login.
    let mut event = Event::Moved;
    loop {
        let facts = facts(proxy, &database);
        if let Event::Moved = event {
            proxy.polling.note_message(facts.now);
        }
        // Those may have shown that the process was paused for longer than the session's locks last.
        for event in driver.signals.pending_termination().into_iter().chain([event]) {
            if let Event::Terminated(_) = event {
                Box::pin(proxy.replica.terminate(pid)).await;
            }
            driver.session.handle(event, facts);
        }
        while let Some(action) = driver.session.next_action() {
            driver.perform(action).await;
        }
        if driver.backend.is_none() {
            break;
        }
        event = std::future::poll_fn(|context| driver.poll_event(context)).await;
    }
    let client = Socket { buffers: std::mem::take(driver.session.client_buffers()), transport: driver.client };
    drop(proxy.listen(&caller, BTreeSet::new()));
    drop((driver.tenancy, driver.signals));
    client.close().await;
}

fn facts(proxy: &Proxy, database: &str) -> Facts {
    // While that matters, the extraction also keeps a read from counting among the dependencies of the next commit.
    let reads_count = proxy.protocol.levels().undecided > 0;
    let finding = proxy.replica.finding(database);
    let (leased, applied) = (proxy.mesh.leased_version(), proxy.replica.applied());
    Facts {
        now: Instant::now(),
        applied,
        is_fresh: leased.is_some_and(|leased| leased <= applied),
        has_listeners: proxy.has_listeners(database),
        doubtful_before: proxy.trusted_commits.doubtful_before(),
        finding: finding.map(|found| Finding { reads_are_harmless: found.reads_are_harmless && !reads_count, ..found }),
    }
}

impl Driver<'_> {
    async fn perform(&mut self, action: Action) {
        let (proxy, database) = (self.proxy, self.database);
        match action {
            Action::Start(operation) => self.operations.start(operation),
            Action::Abandon => self.operations.abandon(),
            Action::LiftFences => self.operations.lift_fences(),
            Action::PostponeNotifications => self.operations.postpone_notifications(),
            Action::EndPrecedence => self.operations.end_precedence(),
            Action::Lock(request) => self.operations.locks().acquire(request),
            Action::ReviewLocks => self.operations.locks().review(None),
            Action::AskPatience(is_asked) => self.tenancy.ask_patience(is_asked),
            Action::GiveUpTurn => self.operations.commit().give_up_turn(),
            Action::ConfirmTurn => self.operations.commit().confirm_turn(),
            Action::Acknowledge => self.operations.acknowledge().await,
            Action::DropWriteSet => self.operations.drop_write_set(),
            // These are rare, and would make the future of every connection larger.
            Action::CancelBackend => Box::pin(proxy.replica.cancel(self.pid)).await,
            Action::Answer(question) => Box::pin(proxy.answer_statement(database, question)).await,
            Action::RelayNotifications { are_lost } => Box::pin(self.operations.relay_notifications(are_lost)).await,
            Action::HandOver(handover) => Box::pin(self.operations.hand_over(handover)).await,
            Action::AlignSequences => Box::pin(proxy.replica.realign(database)).await,
            Action::SurveySchema => proxy.replica.survey_schema(database),
            Action::Count(error) => {
                if let Some((cause, rival)) = error.abort_cause() {
                    proxy.metrics.count_abort(cause, database, rival);
                }
            }
            Action::Disconnect => {
                self.backend = None;
                self.operations.end_all();
            }
        }
    }

    fn poll_event(&mut self, context: &mut Context) -> Poll<Event> {
        let Interest::Sockets { reads_client, reads_backend, writes_client, deadline, is_idle } =
            self.session.interest()
        else {
            return match self.operations.poll(context) {
                Poll::Ready(outcome) => Poll::Ready(Event::Done(outcome)),
                Poll::Pending => self.poll_signal(context),
            };
        };
        // First, so that a cancel is spent before any statement that the client sent after it reaches the backend.
        if let Poll::Ready(signal) = self.poll_signal(context) {
            return Poll::Ready(signal);
        }

        let (client, backend) = (&mut self.client, self.backend.as_mut().expect("a closed session has no events"));
        let mut has_moved = backend.poll_drain(context, self.session.backend_buffers()).is_ready();
        has_moved |= writes_client && client.poll_drain(context, self.session.client_buffers()).is_ready();
        if is_idle {
            backend.shrink(self.session.backend_buffers());
            client.shrink(self.session.client_buffers());
        }
        has_moved |= reads_backend && backend.poll_fill(context, self.session.backend_buffers()).is_ready();
        has_moved |= reads_client && client.poll_fill(context, self.session.client_buffers()).is_ready();
        if has_moved { Poll::Ready(Event::Moved) } else { self.poll_deadline(context, deadline) }
    }

    fn poll_signal(&mut self, context: &mut Context) -> Poll<Event> {
        if let Poll::Ready(Some(eviction)) = self.tenancy.evictions.poll_recv(context) {
            return Poll::Ready(Event::Evict(eviction));
        }
        self.signals.poll(context)
    }

    fn poll_deadline(&mut self, context: &mut Context, deadline: Option<Instant>) -> Poll<Event> {
        let Some(deadline) = deadline.map(Into::into) else { return Poll::Pending };
        let timer = self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(deadline)));
        if timer.deadline() != deadline {
            timer.as_mut().reset(deadline);
        }
        timer.as_mut().poll(context).map(|()| Event::Timeout)
    }
}
