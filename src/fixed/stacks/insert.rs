//! Puts values, slices and strings in new blocks of a stack.
//!
//! These are methods of [`Scope`], whose blocks outlast the borrow of it. Every other stack calls them
//! through [`StackTop::lend`], and so ties its blocks to the borrow of itself.

use core::alloc::Layout;
use core::any::type_name;
use core::fmt;
use core::mem::{self, ManuallyDrop, MaybeUninit};
use core::ptr::NonNull;

use scopeguard::{ScopeGuard, guard};

use super::bump::StackTop;
use super::direction::Direction;
use super::scope::Scope;
use crate::error::{Error, InsertError};
use crate::fixed::backing::RAW_BYTES;
use crate::fixed::blocks::TakeBack;
use crate::fixed::owned::{write_clones, write_value};
use crate::fixed::zeroing::Fill;

impl<'a> Scope<'a> {
    /// As [`Stack::alloc`](super::Stack#method.alloc), for as long as the scope.
    ///
    /// # Errors
    /// `OutOfMemory`, or `NoRange` if the bytes are free but the padding is not.
    #[inline]
    #[track_caller]
    pub fn alloc(&self, layout: Layout) -> Result<&'a mut [u8], Error> {
        let untouched = self.core.untouched();
        let start = self.core.allocate(layout, RAW_BYTES)?;
        // SAFETY: the block is new and this long, and then holds zeroes.
        unsafe {
            Fill::Zeroes.write(untouched, start, 0..layout.size());
            Ok(NonNull::slice_from_raw_parts(start, layout.size()).as_mut())
        }
    }

    /// As [`Stack::alloc_uninit`](super::Stack#method.alloc_uninit), for as long as the scope.
    ///
    /// # Errors
    /// As for [`alloc`](#method.alloc).
    #[inline]
    #[track_caller]
    pub fn alloc_uninit(&self, layout: Layout) -> Result<&'a mut [MaybeUninit<u8>], Error> {
        let start = self.core.allocate(layout, RAW_BYTES)?;
        // SAFETY: the block is new, and this long.
        Ok(unsafe { NonNull::slice_from_raw_parts(start.cast(), layout.size()).as_mut() })
    }

    /// As [`Stack::insert`](super::Stack#method.insert), for as long as the scope.
    ///
    /// # Errors
    /// As for [`alloc`](#method.alloc). The error holds the value.
    #[inline]
    #[track_caller]
    pub fn insert<T>(&self, value: T) -> Result<&'a mut T, InsertError<T>> {
        let block = self.core.allocate(Layout::new::<T>(), type_name::<T>());
        // SAFETY: the block is new, and fits a `T`.
        unsafe { write_value(block, value).map(|mut value| value.as_mut()) }
    }

    /// As [`Stack::insert_slice`](super::Stack#method.insert_slice), for as long as the scope.
    ///
    /// # Errors
    /// As for [`alloc`](#method.alloc).
    #[inline]
    #[track_caller]
    pub fn insert_slice<T: Clone>(&self, values: &[T]) -> Result<&'a mut [T], Error> {
        let (block, if_unfilled) = unfilled::<T>(self.core, Layout::for_value(values))?;
        // SAFETY: the block is new, and fits the values.
        let clones = unsafe { write_clones(block, values).as_mut() };
        mem::forget(if_unfilled);
        Ok(clones)
    }

    /// As [`Stack::insert_iter`](super::Stack#method.insert_iter), for as long as the scope.
    ///
    /// # Errors
    /// Those of [`alloc`](#method.alloc), `LimitExceeded` and `WrongLength`.
    #[track_caller]
    pub fn insert_iter<T>(
        &self,
        items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
    ) -> Result<&'a mut [T], Error> {
        let mut items = items.into_iter();
        let promised = items.len();
        let most = isize::MAX as usize / size_of::<T>().max(1);
        let layout = Layout::array::<T>(promised).or(Err(Error::LimitExceeded {
            what: "a length",
            requested: promised,
            limit: most,
        }))?;
        let (block, if_unfilled) = unfilled::<T>(self.core, layout)?;
        let start = block.cast::<T>();
        let first = |len| NonNull::slice_from_raw_parts(start, len);
        // SAFETY: these items were written, and nobody else has seen them.
        let mut written = guard(0, |len| unsafe { first(len).drop_in_place() });
        for item in items.by_ref().take(promised) {
            // SAFETY: the block has room for `promised` items.
            unsafe { start.add(*written).write(item) };
            *written += 1;
        }
        let yielded = *written + usize::from(*written == promised && items.next().is_some());
        // Its destructor may panic too.
        drop(items);
        if yielded != promised {
            return Err(Error::WrongLength { promised, yielded });
        }
        mem::forget(if_unfilled);
        // SAFETY: these items were written, and nobody else has seen them.
        Ok(unsafe { first(ScopeGuard::into_inner(written)).as_mut() })
    }

    /// As [`Stack::insert_str`](super::Stack#method.insert_str), for as long as the scope.
    ///
    /// # Errors
    /// As for [`alloc`](#method.alloc).
    #[inline]
    #[track_caller]
    pub fn insert_str(&self, text: &str) -> Result<&'a mut str, Error> {
        // SAFETY: the bytes are a copy of a `str`.
        Ok(unsafe { str::from_utf8_unchecked_mut(self.insert_slice(text.as_bytes())?) })
    }

    /// As [`Stack::insert_fmt`](super::Stack#method.insert_fmt), for as long as the scope.
    ///
    /// # Errors
    /// Those of [`alloc`](#method.alloc), and `Format`.
    #[track_caller]
    pub fn insert_fmt(&self, arguments: fmt::Arguments<'_>) -> Result<&'a mut str, Error> {
        let mut text = GrowingText {
            top: self.core,
            start: NonNull::dangling(),
            len: 0,
            capacity: 0,
            refusal: None,
        };
        let outcome = fmt::write(&mut text, arguments).or(Err(Error::Format));
        // A `Display` may swallow the error of a piece, and the string would then have a gap.
        text.refusal.map_or(outcome, Err)?;
        text.resize(text.len)?;
        let text = ManuallyDrop::new(text);
        let mut bytes = NonNull::slice_from_raw_parts(text.start, text.len);
        // SAFETY: the bytes are whole `str`s, end to end, and nobody else has seen them.
        Ok(unsafe { str::from_utf8_unchecked_mut(bytes.as_mut()) })
    }
}

