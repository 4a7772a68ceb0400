//! `pgchorus switchover`: makes one member the leader and the writer.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::{POLL_EVERY, others};
use crate::config::{Config, Protocol};
use crate::node::operator::{Outcome, Request, Status};
use crate::node::{Contact, Error};

const STEP_TIMEOUT: Duration = Duration::from_secs(5);

/// Without a name, any member will do that is not the writer now. Returns the name of the new one.
pub async fn switchover(config: &Config, name: Option<String>) -> Result<String, Error> {
    let local = Contact::local(config)?;
    let (before, members) = (local.status().await?, others(&local, "").await?);
    if before.leader.is_none() && before.extras.writer.is_none() {
        return Err(local.declined(match config.protocol {
            Protocol::Elect => "there is no leader and no writer under `elect`, so nothing needs to move",
            _ => "it knows of no leader and no writer; `pgchorus status` shows how the members are",
        }));
    }
    let is_meant = |contact: &Contact, status: &Option<Status>| match &name {
        Some(name) => contact.name == *name,
        None => {
            status.as_ref().is_some_and(|it| it.could_lead() && Some(it.id) != before.extras.writer.or(before.leader))
        }
    };
    let (successor, id) = match (members.iter().find(|(contact, status)| is_meant(contact, status)), &name) {
        (Some((contact, Some(status))), _) if status.could_lead() => (contact, status.id),
        (Some((contact, _)), _) => return Err(contact.declined("it takes no writes; choose a member that is serving")),
        (None, Some(name)) => {
            let known: Vec<_> = members.iter().map(|(contact, _)| contact.name.as_str()).collect();
            return Err(Error::Refused(format!("no member is named {name:?}; the members are {}", known.join(", "))));
        }
        (None, None) => return Err(Error::Refused("no other member is serving; start or resume one".into())),
    };
    let holder = |office: Option<_>| {
        Some(Contact::of(before.members.get(&office.filter(|&holder| holder != id)?)?, &local.greeting))
    };

    if let Some(leader) = holder(before.leader) {
        leader.demand::<()>(&Request::HandOverTo(id)).await?;
        await_change(successor, "leader", || async { Ok(successor.status().await?.leader == Some(id)) }).await?;
    }
    if let Some(writer) = holder(before.extras.writer) {
        let mut stepping_aside = writer.open().await?;
        let agreed = stepping_aside.ask::<Outcome<()>>(&Request::StepAside).await;
        agreed.map_err(|error| writer.unreachable(error))?.map_err(|reason| writer.declined(reason))?;
        // A claim fails if its node has yet to hear of the last one, so it may have to be made again.
        let is_known_to_all = || async {
            if successor.status().await?.extras.writer != Some(id) {
                successor.demand::<()>(&Request::BecomeWriter).await?;
            }
            let statuses = others(&local, "").await?.into_iter().filter_map(|(_, status)| status);
            Ok(statuses.filter(Status::could_lead).all(|status| status.extras.writer == Some(id)))
        };
        await_change(successor, "writer", is_known_to_all).await?;
    }
    Ok(successor.name.clone())
}

async fn await_change<F>(successor: &Contact, office: &str, has_changed: impl Fn() -> F) -> Result<(), Error>
where
    F: Future<Output = Result<bool, Error>>,
{
    let waiting = async {
        while !has_changed().await? {
            sleep(POLL_EVERY).await;
        }
        Ok(())
    };
    let overdue = |_| successor.declined(format!("it has not become the {office}; run this again"));
    timeout(STEP_TIMEOUT, waiting).await.map_err(overdue)?
}
