//! What a walk of an allocator's records can find.

#![forbid(unsafe_code)]

use core::fmt;

#[cfg(feature = "debug")]
use crate::aids::Corruption;

/// What [`Heap::check`](crate::Heap::check), or `check` on a fixed allocator, found wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CheckError {
    /// The records disagree with each other. That takes a stray write or a fault in this crate.
    #[non_exhaustive]
    Records {
        /// The invariant that does not hold, in words.
        invariant: &'static str,
    },
    /// A header or link that lies between the blocks was overwritten.
    #[non_exhaustive]
    Header {
        /// Where the damage showed.
        address: usize,
    },
    /// An aid found a stray write.
    #[cfg(feature = "debug")]
    Corruption(Corruption),
}

impl fmt::Display for CheckError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Records { invariant } => write!(f, "the heap's records are damaged: {invariant}"),
            Self::Header { address } => write!(
                f,
                "the header or link at {address:#x} is damaged; look for a stray write near it"
            ),
            #[cfg(feature = "debug")]
            Self::Corruption(corruption) => fmt::Display::fmt(corruption, f),
        }
    }
}

impl core::error::Error for CheckError {}

#[cfg(feature = "debug")]
impl From<Corruption> for CheckError {
    fn from(corruption: Corruption) -> Self {
        Self::Corruption(corruption)
    }
}
