//! Takes a member's server through `pg_upgrade`.
//!
//! That program carries over only what `pg_dump` shows, and so not the schema `pgchorus`. Each database therefore leaves
//! its place in the cluster in an ordinary view, and is uninstalled. Afterwards it is enrolled again from that view.

use super::source::{DEPENDENTS, USERS_GRANTS};
use super::{Connection, Enrolment, Error, Platform, Server};
use crate::format::Format;
use crate::progress::Progress;

/// Gives the statements that leave it. A publication of all tables would take in a table, and a crash would empty an
/// unlogged one.
const LEAVE_PLACE: &str = "
    select format(
        'create schema pgchorus_upgrade;
         revoke all on schema pgchorus_upgrade from public;
         create view pgchorus_upgrade.place (token, cluster_format, statements) as select %L::text, %s, %L::text[]',
        token, cluster_format, $1::text[] || array(select pgchorus.copy_tentative())
            || array(select format('insert into pgchorus.version values (%s, %L)', version, follows) from pgchorus.version))
    from pgchorus.node";

impl Connection {
    /// Whoever owns a database could make such a schema, and have a superuser run what is in it.
    async fn has_left_place(&self) -> Result<bool, Error> {
        let query = "select from pg_namespace join pg_roles r on r.oid = nspowner where nspname = 'pgchorus_upgrade' and rolsuper";
        Ok(self.client.query_opt(query, &[]).await?.is_some())
    }
}

impl Server {
    /// Fails if anything would be lost with the schema.
    pub async fn check_detachable(&self, enrolment: &Enrolment) -> Result<(), Error> {
        self.check_unclaimed().await?;
        let home = self.connect_home().await?;
        self.survey(&home, enrolment).await?;
        self.check_none_closed(&home).await?;
        for name in home.database_names().await? {
            if let dependents @ [_, ..] = &self.connect(&name).await?.texts(DEPENDENTS).await?[..] {
                return Err(Error::Unfit(format!(
                    "pg_upgrade cannot carry over what is built on pgchorus, and in database {name}, {}; drop that for the \
                     time being, or upgrade this node by a full copy",
                    dependents.join(", ")
                )));
            }
        }
        Ok(())
    }

    pub async fn detach(&self) -> Result<(), Error> {
        for name in self.connect_home().await?.database_names().await? {
            let connection = self.connect(&name).await?;
            if connection.is_enrolled().await? && !connection.has_left_place().await? {
                connection.begin_install().await?;
                let leaving =
                    connection.client.query_one(LEAVE_PLACE, &[&connection.texts(USERS_GRANTS).await?]).await?;
                connection.client.batch_execute(leaving.get(0)).await?;
                connection.client.batch_execute("commit").await?;
            }
            if connection.record().await?.is_some() {
                connection.uninstall(true).await?;
            }
        }
        Ok(())
    }

    /// Passes over any database that has not been detached, or was another node's. The server must suit the platform that
    /// it had `before`, if that is given.
    pub async fn reattach(&self, enrolment: &Enrolment, before: Option<&Platform>) -> Result<(), Error> {
        let platform = self.platform().await?;
        if let Some(mismatch) = before.and_then(|before| before.mismatch(&platform, before.major())) {
            return Err(Error::Unfit(format!(
                "the upgraded server may compare values otherwise than the members do: {mismatch}; use a build that matches"
            )));
        }
        for name in self.connect_anywhere().await?.database_names().await? {
            let connection = self.connect(&name).await?;
            if !connection.has_left_place().await? {
                continue;
            }
            let query = "select cluster_format, statements from pgchorus_upgrade.place where token = $1";
            let Some(place) = connection.client.query_opt(query, &[&enrolment.token]).await? else { continue };
            if connection.record().await?.is_some() {
                connection.uninstall(true).await?;
            }
            connection.begin_enrolment(enrolment, Format::from_sql(place.get(0))).await?;
            connection.client.batch_execute("drop schema pgchorus_upgrade cascade").await?;
            connection.adopt(true, &Progress::hidden()).await?;
            connection.client.batch_execute(&place.get::<_, Vec<String>>(1).join(";")).await?;
            connection.client.batch_execute("commit").await?;
            connection.finish_install().await?;
        }
        Ok(())
    }
}
