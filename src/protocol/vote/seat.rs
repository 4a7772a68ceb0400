//! A node's first journal, and what an operator can do with the journal of a node that is not running.

use std::path::{Path, PathBuf};

use super::journal::Journal;
use super::rules::{Cut, Ledger};
use super::supply::Supply;
use super::{Memory, Packet, Voter};
use crate::config::Communication;
use crate::member::{Member, NodeId, Roll};
use crate::peer::Greeting;
use crate::protocol::links::be_introduced;
use crate::protocol::{Beginning, JournalError as Error};
use crate::writeset::Version;

pub struct Settings {
    pub node: NodeId,
    pub folder: PathBuf,
    pub greeting: Greeting,
    pub communication: Communication,
    pub weight: u32,
    pub max_log_bytes: u64,
}

pub fn has_log(folder: &Path) -> bool {
    Journal::exists(folder)
}

impl Settings {
    pub(super) fn load(&self) -> Result<(Journal, Voter), Error> {
        let (journal, memory, records) = Journal::open(&self.folder)?;
        Ok((journal, Voter::new(self.node, self.communication, memory, records)))
    }

    pub(super) async fn begin(&self, beginning: Beginning) -> Result<(), Error> {
        let life = u64::from(rand::random::<u32>());
        let memory = match beginning {
            Beginning::Founding(member) => {
                Memory::new(Ledger::new(Roll::alone(self.node, member, self.weight)), life, Some(Cut::default()))
            }
            Beginning::Joining { addresses, is_returning } => {
                let includes_this = |ledger: &Ledger| ledger.roll.members.contains_key(&self.node);
                let memory = Memory::new(
                    be_introduced::<Packet, _>(&addresses, &self.greeting, includes_this).await,
                    life,
                    None,
                );
                let mut voter = Voter::new(self.node, self.communication, memory, Vec::new());
                if is_returning || voter.can_initiate() {
                    voter.forget(life);
                }
                voter.memory().clone()
            }
        };
        Journal::create(&self.folder, &memory)
    }

    /// Whether the journal can bring a database at `version` up to date.
    pub fn can_replay_from(&self, version: Version) -> Result<bool, Error> {
        let (journal, voter) = self.load()?;
        let Some(mut cursor) = Supply::start_for(version, &voter, &journal) else { return Ok(false) };
        while !cursor.covers(voter.cut()) {
            let entries = journal.read(cursor.clone())();
            if entries.is_empty() {
                return Ok(false);
            }
            entries.iter().for_each(|entry| cursor.add(entry));
        }
        Ok(version <= voter.ceiling() && !voter.is_recovering())
    }

    /// The epoch, and how many requests the node knows of.
    pub fn position(&self) -> Result<(u64, u64), Error> {
        let (_, voter) = self.load()?;
        let Memory { ledger, cases, .. } = voter.memory();
        Ok((ledger.epoch, ledger.cut.surplus(&Cut::default()) + cases.len() as u64))
    }

    /// Makes the node the only member.
    pub async fn reform(&self, member: Member) -> Result<(), Error> {
        let (mut journal, mut voter) = self.load()?;
        voter.secede(Roll::alone(self.node, member, self.weight));
        journal.write(voter.advance().records, voter.memory()).await
    }
}
