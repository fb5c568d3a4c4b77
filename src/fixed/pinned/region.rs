//! The pinned region behind a lock.

use core::alloc::Layout;
use core::ops::DerefMut;

use super::unlocked::{PinnedCore, c_aligned};
use crate::check::CheckError;
use crate::error::Error;
use crate::fixed::any_order::{AnyOrder, Exclusive, any_order_methods};
use crate::fixed::backing::{Backing, Loan};
use crate::fixed::family::{Core, constructors, debug_as_stats, family_methods};
use crate::fixed::lock::Lock;
use crate::fixed::place::SlabPages;
use crate::fixed::stats::Stats;

/// Memory for data that a third party points into. Threads can share it.
///
/// A stack hands out large blocks and pages, and pools on those pages serve sizes up to 256 bytes.
/// Blocks are freed in any order, and what they leave merges and serves any size. Every block is
/// aligned to at least 16. Below 64 KiB of capacity there are no pools, since half-empty pages
/// would cost more than headers.
///
/// One lock guards the region. A thread that finds it taken spins briefly, and then sleeps for some
/// microseconds between tries. Without the feature `std` it only spins.
///
/// ```
/// let region = reloc_heap::fixed::PinnedRegion::new(1 << 20)?;
/// let block = region.malloc(100);
/// assert!(!block.is_null());
/// // SAFETY: the block is live and is not used again.
/// unsafe { region.free(block) };
/// assert_eq!(region.stats().used_bytes, 0);
/// # Ok::<(), reloc_heap::Error>(())
/// ```
pub struct PinnedRegion<'buf> {
    core: Lock<AnyOrder<'static, SlabPages>>,
    _loan: Loan<'buf>,
}

constructors!(PinnedRegion);

impl<'buf> PinnedRegion<'buf> {
    fn on(backing: Backing<'buf>) -> Self {
        // SAFETY: both go into `Self`, and stay there.
        let (backing, _loan) = unsafe { backing.split_loan() };
        let core = Lock::new(PinnedCore::on(backing).0);
        Self { core, _loan }
    }

    any_order_methods!();
    family_methods!();
}

impl Exclusive for PinnedRegion<'_> {
    type Strategy = SlabPages;

    #[inline]
    fn lock(&self) -> impl DerefMut<Target = AnyOrder<'static, SlabPages>> {
        self.core.lock()
    }

    #[inline]
    fn admit(&self, layout: Layout) -> Result<Layout, Error> {
        Ok(c_aligned(layout))
    }
}

debug_as_stats!(PinnedRegion);

impl Core for Lock<AnyOrder<'_, SlabPages>> {
    fn stats(&self) -> Stats {
        self.lock().stats()
    }

    fn inspect<R>(&self, look: impl FnOnce(&Backing<'_>) -> R) -> R {
        look(&self.lock().backing)
    }

    fn check_records(&self) -> Result<(), CheckError> {
        self.lock().check_records()
    }

    #[cfg(feature = "debug")]
    fn set_aids(&mut self, aids: crate::aids::Aids) {
        self.get_mut().set_aids(aids);
    }
}
