//! What the text of a statement alone shows to be beyond replication, and what the user can do instead.

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Refusal {
    /// Completes the message "... cannot be replicated".
    pub what: &'static str,
    pub hint: &'static str,
}

impl Refusal {
    pub const TWO_PHASE_COMMIT: Self = Self { what: "two-phase commit", hint: "Use a plain COMMIT." };
    pub(super) const TABLESPACE: Self =
        Self { what: "a tablespace command", hint: "Keep the data in each server's default tablespace." };
    pub(super) const SUBSCRIPTION: Self =
        Self { what: "a subscription", hint: "Load the data through a proxy, with COPY or INSERT." };
    pub(super) const ALTER_SYSTEM: Self = Self { what: "ALTER SYSTEM", hint: "Run it on each server directly." };
    pub(super) const CATALOG_WRITE: Self =
        Self { what: "a direct write to a system catalog", hint: "Use the DDL command that has the same effect." };
    pub(super) const SILENT_DDL_IN_ROUTINE: Self = Self {
        what: "REASSIGN OWNED or an event trigger command inside a routine",
        hint: "Send it as a statement of its own.",
    };
}
