//! `pgchorus check`: what adopting a server would refuse or change. Nothing that it does is committed.

use tokio_postgres::Row;

use super::{Error, Server};

pub struct Finding {
    pub is_fatal: bool,
    pub place: String,
    pub text: String,
}

fn finding(row: &Row, within: &str) -> Finding {
    Finding { is_fatal: row.get(0), place: format!("{within}{}", row.get::<_, &str>(1)), text: row.get(2) }
}

impl Server {
    pub async fn check(&self) -> Result<Vec<Finding>, Error> {
        let fatal = |place: &str, text| Finding { is_fatal: true, place: place.to_owned(), text };
        match self.platform().await {
            Err(Error::Unfit(reason)) => return Ok(vec![fatal("the server", format!("{reason}."))]),
            platform => platform?,
        };
        let home = self.connect(self.home()).await?;
        let rows =
            home.client.query(include_str!("../../sql/check_server.sql"), &[&self.backend_address.is_some()]).await?;
        let mut findings: Vec<_> = rows.iter().map(|row| finding(row, "")).collect();

        for name in home.database_names().await? {
            match self.check_database(&name).await {
                Ok(rows) => findings.extend(rows.iter().map(|row| finding(row, &format!("database {name}, ")))),
                Err(error) => findings.push(fatal(&format!("database {name}"), format!("{error}."))),
            }
        }
        findings.sort_by_key(|finding| !finding.is_fatal);
        Ok(findings)
    }

    async fn check_database(&self, name: &str) -> Result<Vec<Row>, Error> {
        let connection = self.connect(name).await?;
        connection.begin_install().await?;
        let client = connection.client;
        client.batch_execute(include_str!("../../sql/check.sql")).await?;
        let rows = client.query("select * from pg_temp.finding order by subject, text", &[]).await?;
        client.batch_execute("rollback").await?;
        Ok(rows)
    }
}
