//! The calls on one block of a heap.

use core::alloc::Layout;
use core::ffi::c_void;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};

use super::call::{change, output, read, unguarded};
use super::error::{Failure, rh_error};
use super::heap::rh_heap;
use super::trace::Traced;
use crate::defrag::Access;
use crate::error::Error;
use crate::handle::Handle;
use crate::heap::{Area, Heap};
use crate::space::{Key, SlotIndex, UNIT};

/// The type of every block of a heap that C uses.
type ForeignBytes = [MaybeUninit<u8>];

/// Names a block wherever it moves. 0 is never valid, and the handle of a freed block stays stale.
pub type rh_handle = u64;

#[inline]
fn typed(block: rh_handle) -> Handle<ForeignBytes> {
    Handle::from_bits(block)
}

#[inline]
fn locate(
    heap: &Heap,
    block: rh_handle,
    write: Option<Access>,
) -> Result<NonNull<ForeignBytes>, Error> {
    let found = heap.locate(typed(block), write);
    found.map(|it| it.contents).ok_or(Error::InvalidHandle)
}

#[inline]
fn layout_of(size: usize, align: usize) -> Result<Layout, Failure> {
    Layout::from_size_align(size, align).map_err(|_| match align.is_power_of_two() {
        true => {
            Failure::Argument("the size, rounded up to the alignment, is more than any heap holds")
        }
        false => Failure::Alignment(align as u64),
    })
}

/// Allocates uninitialised bytes. They keep their alignment, a power of two, through every move. It is
/// never less than 16. The call may move blocks.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_alloc(
    heap: *mut rh_heap,
    size: usize,
    align: usize,
    mut block: Option<&mut MaybeUninit<rh_handle>>,
) -> rh_error {
    /// A bit for each power of two up to a unit.
    const ORDINARY_ALIGNS: u32 = 1 << 1 | 1 << 2 | 1 << 4 | 1 << 8 | 1 << UNIT;
    // SAFETY: the invariants of this module, and the fast path calls nobody.
    if let (Some(it), Some(block)) = (unsafe { unguarded(heap) }, &mut block)
        && align <= UNIT
        && ORDINARY_ALIGNS >> align & 1 == 1
        // SAFETY: uninitialised bytes need no filling.
        && let Some(key) = unsafe { it.heap.try_alloc_raw::<ForeignBytes>(size, false) }
    {
        block.write(key.bits());
        return rh_error::RH_OK;
    }
    // SAFETY: the invariants of this module.
    unsafe { alloc_slowly(heap, size, align, block) }
}

/// It has the caller's convention and cannot unwind, so the fast path jumps here and needs no frame.
#[inline(never)]
unsafe extern "C" fn alloc_slowly(
    heap: *mut rh_heap,
    size: usize,
    align: usize,
    block: Option<&mut MaybeUninit<rh_handle>>,
) -> rh_error {
    let alloc = |it: &mut Traced<Heap>| {
        let block = output(block, "block")?;
        *block = it.heap.alloc_uninit(layout_of(size, align)?)?.to_bits();
        Ok(())
    };
    // SAFETY: the invariants of this module.
    unsafe { change(heap, alloc) }
}

/// Allocates uninitialised bytes in the pinned region. They never move, and cannot be resized. The call may
/// move other blocks.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_alloc_pinned(
    heap: *mut rh_heap,
    size: usize,
    align: usize,
    block: Option<&mut MaybeUninit<rh_handle>>,
) -> rh_error {
    let alloc = |it: &mut Traced<Heap>| {
        let block = output(block, "block")?;
        let layout = layout_of(size, align)?;
        // SAFETY: uninitialised bytes need no filling.
        let made = unsafe {
            it.heap
                .alloc_raw::<ForeignBytes>(Area::Pinned, layout.size(), layout.align())
        }?;
        *block = made.key.bits();
        Ok(())
    };
    // SAFETY: the invariants of this module.
    unsafe { change(heap, alloc) }
}

