//! Asks every other member how it is, once a second. The answers feed the metrics and the status page, and tell this node
//! where each member is now, and which PostgreSQL it has.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::convert::Infallible;
use std::sync::MutexGuard;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::sync::Mutex;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::operator::{Request, Status};
use super::state::State;
use super::{Contact, Error, Node, Overview};
use crate::config::Config;
use crate::format::Format;
use crate::member::{Members, NodeId};
use crate::peer;
use crate::replica::Health;

pub const HISTORY_SECONDS: usize = 300;
const SECOND: Duration = Duration::from_secs(1);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Observations {
    pub overview: Overview,
    /// By the names of those that answered.
    pub round_trips: BTreeMap<String, Duration>,
    /// A member that could take this node's place as the leader.
    pub successor: Option<NodeId>,
    /// Commits and conflicts in each second, with the latest last.
    pub rates: VecDeque<[u64; 2]>,
}

/// By the id of whoever answered, with the time that it took.
type Answers = BTreeMap<NodeId, (Status, Duration)>;

impl Node {
    pub(super) fn observations(&self) -> MutexGuard<'_, Observations> {
        self.observations.lock().expect("a panic ends the process")
    }

    /// With the addresses that they have now.
    pub(super) fn members(&self) -> Members {
        self.greeting.addresses.locate_all(self.protocol.view().borrow().members.clone())
    }

    pub(super) async fn observe(&self, config: &Config, state: &Mutex<State>) -> Result<Infallible, Error> {
        let looking = async {
            let mut ticks = interval(SECOND);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            let _ = self.protocol.view().wait_for(|view| !view.members.is_empty()).await;
            loop {
                ticks.tick().await;
                let answers = self.find_members(config, state).await;
                self.learn_from(answers);
                self.remember_members(state).await?;
            }
        };
        tokio::select! {
            outcome = looking => outcome,
            never = self.sample_rates() => match never {},
        }
    }

    async fn sample_rates(&self) -> Infallible {
        let (mut ticks, mut before) = (interval(SECOND), [0; 2]);
        loop {
            ticks.tick().await;
            let (totals, rates) = (self.metrics.commits_and_conflicts(), &mut self.observations().rates);
            rates.drain(..rates.len().saturating_sub(HISTORY_SECONDS - 1));
            rates.push_back([0, 1].map(|place| totals[place] - before[place]));
            before = totals;
        }
    }

    /// A member that does not answer may have moved. It is then looked for wherever any member is said to be.
    async fn find_members(&self, config: &Config, state: &Mutex<State>) -> Answers {
        let mut others = self.members();
        others.remove(&self.protocol.this_node());
        let expected: BTreeSet<_> = others.values().map(|member| member.address.clone()).collect();
        let mut answers = self.greet_all(&expected, config).await;
        if others.keys().any(|node| !answers.contains_key(node)) {
            let hearsay = answers.values().flat_map(|(status, _)| status.members.values()).map(|it| it.address.clone());
            let mut elsewhere: BTreeSet<_> = hearsay.chain(config.members.values().cloned()).collect();
            elsewhere.extend(state.lock().await.identity.peers.iter().cloned());
            elsewhere.retain(|address| !expected.contains(address) && address != config.own_address());
            answers.extend(self.greet_all(&elsewhere, config).await);
        }
        answers.retain(|node, _| others.contains_key(node));
        answers
    }

    async fn greet_all(&self, addresses: &BTreeSet<String>, config: &Config) -> Answers {
        let greet = async |address: &String| {
            let contact = Contact { name: String::new(), address: address.clone(), greeting: self.greeting.clone() };
            let mut member = contact.open().await.ok()?;
            let greeting = Request::Greet { node: self.protocol.this_node(), address: config.own_address().to_owned() };
            let (request, asked_at) =
                (if member.0.format() >= Format::TWO { greeting } else { Request::Status }, Instant::now());
            let status = Status::ask(&mut member, &request).await.ok()?;
            Some((status.id, (status, asked_at.elapsed())))
        };
        let answers = join_all(addresses.iter().map(|address| timeout(ANSWER_TIMEOUT, greet(address)))).await;
        answers.into_iter().flatten().flatten().collect()
    }

    fn learn_from(&self, mut answers: Answers) {
        let statuses = || answers.values().map(|(status, _)| status);
        for status in statuses() {
            status.members.get(&status.id).inspect(|own| self.greeting.addresses.note(status.id, &own.address));
        }
        let witnesses = || statuses().filter(|status| status.health == Health::Witness).map(|status| status.id);
        self.proxy.get().inspect(|proxy| proxy.note_witnesses(witnesses()));

        // What a member says of itself counts most, and hearsay least.
        let (own, mut majors) = (self.status(), BTreeMap::new());
        majors.extend(statuses().flat_map(|status| status.extras.majors_of_others.clone()));
        majors.extend(self.replica.majors().others);
        majors.extend(statuses().filter_map(|status| Some((status.id, status.extras.major?))));
        majors.retain(|node, _| *node != own.id && own.members.contains_key(node) && witnesses().all(|it| it != *node));
        self.replica.note_majors(majors);

        let mut observations = self.observations();
        observations.successor = statuses().find(|status| status.could_lead()).map(|status| status.id);
        let name = |node| self.protocol.name_of(node).to_string();
        observations.round_trips = answers.iter().map(|(&node, &(_, took))| (name(node), took)).collect();
        answers.insert(own.id, (own.clone(), Duration::ZERO));
        let silence = || Error::Refused(peer::Error::TimedOut.to_string());
        let answers = own.members.keys().map(|node| answers.remove(node).map(|(status, _)| status).ok_or_else(silence));
        observations.overview = Overview::of(&own, answers.collect());
    }

    /// So that it finds them after a restart, and knows of a server that is away.
    pub(super) async fn remember_members(&self, state: &Mutex<State>) -> Result<(), Error> {
        let (members, majors) = (self.members(), self.replica.majors().others);
        let peers: Vec<_> = members.values().map(|member| member.address.clone()).collect();
        let mut state = state.lock().await;
        if members.contains_key(&self.protocol.this_node())
            && (&peers, &majors) != (&state.identity.peers, &state.identity.majors)
        {
            (state.identity.peers, state.identity.majors) = (peers, majors);
            state.save_unless_full()?;
        }
        Ok(())
    }
}
