//! What a walk of an allocator's records can find.

#![forbid(unsafe_code)]

/// What [`Heap::check`](crate::Heap::check), or `check` on a fixed allocator, found wrong.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CheckError {
    /// The records disagree with each other. That takes a stray write or a fault in this crate.
    #[error("the heap's records are damaged: {invariant}")]
    #[non_exhaustive]
    Records {
        /// The invariant that does not hold, in words.
        invariant: &'static str,
    },
    /// A header or link that lies between the blocks was overwritten.
    #[error("the header or link at {address:#x} is damaged; look for a stray write near it")]
    #[non_exhaustive]
    Header {
        /// Where the damage showed.
        address: usize,
    },
    /// An aid found a stray write.
    #[cfg(feature = "debug")]
    #[error(transparent)]
    Corruption(#[from] crate::aids::Corruption),
}
