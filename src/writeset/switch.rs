//! The write set at which a cluster switches to a later format.
//!
//! It is an ordinary commit, so every protocol gives it one place among all that it conflicts with.

use super::{Basis, Changes, Claim, Mode, Space, Spool, Step, Version, WriteSet};
use crate::format::Format;

/// A release that knows the format recognises this text. An older one runs it, and so stops there and says why.
fn announcement(format: Format) -> String {
    format!("do $$ begin raise 'the cluster has switched to format {format}; upgrade pgchorus on this node'; end $$")
}

impl WriteSet {
    /// `rekeyed` has the databases and names of the tables whose keys will hash differently, as of `listed_at`.
    ///
    /// To those tables the switch is DDL: a write that was hashed before it cannot commit after it. It also conflicts
    /// with all other DDL, which could make such a table. Every other transaction passes it by.
    pub fn format_switch(format: Format, home: &str, rekeyed: &[(String, String)], listed_at: Version) -> Self {
        let claim = |subject, space, since| Claim::whole(subject, space, Mode::Exclusive, Basis::Snapshot, since);
        let of_ddl = [Space::roles(), Space::rights()].map(|space| claim("the format".into(), space, listed_at));
        // Earlier writes to them are no reason for it to lose.
        let tables = rekeyed
            .iter()
            .map(|(database, table)| claim(format!("table {table}"), Space::table(database, table), Version(u64::MAX)));
        Self {
            database: home.to_owned(),
            claims: of_ddl.into_iter().chain(tables).collect(),
            changes: Changes { steps: vec![Step::Sql(announcement(format).into())], sequences: Vec::new() }.encode(),
            spool: Spool::default(),
        }
    }
}

impl Changes<'_> {
    /// The format that these switch to, if they are a switch that this release can make.
    pub fn switches_to(&self) -> Option<Format> {
        let [Step::Sql(text)] = &self.steps[..] else { return None };
        (Format::TWO.0..=Format::NEWEST.0).map(Format).find(|&format| *text == announcement(format))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::member::NodeId;
    use crate::writeset::{Sequencer, Stamp};

    fn switch(format: Format) -> WriteSet {
        WriteSet::format_switch(format, "home", &[("d".into(), "rekeyed".into())], Version(5))
    }

    #[test]
    fn only_a_known_format_is_switched_to() {
        let target = |format| Changes::decode(&switch(format).changes).unwrap().switches_to();
        assert_eq!(target(Format::NEWEST), Some(Format::NEWEST));
        assert_eq!(target(Format(Format::NEWEST.0 + 1)), None);
    }

    #[test]
    fn only_ddl_and_writes_to_rekeyed_tables_lose_to_it() {
        let mut sequencer = Sequencer::new(100);
        let stamp = Stamp { version: Version(6), origin: NodeId(1) };
        switch(Format::TWO).claims.iter().for_each(|claim| sequencer.record(claim, stamp));
        let loses = |space| {
            let claim = Claim::whole(String::new(), space, Mode::Shared, Basis::Lock, Version(5));
            sequencer.conflict(&claim, claim.since).is_some()
        };
        assert!(loses(Space::table("d", "rekeyed")) && loses(Space::rights()));
        assert!(!loses(Space::table("d", "other")) && !loses(Space::database("d")));
    }
}
