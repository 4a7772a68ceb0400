//! The local PostgreSQL server: connections to it, and the installation of `sql/` in its databases.

mod backup;
mod check;
mod diagnosis;
mod install;
mod keepalive;
mod major_upgrade;
mod operation;
mod password;
mod server;
mod source;
mod survey;
mod visit;

pub use self::check::Finding;
pub use self::diagnosis::ServerReport;
pub use self::install::{Enrolment, Found};
pub use self::keepalive::Keepalive;
pub use self::password::Passwords;
pub use self::server::{Connection, Server};
pub use self::survey::{POSTGRES_MAJORS, Platform};

/// A database that exists from before a full copy drops anything until the copy is durable. So it marks a server as
/// unfit to serve, and as free to overwrite.
pub const SCAFFOLD: &str = "pgchorus copying";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", describe(.0))]
    Query(#[from] tokio_postgres::Error),
    /// It is empty, half copied, or from another node.
    #[error("the database needs a full copy")]
    NeedsCopy,
    /// Only an operator can mend this.
    #[error("{0}")]
    Unfit(String),
}

pub fn describe(error: &tokio_postgres::Error) -> String {
    std::error::Error::source(error).map_or_else(|| error.to_string(), ToString::to_string)
}
