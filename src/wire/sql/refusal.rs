//! What the text of a statement alone shows to be beyond replication, and what the user can do instead.

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Refusal {
    /// Completes the message "... cannot be replicated".
    pub what: &'static str,
    pub hint: &'static str,
}

impl Refusal {
    pub(super) const TWO_PHASE_COMMIT: Self = Self { what: "two-phase commit", hint: "Use a plain COMMIT." };
    pub(super) const TABLESPACE: Self =
        Self { what: "a tablespace command", hint: "Keep the data in each server's default tablespace." };
    pub(super) const SUBSCRIPTION: Self =
        Self { what: "a subscription", hint: "Load the data through a proxy, with COPY or INSERT." };
    pub(super) const ALTER_SYSTEM: Self = Self { what: "ALTER SYSTEM", hint: "Run it on each server directly." };
    pub(super) const EXPLAINED_DDL: Self = Self {
        what: "EXPLAIN ANALYZE of a command that fills a new table or a materialized view",
        hint: "Explain the query alone, or make the table temporary.",
    };
    pub(super) const CATALOG_WRITE: Self =
        Self { what: "a direct write to a system catalog", hint: "Use the DDL command that has the same effect." };
    pub(super) const SILENT_DDL_IN_ROUTINE: Self = Self {
        what: "REASSIGN OWNED or an event trigger command inside a routine",
        hint: "Send it as a statement of its own.",
    };
    pub const LARGE_OBJECT_WRITE: Self =
        Self { what: "a write to a large object", hint: "Store the data in a bytea column." };
    pub(super) const SESSION_USER: Self =
        Self { what: "DDL that names a role as SESSION_USER", hint: "Write the role's name, or CURRENT_USER." };
    pub(super) const COMPUTED_BOUND: Self =
        Self { what: "a computed partition bound", hint: "Compute the value first, and write it as a literal." };
    pub(super) const FROZEN_MOMENT: Self = Self {
        what: "DDL with 'now', 'today', 'tomorrow' or 'yesterday' as a constant",
        hint: "Use now() or CURRENT_DATE for the time of each use, or write out a fixed date.",
    };
}
