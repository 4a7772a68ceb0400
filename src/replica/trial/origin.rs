//! The origin's side of a trial: asks every other member at once, and weighs their answers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

use super::{Definitions, Objection, Outcome, Request};
use crate::format::Format;
use crate::member::{Member, NodeId};
use crate::peer::{self, Conversation, Greeting, Service};
use crate::protocol::Protocol;
use crate::replica::{Majors, lock};
use crate::writeset::{Extent, WriteSet};

const PIECE_BYTES: u64 = 4 << 20;

/// A replay may take this long, and so many times as long as its transaction was open on the origin.
const TIME_LIMIT: Duration = Duration::from_secs(30);
const SLOWDOWN_MAX: u32 = 10;

/// A migration's commands follow each other within this time, and share their links.
const LINK_KEPT_FOR: Duration = Duration::from_secs(2);
const LINK_CHECK_TIMEOUT: Duration = Duration::from_millis(500);

/// Starts the trials of this node's clients.
pub struct Trials {
    protocol: Protocol,
    greeting: Greeting,
    contacts: Arc<Mutex<Contacts>>,
}

/// What is left of the last call to each member.
#[derive(Default)]
struct Contacts {
    /// Those that did not answer. Nobody waits for them to time out again.
    silent: BTreeSet<NodeId>,
    /// With when each was last used.
    idle_links: BTreeMap<NodeId, (Conversation, Instant)>,
}

/// Dropping it has the members roll back, unless it was [confirmed](Self::confirm).
pub struct Trial {
    is_certified: watch::Sender<bool>,
}

/// What each member that replayed a write set has come out with, by the member's name.
#[derive(Default)]
pub struct Replays(BTreeMap<String, Definitions>);

enum Event {
    Answered,
    Ended(Outcome),
}

/// The conversation with one member.
struct Call {
    id: NodeId,
    member: Member,
    greeting: Greeting,
    contacts: Arc<Mutex<Contacts>>,
    events: mpsc::UnboundedSender<(NodeId, Event)>,
    is_certified: watch::Receiver<bool>,
}

impl Trials {
    pub fn new(protocol: Protocol, greeting: Greeting) -> Self {
        Self { protocol, greeting, contacts: Arc::default() }
    }

    /// Members of release 0.1.0 know no trials.
    pub fn are_held(&self) -> bool {
        self.greeting.format.get() >= Format::TWO
    }

    /// `written` is what the transaction has defined here, and `age` how long it has been open.
    pub fn begin(
        &self,
        write_set: &Arc<WriteSet>,
        written: &Definitions,
        age: Duration,
        majors: &Majors,
    ) -> (Trial, impl Future<Output = Result<Replays, Objection>> + use<>) {
        let this_node = self.protocol.this_node();
        let request = Arc::new(Request {
            node: self.protocol.name_of(this_node).to_string(),
            subject: write_set.claims.first().map(|claim| claim.subject.clone()).unwrap_or_default(),
            database: write_set.database.clone(),
            changes: write_set.changes.clone(),
            spool_bytes: write_set.spool.size_bytes(),
            changes_roles: write_set.changes_roles(),
            labels: written.0.keys().cloned().collect(),
            time_limit: TIME_LIMIT + age * SLOWDOWN_MAX,
            seen: self.protocol.view().borrow().shares_versions.then(|| self.protocol.levels().decided),
        });
        let mut members = self.protocol.view().borrow().members.clone();
        members.remove(&this_node);

        let (is_certified, (events, received)) = (watch::Sender::new(false), mpsc::unbounded_channel());
        for (id, member) in members.clone() {
            let (greeting, contacts, events) = (self.greeting.clone(), Arc::clone(&self.contacts), events.clone());
            let call = Call { id, member, greeting, contacts, events, is_certified: is_certified.subscribe() };
            tokio::spawn(call.run(Arc::clone(&request), Arc::clone(write_set)));
        }
        let silent = &lock(&self.contacts).silent;
        let (elders, are_mixed) = (majors.elders(), majors.are_mixed());
        let awaited = members.keys().filter(|id| !silent.contains(id) || elders.contains(id)).copied().collect();
        let names: BTreeMap<_, _> = members.into_iter().map(|(id, member)| (id, member.name)).collect();
        let elders: Vec<_> = elders.iter().filter_map(|id| names.get(id).cloned()).collect();
        let replays = async move {
            let mut replays = gather(received, names, awaited).await?;
            replays.0.values_mut().filter(|_| are_mixed).for_each(Definitions::keep_common_ground);
            replays.require_one_of(&elders).map(|()| replays)
        };
        (Trial { is_certified }, replays)
    }
}

