//! The one atomic word that says who may touch a block: a readers-writer lock with a generation.
//!
//! | slot | generation | `SMALL` |
//! |---|---|---|
//! | has a live block | odd, as in its handle | if it may go to a thread's cache |
//! | waits in a thread's cache | even, one below that of its next block | set |
//! | vacant | zero | clear |
//!
//! Invariants:
//! - A block has up to [`MAX_READERS`] readers, or one writer. Those are its *guards*.
//! - Only the holder of the heap's lock sets an [`Exclusion`], or makes a slot vacant or not.
//! - A guard is admitted only with the block's own generation, and under no exclusion against it. An
//!   exclusion is set only while the block has no guard that it rules out.
//! - A thread [seizes](Latch::seize) a slot to put it in its cache or take it out. Nobody else changes the
//!   word until that thread has stored the next one.
//! - A change that begins an access acquires, and one that ends it releases, so each access sees all that
//!   came before.

#![forbid(unsafe_code)]

use super::atomics::Ordering::{AcqRel, Acquire, Relaxed, Release};
use super::atomics::{AtomicU64, spin_until};
use crate::space::Key;

pub(super) const MAX_READERS: usize = u16::MAX as usize;

const READERS: u64 = MAX_READERS as u64;
const WRITER: u64 = 1 << 16;
const GUARDS: u64 = READERS | WRITER;
const EXCLUSIONS: u64 =
    Exclusion::Copying as u64 | Exclusion::Moving as u64 | Exclusion::Changing as u64;
const SEIZED: u64 = 1 << 20;
const SMALL: u64 = 1 << 21;
/// A thread is in the wait queue.
const QUEUED: u64 = 1 << 22;
/// The mover ran into a guard, and wants to hear when the last one goes.
const WATCHED: u64 = 1 << 23;
const WAS_READ: u64 = 1 << 24;
const WAS_WRITTEN: u64 = 1 << 25;
/// The heap's table may have an earlier block in this slot, and a thread's log says so.
const LOGGED: u64 = 1 << 26;
const GENERATION: u64 = !(u32::MAX as u64);
/// The lowest bit of the generation.
const LIVE: u64 = 1 << u32::BITS;
/// A slot with any of these cannot be seized.
const IN_USE: u64 = GUARDS | EXCLUSIONS | SEIZED | QUEUED | WATCHED;

/// What a guard wants. The value is what it adds to the word.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u64)]
pub(super) enum Claim {
    Read = 1,
    Write = WRITER,
}

/// Keeps guards out for as long as one call has the heap's lock.
#[derive(Clone, Copy)]
#[repr(u64)]
pub(super) enum Exclusion {
    /// The mover copies the block elsewhere. Readers may come and go.
    Copying = 1 << 17,
    /// The mover changes the block's bytes or address.
    Moving = 1 << 18,
    /// The block is being resized or freed. The mover may still move it.
    Changing = 1 << 19,
}

/// Why a block was not locked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Denial {
    /// The slot has another block, or none.
    Stale,
    TooManyReaders,
    Guarded,
    Excluded,
    /// It has to wait its turn.
    OutOfTurn,
}

impl Claim {
    #[inline]
    const fn guards_against(self) -> u64 {
        match self {
            Self::Read => WRITER,
            Self::Write => GUARDS,
        }
    }

    #[inline]
    const fn exclusions_against(self) -> u64 {
        match self {
            Self::Read => EXCLUSIONS & !(Exclusion::Copying as u64),
            Self::Write => EXCLUSIONS,
        }
    }

    #[inline]
    const fn added_to(self, word: u64) -> u64 {
        let trace = match self {
            Self::Read => WAS_READ,
            Self::Write => WAS_WRITTEN,
        };
        (word + self as u64) | trace
    }
}

/// The word at one moment.
#[derive(Clone, Copy)]
pub(super) struct LatchState(u64);

impl LatchState {
    pub(super) const VACANT: Self = Self(0);

    /// A block that has no guard.
    pub(super) fn live(key: Key, is_small: bool) -> Self {
        Self(key.bits() & GENERATION | if is_small { SMALL } else { 0 })
    }

    /// A slot in a cache, whose next block gets `key`.
    pub(super) fn cached(key: Key) -> Self {
        Self(key.bits() & GENERATION & !LIVE | SMALL)
    }

    pub(super) fn with_writer(self) -> Self {
        Self(Claim::Write.added_to(self.0))
    }

    /// What a live block becomes in a cache.
    #[inline]
    pub(super) fn freed(self) -> Self {
        Self(self.0.wrapping_add(LIVE))
    }

    /// What a slot in a cache becomes with a new block.
    #[inline]
    pub(super) fn reused(self) -> Self {
        Self(self.0 | LIVE | WAS_WRITTEN | LOGGED)
    }

