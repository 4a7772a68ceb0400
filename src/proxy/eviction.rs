//! Gives up a transaction whose locks the applier needs, and keeps its connection.

use std::time::Instant;

use super::amend::{Evicted, Failure};
use super::problem::{Ending, Problem};
use super::relay::Signal;
use super::replies::Audience;
use super::session::{Block, Session};
use crate::replica::Eviction;
use crate::wire::backend::Status;

impl Session {
    /// Whether the eviction is of the present transaction, which is then doomed.
    pub fn note_eviction(&mut self, Eviction { seen_at, cause }: Eviction) -> bool {
        let is_current = self.transaction.opened_at.is_some_and(|opened_at| opened_at <= seen_at) && !self.shielded;
        if is_current {
            let evicted = Evicted { cause, since: seen_at, rolled_back: false, reported: false };
            // The stand-in for a transaction that has been rolled back can take locks too, by preparing statements.
            self.relay.amendments.eviction.get_or_insert(evicted).rolled_back = false;
        }
        is_current
    }

    /// Frees the locks of an evicted transaction, and leaves an empty one in its place. That fails at the client's
    /// next statement, and not sooner: no driver expects to lose a conflict while preparing one.
    pub async fn give_way(&mut self) -> Result<(), Ending> {
        if self.relay.amendments.eviction.as_ref().is_none_or(|evicted| evicted.rolled_back) {
            return Ok(());
        }
        // An error is always followed by a ReadyForQuery, so after one the status is up to date.
        let is_over = !self.succeeded().await? && self.relay.status == Status::Idle;
        if !is_over {
            self.replace_transaction().await?;
        }
        self.transaction.opened_at = Some(Instant::now());
        self.transaction.fences.clear();
        self.relay.amendments.eviction.iter_mut().for_each(|evicted| evicted.rolled_back = true);
        Ok(())
    }

    async fn replace_transaction(&mut self) -> Result<(), Ending> {
        let has_failed = self.relay.status == Status::Failed;
        self.roll_back().await?;
        self.relay.run(b"BEGIN", Audience::Proxy);
        if has_failed {
            self.relay.call(self.greeting.functions.abort_transaction, &[], Audience::Proxy);
        } else {
            self.relay.sync(Audience::Proxy);
        }
        if self.transaction.block == Block::None {
            self.transaction.block = Block::Ours;
        }
        self.insist().await.map(drop)
    }

    /// Waits on the cluster, unless the client cancels or the applier needs this transaction's locks.
    pub async fn interruptible<T>(&mut self, wait: impl Future<Output = T>) -> Result<T, (Problem, Failure)> {
        tokio::pin!(wait);
        loop {
            if let Some(evicted) = self.relay.amendments.eviction.as_ref().filter(|evicted| !evicted.rolled_back) {
                return Err((Problem::Evicted(evicted.cause.clone()), Failure::Conflict));
            }
            tokio::select! {
                biased;
                done = &mut wait => return Ok(done),
                signal = self.relay.signal() => match signal {
                    Signal::Cancel => return Err((Problem::Cancelled, Failure::Other)),
                    Signal::Evict(eviction) => drop(self.note_eviction(eviction)),
                },
            }
        }
    }
}
