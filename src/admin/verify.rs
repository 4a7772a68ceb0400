//! `pgchorus verify`: has every member take a snapshot at one version, and narrows any difference down to keys.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::{join_all, try_join_all};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::watch;

use crate::config::Config;
use crate::format::Format;
use crate::node::operator::{Digests, Outcome, Request, Status};
use crate::node::{Contact, Error};
use crate::peer::Conversation;
use crate::progress::Progress;
use crate::replica::{Health, IndexReport, Question};
use crate::writeset::Version;

/// Each costs a scan of the table.
const BUCKETS_SHOWN: usize = 10;
/// The tables of a database are compared in at most so many steps.
const STEPS: usize = 100;

pub struct Findings {
    pub version: Version,
    pub members: usize,
    pub tables: usize,
    /// The servers are of different major versions, which describe the same schema differently.
    pub lacks_definitions: bool,
    pub differences: Vec<String>,
}

struct Panel(Vec<(Contact, Conversation)>);

/// Labels, each with how the members split over it unless they agree.
type Comparison = BTreeMap<String, Option<String>>;

impl Panel {
    /// Those who answer first are kept waiting for the others.
    async fn ask<T: DeserializeOwned>(&mut self, question: &impl Serialize) -> Result<Vec<T>, Error> {
        let (outstanding, all_answered) = watch::channel(self.0.len());
        let ask = async |(contact, member): &mut (Contact, Conversation)| {
            let answer = member.ask::<Outcome<T>>(question).await;
            outstanding.send_modify(|count| *count -= 1);
            let _ = member.busy(async { all_answered.clone().wait_for(|&count| count == 0).await.is_ok() }).await;
            answer.map_err(|error| contact.unreachable(error))?.map_err(|reason| contact.declined(reason))
        };
        join_all(self.0.iter_mut().map(ask)).await.into_iter().collect()
    }

    async fn compare(&mut self, question: Question) -> Result<Comparison, Error> {
        let answers: Vec<Digests> = self.ask(&question).await?;
        let labels: BTreeSet<&String> = answers.iter().flat_map(Digests::keys).collect();
        let split = |label: &String| {
            let mut camps: BTreeMap<Option<&String>, Vec<&str>> = BTreeMap::new();
            for ((contact, _), digests) in self.0.iter().zip(&answers) {
                camps.entry(digests.get(label)).or_default().push(&contact.name);
            }
            let missing = camps.remove(&None).map(|names| format!("is missing on {}", names.join(", ")));
            let mut camps: Vec<_> = camps.into_values().map(|names| names.join(", ")).collect();
            camps.sort();
            let differs = (camps.len() > 1).then(|| format!("differs between {}", camps.join(" and ")));
            [missing, differs].into_iter().flatten().reduce(|first, second| format!("{first}, and {second}"))
        };
        Ok(labels.into_iter().map(|label| (label.clone(), split(label))).collect())
    }

    fn speaks(&self, format: Format) -> bool {
        self.0.iter().all(|(_, member)| member.0.format() >= format)
    }

    async fn compare_tables(&mut self, database: &str, progress: &Progress) -> Result<Comparison, Error> {
        if !self.speaks(Format::TWO) {
            return self.compare(Question::Tables { database: database.to_owned() }).await;
        }
        let names: Vec<_> =
            self.compare(Question::TableNames { database: database.to_owned() }).await?.into_keys().collect();
        let mut comparison = Comparison::new();
        for tables in names.chunks(names.len().div_ceil(STEPS).max(1)) {
            progress.show(&format!("comparing the tables of {database}"), comparison.len() as u64, names.len() as u64);
            comparison.extend(
                self.compare(Question::SomeTables { database: database.to_owned(), tables: tables.into() }).await?,
            );
        }
        Ok(comparison)
    }

    /// The most that every member can answer.
    fn about_definitions(&self, database: String, with_roles: bool) -> Question {
        if self.speaks(Format::TWO) {
            Question::Definitions { database, with_roles }
        } else {
            Question::Schema { database, with_roles }
        }
    }

