//! What the proxy asks of the server about its clients' logins and backends.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tokio_postgres::types::Type;

use super::{Error, Replica, lock};

const SETTINGS_KEPT_FOR: Duration = Duration::from_secs(1);

impl Replica {
    /// Cancels what a backend is running. On return the signal has been sent, so it cannot hit a later statement.
    pub async fn cancel(&self, pid: i32) {
        self.signal("select pg_cancel_backend($1)", pid).await;
    }

    /// On return the signal has been sent, so the backend will run no later statement.
    pub async fn terminate(&self, pid: i32) {
        self.signal("select pg_terminate_backend($1)", pid).await;
    }

    async fn signal(&self, query: &str, pid: i32) {
        let signal = async { Ok(self.anchor()?.client.query_typed(query, &[(&pid, Type::INT4)]).await?) };
        if let Err::<_, Error>(error) = signal.await {
            tracing::debug!(pid, %error, "could not signal a backend");
        }
    }

    /// What PostgreSQL has stored of a role's password.
    pub async fn verifier(&self, role: &str) -> Result<Option<String>, Error> {
        let query = "select (select rolpassword from pg_authid where rolname = $1::text::name)";
        Ok(self.anchor()?.client.query_one(query, &[&role]).await?.get(0))
    }

    /// Whether one of some backends is running a statement, and waiting for no lock.
    pub async fn is_any_working(&self, pids: &[i32]) -> Result<bool, Error> {
        let query = "select exists (select from unnest($1) backend, pg_stat_get_activity(backend)
                                    where state = 'active' and wait_event_type is distinct from 'Lock')";
        Ok(self.anchor()?.client.query_typed_one(query, &[(&pids, Type::INT4_ARRAY)]).await?.get(0))
    }

    /// Each backend that waits for a lock, with each that it waits for.
    pub async fn lock_waits(&self) -> Result<Vec<(i32, i32)>, Error> {
        let query = "select pid, unnest(pg_blocking_pids(pid)) from pg_locks where not granted";
        Ok(self.anchor()?.client.query_typed(query, &[]).await?.iter().map(|row| (row.get(0), row.get(1))).collect())
    }

    /// The values that ALTER ROLE and ALTER DATABASE would give some settings at a login, or else the server has.
    pub async fn login_settings(
        &self,
        names: &[&str],
        role: &str,
        database: &str,
    ) -> Result<BTreeMap<String, String>, Error> {
        let query = "select name, substr(setting, length(name) + 2)
                     from pg_db_role_setting, unnest(setconfig) setting, unnest($1) name
                     where starts_with(lower(setting), name || '=')
                         and setrole in (0, (select oid from pg_authid where rolname = $2::name))
                         and setdatabase in (0, (select oid from pg_database where datname = $3::name))
                     order by setrole <> 0, setdatabase <> 0";
        let parameters = [(&names as _, Type::TEXT_ARRAY), (&role as _, Type::TEXT), (&database as _, Type::TEXT)];
        let mut settings = self.server_settings(names).await?;
        let stored = self.anchor()?.client.query_typed(query, &parameters).await?;
        settings.extend(stored.iter().map(|row| (row.get(0), row.get(1))));
        Ok(settings)
    }

    /// Listing the settings takes a third as long as a login does, so they are read again only now and then.
    async fn server_settings(&self, names: &[&str]) -> Result<BTreeMap<String, String>, Error> {
        if let Some((_, known)) = lock(&self.server_settings).clone().filter(|(at, _)| at.elapsed() < SETTINGS_KEPT_FOR)
        {
            return Ok(known);
        }
        let query = "select name, reset_val from pg_settings where name = any ($1)";
        let rows = self.anchor()?.client.query_typed(query, &[(&names, Type::TEXT_ARRAY)]).await?;
        let settings: BTreeMap<_, _> = rows.iter().map(|row| (row.get(0), row.get(1))).collect();
        *lock(&self.server_settings) = Some((Instant::now(), settings.clone()));
        Ok(settings)
    }
}
