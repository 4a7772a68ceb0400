//! openraft's storage traits, in terms of [`Store`].

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};

use futures_util::{Stream, TryStreamExt, stream};
use openraft::storage::{EntryResponder, IOFlushed, RaftLogStorage, RaftStateMachine};
use openraft::{EntryPayload, LogIdOptionExt, LogState, RaftLogReader, RaftSnapshotBuilder};

use super::Store;
use crate::order::format::{LogId, RaftEntry, Snapshot, SnapshotMeta, StoredMembership, Types, Vote};

/// Where a run of entries is cut, and with it a request to a follower.
const RUN_BYTES: usize = 512 << 10;

fn half_open(range: &impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(last) => last.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}

impl RaftLogReader<Types> for Store {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<RaftEntry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        Ok(self.read(half_open(&range), usize::MAX).await?.into_iter().map(Into::into).collect())
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<RaftEntry>> {
        Ok(self.read(start..end, RUN_BYTES).await?.into_iter().map(Into::into).collect())
    }

    /// The default loads the range at once, and after a restart that is the whole log.
    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<RaftEntry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let runs = stream::try_unfold((self.clone(), half_open(&range)), |(store, indexes)| async move {
            let run = store.read(indexes.clone(), RUN_BYTES).await?;
            let rest = run.last().map(|last| last.position.index + 1..indexes.end);
            let entries = stream::iter(run.into_iter().map(|record| Ok(record.into())));
            io::Result::Ok(rest.map(|rest| (entries, (store, rest))))
        });
        Box::pin(runs.try_flatten())
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.ballot().await?.map(Into::into))
    }
}

impl RaftLogStorage<Types> for Store {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let (purged, last) = self.bounds().await?;
        Ok(LogState { last_purged_log_id: purged.map(Into::into), last_log_id: last.map(Into::into) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.save_ballot((*vote).into()).await
    }

    /// The earliest word of a commit, so readers are woken from here. It is not stored: a leader will say it again.
    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        if let Some(committed) = committed {
            self.mark_committed(committed.index);
        }
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = RaftEntry> + Send,
    {
        let records = entries.into_iter().map(Into::into).collect();
        Store::append(self, records, callback).await
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.truncate(last.next_index()).await
    }

    async fn purge(&mut self, upto: LogId) -> io::Result<()> {
        Store::purge(self, upto.into()).await
    }
}

/// Raft's state machine, which is only a position and the membership. openraft restores it from the snapshot.
#[derive(Clone)]
pub struct Machine {
    store: Store,
    state: SnapshotMeta,
}

impl Machine {
    pub fn new(store: Store) -> Self {
        Self { store, state: SnapshotMeta::default() }
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = ();
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        Ok((self.state.last_log_id, self.state.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            self.state.last_log_id = Some(entry.log_id);
            if let EntryPayload::Membership(membership) = entry.payload {
                self.state.last_membership = StoredMembership::new(Some(entry.log_id), membership);
            }
            if let Some(responder) = responder {
                responder.send(());
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMeta, (): ()) -> io::Result<()> {
        self.state = meta.clone();
        self.store.save_summary(meta.clone().into()).await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(self.store.summary().await?.map(Into::into))
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = ();

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        self.store.save_summary(self.state.clone().into()).await?;
        Ok(Snapshot { meta: self.state.clone(), snapshot: () })
    }
}
