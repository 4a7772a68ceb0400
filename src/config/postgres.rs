//! The login to the node's own PostgreSQL.

use std::error::Error;

use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};

use super::Complaint;

pub(super) const EXAMPLE: &str = "\"postgresql://postgres@127.0.0.1:5432/postgres\"";

/// Looks up an environment variable.
pub(super) type Environment = dyn Fn(&str) -> Option<String>;

pub(super) fn login(text: &str, environment: &Environment) -> Result<Config, Complaint> {
    let mut login = text.parse().map_err(|error| malformed(text, &error))?;
    fill_gaps(&mut login, environment)?;
    if !login.get_hostaddrs().is_empty() {
        return Err("uses hostaddr; give the address as host instead".into());
    }
    if login.get_ssl_mode() == SslMode::Require {
        return Err("requires TLS, which this version lacks; use loopback or a socket folder, without sslmode".into());
    }
    match (login.get_hosts(), login.get_ports()) {
        ([], _) => Err(format!("names no host; give an address or a socket folder, as in {EXAMPLE}")),
        // Half of a password would otherwise pass for the host, and show in the log.
        ([Host::Tcp(host)], _) if host.contains('@') => Err("has a second @; in a password, write it as %40".into()),
        ([_], [_]) => Ok(login),
        _ => Err("names several hosts or ports; give only those of this node's own server".into()),
    }
}

fn malformed(text: &str, error: &tokio_postgres::Error) -> Complaint {
    // The cause quotes the word at which parsing stopped, which can be part of a badly quoted password.
    let may_hold_password = text.contains('@') || text.to_lowercase().contains("pass");
    let cause = error.source().filter(|_| !may_hold_password).map(|cause| format!(" ({cause})")).unwrap_or_default();
    format!(
        "is not a connection string{cause}; write it like {EXAMPLE}, with punctuation in a password percent-encoded, \
         or like \"host=/run/postgresql user=postgres password='a b'\""
    )
}

fn fill_gaps(login: &mut Config, environment: &Environment) -> Result<(), Complaint> {
    let variable = |name| environment(name).filter(|value| !value.is_empty());
    if let ([], Some(host)) = (login.get_hosts(), variable("PGHOST")) {
        login.host(host);
    }
    if login.get_ports().is_empty() {
        let port = variable("PGPORT").map_or(Ok(5432), |port| port.parse());
        login.port(port.map_err(|_| "names no port, and PGPORT is not one; correct either")?);
    }
    if let (None, Some(user)) = (login.get_user(), variable("PGUSER")) {
        login.user(user);
    }
    if let (None, Some(password)) = (login.get_password(), variable("PGPASSWORD")) {
        login.password(password);
    }
    if login.get_dbname().is_none() {
        login.dbname("postgres");
    }
    Ok(())
}
