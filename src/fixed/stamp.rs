//! Numbers that tell one allocator's markers, tickets and leases from another's.

#![forbid(unsafe_code)]

use super::lock::Lock;

/// No two calls of [`Stamp::unique`] give the same one, within one loaded copy of the crate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Stamp(u64);

impl Stamp {
    /// [`Stamp::unique`] never gives this one.
    pub(crate) const NONE: Self = Self(0);

    pub(crate) fn unique() -> Self {
        // A lock, because some targets have no 64-bit atomics and 32 bits could wrap.
        static ISSUED: Lock<u64> = Lock::new(0);
        let mut issued = ISSUED.lock();
        *issued += 1;
        Self(*issued)
    }
}
