//! The one wrapper that the fixed allocators are instances of, and the methods that all of them have.
//!
//! Invariant: a core is made for the backing beside it, and is never used with another.

#![forbid(unsafe_code)]

use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::Range;

use super::backing::{Address, Backing};
use super::stats::Stats;
use crate::check::CheckError;
use crate::error::Error;

/// The type behind the allocators of this module. A program cannot name it: use [`Stack`](super::Stack),
/// [`Pool`](super::Pool) and the other aliases, whose pages list the methods that each has.
///
/// `B` is the bytes, or `()` for a part of another allocator. `C` is the core that places blocks in
/// them. `S` says what a pool's slots hold.
// Rustdoc chooses an alias's methods by the shape of its type, and ignores bounds. So a set of methods
// is given to a shape, such as `StackSide<_>` or `AnyOrder<_>`, and never to a bound alone.
pub struct Fixed<B, C, S = ()> {
    pub(super) backing: B,
    pub(super) core: C,
    slot: PhantomData<S>,
}

/// The records of an allocator.
pub(super) trait Core {
    /// Whether the core is in a cell or a lock, which must be let go before a debug check panics.
    #[allow(dead_code, reason = "only the debug checks ask")]
    const HOLDS_REPORTS: bool = false;

    fn stats(&self) -> Stats;

    /// Starts with [`Backing::check`], which names the damaged block and vouches for the links.
    fn check(&self, backing: &Backing<'_>) -> Result<(), CheckError>;

    /// Called while no block is live, once the size of the red zones has changed.
    #[allow(dead_code, reason = "only the debug checks call it")]
    fn fit_red_zones(&mut self, _: &Backing<'_>) {}
}

impl<B, C, S> Fixed<B, C, S> {
    #[inline]
    pub(super) fn join(backing: B, core: C) -> Self {
        let slot = PhantomData;
        Self {
            backing,
            core,
            slot,
        }
    }
}

impl<C: From<Range<Address>>> Fixed<Backing<'static>, C> {
    /// Runs on `capacity` bytes of its own, which the system commits as they are touched.
    ///
    /// # Errors
    /// `SystemMemory` if the system refuses them.
    pub fn new(capacity: usize) -> Result<Self, Error> {
        Backing::reserve(capacity, 1).map(Self::on)
    }
}

impl<'buf, C: From<Range<Address>>> Fixed<Backing<'buf>, C> {
    /// Runs on the caller's buffer, of any length and at any address.
    #[must_use]
    pub fn from_buffer(buffer: &'buf mut [MaybeUninit<u8>]) -> Self {
        Self::on(Backing::lent(buffer))
    }

    fn on(backing: Backing<'buf>) -> Self {
        let core = C::from(backing.range());
        Self::join(backing, core)
    }
}

impl<B, C: Core, S> Fixed<B, C, S> {
    /// How full the whole allocator is, and has been, in O(1).
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.core.stats()
    }
}

impl<C: Core, S> Fixed<Backing<'_>, C, S> {
    /// Walks the allocator's records, and its guards and fill bytes if those aids are on.
    ///
    /// # Errors
    /// The first thing found wrong. Safe code cannot cause one.
    pub fn check(&self) -> Result<(), CheckError> {
        self.core.check(&self.backing)
    }
}

#[cfg(feature = "debug")]
impl<C: Core, S> Fixed<Backing<'_>, C, S> {
    /// Turns debugging aids on. Their records come from the global allocator, from now on and
    /// in each allocation and free. The program aborts if the system refuses them.
    ///
    /// # Panics
    /// If a block is live. Call it straight after the constructor.
    #[must_use]
    pub fn with_aids(mut self, aids: crate::aids::Aids) -> Self {
        assert!(
            self.stats().used_bytes == 0,
            "a block is live; call with_aids before the first allocation"
        );
        self.backing.checks = super::checks::BackingChecks::new(aids, C::HOLDS_REPORTS);
        self.core.fit_red_zones(&self.backing);
        self
    }

    /// The live blocks, by type and allocating line. It is empty unless an aid is on.
    #[must_use]
    pub fn leak_report(&self) -> crate::aids::LeakReport {
        (self.backing.checks.as_ref()).map_or_else(Default::default, |checks| checks.leaks())
    }

    /// How long allocations took, under [`Aids::timing`](crate::aids::Aids::timing).
    #[must_use]
    pub fn alloc_timing(&self) -> crate::aids::Timing {
        (self.backing.checks.as_ref()).map_or_else(Default::default, |checks| checks.timing())
    }
}