    /// That of its block, or of its next one.
    #[inline]
    pub(super) fn generation(self) -> u32 {
        (self.0 >> u32::BITS) as u32 | 1
    }

    #[inline]
    pub(super) fn names(self, key: Key) -> bool {
        (self.0 >> u32::BITS) as u32 == key.generation
    }

    pub(super) fn has_block_of(self, other: Self) -> bool {
        (self.0 ^ other.0) & (GENERATION | SMALL) == 0
    }

    pub(super) fn is_live(self) -> bool {
        self.0 & LIVE != 0
    }

    pub(super) fn is_cached(self) -> bool {
        self.0 & (LIVE | SMALL) == SMALL
    }

    #[inline]
    pub(super) fn is_logged(self) -> bool {
        self.0 & LOGGED != 0
    }

    /// For a live block.
    #[inline]
    pub(super) fn may_be_freed(self) -> bool {
        self.0 & (SMALL | IN_USE) == SMALL
    }

    #[inline]
    pub(super) fn may_be_reused(self) -> bool {
        self.0 & (LIVE | SMALL | IN_USE) == SMALL
    }

    /// Whether a guard need not wait, nor ask whose turn it is.
    #[inline]
    pub(super) fn admits(self, key: Key, claim: Claim) -> bool {
        let against = SEIZED | QUEUED | claim.guards_against() | claim.exclusions_against();
        self.names(key) && self.0 & against == 0 && self.0 & READERS != READERS
    }

    /// Whether the guards that are out leave room for `claim`.
    #[inline]
    pub(super) fn allows(self, claim: Claim) -> bool {
        self.0 & claim.guards_against() == 0
    }

    /// Whether someone has the slot who will soon be done with it.
    pub(super) fn is_in_transit(self) -> bool {
        self.0 & (EXCLUSIONS | SEIZED) != 0
    }

    pub(super) fn is_seized(self) -> bool {
        self.0 & SEIZED != 0
    }

    #[inline]
    pub(super) fn is_guarded(self) -> bool {
        self.0 & GUARDS != 0
    }

    pub(super) fn has_readers(self) -> bool {
        self.0 & READERS != 0
    }

    /// Whether it has no guard, and nobody waits to hear of that.
    #[inline]
    pub(super) fn is_idle(self) -> bool {
        self.0 & (GUARDS | QUEUED | WATCHED) == 0
    }

    pub(super) fn is_queued(self) -> bool {
        self.0 & QUEUED != 0
    }

    pub(super) fn is_watched(self) -> bool {
        self.0 & WATCHED != 0
    }

    fn denial(self, key: Key, claim: Claim) -> Option<Denial> {
        if !self.names(key) {
            Some(Denial::Stale)
        } else if !self.allows(claim) {
            Some(Denial::Guarded)
        } else if self.0 & claim.exclusions_against() != 0 {
            Some(Denial::Excluded)
        } else if self.0 & READERS == READERS {
            Some(Denial::TooManyReaders)
        } else {
            None
        }
    }
}

#[derive(Default)]
pub(super) struct Latch(AtomicU64);

impl Latch {
    #[inline]
    pub(super) fn state(&self) -> LatchState {
        LatchState(self.0.load(Acquire))
    }

    #[inline]
    fn replace(&self, seen: LatchState, word: u64) -> bool {
        (self.0.compare_exchange(seen.0, word, AcqRel, Relaxed)).is_ok()
    }

    /// Changes the word unless `change` gives none, or the slot is seized. Either way it returns the old one.
    #[inline]
    fn try_update(&self, change: impl Fn(u64) -> Option<u64>) -> Result<LatchState, LatchState> {
        let change = |word| change(word).filter(|_| word & SEIZED == 0);
        (self.0.fetch_update(AcqRel, Acquire, change).map(LatchState)).map_err(LatchState)
    }

    /// The same, but it waits while the slot is seized.
    #[inline]
    fn update(&self, change: impl Fn(u64) -> Option<u64>) -> Result<LatchState, LatchState> {
        spin_until(|| {
            Some(self.try_update(&change)).filter(|it| !it.is_err_and(LatchState::is_seized))
        })
    }

    fn update_always(&self, change: impl Fn(u64) -> u64) -> LatchState {
        let (Ok(old) | Err(old)) = self.update(|word| Some(change(word)));
        old
    }
}

/// For guards.
impl Latch {
    /// One try, for a word that [admits](LatchState::admits) the claim and is still as it was `seen`.
    #[inline]
    pub(super) fn enter_at_once(&self, seen: LatchState, claim: Claim) -> bool {
        self.replace(seen, claim.added_to(seen.0))
    }

