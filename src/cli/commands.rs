//! What each command of a node does, and says.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use super::arguments::NodeCommand;
use crate::admin;
use crate::config::Config;
use crate::config::setup::{self, AUTHORITY_CERTIFICATE, Draft};
use crate::node::{self, Contact, Source, offline};
use crate::postgres::Finding;
use crate::progress::Progress;
use crate::replica::IndexReport;
use crate::tls::Authority;

/// Outlives the node's absence, and ends only with its reader.
async fn watch_status(config: &Config, json: bool) {
    let clear = if !json && io::stdout().is_terminal() { "\x1b[H\x1b[2J" } else { "" };
    loop {
        let text = match admin::status(config).await {
            Ok(overview) if json => overview.json(),
            Ok(overview) => overview.table() + "\n",
            Err(error) if json => serde_json::json!({ "error": error.to_string() }).to_string(),
            Err(error) => format!("error: {error}\n"),
        };
        if writeln!(io::stdout(), "{clear}{text}").is_err() {
            return;
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// Unlike `println!`, survives a closed pipe.
fn say(text: impl Display) {
    let _ = writeln!(io::stdout(), "{text}");
}

/// Returns whether all is well.
pub async fn perform(command: NodeCommand, config: Config, draft: Option<Draft>) -> Result<bool, node::Error> {
    let name = config.name.clone();
    if config.is_witness && command.needs_server() {
        return Err(node::Error::Refused(format!(
            "{name} is a witness, and has no server; run this beside another member"
        )));
    }
    match command {
        NodeCommand::Run(_) => node::run(config).await?,
        NodeCommand::Check(_) => return check(&config).await,
        NodeCommand::Init { .. } => init(config, draft).await?,
        NodeCommand::Join { address, force, from_backup, .. } => {
            let source = if from_backup { Source::Backup } else { Source::FullCopy { may_overwrite: force } };
            join(config, draft, address, source).await?;
        }
        NodeCommand::Status { json, watch: true, .. } => watch_status(&config, json).await,
        NodeCommand::Status { json, .. } => {
            let overview = admin::status(&config).await?;
            say(if json {
                serde_json::to_string_pretty(&overview).expect("it is plain data")
            } else {
                overview.table()
            });
            return Ok(overview.takes_writes);
        }
        NodeCommand::Remove { name, force, .. } => {
            admin::remove(&config, name.clone(), force).await?;
            say(format!("{name} is no longer a member."));
        }
        NodeCommand::Verify { indexes, .. } => {
            let admin::Findings { version, members, tables, lacks_definitions, differences } =
                admin::verify(&config, &Progress::new()).await?;
            differences.iter().for_each(say);
            if lacks_definitions {
                say("Only rows were compared, since the servers are of different major versions.");
            }
            let verdict = if differences.is_empty() { "are identical" } else { "DIFFER" };
            say(format!("At version {version}, the members {verdict} (members: {members}, tables: {tables})."));
            let has_sound_indexes = !indexes || verify_indexes(&config).await?;
            return Ok(differences.is_empty() && has_sound_indexes);
        }
        NodeCommand::Rebuild(_) => {
            admin::rebuild(&config, &Progress::new()).await?;
            say(format!("{name} has been rebuilt, and is serving."));
        }
        NodeCommand::Reload(_) => say(format!("{name} has read its file again; {}.", admin::reload(&config).await?)),
        NodeCommand::Drain { delay, .. } => {
            admin::drain(&config, Duration::from_secs(delay.into())).await?;
            say(format!("{name} has no clients. It takes none until `pgchorus resume` or its next start."));
        }
        NodeCommand::Resume(_) => {
            admin::resume(&config).await?;
            say(format!("{name} takes clients."));
        }
        NodeCommand::Switchover { name, .. } => {
            say(format!("{} has taken over.", admin::switchover(&config, name).await?))
        }
        NodeCommand::RotateSecret(_) => {
            let (members, file) = (admin::rotate_secret(&config).await?, config.secret_file.display());
            say(format!("All {members} members have a new secret, and accept no other. Here it is in {file}."));
        }
        NodeCommand::PrepareUpgrade(_) => {
            offline::prepare_upgrade(&config).await?;
            say(format!(
                "The server of {name} is ready for pg_upgrade. Let nobody write to it until `pgchorus run` follows."
            ));
        }
        NodeCommand::Recover { yes: false, .. } => {
            let (term, index) = offline::log_position(&config).await?;
            say(format!("The log of {name} ends in term {term}, at entry {index}. Nothing was changed."));
            say("Add --yes on the survivor with the highest term and, among those, the highest entry.");
        }
        NodeCommand::Recover { yes: true, .. } => {
            offline::recover(&config).await?;
            say(format!(
                "{name} is a cluster of one. Start it with `pgchorus run`; add others with `pgchorus join --force`."
            ));
        }
        NodeCommand::Uninstall { force, .. } => {
            let databases = offline::uninstall(&config, force).await?;
            say(if databases.is_empty() {
                "No database held anything of pgchorus.".to_owned()
            } else {
                format!("Removed pgchorus from: {}.", databases.join(", "))
            });
        }
    }
    Ok(true)
}

async fn check(config: &Config) -> Result<bool, node::Error> {
    let diagnosis = match Contact::local(config) {
        Ok(local) => admin::diagnose(&local).await.ok(),
        Err(_) => None,
    };
    let (word, verdicts) = match diagnosis {
        Some(_) => ("fault", ["pgchorus can adopt this server, and the cluster has no fault.", "Mend each fault."]),
        None if config.is_witness => {
            return Err(node::Error::Refused("a witness has no server to check; start it first".into()));
        }
        None => ("refused", ["pgchorus can adopt this server.", "Mend what is refused before `pgchorus init`."]),
    };
    let of_server = if config.is_witness { Ok(Vec::new()) } else { offline::check(config).await };
    let mut findings = match of_server {
        Err(error) if diagnosis.is_some() => {
            vec![Finding { is_fatal: true, place: "the login in this file".into(), text: format!("{error}.") }]
        }
        findings => findings?,
    };
    findings.extend(diagnosis.into_iter().flatten());
    findings.sort_by_key(|finding| !finding.is_fatal);
    for Finding { is_fatal, place, text } in &findings {
        say(format!("{}: {place}: {text}", if *is_fatal { word } else { "note" }));
    }
    let has_fault = findings.iter().any(|finding| finding.is_fatal);
    say(verdicts[usize::from(has_fault)]);
    Ok(!has_fault)
}

async fn init(mut config: Config, mut draft: Option<Draft>) -> Result<(), node::Error> {
    if let Some(draft) = &mut draft {
        config = draft.complete(&config, &Authority::found().map_err(setup::Error::from)?)?;
    }
    offline::init(&config, &Progress::new()).await?;
    say(format!("{} is a cluster of one. Start it with `pgchorus run`; other nodes can then join it.", config.name));
    let Some(draft) = draft else {
        say(format!("Each of them needs a copy of the secret in {}.", config.secret_file.display()));
        return Ok(());
    };
    draft.keep();
    let (secret, address) = (String::from_utf8_lossy(&config.keys.secret), config.own_address());
    let protocol = Some(config.protocol).filter(|&it| it != Default::default()).map(|it| format!(" --protocol {it}"));
    say("On each of them, run this with its own host:");
    say(format!("  pgchorus join {address}{} --host HOST", protocol.unwrap_or_default()));
    say(format!("It asks for the cluster's secret, which is {secret}"));
    say(format!("Clients verify every node with {}.", config.file.with_file_name(AUTHORITY_CERTIFICATE).display()));
    Ok(())
}

async fn join(
    mut config: Config,
    mut draft: Option<Draft>,
    address: Option<String>,
    source: Source,
) -> Result<(), node::Error> {
    if let Some(draft) = draft.as_mut().filter(|_| !config.is_witness) {
        let authority = node::fetch_authority(&config, address.clone()).await?.map(Authority);
        if authority.is_none() {
            say(format!(
                "That member has no authority for certificates, so this node gets its own {AUTHORITY_CERTIFICATE}."
            ));
        }
        config = draft.complete(&config, &authority.map_or_else(Authority::found, Ok).map_err(setup::Error::from)?)?;
    }
    let joined = node::join(&config, address, source, &Progress::new()).await;
    // A node that has been admitted needs its files, however far it has got since.
    draft.into_iter().filter(|_| Contact::local(&config).is_ok()).for_each(Draft::keep);
    joined?;
    say(match source {
        _ if config.is_witness => format!("{} is a witness. Start it with `pgchorus run`.", config.name),
        Source::Backup => {
            format!("{} is a member. Start it with `pgchorus run`; it serves once it has caught up.", config.name)
        }
        Source::FullCopy { .. } => {
            format!(
                "{} has a copy of the cluster. Start it with `pgchorus run`; it serves once it has caught up.",
                config.name
            )
        }
    });
    Ok(())
}

/// Returns whether none is faulty.
async fn verify_indexes(config: &Config) -> Result<bool, node::Error> {
    let IndexReport { sound, faults, omissions } = admin::verify_indexes(config).await?;
    omissions.iter().chain(&faults).for_each(say);
    say(format!("Indexes were checked against their tables (sound: {sound}, faulty: {}).", faults.len()));
    Ok(faults.is_empty())
}
