//! The pinned region as a program's global allocator.
//!
//! Nothing here may call the global allocator. So there are no debug checks, whose records would.

use core::alloc::{GlobalAlloc, Layout};
use core::fmt;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};

use super::unlocked::{PinnedCore, c_aligned};
use crate::fixed::lock::Lock;
use crate::fixed::stats::Stats;
use crate::fixed::zeroing::Fill;
use crate::memory::Region;

/// A [`PinnedRegion`](super::PinnedRegion) that can be the `#[global_allocator]`, to hold a whole
/// program to a fixed number of bytes. One lock guards it.
///
/// ```
/// use reloc_heap::fixed::GlobalRegion;
///
/// #[global_allocator]
/// static MEMORY: GlobalRegion = GlobalRegion::new(64 << 20);
///
/// let squares: Vec<u64> = (0..1000).map(|n| n * n).collect();
/// assert!(MEMORY.stats().used_bytes >= 8 * squares.len());
/// ```
pub struct GlobalRegion(Lock<Lazy>);

/// A `static` has no address to compute with until the program runs.
struct Lazy {
    source: GlobalSource,
    core: Option<PinnedCore<'static>>,
}

enum GlobalSource {
    #[cfg(feature = "std")]
    Pages {
        capacity: usize,
    },
    Buffer(&'static mut [MaybeUninit<u8>]),
}

impl GlobalRegion {
    /// Maps `capacity` bytes on first use. If the system refuses them, the capacity is zero.
    #[cfg(feature = "std")]
    #[must_use]
    pub const fn new(capacity: usize) -> Self {
        Self::on(GlobalSource::Pages { capacity })
    }

    /// Runs on the caller's buffer, of any length and at any address.
    #[must_use]
    pub const fn from_buffer(buffer: &'static mut [MaybeUninit<u8>]) -> Self {
        Self::on(GlobalSource::Buffer(buffer))
    }

    const fn on(source: GlobalSource) -> Self {
        Self(Lock::new(Lazy { source, core: None }))
    }

    /// How full the allocator is, and has been, in O(1).
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.0.lock().core().stats()
    }
}

impl Lazy {
    #[inline]
    fn core(&mut self) -> &mut PinnedCore<'static> {
        self.core.get_or_insert_with(|| {
            let region = match &mut self.source {
                #[cfg(feature = "std")]
                GlobalSource::Pages { capacity } => {
                    Region::map(*capacity, 1).unwrap_or_else(|| Region::lent(&mut []))
                }
                GlobalSource::Buffer(buffer) => Region::lent(core::mem::take(buffer)),
            };
            PinnedCore::on(region)
        })
    }
}

// SAFETY: the core gives each caller a block of its own that fits the layout, and does not unwind.
unsafe impl GlobalAlloc for GlobalRegion {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let block = self.0.lock().core().allocate(layout);
        block.map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let mut lazy = self.0.lock();
        let core = lazy.core();
        let untouched = core.backing.untouched(core.counted.never_used());
        let block = core.allocate(layout);
        // Other threads need not wait for the zeroing.
        drop(lazy);
        // SAFETY: the block is new, and this long.
        let block = block
            .inspect(|&block| unsafe { Fill::Zeroes.write(untouched, block, 0..layout.size()) });
        block.map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, block: *mut u8, _layout: Layout) {
        // SAFETY: the caller promises a live block of this allocator.
        unsafe { (self.0.lock().core()).deallocate(NonNull::new_unchecked(block)) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let mut lazy = self.0.lock();
        let held = lazy.core().exclusive();
        // SAFETY: the caller promises a live block of this allocator, and a size that fits a layout.
        let moved = unsafe {
            let new = c_aligned(Layout::from_size_align_unchecked(size, layout.align()));
            held.reallocate(NonNull::new_unchecked(block), new)
        };
        moved.map_or(ptr::null_mut(), NonNull::as_ptr)
    }
}

impl fmt::Debug for GlobalRegion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt_as("GlobalRegion", f)
    }
}
