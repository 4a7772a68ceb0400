//! What the proxy asks of the server about its clients' logins and backends.

use tokio_postgres::types::Type;

use super::{Error, Replica};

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

    /// The value that ALTER ROLE and ALTER DATABASE would give a setting at a login.
    pub async fn stored_setting(&self, name: &str, role: &str, database: &str) -> Result<Option<String>, Error> {
        let query = "select substr(setting, length($1) + 2) from pg_db_role_setting, unnest(setconfig) setting
                     where starts_with(lower(setting), $1 || '=')
                         and setrole in (0, (select oid from pg_authid where rolname = $2::name))
                         and setdatabase in (0, (select oid from pg_database where datname = $3::name))
                     order by setrole = 0, setdatabase = 0 limit 1";
        let parameters = [(&name as _, Type::TEXT), (&role as _, Type::TEXT), (&database as _, Type::TEXT)];
        Ok(self.anchor()?.client.query_typed(query, &parameters).await?.first().map(|row| row.get(0)))
    }
}
