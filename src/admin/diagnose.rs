//! `pgchorus check` beside a running node: asks every member about itself, and holds the answers against each other.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;

use crate::node::operator::Request;
use crate::node::{Contact, Diagnosis, Error};
use crate::postgres::{Finding, ServerReport};

/// No commit rests on the clocks' agreeing. But `now()`, logs and the expiry of passwords do.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(1);
const EXPIRY_WARNING: Duration = Duration::from_secs(14 * 86_400);
const SERVER_ROOM_BYTES: u64 = 1 << 30;

pub async fn diagnose(local: &Contact) -> Result<Vec<Finding>, Error> {
    let members = local.members().await?;
    let ask = async |member: &Contact| (member.demand::<Diagnosis>(&Request::Diagnose).await, SystemTime::now());
    let (mut findings, mut diagnoses) = (Vec::new(), BTreeMap::new());
    for (member, (answer, heard_at)) in members.iter().zip(join_all(members.iter().map(ask)).await) {
        let about = |(is_fatal, text)| Finding { is_fatal, place: format!("node {}", member.name), text };
        match answer {
            Ok(diagnosis) => {
                findings.extend(judge(&diagnosis, heard_at).into_iter().map(about));
                diagnoses.insert(member.name.as_str(), diagnosis);
            }
            Err(error @ Error::Unreachable { .. }) => {
                findings.push(about((true, format!("{error}. Start it, or mend the network."))));
            }
            Err(error) => findings.push(about((false, format!("{error}.")))),
        }
    }
    findings.extend(compare(&diagnoses));
    Ok(findings)
}

/// Each says whether it is a fault.
fn judge(node: &Diagnosis, now: SystemTime) -> Vec<(bool, String)> {
    let mut findings = Vec::new();
    findings
        .extend(node.unreadiness.iter().map(|reason| (reason != "drained", format!("it takes no writes: {reason}."))));
    findings.extend(
        node.failed_calls.iter().map(|call| (true, format!("it {call}. Check the firewall, and that address."))),
    );
    let offset = node.clock.duration_since(now).unwrap_or_else(|behind| behind.duration());
    if offset > CLOCK_TOLERANCE {
        findings.push((false, format!("its clock is {} s off this machine's. Run NTP on both.", offset.as_secs())));
    }
    if let Some(free_bytes) = node.free_bytes.filter(|&free_bytes| free_bytes < node.max_log_bytes) {
        findings.push((
            false,
            format!("its state_dir has {} MB free, which is less than max_log. Make room.", free_bytes >> 20),
        ));
    }
    match node.certificate_expiry.map(|expiry| expiry.duration_since(now)) {
        Some(Err(_)) => findings.push((true, "its certificate has expired. Replace the file.".into())),
        Some(Ok(left)) if left < EXPIRY_WARNING => {
            findings.push((
                false,
                format!("its certificate expires in {} days. Replace the file.", left.as_secs() / 86_400),
            ));
        }
        _ => {}
    }
    match &node.server {
        Some(Ok(ServerReport { open_rules, free_bytes, .. })) => {
            if let Some(free_bytes) = free_bytes.filter(|&free_bytes| free_bytes < SERVER_ROOM_BYTES) {
                findings
                    .push((false, format!("the disk of its PostgreSQL has {} MB free. Make room.", free_bytes >> 20)));
            }
            findings.extend(open_rules.iter().map(|line| {
                let remedy =
                    "Their writes fail and their reads may be old. Remove it, unless it is for backups or monitoring";
                (false, format!("line {line} of its pg_hba.conf admits other machines past the proxy. {remedy}."))
            }));
        }
        Some(Err(error)) => findings.push((true, format!("it cannot ask its PostgreSQL: {error}."))),
        None => {}
    }
    findings
}

fn compare(nodes: &BTreeMap<&str, Diagnosis>) -> Vec<Finding> {
    let servers: BTreeMap<_, _> =
        nodes.iter().filter_map(|(&name, it)| Some((name, it.server.as_ref()?.as_ref().ok()?))).collect();
    let mut findings = Vec::new();
    if let Some((first, model)) = servers.iter().min_by_key(|(_, server)| server.platform.major()) {
        for (name, server) in &servers {
            findings.extend(model.platform.mismatch(&server.platform, Some(0)).map(|mismatch| Finding {
                is_fatal: true,
                place: format!("node {name}"),
                text: format!("{mismatch}, going by {first}. The two may sort or compare values differently."),
            }));
        }
    }

    // Major versions differ in most of their extensions.
    let is_mixed = servers.values().map(|server| server.platform.major()).collect::<BTreeSet<_>>().len() > 1;
    let traits: BTreeSet<_> = servers.values().flat_map(|server| server.traits.keys()).collect();
    let of_servers = traits.into_iter().filter(|name| !(is_mixed && name.contains("extension"))).map(|name| {
        difference(
            name,
            servers.iter().map(|(&node, server)| (node, server.traits.get(name).map_or("missing", String::as_str))),
        )
    });
    let of_releases =
        difference("the release of pgchorus", nodes.iter().map(|(&name, it)| (name, it.release.as_str())));
    findings.extend([of_releases].into_iter().chain(of_servers).flatten());
    findings
}

/// Takes the names of nodes, each with its value.
fn difference<'a>(what: &str, values: impl Iterator<Item = (&'a str, &'a str)>) -> Option<Finding> {
    let mut camps: BTreeMap<_, Vec<_>> = BTreeMap::new();
    values.for_each(|(node, value)| camps.entry(value).or_default().push(node));
    let each: Vec<_> = camps.iter().map(|(value, nodes)| format!("{value:?} on {}", nodes.join(", "))).collect();
    let text = format!("{what} is {}. Make it the same on all.", each.join(" and "));
    (camps.len() > 1).then(|| Finding { is_fatal: false, place: "the members".into(), text })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clocks_disks_and_certificates_are_judged() {
        let now = SystemTime::now();
        let healthy = || Diagnosis {
            release: String::new(),
            unreadiness: None,
            failed_calls: Vec::new(),
            free_bytes: Some(1 << 40),
            max_log_bytes: 1 << 30,
            certificate_expiry: Some(now + 2 * EXPIRY_WARNING),
            server: None,
            clock: now,
        };
        assert_eq!(judge(&healthy(), now), []);
        for (node, is_fatal, words) in [
            (Diagnosis { clock: now - Duration::from_secs(90), ..healthy() }, false, "90 s off"),
            (Diagnosis { free_bytes: Some(5 << 20), ..healthy() }, false, "5 MB free"),
            (Diagnosis { certificate_expiry: Some(now + EXPIRY_WARNING / 2), ..healthy() }, false, "in 7 days"),
            (Diagnosis { certificate_expiry: Some(now - EXPIRY_WARNING), ..healthy() }, true, "has expired"),
        ] {
            assert!(
                matches!(&judge(&node, now)[..], [(found, text)] if *found == is_fatal && text.contains(words)),
                "{words}"
            );
        }
    }
}
