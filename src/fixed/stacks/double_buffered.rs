//! A double-buffered frame allocator: blocks that live for two frames.
//!
//! Invariant: a ticket of this allocator, from this frame or the last, points to a live block that
//! holds a valid `T`.

use core::alloc::Layout;
use core::fmt;
use core::marker::PhantomData;
use core::ops::Range;
use core::ptr::NonNull;

use super::bump::{Bump, StackTop};
use super::direction::Direction;
use crate::check::CheckError;
use crate::error::{Error, InsertError};
use crate::fixed::backing::{Address, Backing};
use crate::fixed::stamp::Stamp;
use crate::fixed::stats::Stats;
use crate::fixed::wrapper::{Core, Fixed};

/// Memory for results that one frame makes and the next one reads. No destructor ever runs.
///
/// A reference cannot cross [`swap`](#method.swap), so a block is named by a [`Ticket`]. The two
/// frames grow from opposite ends, and share the capacity.
///
/// ```
/// let mut poses = reloc_heap::fixed::DoubleBuffered::new(4096)?;
/// let first = poses.insert([1.0, 2.0])?;
///
/// poses.swap();
/// let last_frame = poses.get(first).expect("one frame old");
/// let second = poses.insert(last_frame.map(|x| x + 0.5))?;
///
/// poses.swap();
/// assert_eq!(poses.get(first), None);
/// assert_eq!(poses.get(second), Some(&[1.5, 2.5]));
/// # Ok::<(), reloc_heap::Error>(())
/// ```
pub type DoubleBuffered<'buf> = Fixed<Backing<'buf>, TwoFrames>;

pub struct TwoFrames {
    bump: Bump,
    stamp: Stamp,
    /// Counts the swaps.
    frame: u64,
}

/// Names a block of a [`DoubleBuffered`], in the frame that made it and the next.
pub struct Ticket<T: ?Sized> {
    value: NonNull<T>,
    allocator: Stamp,
    frame: u64,
    /// Copies of a ticket reach one value, so none may see it with a shorter lifetime.
    invariant: PhantomData<*mut T>,
}

// SAFETY: a ticket lets the thread that has the allocator borrow the value, as `&mut T` or `&T`.
unsafe impl<T: ?Sized + Send + Sync> Send for Ticket<T> {}
// SAFETY: as for `Send`, since a ticket is `Copy`.
unsafe impl<T: ?Sized + Send + Sync> Sync for Ticket<T> {}

impl DoubleBuffered<'_> {
    #[inline]
    fn top(&self) -> StackTop<'_> {
        let side = match self.core.frame.is_multiple_of(2) {
            true => Direction::Low,
            false => Direction::High,
        };
        self.core.bump.top(&self.backing, side)
    }

    #[inline]
    fn is_live<T: ?Sized>(&self, ticket: Ticket<T>) -> bool {
        ticket.allocator == self.core.stamp && self.core.frame.wrapping_sub(ticket.frame) < 2
    }

    #[inline]
    fn ticket<T: ?Sized>(&self, value: &mut T) -> Ticket<T> {
        Ticket {
            value: NonNull::from_mut(value),
            allocator: self.core.stamp,
            frame: self.core.frame,
            invariant: PhantomData,
        }
    }

    /// Allocates zeroed bytes, in O(1) plus the zeroing.
    ///
    /// # Errors
    /// `OutOfMemory`, or `NoRange` if the bytes are free but the padding is not.
    #[inline]
    #[track_caller]
    pub fn alloc(&self, layout: Layout) -> Result<Ticket<[u8]>, Error> {
        Ok(self.ticket(self.top().lend().alloc(layout)?))
    }

    /// Moves `value` into a new block.
    ///
    /// # Errors
    /// As for [`alloc`](#method.alloc). The error holds the value.
    #[inline]
    #[track_caller]
    pub fn insert<T>(&self, value: T) -> Result<Ticket<T>, InsertError<T>> {
        Ok(self.ticket(self.top().lend().insert(value)?))
    }

    /// Clones `values` into a new block.
    ///
    /// # Errors
    /// As for [`alloc`](#method.alloc).
    #[track_caller]
    pub fn insert_slice<T: Clone>(&self, values: &[T]) -> Result<Ticket<[T]>, Error> {
        Ok(self.ticket(self.top().lend().insert_slice(values)?))
    }

    /// Collects `items` into a new block.
    ///
    /// # Errors
    /// As for [`Stack::insert_iter`](super::Stack#method.insert_iter).
    #[track_caller]
    pub fn insert_iter<T>(
        &self,
        items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
    ) -> Result<Ticket<[T]>, Error> {
        Ok(self.ticket(self.top().lend().insert_iter(items)?))
    }

    /// Copies `text` into a new block.
    ///
    /// # Errors
    /// As for [`alloc`](#method.alloc).
    #[track_caller]
    pub fn insert_str(&self, text: &str) -> Result<Ticket<str>, Error> {
        Ok(self.ticket(self.top().lend().insert_str(text)?))
    }

    /// Formats `format_args!(..)` straight into a new block.
    ///
    /// # Errors
    /// As for [`Stack::insert_fmt`](super::Stack#method.insert_fmt).
    #[track_caller]
    pub fn insert_fmt(&self, arguments: fmt::Arguments<'_>) -> Result<Ticket<str>, Error> {
        Ok(self.ticket(self.top().lend().insert_fmt(arguments)?))
    }

    /// The value, or `None` if the ticket is two frames old or belongs to another allocator.
    #[inline]
    #[must_use]
    pub fn get<T: ?Sized>(&self, ticket: Ticket<T>) -> Option<&T> {
        if !self.is_live(ticket) {
            return None;
        }
        // SAFETY: the invariant, and `&self` keeps `get_mut` and `swap` away.
        Some(unsafe { ticket.value.as_ref() })
    }

    /// Like [`get`](#method.get), for writing.
    #[inline]
    #[must_use]
    pub fn get_mut<T: ?Sized>(&mut self, mut ticket: Ticket<T>) -> Option<&mut T> {
        if !self.is_live(ticket) {
            return None;
        }
        // SAFETY: the invariant, and `&mut self` has ended every other reference.
        Some(unsafe { ticket.value.as_mut() })
    }

    /// Starts a frame in O(1). The blocks of the frame that ends stay, and all older ones go.
    pub fn swap(&mut self) {
        self.core.frame += 1;
        // SAFETY: `&mut self` has ended every reference, and that side's tickets are too old.
        unsafe { self.top().clear() }
    }
}

impl From<Range<Address>> for TwoFrames {
    fn from(range: Range<Address>) -> Self {
        Self {
            bump: Bump::from(range),
            stamp: Stamp::unique(),
            frame: 0,
        }
    }
}

impl Core for TwoFrames {
    fn stats(&self) -> Stats {
        self.bump.stats()
    }

    fn check(&self, backing: &Backing<'_>) -> Result<(), CheckError> {
        self.bump.check(backing)
    }
}

impl fmt::Debug for DoubleBuffered<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt_as("DoubleBuffered", f)
    }
}

impl<T: ?Sized> Clone for Ticket<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: ?Sized> Copy for Ticket<T> {}

impl<T: ?Sized> fmt::Debug for Ticket<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Ticket({:p}, frame {})",
            self.value.cast::<u8>(),
            self.frame
        )
    }
}
