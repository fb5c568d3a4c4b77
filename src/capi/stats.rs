//! A heap's figures and its check.

use core::mem::MaybeUninit;

use super::call::{output, read};
use super::error::{Failure, rh_error};
use super::heap::rh_heap;
use super::trace::Traced;
use crate::fixed;
use crate::heap::Heap;

/// How full a pinned region is.
#[repr(C)]
#[derive(Default)]
pub struct rh_region_stats {
    pub capacity: usize,
    pub used_bytes: usize,
    pub peak_used_bytes: usize,
    pub refusals: u64,
}

impl From<fixed::Stats> for rh_region_stats {
    fn from(stats: fixed::Stats) -> Self {
        let fixed::Stats {
            capacity,
            used_bytes,
            peak_used_bytes,
            refusals,
        } = stats;
        Self {
            capacity,
            used_bytes,
            peak_used_bytes,
            refusals,
        }
    }
}

/// A heap's figures at one moment.
#[repr(C)]
#[derive(Default)]
pub struct rh_stats {
    /// What the blocks outside the pinned region can take. It is `used_bytes + free_bytes`.
    pub capacity: usize,
    /// What they take, each rounded up to 16.
    pub used_bytes: usize,
    pub free_bytes: usize,
    pub peak_used_bytes: usize,
    /// So many bytes can be allocated with no move.
    pub largest_free: usize,
    pub blocks: usize,
    /// The blocks that hold a pin.
    pub pinned_blocks: usize,
    /// The free ranges, not counting the one at the top.
    pub holes: usize,
    /// What is reserved for records, outside the capacity.
    pub metadata_bytes: usize,
    /// What the heap holds of the system's memory, with the records and the pinned region.
    pub footprint_bytes: usize,
    pub bytes_moved: u64,
    pub blocks_moved: u64,
    /// The requests that found no room or no handle.
    pub refusals: u64,
    /// With the blocks that `rh_pin_long` has moved.
    pub pinned_region: rh_region_stats,
}

/// It is cheap enough for every frame.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_get_stats(
    heap: *const rh_heap,
    stats: Option<&mut MaybeUninit<rh_stats>>,
) -> rh_error {
    let look = |it: &Traced<Heap>| {
        let own = it.heap.stats();
        *output(stats, "stats")? = rh_stats {
            capacity: own.capacity,
            used_bytes: own.used_bytes,
            free_bytes: own.free_bytes,
            peak_used_bytes: own.peak_used_bytes,
            largest_free: own.largest_free,
            blocks: own.blocks,
            pinned_blocks: own.pinned_blocks,
            holes: own.holes,
            metadata_bytes: own.metadata_bytes,
            footprint_bytes: own.footprint_bytes,
            bytes_moved: own.bytes_moved,
            blocks_moved: own.blocks_moved,
            refusals: own.refusals,
            pinned_region: own.pinned_region.into(),
        };
        Ok(())
    };
    // SAFETY: the invariants of this module.
    unsafe { read(heap, look) }
}

/// Walks every record, and the guards and fill bytes if those are on.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_check(heap: *const rh_heap) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe { read(heap, |it| it.heap.check().map_err(Failure::Damaged)) }
}
