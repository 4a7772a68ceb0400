//! The layout of a chunk: one change after another, each a tag, its fields and a checksum. The first is the whole state.
//!
//! Numbers are big-endian. It is the layout of the raft-log crate, with which release 0.1.0 wrote its logs.

use bytes::{Buf, BufMut};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::order::format::{Ballot, Position, Record, Summary};

const BALLOT: u32 = 0;
const APPEND: u32 = 1;
const TRUNCATE_AFTER: u32 = 3;
const PURGE_UP_TO: u32 = 4;
const STATE: u32 = 5;
const STATE_LAYOUT: u8 = 1;

/// All that the log holds beside its entries.
#[derive(Clone, Debug, Default)]
pub struct State {
    pub ballot: Option<Ballot>,
    /// The last entry, or with none the last that was purged.
    pub last: Option<Position>,
    pub purged: Option<Position>,
    pub summary: Option<Summary>,
}

#[derive(Debug)]
pub enum Change {
    Ballot(Ballot),
    Append(Record),
    TruncateAfter(Option<Position>),
    PurgeUpTo(Position),
    State(State),
}

impl Change {
    pub fn encode(&self, output: &mut Vec<u8>) {
        let start = output.len();
        match self {
            Self::Ballot(ballot) => {
                output.put_u32(BALLOT);
                put(output, ballot);
            }
            Self::Append(Record { position, payload }) => {
                output.put_u32(APPEND);
                put(output, position);
                put(output, payload);
            }
            Self::TruncateAfter(position) => {
                output.put_u32(TRUNCATE_AFTER);
                put_optional(output, position);
            }
            Self::PurgeUpTo(position) => {
                output.put_u32(PURGE_UP_TO);
                put(output, position);
            }
            Self::State(State { ballot, last, purged, summary }) => {
                output.put_u32(STATE);
                output.put_u8(STATE_LAYOUT);
                put_optional(output, ballot);
                // The second is for the last committed entry, which is never stored.
                [last, &None, purged].into_iter().for_each(|position| put_optional(output, position));
                put_optional(output, summary);
            }
        }
        output.put_u64(crc32fast::hash(&output[start..]).into());
    }

    /// Takes one change off the front. None if it is cut short or damaged.
    pub fn decode(input: &mut &[u8]) -> Option<Self> {
        let whole = *input;
        let change = match input.try_get_u32().ok()? {
            BALLOT => Self::Ballot(take(input)?),
            APPEND => Self::Append(Record { position: take(input)?, payload: take(input)? }),
            TRUNCATE_AFTER => Self::TruncateAfter(take_optional(input)?),
            PURGE_UP_TO => Self::PurgeUpTo(take(input)?),
            STATE if input.try_get_u8().ok()? == STATE_LAYOUT => {
                let (ballot, last) = (take_optional(input)?, take_optional(input)?);
                take_optional::<Position>(input)?;
                Self::State(State { ballot, last, purged: take_optional(input)?, summary: take_optional(input)? })
            }
            _ => return None,
        };
        let checksum = crc32fast::hash(&whole[..whole.len() - input.len()]);
        (input.try_get_u64().ok()? == u64::from(checksum)).then_some(change)
    }
}

/// Writes the length, its complement and the postcard encoding.
fn put(output: &mut Vec<u8>, value: &impl Serialize) {
    output.put_u64(0);
    let start = output.len();
    *output = postcard::to_extend(value, std::mem::take(output)).expect("writing to memory cannot fail");
    let length = u32::try_from(output.len() - start).expect("an entry is far smaller");
    output[start - 8..start].copy_from_slice([length, !length].map(u32::to_be_bytes).as_flattened());
}

fn put_optional(output: &mut Vec<u8>, value: &Option<impl Serialize>) {
    output.put_u8(value.is_some().into());
    value.iter().for_each(|value| put(output, value));
}

fn take<T: DeserializeOwned>(input: &mut &[u8]) -> Option<T> {
    let length = input.try_get_u32().ok().filter(|&length| input.try_get_u32().ok() == Some(!length))?;
    postcard::from_bytes(input.split_off(..length as usize)?).ok()
}

fn take_optional<T: DeserializeOwned>(input: &mut &[u8]) -> Option<Option<T>> {
    match input.try_get_u8().ok()? {
        0 => Some(None),
        1 => take(input).map(Some),
        _ => None,
    }
}
