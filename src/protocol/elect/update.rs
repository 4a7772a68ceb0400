//! A write set as the rules see it, and as the replica is handed it when it runs or dies.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::rules::{Casualty, Cause, Effect, Footprint, Id, Key, Nature};
use super::{Event, Memory};
use crate::member::NodeId;
use crate::protocol::{Listing, name_among, parse_id};
use crate::writeset::{Burial, Claim, Mode, Obituary, Space, Terms, WriteSet};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Update {
    pub write_set: Arc<WriteSet>,
    pub role: String,
    pub epoch_seconds: f64,
}

/// How clients know an action. Its last part is a checksum, so that a mistyped id is not taken for another.
pub struct Ticket(pub Id);

impl Ticket {
    fn checksum(Id { time, site }: Id) -> u64 {
        xxh3_64_with_seed(&time.to_le_bytes(), site.0) & 0xffff
    }

    pub fn parse(text: &str) -> Option<Id> {
        let [site, time, checksum] = parse_id(text)?;
        Some(Id { time, site: NodeId(site) }).filter(|&id| Self::checksum(id) == checksum)
    }
}

impl fmt::Display for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}-{:x}-{:x}", self.0.site.0, self.0.time, Self::checksum(self.0))
    }
}

pub fn topics(spaces: &[Space]) -> Vec<Key> {
    spaces.iter().map(|space| space.hash_with(None)).collect()
}

/// A claim whose keys are stowed holds its whole space, in which every other writer therefore has a share.
fn stakes(claim: &Claim) -> impl Iterator<Item = (Key, Mode)> {
    let whole = (claim.space.hash_with(None), if claim.is_bulk() { Mode::Exclusive } else { Mode::Shared });
    let keys = claim.keys.iter().map(|&key| (claim.space.hash_with(Some(key)), claim.mode));
    keys.chain((claim.mode != Mode::Read).then_some(whole))
}

pub fn footprint(write_set: &WriteSet, terms: &Terms) -> Footprint {
    Footprint {
        stakes: write_set.claims.iter().flat_map(stakes).collect(),
        topics: topics(&terms.writes),
        realm: Claim::key_of(&write_set.database),
        nature: match (terms.is_reversible, terms.is_tentative) {
            (false, _) => Nature::Irreversible,
            (true, false) => Nature::Reversible,
            (true, true) => Nature::Tentative,
        },
        size_bytes: write_set.size_bytes(),
    }
}

/// The place among the write set's claims of one that an action holds too.
pub fn contested_claim(write_set: &WriteSet, rival: &Event) -> usize {
    let theirs = rival.update().map_or(&[][..], |update| &update.write_set.claims);
    let clashes = |ours: &Claim, theirs: &Claim| {
        (ours.mode, theirs.mode) != (Mode::Shared, Mode::Shared) && ours.overlaps(theirs)
    };
    write_set.claims.iter().position(|ours| theirs.iter().any(|theirs| clashes(ours, theirs))).unwrap_or(0)
}

pub fn listing(event: &Event, state: &'static str, memory: &Memory) -> Option<Listing> {
    let Update { write_set, role, epoch_seconds } = event.update().filter(|_| event.is_tentative())?;
    let (id, node) = (Ticket(event.id).to_string(), name_among(&memory.roll.members, event.id.site).to_string());
    Some(Listing {
        database: write_set.database.clone(),
        id,
        node,
        role: role.clone(),
        epoch_seconds: *epoch_seconds,
        state,
    })
}

/// The write set that has an effect, and the site to name to those who lose to it.
pub fn write_set(effect: &Effect<Update>, memory: &Memory) -> std::io::Result<(Arc<WriteSet>, NodeId)> {
    Ok(match effect {
        Effect::Run(event) => (Arc::clone(&update(event).write_set), event.id.site),
        Effect::Bury(casualties) => (Arc::new(burial(casualties, memory)?), casualties[0].0.id.site),
    })
}

fn update(event: &Event) -> &Update {
    event.update().expect("only updates have effects")
}

fn burial(casualties: &[Casualty<Update>], memory: &Memory) -> std::io::Result<WriteSet> {
    let mut burial = Burial::new(&update(&casualties[0].0).write_set.database);
    burial
        .undo(casualties.iter().filter(|(_, was_shown, _)| *was_shown).map(|(event, ..)| &*update(event).write_set))?;
    for (event, _, cause) in casualties {
        let Some(Listing { id, node, role, epoch_seconds, .. }) = listing(event, "", memory) else { continue };
        let write_set = &update(event).write_set;
        burial
            .list(&Obituary { id, node, role, epoch_seconds, reason: reason(write_set, *cause, memory) }, write_set)?;
    }
    Ok(burial.finish())
}

fn reason(write_set: &WriteSet, cause: Cause, memory: &Memory) -> String {
    match cause {
        Cause::Rival(rival, key) => {
            let claim = write_set.claims.iter().find(|claim| stakes(claim).any(|(held, _)| held == key));
            let (subject, node) =
                (claim.map_or("", |claim| &claim.subject), name_among(&memory.roll.members, rival.site));
            format!("it conflicted over {subject} with {} of node {node}", Ticket(rival))
        }
        Cause::Used(used) => format!("it used the writes of {}, which was aborted", Ticket(used)),
        Cause::Outvoted => "it conflicted with a transaction that was aborted too".into(),
    }
}
