//! The functions of `sql/` that a session calls in its client's transaction.

use bytes::BytesMut;

use super::replies::Audience;
use super::transaction::Transaction;
use crate::replica::Functions;
use crate::wire::frontend::{function_call, text_array};
use crate::writeset::Version;

pub enum Call<'a> {
    ExtractPlain {
        is_blind: bool,
    },
    ExtractWriteSet {
        transaction: &'a Transaction,
        is_blind: bool,
    },
    NextChunk,
    /// Those with these labels, or with none those that the transaction has written.
    DescribeDefinitions(&'a [String]),
    Dependencies,
    RecordVersion {
        version: Version,
        follows: Version,
    },
    AlignUsedSequences,
    RecordUntriggeredDdl(&'a [u8]),
    /// Takes the name of the table.
    RecordClustering(&'a [u8]),
    /// Also reads these texts in the client's encoding.
    DescribeSession(&'a [&'a [u8]]),
    TablesNamed(&'a [Vec<u8>]),
    DescribeTargets(&'a [Vec<u8>]),
    /// Takes the command tag, and the names of the tables.
    PrepareConcurrently(&'static str, &'a [Vec<u8>]),
    FinishIndexes(&'a [String]),
    ValidateBounds,
    AbortTransaction,
    ListeningChannels,
    CheckSerializable,
}

impl Call<'_> {
    pub fn audience(&self) -> Audience {
        match self {
            Self::ExtractWriteSet { .. } => Audience::ProxyWithNotices,
            Self::AlignUsedSequences
            | Self::RecordUntriggeredDdl(_)
            | Self::RecordClustering(_)
            | Self::DescribeSession(_)
            | Self::DescribeTargets(_)
            | Self::PrepareConcurrently(..)
            | Self::FinishIndexes(_)
            | Self::ValidateBounds
            | Self::TablesNamed(_) => Audience::Both,
            Self::ExtractPlain { .. }
            | Self::NextChunk
            | Self::DescribeDefinitions(_)
            | Self::Dependencies
            | Self::RecordVersion { .. }
            | Self::ListeningChannels
            | Self::CheckSerializable
            | Self::AbortTransaction => Audience::Proxy,
        }
    }

    pub fn encode(&self, functions: &Functions, secret: &[u8], output: &mut BytesMut) {
        let mut call = |function, arguments: &[&[u8]]| function_call(output, function, arguments);
        match *self {
            Self::ExtractPlain { is_blind } => call(functions.extract_plain, &[secret, &[u8::from(is_blind)]]),
            Self::ExtractWriteSet { transaction: Transaction { hints, lockings, .. }, is_blind } => {
                let flags = [hints.calls_for_thorough_look(), is_blind, hints.sets_event_triggers, hints.may_hide_ddl];
                let [is_thorough, is_blind, sets_event_triggers, may_hide_ddl] = flags.map(|flag| [u8::from(flag)]);
                let lockings = serde_json::to_vec(lockings).expect("their parameters have been bound");
                let arguments = [secret, &is_thorough, &is_blind, &sets_event_triggers, &may_hide_ddl, &lockings];
                call(functions.extract_write_set, &arguments);
            }
            Self::NextChunk => call(functions.next_chunk, &[secret]),
            Self::DescribeDefinitions(labels) => {
                let labels = serde_json::to_vec(labels).expect("strings are valid JSON");
                call(functions.describe_definitions, &[secret, &labels]);
            }
            Self::Dependencies => call(functions.dependencies, &[secret]),
            Self::RecordVersion { version, follows } => {
                let [version, follows] = [version, follows].map(|version| version.to_sql().to_be_bytes());
                call(functions.record_version, &[secret, &version, &follows]);
            }
            Self::AlignUsedSequences => call(functions.align_used_sequences, &[secret]),
            Self::RecordUntriggeredDdl(text) => call(functions.record_untriggered_ddl, &[secret, text]),
            Self::RecordClustering(table) => call(functions.record_clustering, &[table]),
            Self::DescribeSession(texts) => call(functions.describe_session, &[&text_array(texts)]),
            Self::TablesNamed(names) => call(functions.tables_named, &[&text_array(names)]),
            Self::DescribeTargets(names) => call(functions.describe_targets, &[&text_array(names)]),
            Self::PrepareConcurrently(tag, names) => {
                call(functions.prepare_concurrently, &[tag.as_bytes(), &text_array(names)])
            }
            Self::FinishIndexes(names) => {
                call(functions.finish_indexes, &[secret, &serde_json::to_vec(names).expect("strings are valid JSON")]);
            }
            Self::ValidateBounds => call(functions.validate_bounds, &[]),
            Self::ListeningChannels => call(functions.listening_channels, &[]),
            Self::CheckSerializable => call(functions.check_serializable, &[]),
            Self::AbortTransaction => call(functions.abort_transaction, &[]),
        }
    }
}
