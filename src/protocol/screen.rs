//! Tests this node's write sets against all that it has fed to its replica since their snapshots, and against fences.

use super::fences::Fences;
use super::{Source, Verdict};
use crate::member::NodeId;
use crate::writeset::{Mode, Sequencer, Stamp, WriteSet};

const KEYS_PER_GENERATION: usize = 100_000;

pub struct Screen {
    sequencer: Sequencer,
    /// The sequencer knows nothing up to this.
    horizon: Stamp,
}

impl Screen {
    pub fn new(horizon: Stamp) -> Self {
        Self { sequencer: Sequencer::new(KEYS_PER_GENERATION), horizon }
    }

    pub fn note(&mut self, write_set: &WriteSet, stamp: Stamp) {
        write_set.claims.iter().for_each(|claim| self.sequencer.record(claim, stamp));
    }

    pub fn objection(
        &self,
        write_set: &WriteSet,
        fences: &mut Fences,
        source: impl Fn(NodeId) -> Source,
    ) -> Option<Verdict> {
        for (place, claim) in write_set.claims.iter().enumerate() {
            let forgotten = Some(self.horizon).filter(|horizon| claim.since < horizon.version);
            if let Some(winner) = self.sequencer.likely_conflict(claim, claim.since, &write_set.spool).or(forgotten) {
                return Some(Verdict::Conflict { claim: place, winner: winner.version, node: source(winner.origin) });
            }
        }
        let written = write_set.claims.iter().filter(|claim| claim.mode != Mode::Read);
        fences.obstacle(written.map(|claim| (&claim.subject, &claim.space)), |_| true, source)
    }
}