/// Frees a block that holds no pin.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_free(heap: *mut rh_heap, block: rh_handle) -> rh_error {
    let handle = Handle::<ForeignBytes>::with_odd_generation(block);
    // SAFETY: the invariants of this module, and the fast path calls nobody.
    if let Some(it) = unsafe { unguarded(heap) }
        && handle.to_bits() == block
        && it.heap.try_free_raw(handle)
    {
        return rh_error::RH_OK;
    }
    // SAFETY: the invariants of this module.
    unsafe { free_slowly(heap, block) }
}

/// As [`alloc_slowly`].
#[inline(never)]
unsafe extern "C" fn free_slowly(heap: *mut rh_heap, block: rh_handle) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe { change(heap, |it| Ok(it.heap.free(typed(block))?)) }
}

/// Gives a block another size. It keeps its handle, its alignment and the bytes that fit, and new bytes are
/// uninitialised. The call may move blocks, this one too.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_resize(heap: *mut rh_heap, block: rh_handle, size: usize) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe {
        change(heap, |it| {
            Ok(it.heap.resize(typed(block), size, MaybeUninit::uninit())?)
        })
    }
}

/// The block's bytes, to read and write until the next call that may move blocks. Null if the call fails.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_ptr(heap: *const rh_heap, block: rh_handle) -> *mut c_void {
    let mut start = ptr::null_mut();
    let look_up = |it: &Traced<Heap>| {
        start = locate(&it.heap, block, Some(Access::Exclusive))?
            .as_ptr()
            .cast();
        Ok(())
    };
    // SAFETY: the invariants of this module.
    unsafe { read(heap, look_up) };
    start
}

/// The size that the block was allocated with, or last resized to.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_size(
    heap: *const rh_heap,
    block: rh_handle,
    size: Option<&mut MaybeUninit<usize>>,
) -> rh_error {
    let look_up = |it: &Traced<Heap>| {
        let size = output(size, "size")?;
        *size = locate(&it.heap, block, None)?.len();
        Ok(())
    };
    // SAFETY: the invariants of this module.
    unsafe { read(heap, look_up) }
}

/// The live block that comes after `block`, in an order that no move changes. `block` may have been freed.
/// The block after 0 is the first. It returns 0 after the last, and if the call fails.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_next(heap: *const rh_heap, block: rh_handle) -> rh_handle {
    let mut next = 0;
    let look_up = |it: &Traced<Heap>| {
        let key = it
            .heap
            .placement()
            .table()
            .next_live(SlotIndex(block as u32));
        next = key.map_or(0, Key::bits);
        Ok(())
    };
    // SAFETY: the invariants of this module.
    unsafe { read(heap, look_up) };
    next
}

fn tell_start(
    pinned: Result<NonNull<ForeignBytes>, Error>,
    start: Option<&mut MaybeUninit<*mut c_void>>,
) -> Result<(), Failure> {
    let pointer = pinned.map_or(ptr::null_mut(), |bytes| bytes.as_ptr().cast());
    start.unwrap_or(&mut MaybeUninit::uninit()).write(pointer);
    Ok(pinned.map(drop)?)
}

/// Holds a block where it is, until as many calls of `rh_unpin`. It cuts the free room in two meanwhile, so
/// keep such pins short. `start`, which may be null, gets its address.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_pin(
    heap: *mut rh_heap,
    block: rh_handle,
    start: Option<&mut MaybeUninit<*mut c_void>>,
) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe { change(heap, |it| tell_start(it.heap.pin(typed(block)), start)) }
}

/// The same for a pin that lasts. Unless it holds a pin already, the block first moves beside the pinned
/// region, where it is in no other block's way. That needs room for a copy, and may move other blocks.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_pin_long(
    heap: *mut rh_heap,
    block: rh_handle,
    start: Option<&mut MaybeUninit<*mut c_void>>,
) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe { change(heap, |it| tell_start(it.heap.pin_long(typed(block)), start)) }
}

/// Releases one pin, of either kind. It moves nothing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_unpin(heap: *mut rh_heap, block: rh_handle) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe { change(heap, |it| Ok(it.heap.unpin(typed(block))?)) }
}
