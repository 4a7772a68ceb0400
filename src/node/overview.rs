//! Every member, as it describes itself.

use futures_util::future::join_all;
use serde::Serialize;

use super::operator::Status;
use super::{Contact, Error};
use crate::peer::Greeting;
use crate::replica::Health;

#[derive(Serialize)]
pub struct Overview {
    members: Vec<Line>,
    #[serde(skip)]
    pub takes_writes: bool,
}

#[derive(Serialize)]
struct Line {
    name: String,
    address: String,
    role: &'static str,
    weight: u32,
    state: &'static str,
    version: Option<u64>,
    /// In versions, behind the member that is furthest ahead.
    lag: Option<u64>,
    undecided: Option<u64>,
    detail: Option<String>,
    release: Option<String>,
}

impl Overview {
    /// Asks the members that one node knows of.
    pub async fn gather(view: Status, greeting: Greeting) -> Self {
        let contacts = Contact::all(&view.members, &greeting);
        let answers = join_all(contacts.iter().map(Contact::status)).await;
        let newest = answers.iter().flatten().map(|status| status.version.0).max().unwrap_or(0);

        let line = |(contact, answer): (Contact, Result<Status, Error>)| {
            let id = view.members.iter().find(|(_, member)| member.name == contact.name).map(|(&id, _)| id);
            let role = match id {
                Some(id) if view.leader == Some(id) => "leader",
                Some(id) if view.voters.contains(&id) => "voter",
                _ => "learner",
            };
            let version = answer.as_ref().ok().map(|status| status.version.0);
            let release = answer.as_ref().ok().map(|status| status.release.clone());
            let undecided = answer.as_ref().ok().map(|status| status.undecided);
            let (state, detail) = match answer.map(|status| (status.health, status.in_majority)) {
                Ok((Health::Serving, true)) => {
                    ("serving", undecided.filter(|&count| count > 0).map(|count| format!("{count} undecided")))
                }
                Ok((Health::Serving, false)) => ("read-only", Some("cannot reach a majority".to_owned())),
                Ok((Health::Starting, _)) => ("starting", None),
                Ok((Health::Copying { rows, total_rows }, _)) => {
                    ("copying", Some(format!("{rows} of about {total_rows} rows")))
                }
                Ok((Health::Stopped(reason), _)) => ("stopped", Some(reason.to_string())),
                Err(Error::Unreachable { source, .. }) => ("unreachable", Some(source.to_string())),
                Err(error) => ("unreachable", Some(error.to_string())),
            };
            let lag = version.map(|version| newest - version);
            let weight = id.and_then(|id| view.weights.get(&id).copied()).unwrap_or(1);
            Line {
                name: contact.name,
                address: contact.address,
                role,
                weight,
                state,
                version,
                lag,
                undecided,
                detail,
                release,
            }
        };
        let members = contacts.into_iter().zip(answers).map(line).collect();
        Self { members, takes_writes: view.health == Health::Serving && view.in_majority }
    }

    pub fn json(&self) -> String {
        serde_json::to_string(self).expect("it is plain data")
    }

    pub fn table(&self) -> String {
        let number = |number: Option<u64>| number.map_or("-".to_owned(), |number| number.to_string());
        let cells = |line: &Line| {
            let Line { name, address, role, weight, state, version, lag, detail, .. } = line;
            let role = if *weight == 1 { (*role).to_owned() } else { format!("{role}*{weight}") };
            [name, address, &role, *state, &number(*version), &number(*lag), detail.as_deref().unwrap_or("")]
                .map(String::from)
        };
        let heading = ["NAME", "ADDRESS", "ROLE", "STATE", "VERSION", "LAG", ""].map(String::from);
        let rows: Vec<_> = [heading].into_iter().chain(self.members.iter().map(cells)).collect();
        let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0) + 2;
        let padded = |row: &[String; 7]| {
            let cells: String =
                row.iter().enumerate().map(|(column, cell)| format!("{cell:0$}", width(column))).collect();
            cells.trim_end().to_owned()
        };
        rows.iter().map(padded).collect::<Vec<_>>().join("\n")
    }
}
