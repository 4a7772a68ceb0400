use std::fs;
use std::path::Path;

use bytes::Bytes;
use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use tempfile::TempDir;

use super::*;
use crate::mark::Mark;
use crate::order::format::{Batch, SnapshotMeta};

/// openraft's suite makes its ids from numbers.
impl From<u64> for NodeId {
    fn from(id: u64) -> Self {
        Self(id)
    }
}

struct Builder;

impl StoreBuilder<Types, Store, Machine, TempDir> for Builder {
    async fn build(&self) -> Result<(TempDir, Store, Machine), StorageError<Types>> {
        let folder = TempDir::new().unwrap();
        let store = open(folder.path()).await.unwrap();
        Ok((folder, store.clone(), Machine::new(store)))
    }
}

#[tokio::test]
async fn passes_the_storage_suite_of_openraft() {
    Suite::test_all(Builder).await.unwrap();
}

async fn open(folder: &Path) -> Result<Store, Error> {
    Store::open(folder.into(), None).await
}

async fn append(store: &Store, term: u64, index: u64, bytes: usize) {
    let payload = Payload::Messages(Batch::from(vec![Bytes::from(vec![7; bytes])]));
    let record = Record { position: Position { term, index }, payload };
    store.write(|log| log.change(Change::Append(record))).await.unwrap();
}

/// A closed log of three entries, and its size after each.
async fn three_entries(bytes: usize) -> (TempDir, Vec<usize>) {
    let folder = TempDir::new().unwrap();
    let store = open(folder.path()).await.unwrap();
    let mut ends = Vec::new();
    for index in 0..3 {
        append(&store, 1, index, bytes).await;
        ends.push(store.disk_bytes() as usize);
    }
    store.close().await;
    (folder, ends)
}

fn chunks(folder: &Path) -> Vec<PathBuf> {
    let files = fs::read_dir(folder.join("chunks")).unwrap().map(|entry| entry.unwrap().path());
    let mut chunks: Vec<_> = files.filter(|file| file.extension().is_some_and(|ending| ending == "wal")).collect();
    chunks.sort();
    chunks
}

/// Opens the log, and closes it again.
async fn indexes_in(folder: &Path) -> Vec<u64> {
    let store = open(folder).await.unwrap();
    let indexes = indexes(&store).await;
    store.close().await;
    indexes
}

async fn indexes(store: &Store) -> Vec<u64> {
    store.read(0..u64::MAX, usize::MAX).await.unwrap().iter().map(|record| record.position.index).collect()
}

#[tokio::test]
async fn a_torn_tail_opens_by_itself() {
    let (folder, ends) = three_entries(10).await;
    let file = chunks(folder.path()).remove(0);
    let whole = fs::read(&file).unwrap();
    for kept in ends[1]..ends[2] {
        for filler in [&[][..], &[0; 100], &[0xa5; 100]] {
            let torn = [&whole[..kept], filler].concat();
            if torn.starts_with(&whole) {
                continue;
            }
            chunks(folder.path()).iter().for_each(|chunk| fs::remove_file(chunk).unwrap());
            fs::write(&file, torn).unwrap();
            Mark::open(&folder.path().join("flushed")).unwrap().set(ends[1] as u64).unwrap();

            let store = open(folder.path()).await.unwrap();
            assert_eq!(indexes(&store).await, [0, 1], "cut at {kept}");
            append(&store, 2, 2, 10).await;
            store.close().await;
            assert_eq!(indexes_in(folder.path()).await, [0, 1, 2]);
        }
    }
}

/// A power cut can keep a later page of what was never flushed, and lose an earlier one.
#[tokio::test]
async fn a_hole_in_the_unflushed_tail_ends_the_log_there() {
    const PAGE_BYTES: usize = 4096;
    let (folder, ends) = three_entries(2 * PAGE_BYTES).await;
    let file = chunks(folder.path()).remove(0);
    let whole = fs::read(&file).unwrap();
    for (flushed, hole, kept) in [(ends[0], ends[0], &[0][..]), (ends[0], ends[0] + 99, &[0]), (0, 0, &[])] {
        let mut holed = whole.clone();
        holed[hole..hole + PAGE_BYTES].fill(0);
        chunks(folder.path()).iter().for_each(|chunk| fs::remove_file(chunk).unwrap());
        fs::write(&file, &holed).unwrap();
        let mark = Mark::open(&folder.path().join("flushed")).unwrap();

        mark.set(ends[1] as u64).unwrap();
        assert_refused_as_damaged(folder.path(), hole).await;

        mark.set(flushed as u64).unwrap();
        let store = open(folder.path()).await.unwrap();
        assert_eq!(indexes(&store).await, kept, "a hole at {hole}");
        append(&store, 2, kept.len() as u64, 10).await;
        store.close().await;
        assert_eq!(indexes_in(folder.path()).await.len(), kept.len() + 1);
    }
}

async fn assert_damaged(folder: &Path, file: &Path, offset: usize) {
    let whole = fs::read(file).unwrap();
    let mut damaged = whole.clone();
    damaged[offset] ^= 0x41;
    fs::write(file, &damaged).unwrap();
    let error = open(folder).await.err().unwrap_or_else(|| panic!("damage at byte {offset} went unnoticed"));
    assert!(matches!(&error, Error::Damaged { file: named, .. } if named == file), "{error}");
    assert!(fs::read(file).unwrap() == damaged, "the evidence was changed");
    fs::write(file, whole).unwrap();
}

