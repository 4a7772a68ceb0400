//! Builds a write set from the results of a session's calls, and says which call it needs next.

use super::Proxy;
use crate::replica::{Capture, CaptureError, Definitions, Taken, draw_up_terms};
use crate::session::{ClientError, Extraction};
use crate::writeset::{Version, in_proportion};

pub struct Builder<'a> {
    proxy: &'a Proxy,
    began: Version,
    is_routed: bool,
    stage: Stage<'a>,
}

/// What the next result holds.
enum Stage<'a> {
    Records(Box<Capture<'a>>),
    Definitions(Taken),
    Dependencies(Taken),
}

pub enum Built<'a> {
    /// The transaction has changed nothing that other nodes need.
    Nothing,
    Partly(Box<Builder<'a>>, Extraction),
    Whole {
        taken: Taken,
        began: Version,
    },
}

impl<'a> Builder<'a> {
    pub fn new(proxy: &'a Proxy, database: &str, is_routed: bool, began: Version, applied: Version) -> Box<Self> {
        let capture =
            Box::new(Capture::new(&proxy.replica, database, (began, applied), proxy.protocol.is_optimistic()));
        Box::new(Self { proxy, began, is_routed, stage: Stage::Records(capture) })
    }

    pub async fn add(self, value: &[u8]) -> Result<Built<'a>, ClientError> {
        let Self { proxy, began, is_routed, stage } = self;
        let partly = |stage, need| Ok(Built::Partly(Box::new(Self { proxy, began, is_routed, stage }), need));
        let taken = match stage {
            Stage::Records(mut capture) => {
                let (has_more, limit_bytes) = (capture.add(value).await, proxy.rules.limits().write_set_bytes);
                if capture.taken_bytes() > limit_bytes {
                    return Err(ClientError::TooLarge { limit_bytes });
                } else if has_more? {
                    return partly(Stage::Records(capture), Extraction::NeedsChunk);
                }
                match capture.finish(is_routed)? {
                    None => return Ok(Built::Nothing),
                    Some(taken) if taken.definitions.is_none() => taken,
                    Some(taken) => return partly(Stage::Definitions(taken), Extraction::NeedsDefinitions),
                }
            }
            Stage::Definitions(taken) => {
                Taken { definitions: Some(Definitions::from_json(value).ok_or(CaptureError::Malformed)?), ..taken }
            }
            Stage::Dependencies(mut taken) => {
                let write_set = &mut taken.write_set;
                let terms = in_proportion(write_set.size_bytes(), || draw_up_terms(value, write_set, began))?;
                return Ok(Built::Whole { taken: Taken { terms: Some(terms.into()), ..taken }, began });
            }
        };
        if proxy.protocol.is_optimistic() {
            return partly(Stage::Dependencies(taken), Extraction::NeedsDependencies);
        }
        Ok(Built::Whole { taken, began })
    }
}
