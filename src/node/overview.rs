//! Every member, as it describes itself.

use futures_util::future::join_all;
use serde::Serialize;

use super::operator::Status;
use super::{Contact, Error};
use crate::format::Format;
use crate::peer::Greeting;
use crate::replica::Health;

#[derive(Serialize)]
pub struct Overview {
    members: Vec<Line>,
    /// The one in force.
    format: Format,
    /// The members that keep the cluster from switching to this release's format.
    switch_waits_for: Vec<String>,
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
    /// It takes the sessions that have asked for the writer.
    is_writer: bool,
    #[serde(skip)]
    newest_format: Option<Format>,
}

impl Line {
    /// Why the switch has to wait for this member. One that is not serving may yet turn out to need its old release.
    fn holds_up_switch(&self) -> Option<String> {
        match (&self.release, self.newest_format) {
            (Some(release), Some(newest)) if newest < Format::NEWEST => Some(format!("release {release}")),
            _ => (self.state != "serving").then(|| self.state.to_owned()),
        }
    }
}

impl Overview {
    /// Asks the members that one node knows of.
    pub async fn gather(view: Status, greeting: Greeting) -> Self {
        let contacts = Contact::all(&view.members, &greeting);
        let answers = join_all(contacts.iter().map(Contact::status)).await;
        let newest = answers.iter().flatten().map(|status| status.version.0).max().unwrap_or(0);
        let format =
            answers.iter().flatten().map(|status| status.formats.in_force).fold(view.formats.in_force, Format::max);

        let line = |(contact, answer): (Contact, Result<Status, Error>)| {
            let id = view.members.iter().find(|(_, member)| member.name == contact.name).map(|(&id, _)| id);
            let role = match id {
                Some(id) if view.leader == Some(id) => "leader",
                Some(id) if view.voters.contains(&id) => "voter",
                _ => "learner",
            };
            let version = answer.as_ref().ok().map(|status| status.version.0);
            let release = answer.as_ref().ok().map(|status| status.release.clone());
            let newest_format = answer.as_ref().ok().map(|status| status.formats.newest);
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
                is_writer: id.is_some() && id == view.writer,
                newest_format,
            }
        };
        let members: Vec<_> = contacts.into_iter().zip(answers).map(line).collect();
        let awaited = members.iter().filter(|line| format < Format::NEWEST && line.holds_up_switch().is_some());
        let switch_waits_for = awaited.map(|line| line.name.clone()).collect();
        Self { members, format, switch_waits_for, takes_writes: view.health == Health::Serving && view.in_majority }
    }

    pub fn is_ready_to_switch(&self) -> bool {
        self.format < Format::NEWEST && self.switch_waits_for.is_empty()
    }

    fn format_in_words(&self) -> String {
        let (in_force, next) = (format!("Format {} is in force.", self.format), Format::NEWEST);
        let reason = |line: &Line| Some(format!("{} ({})", line.name, line.holds_up_switch()?));
        match &self.members.iter().filter_map(reason).collect::<Vec<_>>()[..] {
            _ if self.format >= next => in_force,
            [] => format!("{in_force} The switch to format {next} is under way."),
            awaited => format!("{in_force} The switch to format {next} waits for {}.", awaited.join(", ")),
        }
    }

    pub fn json(&self) -> String {
        serde_json::to_string(self).expect("it is plain data")
    }

    pub fn table(&self) -> String {
        let number = |number: Option<u64>| number.map_or("-".to_owned(), |number| number.to_string());
        let cells = |line: &Line| {
            let Line { name, address, role, weight, state, version, lag, detail, release, .. } = line;
            let role = if *weight == 1 { (*role).to_owned() } else { format!("{role}*{weight}") };
            let (release, detail) = (release.as_deref().unwrap_or("-"), detail.as_deref().unwrap_or(""));
            [name, address, &role, *state, &number(*version), &number(*lag), release, detail].map(String::from)
        };
        let heading = ["NAME", "ADDRESS", "ROLE", "STATE", "VERSION", "LAG", "RELEASE", ""].map(String::from);
        let rows: Vec<_> = [heading].into_iter().chain(self.members.iter().map(cells)).collect();
        let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0) + 2;
        let padded = |row: &[String; 8]| {
            let cells: String =
                row.iter().enumerate().map(|(column, cell)| format!("{cell:0$}", width(column))).collect();
            cells.trim_end().to_owned()
        };
        let writer =
            self.members.iter().find(|line| line.is_writer).map(|line| format!("The writer is {}.", line.name));
        rows.iter().map(padded).chain(writer).chain([self.format_in_words()]).collect::<Vec<_>>().join("\n")
    }
}
