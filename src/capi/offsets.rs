//! The calls on an offset heap.

use core::cell::RefCell;
use core::ffi::c_void;
use core::mem::MaybeUninit;
use core::ops::Range;

use super::blocks::rh_handle;
use super::budget::{goal_of, rh_budget, rh_budget_unlimited, rh_goal, rh_report, tell};
use super::call::{Object, change, create, destroy, output, read};
use super::error::{Failure, rh_error};
use super::trace::Traced;
use crate::error::Error;
use crate::offsets::{OffsetCopy, OffsetHandle, OffsetHeap};

/// A compacting heap of offsets, for memory that is not the library's to touch, such as a GPU buffer. It lists
/// the copies that its moves need. Its calls are like those of `rh_heap`.
pub struct rh_offset_heap(RefCell<Traced<OffsetHeap>>);

impl Object for rh_offset_heap {
    type State = Traced<OffsetHeap>;

    #[inline]
    fn state(&self) -> &RefCell<Self::State> {
        &self.0
    }
}

/// The settings of an offset heap. Start from `rh_offset_config_default()`.
#[repr(C)]
pub struct rh_offset_config {
    /// The offsets run from 0 up to this.
    pub capacity: u64,
    /// Every offset and every copy is a multiple of this power of two. The default is 1.
    pub granule: u64,
    /// How many blocks can be live at once, or 0 for about a million.
    pub max_blocks: usize,
    pub goal: rh_goal,
    /// A range that a block leaves is not used again until so many more ticks have begun.
    pub frames_in_flight: u32,
    pub alloc_budget: rh_budget,
    /// Whether the two ranges of a copy must not overlap. With frames in flight they never do.
    pub disjoint_copies: bool,
}

/// Where a block lies.
#[repr(C)]
#[derive(Default)]
pub struct rh_range {
    pub offset: u64,
    pub size: u64,
}

impl From<Range<u64>> for rh_range {
    fn from(Range { start, end }: Range<u64>) -> Self {
        Self {
            offset: start,
            size: end - start,
        }
    }
}

/// A copy to carry out, as by `memmove`.
#[repr(C)]
pub struct rh_copy {
    pub from: u64,
    pub to: u64,
    pub size: u64,
}

impl From<OffsetCopy> for rh_copy {
    fn from(OffsetCopy { from, to, len }: OffsetCopy) -> Self {
        Self {
            from,
            to,
            size: len,
        }
    }
}

/// A block that has a new offset.
#[repr(C)]
pub struct rh_offset_moved {
    pub block: rh_handle,
    pub range: rh_range,
}

/// An offset heap's figures, as in `rh_stats`.
#[repr(C)]
#[derive(Default)]
pub struct rh_offset_stats {
    pub capacity: u64,
    pub used_bytes: u64,
    /// What was freed or left, and may still be read by a frame in flight.
    pub in_flight_bytes: u64,
    pub free_bytes: u64,
    pub peak_used_bytes: u64,
    pub largest_free: u64,
    pub blocks: usize,
    pub pinned_blocks: usize,
    pub holes: usize,
    pub metadata_bytes: usize,
    pub bytes_moved: u64,
    pub blocks_moved: u64,
    pub refusals: u64,
    pub untaken_copies: usize,
}

