//! Every member, as it describes itself.

use futures_util::future::join_all;
use serde::Serialize;

use super::operator::Status;
use super::{Contact, Error};
use crate::format::Format;
use crate::member::Member;
use crate::peer::Greeting;
use crate::replica::Health;

#[derive(Default, Serialize)]
pub struct Overview {
    pub(super) members: Vec<Line>,
    /// The one in force.
    format: Format,
    /// The members that keep the cluster from switching to this release's format.
    switch_waits_for: Vec<String>,
    #[serde(skip)]
    pub takes_writes: bool,
}

#[derive(Serialize)]
pub(super) struct Line {
    pub name: String,
    address: String,
    pub role: &'static str,
    weight: u32,
    pub state: &'static str,
    pub version: Option<u64>,
    /// In versions, behind the member that is furthest ahead.
    pub lag: Option<u64>,
    undecided: Option<u64>,
    detail: Option<String>,
    release: Option<String>,
    /// It takes the sessions that have asked for the writer.
    pub is_writer: bool,
    /// The major version of its server.
    postgres: Option<i32>,
    #[serde(skip)]
    newest_format: Option<Format>,
}

impl Line {
    /// Why the switch has to wait for this member. One that is not serving may yet turn out to need its old release.
    fn holds_up_switch(&self) -> Option<String> {
        match (&self.release, self.newest_format) {
            (Some(release), Some(newest)) if newest < Format::NEWEST => Some(format!("release {release}")),
            _ => (!matches!(self.state, "serving" | "drained")).then(|| self.state.to_owned()),
        }
    }
}

fn state_in_words(status: &Status) -> (&'static str, Option<String>) {
    match &status.health {
        _ if status.extras.is_disk_full => ("waiting", Some("its disk is full".into())),
        Health::Serving if !status.in_majority => ("read-only", Some("cannot reach a majority".into())),
        Health::Serving if status.extras.is_drained => ("drained", None),
        Health::Serving => ("serving", (status.undecided > 0).then(|| format!("{} undecided", status.undecided))),
        Health::Starting => ("starting", None),
        Health::Copying { rows, total_rows } => ("copying", Some(format!("{rows} of about {total_rows} rows"))),
        Health::Stopped(reason) => ("stopped", Some(reason.to_string())),
        Health::Witness => ("witness", None),
    }
}

impl Overview {
    /// Asks the members that one node knows of.
    pub async fn gather(view: Status, greeting: Greeting) -> Self {
        let contacts: Vec<_> = view.members.values().map(|member| Contact::of(member, &greeting)).collect();
        Self::of(&view, join_all(contacts.iter().map(Contact::status)).await)
    }

    /// `answers` has one for each member of the `view`, in its order.
    pub(super) fn of(view: &Status, answers: Vec<Result<Status, Error>>) -> Self {
        let newest = answers.iter().flatten().map(|status| status.version.0).max().unwrap_or(0);
        let format = answers
            .iter()
            .flatten()
            .map(|status| status.extras.formats.in_force)
            .fold(view.extras.formats.in_force, Format::max);

        let line = |((&id, member), answer): ((_, &Member), Result<Status, Error>)| {
            let status = answer.as_ref().ok();
            let (state, detail) = match &answer {
                Ok(status) => state_in_words(status),
                Err(Error::Unreachable { source, .. }) => ("unreachable", Some(source.to_string())),
                Err(error) => ("unreachable", Some(error.to_string())),
            };
            Line {
                name: member.name.clone(),
                address: member.address.clone(),
                role: match id {
                    _ if view.leader == Some(id) => "leader",
                    _ if view.voters.contains(&id) => "voter",
                    _ => "learner",
                },
                weight: view.weights.get(&id).copied().unwrap_or(1),
                state,
                version: status.map(|status| status.version.0),
                lag: status.map(|status| newest - status.version.0),
                undecided: status.map(|status| status.undecided),
                detail,
                release: status.map(|status| status.release.clone()),
                is_writer: view.extras.writer == Some(id),
                postgres: status.and_then(|status| status.extras.major),
                newest_format: status.map(|status| status.extras.formats.newest),
            }
        };
        let mut members: Vec<_> = view.members.iter().zip(answers).map(line).collect();
        members.sort_by(|a, b| a.name.cmp(&b.name));
        let awaited = members.iter().filter(|line| format < Format::NEWEST && line.holds_up_switch().is_some());
        let switch_waits_for = awaited.map(|line| line.name.clone()).collect();
        Self { members, format, switch_waits_for, takes_writes: view.takes_writes() }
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

    fn majors_in_words(&self) -> Option<String> {
        let known: Vec<_> = self.members.iter().filter_map(|line| Some((&line.name, line.postgres?))).collect();
        let each: Vec<_> = known.iter().map(|(name, major)| format!("{major} on {name}")).collect();
        known.iter().any(|(_, major)| *major != known[0].1).then(|| format!("PostgreSQL is {}.", each.join(", ")))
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
        rows.iter()
            .map(padded)
            .chain(writer)
            .chain(self.majors_in_words())
            .chain([self.format_in_words()])
            .collect::<Vec<_>>()
            .join("\n")
    }
}