/// Waits for the `awaited` members, and for any other that answers meanwhile. If none has replayed, it waits for all.
async fn gather(
    mut events: mpsc::UnboundedReceiver<(NodeId, Event)>,
    names: BTreeMap<NodeId, String>,
    mut awaited: BTreeSet<NodeId>,
) -> Result<Replays, Objection> {
    let (mut replays, mut unfinished) = (Replays::default(), None);
    while replays.is_empty() || !awaited.is_empty() {
        let Some((id, event)) = events.recv().await else { break };
        let Event::Ended(outcome) = event else {
            awaited.insert(id);
            continue;
        };
        awaited.remove(&id);
        let node = names[&id].clone();
        match outcome {
            Outcome::Replayed(definitions) => drop(replays.0.insert(node, definitions)),
            Outcome::Failed(reason) => return Err(Objection { node, reason }),
            Outcome::Unfinished(reason) => unfinished = Some(Objection { node, reason }),
            Outcome::Abstained => {}
        }
    }
    unfinished.filter(|_| replays.is_empty()).map_or(Ok(replays), Err)
}

impl Call {
    async fn run(mut self, request: Arc<Request>, write_set: Arc<WriteSet>) {
        let asked = tokio::select! {
            asked = self.ask(&request, &write_set) => asked,
            () = self.events.closed() => return,
        };
        let (outcome, member) = match asked {
            Ok((outcome, member)) => (outcome, Some(member)),
            Err(error) => {
                tracing::debug!(node = self.member.name, %error, "no answer to a trial");
                lock(&self.contacts).silent.insert(self.id);
                (Outcome::Abstained, None)
            }
        };
        let _ = self.events.send((self.id, Event::Ended(outcome)));
        drop((self.events, request, write_set));

        let Some(mut member) = member else { return };
        let is_certified = async { self.is_certified.wait_for(|&is_certified| is_certified).await.is_ok() };
        // A member that misses this replays the write set again when its turn comes.
        if matches!(member.busy(is_certified).await, Ok(true)) && member.say(&()).await.is_ok() {
            lock(&self.contacts).idle_links.insert(self.id, (member, Instant::now()));
        }
    }

    async fn reach(&self) -> Result<Conversation, peer::Error> {
        let idle = lock(&self.contacts).idle_links.remove(&self.id);
        if let Some((mut member, _)) = idle.filter(|(_, used_at)| used_at.elapsed() < LINK_KEPT_FOR)
            && let Ok(Ok(())) = timeout(LINK_CHECK_TIMEOUT, member.ask(&())).await
        {
            return Ok(member);
        }
        peer::call(self.id, &self.member.address, &self.greeting, Service::Trial).await.map(Conversation)
    }

    async fn ask(&self, request: &Request, write_set: &WriteSet) -> Result<(Outcome, Conversation), peer::Error> {
        let mut member = self.reach().await?;
        lock(&self.contacts).silent.remove(&self.id);
        let _ = self.events.send((self.id, Event::Answered));

        member.say(request).await?;
        for offset in (0..request.spool_bytes).step_by(PIECE_BYTES as usize) {
            let size_bytes = PIECE_BYTES.min(request.spool_bytes - offset) as usize;
            let piece = Bytes::from(write_set.spool.read(Extent { offset, size_bytes })?.into_owned());
            member.ask::<()>(&piece).await?;
        }
        Ok((member.hear().await?, member))
    }
}

impl Trial {
    /// Tells the members that the write set has been certified.
    pub fn confirm(self) {
        self.is_certified.send_replace(true);
    }
}

impl Replays {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn require_one_of(&self, elders: &[String]) -> Result<(), Objection> {
        let reason = "it has an older PostgreSQL and is not serving, so it could not try the change".into();
        let is_shown = elders.iter().any(|elder| self.0.contains_key(elder));
        elders.first().filter(|_| !is_shown).map_or(Ok(()), |node| Err(Objection { node: node.clone(), reason }))
    }

