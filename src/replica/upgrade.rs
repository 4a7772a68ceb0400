//! Brings every database up to this build's SQL when the node starts, and to a later format when the cluster switches.
//!
//! Neither fits in one transaction. Each step can be repeated, so after a crash the whole is simply done again.

use std::sync::Arc;

use super::applier::{Applier, Trouble, cause};
use super::{Cause, Error, Replica};
use crate::failpoint;
use crate::format::Format;
use crate::postgres::{Connection, Found};
use crate::protocol::Decided;
use crate::writeset::WriteSet;

fn own_cause() -> Cause {
    Cause { subject: "the schema pgchorus".into(), node: "this node".into() }
}

impl Replica {
    /// Must end before the node applies or serves anything.
    pub(super) async fn upgrade_databases(&self) -> Result<(), Error> {
        let home = self.server.connect(self.server.home()).await?;
        // The earlier release refuses a server on which any database has been upgraded. So if one cannot be, none is.
        for name in home.database_names().await? {
            let connection = self.server.connect(&name).await?;
            if connection.is_enrolled().await? {
                self.begin_install(&connection).await?;
                connection.client.batch_execute("rollback").await?;
            }
        }

        self.upgrade(&home).await?;
        for name in home.databases_to_visit().await? {
            let visit = self.server.visit(&home, &name).await?;
            if name != home.database && visit.connection.is_enrolled().await? {
                self.upgrade(&visit.connection).await?;
            }
            visit.end().await?;
        }
        self.format.raise(home.format().await?);
        Ok(())
    }

    async fn begin_install(&self, connection: &Connection) -> Result<Found, Error> {
        let install = async { Ok(connection.begin_install().await?) };
        match self.with_right_of_way(connection.pid, own_cause, install).await {
            Err(Error::Postgres(error)) if matches!(Trouble::of(&error), Trouble::Refused) => {
                Err(connection.abandon_install(&error).await?.into())
            }
            outcome => outcome,
        }
    }

    async fn upgrade(&self, connection: &Connection) -> Result<(), Error> {
        let is_outdated = self.begin_install(connection).await? == Found::Outdated;
        if is_outdated && connection.database == self.server.home() {
            connection.queue_closed_databases().await?;
        }
        // Recovering from a lost majority gives the cluster a new id.
        let rename = "update pgchorus.node set cluster = $1 where cluster <> $1";
        connection.client.execute(rename, &[&self.enrolment.cluster]).await?;
        connection.client.batch_execute("commit").await?;
        if is_outdated {
            tracing::info!(database = connection.database, "installed this release's SQL");
            failpoint::reach("upgrade-installed");
        }
        self.with_right_of_way(connection.pid, own_cause, async { Ok(connection.finish_install().await?) }).await
    }

    /// The write set that switches the cluster to `format`.
    pub async fn format_switch(&self, format: Format) -> Result<Arc<WriteSet>, Error> {
        let (listed_at, mut rekeyed) = (self.applied(), Vec::new());
        // Nobody writes in a closed database, and opening one conflicts with the switch.
        for name in self.anchor()?.database_names().await? {
            let connection = self.server.connect(&name).await?;
            if connection.is_enrolled().await? {
                let tables = connection.rekeyed_tables(format).await?;
                rekeyed.extend(tables.into_iter().map(|table| (name.clone(), table)));
            }
        }
        Ok(Arc::new(WriteSet::format_switch(format, self.server.home(), &rekeyed, listed_at)))
    }
}

impl Applier {
    pub(super) async fn apply_format_switch(&mut self, decided: &Decided, format: Format) -> Result<(), Error> {
        let replica = Arc::clone(&self.replica);
        let writer = self.writer(replica.server.home()).await?;
        let home = &writer.connection;
        home.queue_closed_databases().await?;
        for name in home.databases_to_visit().await? {
            let visit = replica.server.visit(home, &name).await?;
            if visit.connection.is_enrolled().await? {
                let switch = async { Ok(visit.connection.switch_format(format).await?) };
                replica.with_right_of_way(visit.connection.pid, || cause(decided), switch).await?;
                failpoint::reach("format-switching");
            }
            visit.end().await?;
        }
        writer.record(decided.version).await?;
        replica.format.raise(format);
        tracing::info!(%format, version = %decided.version, "the cluster has switched formats");
        self.advance(decided);
        Ok(())
    }
}
