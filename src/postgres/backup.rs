//! A server that was restored from a physical backup of a member, and is to become a member itself.

use super::{Enrolment, Error, Server};
use crate::format::Format;
use crate::writeset::Version;

impl Error {
    pub(super) fn restored() -> Self {
        Self::Unfit(
            "this server has been restored from a backup; run `pgchorus join --from-backup` to bring it up to date, \
             `pgchorus join --force` to overwrite it, or `pgchorus uninstall` to keep its data apart from the cluster"
                .into(),
        )
    }
}

impl Server {
    /// Fails if the server has been restored, and nobody has said what is to become of it.
    pub async fn check_not_restored(&self) -> Result<(), Error> {
        let is_restored = self.connect_anywhere().await?.record().await?.is_some_and(|record| record.is_restored);
        if is_restored { Err(Error::restored()) } else { Ok(()) }
    }

    /// How far the backup has got. Fails unless it is a whole copy of a member of `cluster`.
    pub async fn backup_version(&self, cluster: &str) -> Result<Version, Error> {
        let unfit = |reason: &str| Err(Error::Unfit(reason.to_owned()));
        self.check_unclaimed().await?;
        let home = self.connect_anywhere().await?;
        if home.client.query_one("select pg_is_in_recovery()", &[]).await?.get(0) {
            return unfit("this server is still recovering; let it finish, or promote it");
        }
        self.check_none_closed(&home).await?;
        let surveying = async { self.survey_where(&self.connect_home().await?, |it| it.cluster == cluster).await };
        match surveying.await {
            Ok(committed) => Ok(committed.version),
            Err(Error::Query(error)) => Err(error.into()),
            Err(_) => unfit(
                "this server is no backup of a member of that cluster; restore one, or join without --from-backup",
            ),
        }
    }

    /// Makes the databases this node's own. Until the home database is, which comes last, it can be repeated.
    pub async fn adopt_backup(&self, enrolment: &Enrolment) -> Result<(), Error> {
        let mut names = self.connect_home().await?.database_names().await?;
        names.sort_by_key(|name| name == self.home());
        for name in names {
            let connection = self.connect(&name).await?;
            if connection.is_enrolled().await? {
                connection.begin_enrolment(enrolment, Format::NEWEST).await?;
                connection.client.batch_execute("select pgchorus.align_all_sequences(); commit").await?;
                connection.finish_install().await?;
            }
        }
        Ok(())
    }
}