/// Allocates a block. Unless the guard is forgotten, it frees the block with its padding.
#[inline]
#[track_caller]
fn unfilled<T>(top: StackTop<'_>, layout: Layout) -> Result<(NonNull<u8>, impl Drop), Error> {
    let height_before = top.height();
    let block = top.allocate(layout, type_name::<[T]>())?;
    // SAFETY: the block is live with this size, and nobody else has seen it. If it is the newest, only
    // it and its padding lie above the old height.
    let free = move |()| unsafe {
        if top.end_block(block, layout.size()).is_some() {
            top.pop_to(height_before);
        }
    };
    Ok((block, guard((), free)))
}

/// A live block of `capacity` bytes, of which `len` are written. The arguments are formatted once,
/// and may themselves allocate from the stack.
struct GrowingText<'a> {
    top: StackTop<'a>,
    start: NonNull<u8>,
    len: usize,
    capacity: usize,
    refusal: Option<Error>,
}

impl GrowingText<'_> {
    /// A refusal is not counted.
    fn try_resize(&mut self, layout: Layout) -> Option<()> {
        // SAFETY: the block is live with this size, and is replaced on success.
        self.start = unsafe {
            self.top
                .reallocate(self.start, self.capacity, layout, "str")
        }?;
        self.capacity = layout.size();
        Some(())
    }

    fn resize(&mut self, capacity: usize) -> Result<(), Error> {
        let layout = Layout::array::<u8>(capacity).or(Err(Error::Format))?;
        self.try_resize(layout)
            .ok_or_else(|| self.top.bump.refuse(layout))
    }

    fn grow(&mut self, needed: usize) -> Result<(), Error> {
        // Growth copies the text unless it is in place, so doubling keeps the whole linear.
        if (self.top.side == Direction::High || self.top.backing.is_checked())
            && let Ok(roomy) = Layout::array::<u8>(needed.saturating_add(self.len))
            && self.try_resize(roomy).is_some()
        {
            return Ok(());
        }
        self.resize(needed)
    }
}

impl fmt::Write for GrowingText<'_> {
    fn write_str(&mut self, piece: &str) -> fmt::Result {
        let needed = self.len + piece.len();
        if needed > self.capacity
            && let Err(refusal) = self.grow(needed)
        {
            self.refusal = Some(refusal);
            return Err(fmt::Error);
        }
        // SAFETY: the block holds `needed` bytes, and nobody else points into it.
        unsafe {
            let end = self.start.add(self.len).as_ptr();
            end.copy_from_nonoverlapping(piece.as_ptr(), piece.len());
        }
        self.len = needed;
        Ok(())
    }
}

impl Drop for GrowingText<'_> {
    fn drop(&mut self) {
        // SAFETY: the block is live with this size, and was never handed to a caller.
        unsafe { self.top.lend().take_back(self.start, self.capacity) }
    }
}