#[tokio::test]
async fn damage_to_any_flushed_byte_names_the_file() {
    let (folder, ends) = three_entries(10).await;
    for offset in 0..ends[2] {
        assert_damaged(folder.path(), &chunks(folder.path())[0], offset).await;
    }
}

#[tokio::test]
async fn damage_at_the_end_of_an_earlier_chunk_names_the_file() {
    let (folder, ends) = three_entries(log::CHUNK_BYTES / 2).await;
    let chunks = chunks(folder.path());
    assert_eq!(chunks.len(), 2);
    assert_damaged(folder.path(), &chunks[0], ends[0] + 1000).await;
}

#[tokio::test]
async fn another_format_is_refused() {
    let (folder, _) = three_entries(10).await;
    fs::write(folder.path().join("format"), "pgchorus log 2\n").unwrap();
    assert!(matches!(open(folder.path()).await, Err(Error::Format { .. })));
}

#[tokio::test]
async fn a_folder_in_use_is_refused() {
    let folder = TempDir::new().unwrap();
    let _first = open(folder.path()).await.unwrap();
    assert!(matches!(open(folder.path()).await, Err(Error::Storage { .. })));
}

#[tokio::test]
async fn a_snapshot_overrules_a_shorter_log_of_a_later_term() {
    let folder = TempDir::new().unwrap();
    let store = open(folder.path()).await.unwrap();
    append(&store, 3, 0, 10).await;
    store.purge(Position { term: 2, index: 9 }).await.unwrap();
    append(&store, 2, 10, 10).await;
    assert_eq!(indexes(&store).await, [10]);
}

async fn assert_refused_as_damaged(folder: &Path, case: impl std::fmt::Debug) {
    let error = open(folder).await.err();
    assert!(matches!(error, Some(Error::Damaged { .. })), "{case:?}: {error:?}");
}

fn summary(term: u64, index: u64) -> Summary {
    SnapshotMeta { last_log_id: Some(Position { term, index }.into()), ..SnapshotMeta::default() }.into()
}

#[tokio::test]
async fn losing_any_part_of_a_flushed_entry_snapshot_or_vote_is_damage() {
    let (folder, _) = three_entries(10).await;
    let store = open(folder.path()).await.unwrap();
    store.save_summary(summary(1, 1)).await.unwrap();
    store.save_ballot(Ballot { term: 2, candidate: NodeId(1), elected: false }).await.unwrap();
    store.close().await;
    let file = chunks(folder.path()).remove(0);
    let whole = fs::read(&file).unwrap();
    for offset in 0..whole.len() {
        assert_damaged(folder.path(), &file, offset).await;
        fs::write(&file, &whole[..offset]).unwrap();
        assert_refused_as_damaged(folder.path(), offset).await;
        fs::write(&file, &whole).unwrap();
    }
}

#[tokio::test]
async fn any_missing_or_shortened_file_is_damage() {
    let (folder, _) = three_entries(log::CHUNK_BYTES).await;
    let (folder, aside) = (folder.path(), folder.path().join("aside"));
    assert_eq!(chunks(folder).len(), 4);
    for file in chunks(folder).into_iter().chain(["format", "flushed", "chunks"].map(|name| folder.join(name))) {
        fs::rename(&file, &aside).unwrap();
        assert_refused_as_damaged(folder, &file).await;
        if aside.is_file() {
            fs::write(&file, &fs::read(&aside).unwrap()[..5]).unwrap();
            assert_refused_as_damaged(folder, &file).await;
        }
        fs::rename(&aside, &file).unwrap();
    }
    assert_eq!(last_position(folder).unwrap(), Some(Position { term: 1, index: 2 }));
}

#[tokio::test]
async fn a_snapshot_that_was_saved_just_before_a_crash_takes_effect() {
    let folder = TempDir::new().unwrap();
    let store = open(folder.path()).await.unwrap();
    append(&store, 3, 0, 10).await;
    store.save_summary(summary(2, 9)).await.unwrap();
    store.close().await;
    assert!(indexes_in(folder.path()).await.is_empty());
}

#[tokio::test]
async fn small_appends_overwrite_zeros_and_those_are_no_part_of_the_log() {
    let folder = TempDir::new().unwrap();
    let store = open(folder.path()).await.unwrap();
    let mut sizes = std::collections::BTreeSet::new();
    for index in 0..100 {
        append(&store, 1, index, 5000).await;
        sizes.insert(fs::metadata(&chunks(folder.path())[0]).unwrap().len());
    }
    assert_eq!(sizes.len(), 2, "{sizes:?}");

    let file = chunks(folder.path()).remove(0);
    let as_a_crash_leaves_it = fs::read(&file).unwrap();
    store.close().await;
    fs::write(file, as_a_crash_leaves_it).unwrap();
    assert_eq!(indexes_in(folder.path()).await, Vec::from_iter(0..100));
}

/// A power cut can keep the removal of a later chunk, and lose that of an earlier one.
#[tokio::test]
async fn a_purged_chunk_that_is_left_behind_is_removed_at_the_next_start() {
    let (folder, _) = three_entries(log::CHUNK_BYTES).await;
    let first = chunks(folder.path()).remove(0);
    let bytes = fs::read(&first).unwrap();
    let store = open(folder.path()).await.unwrap();
    store.save_summary(summary(1, 1)).await.unwrap();
    store.purge(Position { term: 1, index: 1 }).await.unwrap();
    store.close().await;
    assert_eq!(chunks(folder.path()).len(), 2);

    fs::write(&first, bytes).unwrap();
    assert_eq!(indexes_in(folder.path()).await, [2]);
    assert!(!first.exists());
}