    /// Returns the state that it found.
    pub(super) fn enter_if(
        &self,
        key: Key,
        claim: Claim,
        is_its_turn: impl Fn(LatchState) -> bool,
    ) -> Result<LatchState, Denial> {
        let may_enter =
            |state: LatchState| state.denial(key, claim).is_none() && is_its_turn(state);
        self.update(|word| may_enter(LatchState(word)).then(|| claim.added_to(word)))
            .map_err(|state| state.denial(key, claim).unwrap_or(Denial::OutOfTurn))
    }

    /// Returns the state that it leaves behind.
    #[inline]
    pub(super) fn leave(&self, claim: Claim) -> LatchState {
        LatchState(self.0.fetch_sub(claim as u64, AcqRel) - claim as u64)
    }

    /// Returns whether it ended a watch. That takes the last guard to have gone.
    pub(super) fn end_watch(&self) -> bool {
        (self.try_update(|word| (word & (WATCHED | GUARDS) == WATCHED).then_some(word & !WATCHED)))
            .is_ok()
    }

    /// For the holder of the wait queue's lock.
    pub(super) fn set_queued(&self, is_queued: bool) {
        let bit = if is_queued { QUEUED } else { 0 };
        _ = self.update(|word| (word & QUEUED != bit).then_some(word ^ QUEUED));
    }
}

/// For a thread's cache.
impl Latch {
    /// One try, for a word that may be freed or reused, and is still as it was `seen`.
    #[inline]
    pub(super) fn seize(&self, seen: LatchState) -> bool {
        self.replace(seen, seen.0 | SEIZED)
    }

    /// For a slot that is seized, or else vacant and under the heap's lock. Whatever was written before is
    /// published. Nobody still waits for a vacant slot, so no mark that matters is lost.
    #[inline]
    pub(super) fn store(&self, state: LatchState) {
        self.0.store(state.0, Release);
    }
}

/// For the holder of the heap's lock.
impl Latch {
    /// Gives the slot to another block or to none, and ends its exclusions. A guard that is backing out
    /// stays counted, and a copy in pieces still learns of earlier accesses. Returns the old state.
    pub(super) fn reassign(&self, state: LatchState) -> LatchState {
        self.update_always(|word| word & (GUARDS | QUEUED | WAS_READ | WAS_WRITTEN) | state.0)
    }

    /// Sets [`Exclusion::Changing`], and takes the slot off the logs. Returns the old state.
    pub(super) fn begin_change(&self, key: Key) -> Result<LatchState, Denial> {
        let is_free = |word| LatchState(word).names(key) && word & GUARDS == 0;
        self.update(|word| is_free(word).then_some(word & !LOGGED | Exclusion::Changing as u64))
            .map_err(|state| state.denial(key, Claim::Write).unwrap_or(Denial::Guarded))
    }

    /// Sets an exclusion of the mover, or returns the state that is against it. A guard that is in the way
    /// is watched.
    pub(super) fn exclude(&self, exclusion: Exclusion) -> Result<(), LatchState> {
        // The mover has not heard what a logged block is, so it may change when it is read.
        let effective = |word| match exclusion {
            Exclusion::Copying if word & LOGGED == 0 => (Exclusion::Copying, WRITER),
            _ => (Exclusion::Moving, GUARDS),
        };
        let is_clear = |word| word & effective(word).1 == 0;
        let mark = |word| {
            if is_clear(word) {
                effective(word).0 as u64
            } else {
                WATCHED
            }
        };
        let old = self.try_update(|word| Some(word | mark(word)))?;
        is_clear(old.0).then_some(()).ok_or(old)
    }

    /// Ends the mover's exclusion. Returns the old state.
    pub(super) fn readmit(&self) -> LatchState {
        let of_mover = Exclusion::Copying as u64 | Exclusion::Moving as u64;
        LatchState(self.0.fetch_and(!of_mover, Release))
    }

    /// Watches the block if it has a guard. Returns the old state.
    pub(super) fn watch_if_guarded(&self) -> LatchState {
        let (Ok(old) | Err(old)) =
            self.try_update(|word| (word & GUARDS != 0).then_some(word | WATCHED));
        old
    }

    /// Takes the slot off the logs. Returns the old state, if it was on one.
    pub(super) fn unlog(&self) -> Option<LatchState> {
        (self.update(|word| (word & LOGGED != 0).then_some(word & !LOGGED))).ok()
    }

    /// Whether a guard or a cache may have changed the block since the last call. A guard that is still out
    /// counts for the next call too.
    pub(super) fn take_changed(&self, changes_when_read: bool) -> bool {
        let (traces, guards) = if changes_when_read {
            (WAS_READ | WAS_WRITTEN, GUARDS)
        } else {
            (WAS_WRITTEN, WRITER)
        };
        let taken = |word| (word & traces != 0 && word & guards == 0).then_some(word & !traces);
        let (Ok(old) | Err(old)) = self.try_update(taken);
        old.0 & traces != 0
    }
}
