//! Why a trace could not be read.

use core::fmt;
use std::io;
use std::string::String;

use super::decoding::CutCharacter;
use super::format::{MAX_LINE_LEN, VERSION};
use super::id::TraceId;
use crate::error::ByteSize;

/// A fault in a trace, or a failure to read it. Its message gives the line and the cause.
#[derive(Debug)]
pub struct ReadError {
    pub(super) line: u64,
    pub(super) cause: ReadErrorKind,
}

impl ReadError {
    /// The line at fault, counted from 1.
    #[must_use]
    pub fn line(&self) -> u64 {
        self.line
    }

    /// The error of the underlying reader, if that was the cause.
    #[must_use]
    pub fn io_error(&self) -> Option<&io::Error> {
        match &self.cause {
            ReadErrorKind::Io(error) => Some(error),
            _ => None,
        }
    }
}

impl fmt::Display for ReadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.cause)
    }
}

impl core::error::Error for ReadError {}

#[derive(Debug)]
pub(super) enum ReadErrorKind {
    Io(io::Error),
    LongLine,
    CutCharacter,
    NotText,
    NewerVersion(u64),
    UnknownOperation(String),
    Missing {
        field: &'static str,
        form: &'static str,
    },
    Surplus {
        text: String,
        form: &'static str,
    },
    NotANumber {
        field: &'static str,
        text: String,
    },
    HugeSize {
        size: u64,
        limit: u64,
    },
    BadAlignment {
        align: u64,
        limit: u64,
    },
    SplitSize(usize, String),
    AlreadyLive {
        id: TraceId,
        since: u64,
    },
    AlreadyFreed {
        misuse: &'static str,
        id: TraceId,
        freed: u64,
    },
    UnknownId(TraceId),
    TooManyBlocks(usize),
    OutOfMemory(usize),
}

impl fmt::Display for ReadErrorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Io(error) => write!(f, "cannot read: {error}"),
            Self::LongLine => write!(
                f,
                "the line is longer than the limit of {MAX_LINE_LEN} characters"
            ),
            Self::CutCharacter => CutCharacter.fmt(f),
            Self::NotText => {
                f.write_str("the line holds binary or compressed data, and a trace is text")
            }
            Self::NewerVersion(version) => write!(
                f,
                "the trace is version {version}, and this release reads up to {VERSION}; upgrade reloc-heap"
            ),
            Self::UnknownOperation(text) => write!(
                f,
                "unknown operation {text:?}; a line starts with a, r, f or t"
            ),
            Self::Missing { field, form } => write!(f, "missing {field}; the form is `{form}`"),
            Self::Surplus { text, form } => write!(f, "unexpected {text:?}; the form is `{form}`"),
            Self::NotANumber { field, text } => write!(
                f,
                "the {field} {text:?} is not a whole number in plain digits, from 0 to 2^64 - 1"
            ),
            Self::HugeSize { size, limit } => write!(
                f,
                "the size {size} is past the limit of {}",
                ByteSize::of(*limit as usize)
            ),
            Self::BadAlignment { align, limit } => write!(
                f,
                "the alignment {align} is not a power of two from 1 to {limit}"
            ),
            Self::SplitSize(size, rest) => write!(
                f,
                "the alignment {rest} may be the end of a size of {size}{rest}; \
                 write numbers with no separator and no zero in front"
            ),
            Self::AlreadyLive { id, since } => write!(
                f,
                "id {id} is already live: line {since} allocated it, and nothing freed it"
            ),
            Self::AlreadyFreed { misuse, id, freed } => {
                write!(f, "{misuse} of id {id}: line {freed} already freed it")
            }
            Self::UnknownId(id) => write!(
                f,
                "unknown id {id}: it was never allocated, or was freed long before"
            ),
            Self::TooManyBlocks(limit) => {
                write!(f, "more than the limit of {limit} blocks are live")
            }
            Self::OutOfMemory(live) => write!(
                f,
                "the limit of this process's memory is reached, with {live} blocks live"
            ),
        }
    }
}

impl From<io::Error> for ReadErrorKind {
    fn from(error: io::Error) -> Self {
        match error
            .get_ref()
            .is_some_and(|inner| inner.is::<CutCharacter>())
        {
            true => Self::CutCharacter,
            false => Self::Io(error),
        }
    }
}