    async fn differing_rows(&mut self, database: &str, table: &str) -> Result<Vec<String>, Error> {
        let (database, table) = (database.to_owned(), table.to_owned());
        let buckets = self.compare(Question::Buckets { database: database.clone(), table: table.clone() }).await?;
        let buckets: Vec<_> = disputed(buckets).map(|(bucket, _)| bucket).collect();
        let mut lines = Vec::new();
        for bucket in buckets.iter().take(BUCKETS_SHOWN).cloned() {
            let rows =
                self.compare(Question::Rows { database: database.clone(), table: table.clone(), bucket }).await?;
            lines.extend(disputed(rows).take(BUCKETS_SHOWN).map(|(key, split)| format!("row {key} {split}")));
        }
        lines.sort();
        let more = buckets.len().saturating_sub(BUCKETS_SHOWN);
        lines.extend((more > 0).then(|| format!("at least {more} more rows differ")));
        Ok(lines.into_iter().map(|line| format!("database {database}, table {table}: {line}")).collect())
    }
}

fn disputed(comparison: Comparison) -> impl Iterator<Item = (String, String)> {
    comparison.into_iter().filter_map(|(label, split)| Some((label, split?)))
}

/// The members that have a database, each with its status.
async fn servers(local: &Contact) -> Result<(Vec<Contact>, Vec<Status>), Error> {
    let members = local.members().await?;
    let statuses = try_join_all(members.iter().map(Contact::status)).await?;
    Ok(members.into_iter().zip(statuses).filter(|(_, status)| status.health != Health::Witness).unzip())
}

pub async fn verify(config: &Config, progress: &Progress) -> Result<Findings, Error> {
    let local = Contact::local(config)?;
    let (contacts, statuses) = servers(&local).await?;
    let lacks_definitions = statuses.iter().filter_map(|status| status.extras.major).collect::<BTreeSet<_>>().len() > 1;
    let conversations = try_join_all(contacts.iter().map(Contact::open)).await?;
    let mut panel = Panel(contacts.into_iter().zip(conversations).collect());

    panel.ask::<()>(&Request::Compare).await?;
    panel.ask::<()>(&()).await?;
    let version = local.ask::<Outcome<Version>>(&Request::Landmark).await?.map_err(|reason| local.declined(reason))?;
    panel.ask::<()>(&version).await?;

    let mut findings =
        Findings { version, members: panel.0.len(), tables: 0, lacks_definitions, differences: Vec::new() };
    for (database, split) in panel.compare(Question::Databases).await? {
        if let Some(split) = split {
            findings.differences.push(format!("database {database} {split}"));
            continue;
        }
        if !lacks_definitions {
            let with_roles = config.postgres.config.get_dbname().unwrap_or("postgres") == database;
            let schema = disputed(panel.compare(panel.about_definitions(database.clone(), with_roles)).await?);
            findings.differences.extend(schema.map(|(object, split)| format!("database {database}: {object} {split}")));
        }
        let tables = panel.compare_tables(&database, progress).await?;
        findings.tables += tables.len();
        for (table, split) in disputed(tables) {
            let rows = panel.differing_rows(&database, &table).await?;
            findings.differences.extend(rows.is_empty().then(|| format!("database {database}: table {table} {split}")));
            findings.differences.extend(rows);
        }
    }
    Ok(findings)
}

/// Has every member check its indexes, and joins their reports.
pub async fn verify_indexes(config: &Config) -> Result<IndexReport, Error> {
    let (contacts, _) = servers(&Contact::local(config)?).await?;
    let check = async |contact: &Contact| {
        if contact.status().await?.extras.formats.newest < Format::TWO {
            return Ok(IndexReport { omissions: vec!["its release checks no indexes".into()], ..Default::default() });
        }
        contact.ask::<Outcome<IndexReport>>(&Request::CheckIndexes).await?.map_err(|reason| contact.declined(reason))
    };
    let mut whole = IndexReport::default();
    for (report, Contact { name, .. }) in try_join_all(contacts.iter().map(check)).await?.into_iter().zip(&contacts) {
        whole.sound += report.sound;
        whole.faults.extend(report.faults.iter().map(|line| format!("{name}: {line}")));
        whole.omissions.extend(report.omissions.iter().map(|line| format!("{name}: {line}")));
    }
    Ok(whole)
}