    /// The labels of what some member has written and the origin has not.
    pub fn beyond(&self, written: &Definitions) -> Vec<String> {
        written.lacking(self.0.values().flat_map(|definitions| definitions.0.keys()).collect::<BTreeSet<_>>())
    }

    /// `found` is what the origin has for the labels [beyond](Self::beyond) those `written`, if it could still look.
    pub fn compare(self, written: &Definitions, found: Option<&Definitions>) -> Result<(), Objection> {
        for (node, theirs) in self.0 {
            let ours = written.0.iter().map(|(label, definition)| (label, Some(definition)));
            let beyond = theirs.0.keys().filter(|label| !written.0.contains_key(*label));
            let mut expected = ours.chain(beyond.filter_map(|label| Some((label, found?.0.get(label)))));
            if let Some(reason) = expected.find_map(|(label, here)| difference(label, here, theirs.0.get(label))) {
                return Err(Objection { node, reason });
            }
        }
        Ok(())
    }
}

fn difference(label: &str, here: Option<&String>, there: Option<&String>) -> Option<String> {
    let object = label.split_once(": ").map_or(label, |(_, object)| object);
    match (here, there) {
        _ if here == there => None,
        (Some(here), Some(there)) => Some(format!("{object} is {there:.300} there, but {here:.300} here")),
        (Some(_), None) => Some(format!("{object} is missing there")),
        (None, _) => Some(format!("{object} exists only there")),
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    /// What comes of some events from members 1 to 3, of which 3 was silent. None while the trial goes on.
    fn weigh(events: Vec<(u64, Event)>, are_all: bool) -> Option<Result<usize, String>> {
        let (sender, received) = mpsc::unbounded_channel();
        events.into_iter().for_each(|(id, event)| sender.send((NodeId(id), event)).unwrap());
        let _open = (!are_all).then_some(sender);
        let names = (1..=3).map(|id| (NodeId(id), id.to_string())).collect();
        let gathered = gather(received, names, [NodeId(1), NodeId(2)].into()).now_or_never()?;
        Some(gathered.map(|replays| replays.0.len()).map_err(|objection| objection.node))
    }

    #[test]
    fn every_member_that_answers_is_heard_and_a_silent_one_is_not_waited_for() {
        let replayed = |id| (id, Event::Ended(Outcome::Replayed(Definitions::default())));
        let abstained = |id| (id, Event::Ended(Outcome::Abstained));
        let unfinished = |id| (id, Event::Ended(Outcome::Unfinished(String::new())));
        let failed = |id| (id, Event::Ended(Outcome::Failed(String::new())));

        assert_eq!(weigh(vec![replayed(1)], false), None);
        assert_eq!(weigh(vec![replayed(1), replayed(2)], false), Some(Ok(2)));
        assert_eq!(weigh(vec![replayed(1), (3, Event::Answered), replayed(2)], false), None);
        assert_eq!(weigh(vec![abstained(1), abstained(2)], false), None);
        assert_eq!(weigh(vec![abstained(1), abstained(2), abstained(3)], true), Some(Ok(0)));
        assert_eq!(weigh(vec![replayed(1), failed(2)], false), Some(Err("2".into())));
        assert_eq!(weigh(vec![replayed(1), unfinished(2)], false), Some(Ok(1)));
        assert_eq!(weigh(vec![abstained(1), unfinished(2), abstained(3)], true), Some(Err("2".into())));
    }

    #[test]
    fn a_difference_is_found_whichever_side_has_written_it() {
        let parse = |json: &str| Definitions::from_json(json.as_bytes()).unwrap();
        let compare = |written, found: Option<&str>, theirs| {
            let replays = Replays([(String::new(), parse(theirs))].into());
            replays.compare(&parse(written), found.map(parse).as_ref()).err().map(|objection| objection.reason)
        };
        let (one, other, none) = (r#"{"c: table t": "1"}"#, r#"{"c: table t": "2"}"#, "{}");
        assert_eq!(compare(one, None, one), None);
        assert_eq!(compare(none, Some(one), one), None);
        assert_eq!(compare(none, None, one), None);
        assert_eq!(compare(one, None, other).unwrap(), "table t is 2 there, but 1 here");
        assert_eq!(compare(none, Some(one), other).unwrap(), "table t is 2 there, but 1 here");
        assert_eq!(compare(one, None, none).unwrap(), "table t is missing there");
        assert_eq!(compare(none, Some(none), one).unwrap(), "table t exists only there");
    }
}
