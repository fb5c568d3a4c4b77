//! Two instructions that portable Rust does not give: `popcnt`, where the processor has it, and a prefetch.

#![allow(unsafe_code)]

/// A store that is smaller than this is likely to be in the cache, and gains nothing by prefetching.
pub(in crate::storage) const CACHED_BYTES: usize = 1 << 20;

core::cfg_select! {
    // Such builds take 15 instructions to count bits, as the first of these processors lack `popcnt`.
    all(target_arch = "x86_64", feature = "std", not(any(target_feature = "popcnt", miri))) => {
        /// It keeps the answer itself, since that takes fewer instructions than to ask `std`.
        #[inline]
        pub(super) fn can_count_ones() -> bool {
            use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
            static HAS_POPCNT: AtomicBool = AtomicBool::new(false);

            #[cold]
            #[inline(never)]
            fn detect() -> bool {
                let has_popcnt = std::arch::is_x86_feature_detected!("popcnt");
                HAS_POPCNT.store(has_popcnt, Relaxed);
                has_popcnt
            }
            HAS_POPCNT.load(Relaxed) || detect()
        }

        /// # Safety
        /// [`can_count_ones`] is true.
        #[inline]
        pub(in crate::storage) unsafe fn count_ones_unchecked(mut word: u64) -> usize {
            // SAFETY: the processor has the instruction, which changes only its register and the
            // flags. It is not marked pure, so it cannot be hoisted above the caller's test.
            unsafe { core::arch::asm!("popcnt {0}, {0}", inout(reg) word, options(nomem, nostack)) };
            word as usize
        }
    }
    _ => {
        #[inline]
        pub(super) fn can_count_ones() -> bool {
            true
        }

        /// # Safety
        /// It is always safe in this build.
        #[inline]
        pub(in crate::storage) unsafe fn count_ones_unchecked(word: u64) -> usize {
            word.count_ones() as usize
        }
    }
}

/// Counts the bits of a word.
#[inline]
pub(in crate::storage) fn count_ones(word: u64) -> usize {
    if can_count_ones() {
        // SAFETY: that was just tested.
        return unsafe { count_ones_unchecked(word) };
    }
    core::hint::cold_path();
    word.count_ones() as usize
}

/// Asks for bytes to be brought into the cache. It reads nothing, so any range will do.
#[inline]
pub(in crate::storage) fn prefetch(address: usize, len: usize) {
    const LINE_BYTES: usize = 64;
    for offset in (0..len).step_by(LINE_BYTES) {
        crate::memory::prefetch(core::ptr::without_provenance(address.wrapping_add(offset)));
    }
}
