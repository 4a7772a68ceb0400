//! What `pgchorus check` compares among the servers of a running cluster.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Error, Platform, Server};
use crate::disk;

#[derive(Serialize, Deserialize)]
pub struct ServerReport {
    pub platform: Platform,
    /// Its version, its settings and its extensions, by what each is called in a sentence.
    pub traits: BTreeMap<String, String>,
    /// The lines of `pg_hba.conf` that let other machines in.
    pub open_rules: Vec<String>,
    /// Unless its files are out of the node's sight.
    pub free_bytes: Option<u64>,
}

const OPEN_RULES: &str = "
    select line_number::text from pg_hba_file_rules
    where type <> 'local' and auth_method <> 'reject' and database <> '{replication}'
        and (address ~ '^(127[.][0-9.]+|::1|localhost|samehost)$') is not true
    order by line_number";

impl Server {
    pub async fn report(&self) -> Result<ServerReport, Error> {
        let home = self.connect_anywhere().await?;
        let traits = home.client.query(include_str!("../../sql/traits.sql"), &[]).await?;
        let folder = home.texts("select current_setting('data_directory')").await?;
        Ok(ServerReport {
            platform: self.platform().await?,
            traits: traits.iter().map(|row| (row.get(0), row.get(1))).collect(),
            open_rules: home.texts(OPEN_RULES).await?,
            free_bytes: folder.first().and_then(|folder| disk::free_bytes(Path::new(folder))),
        })
    }
}