#[unsafe(no_mangle)]
pub extern "C" fn rh_offset_config_default(capacity: u64) -> rh_offset_config {
    rh_offset_config {
        capacity,
        granule: 1,
        max_blocks: 0,
        goal: 0,
        frames_in_flight: 0,
        alloc_budget: rh_budget_unlimited(),
        disjoint_copies: false,
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn rh_offset_heap_new(
    config: Option<&rh_offset_config>,
    heap: Option<&mut MaybeUninit<*mut rh_offset_heap>>,
) -> rh_error {
    create(heap, "heap", || {
        let config = config.ok_or(Failure::Null("config"))?;
        let mut builder = OffsetHeap::builder(config.capacity)
            .granule(config.granule)
            .goal(goal_of(config.goal)?.unwrap_or_default())
            .frames_in_flight(config.frames_in_flight)
            .alloc_budget(config.alloc_budget.into())
            .disjoint_copies(config.disjoint_copies);
        if config.max_blocks > 0 {
            builder = builder.max_blocks(config.max_blocks);
        }
        Ok(rh_offset_heap(Traced::new(builder.build()?)))
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_offset_heap_destroy(heap: *mut rh_offset_heap) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe { destroy(heap) }
}

/// It may move other blocks, so take the copies before you fill the new one.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_offset_alloc(
    heap: *mut rh_offset_heap,
    size: u64,
    align: u64,
    block: Option<&mut MaybeUninit<rh_handle>>,
) -> rh_error {
    let alloc = |it: &mut Traced<OffsetHeap>| {
        let block = output(block, "block")?;
        *block = it.heap.alloc(size, align)?.to_bits();
        Ok(())
    };
    // SAFETY: the invariants of this module.
    unsafe { change(heap, alloc) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_offset_free(heap: *mut rh_offset_heap, block: rh_handle) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe {
        change(heap, |it| {
            Ok(it.heap.free(OffsetHandle::from_bits(block))?)
        })
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_offset_resize(
    heap: *mut rh_offset_heap,
    block: rh_handle,
    size: u64,
) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe {
        change(heap, |it| {
            Ok(it.heap.resize(OffsetHandle::from_bits(block), size)?)
        })
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_offset_range(
    heap: *const rh_offset_heap,
    block: rh_handle,
    range: Option<&mut MaybeUninit<rh_range>>,
) -> rh_error {
    let look_up = |it: &Traced<OffsetHeap>| {
        let range = output(range, "range")?;
        *range = it
            .heap
            .range(OffsetHandle::from_bits(block))
            .ok_or(Error::InvalidHandle)?
            .into();
        Ok(())
    };
    // SAFETY: the invariants of this module.
    unsafe { read(heap, look_up) }
}

/// Says that a block's contents change. A block that is larger than the budget is copied over several ticks, so
/// call this for every write that comes after a move could have begun.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_offset_mark_written(
    heap: *mut rh_offset_heap,
    block: rh_handle,
) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe {
        change(heap, |it| {
            Ok(it.heap.mark_written(OffsetHandle::from_bits(block))?)
        })
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_offset_pin(heap: *mut rh_offset_heap, block: rh_handle) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe {
        change(heap, |it| {
            Ok(it.heap.pin(OffsetHandle::from_bits(block)).map(drop)?)
        })
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_offset_unpin(heap: *mut rh_offset_heap, block: rh_handle) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe {
        change(heap, |it| {
            Ok(it.heap.unpin(OffsetHandle::from_bits(block))?)
        })
    }
}

/// Ends a frame, and plans moves. With frames in flight, call it once in every frame.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_offset_defrag(
    heap: *mut rh_offset_heap,
    budget: rh_budget,
    report: Option<&mut MaybeUninit<rh_report>>,
) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe { change(heap, |it| tell(it.heap.defrag(budget.into()), report)) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_offset_compact(
    heap: *mut rh_offset_heap,
    report: Option<&mut MaybeUninit<rh_report>>,
) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe { change(heap, |it| tell(it.heap.compact(), report)) }
}

/// Takes no more items than the array holds, so that the rest stay for the next call.
///
/// # Safety
/// `array` is null, or has room for `capacity` items.
unsafe fn fill_array<T>(
    items: impl Iterator<Item = T>,
    (array, name): (*mut T, &'static str),
    capacity: usize,
    count: Option<&mut MaybeUninit<usize>>,
) -> Result<(), Failure> {
    let count = output(count, "count")?;
    if array.is_null() && capacity > 0 {
        return Err(Failure::Null(name));
    }
    for item in items.take(capacity) {
        // SAFETY: the caller's promise.
        unsafe { array.add(*count).write(item) };
        *count += 1;
    }
    Ok(())
}

/// Takes up to `capacity` of the waiting copies. Carry them all out in order, before the next write to the
/// memory and before the next read at a new offset.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_offset_take_copies(
    heap: *mut rh_offset_heap,
    copies: *mut rh_copy,
    capacity: usize,
    count: Option<&mut MaybeUninit<usize>>,
) -> rh_error {
    let array = (copies, "copies");
    // SAFETY: the invariants of this module.
    unsafe {
        change(heap, |it| {
            fill_array(
                it.heap.take_copies().map(rh_copy::from),
                array,
                capacity,
                count,
            )
        })
    }
}

/// Takes up to `capacity` of the live blocks that have new offsets, to patch what holds those. You need never
/// call it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_offset_take_moved(
    heap: *mut rh_offset_heap,
    moved: *mut rh_offset_moved,
    capacity: usize,
    count: Option<&mut MaybeUninit<usize>>,
) -> rh_error {
    let entry = |(block, range): (OffsetHandle, Range<u64>)| rh_offset_moved {
        block: block.to_bits(),
        range: range.into(),
    };
    let array = (moved, "moved");
    // SAFETY: the invariants of this module.
    unsafe {
        change(heap, |it| {
            fill_array(it.heap.take_moved().map(entry), array, capacity, count)
        })
    }
}

/// Moves the heap to memory of another capacity. `on_copy` gets each copy from the old memory to the new. It
/// must return, and cannot call the heap.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_offset_set_capacity(
    heap: *mut rh_offset_heap,
    capacity: u64,
    on_copy: Option<unsafe extern "C" fn(context: *mut c_void, copy: *const rh_copy)>,
    context: *mut c_void,
) -> rh_error {
    let transfer = |it: &mut Traced<OffsetHeap>| {
        let on_copy = on_copy.ok_or(Failure::Null("on_copy"))?;
        for copy in it.heap.set_capacity(capacity)? {
            // SAFETY: the function is the caller's, for this context.
            unsafe { on_copy(context, &copy.into()) };
        }
        Ok(())
    };
    // SAFETY: the invariants of this module.
    unsafe { change(heap, transfer) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_offset_get_stats(
    heap: *const rh_offset_heap,
    stats: Option<&mut MaybeUninit<rh_offset_stats>>,
) -> rh_error {
    let look = |it: &Traced<OffsetHeap>| {
        let own = it.heap.stats();
        *output(stats, "stats")? = rh_offset_stats {
            capacity: own.capacity,
            used_bytes: own.used_bytes,
            in_flight_bytes: own.in_flight_bytes,
            free_bytes: own.free_bytes,
            peak_used_bytes: own.peak_used_bytes,
            largest_free: own.largest_free,
            blocks: own.blocks,
            pinned_blocks: own.pinned_blocks,
            holes: own.holes,
            metadata_bytes: own.metadata_bytes,
            bytes_moved: own.bytes_moved,
            blocks_moved: own.blocks_moved,
            refusals: own.refusals,
            untaken_copies: own.untaken_copies,
        };
        Ok(())
    };
    // SAFETY: the invariants of this module.
    unsafe { read(heap, look) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_offset_check(heap: *const rh_offset_heap) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe { read(heap, |it| it.heap.check().map_err(Failure::Damaged)) }
}
