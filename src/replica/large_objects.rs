//! What a transaction's changes to large objects conflict with. No lock keeps two writers of one object apart, so each
//! claims it as of a version that it had seen beforehand.

use std::collections::BTreeSet;

use bytes::Bytes;
use serde::Deserialize;

use super::record::Record;
use crate::writeset::{Basis, Claim, Edit, LargeObjectChange, Mode, Space, Version};

/// Past this many, the transaction claims them all.
const OBJECTS_MAX: usize = 100_000;

/// From `pgchorus.record_large_object`.
#[derive(Deserialize)]
struct Detail {
    edit: Edit,
    object: u32,
    place: i64,
    since: u64,
}

#[derive(Default)]
pub struct LargeObjects {
    keys: BTreeSet<u64>,
    since: Option<Version>,
    has_created: bool,
}

impl LargeObjects {
    pub fn read(&mut self, record: &Record) -> Option<LargeObjectChange> {
        let Detail { edit, object, place, since } = serde_json::from_str(record.detail()).ok()?;
        self.claim(object, Version(since));
        self.has_created |= edit == Edit::Create;
        Some(LargeObjectChange { edit, object, place, data: Bytes::copy_from_slice(record.bytes()) })
    }

    /// Object 0 stands for them all.
    pub fn claim(&mut self, object: u32, since: Version) {
        self.keys.insert(if self.keys.len() < OBJECTS_MAX { object.into() } else { 0 });
        self.since = Some(self.since.map_or(since, |earlier| earlier.min(since)));
    }

    pub fn finish(self, database: &str, began: Version) -> Vec<Claim> {
        let Some(since) = self.since else { return Vec::new() };
        let (subject, space) = ("a large object".to_owned(), Space::large_objects(database));
        let all = Claim::whole(subject, space, Mode::Shared, Basis::Snapshot, since.max(began));
        let owner = Claim::whole("the roles".into(), Space::rights(), Mode::Shared, Basis::Snapshot, began);
        let own = Claim { mode: Mode::Exclusive, keys: self.keys.into_iter().collect(), ..all.clone() };
        let shares_all = !own.is_whole();
        let owner = self.has_created.then(|| Claim { keys: vec![Space::OWNERS_KEY], ..owner });
        [Some(own), shares_all.then_some(all), owner].into_iter().flatten().collect()
    }
}
