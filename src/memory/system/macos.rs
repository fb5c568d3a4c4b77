//! macOS. Other Unix systems get these calls too, but nobody has checked them there.

use core::ptr::NonNull;

pub(crate) use super::posix::{
    CAN_RESERVE, RELEASE_CLOSES, close, open, page_bytes, reserve, unreserve,
};
use super::posix::{USABLE, replace};

pub(crate) const RELEASE_REPLACES: bool = true;

/// Here `MADV_DONTNEED` only says that the pages will not be used soon, and `MADV_FREE` frees them
/// only under pressure. Neither zeroes them. A new mapping does both at once.
pub(crate) unsafe fn release(start: NonNull<u8>, len: usize) -> bool {
    // SAFETY: the caller needs none of the contents.
    unsafe { replace(start, len, USABLE) }
}

#[cfg(feature = "sync")]
pub(crate) unsafe fn reset(start: NonNull<u8>, len: usize) -> bool {
    // SAFETY: the caller takes either the contents or zeroes.
    unsafe { libc::madvise(start.as_ptr().cast(), len, libc::MADV_FREE) == 0 }
}

pub(crate) unsafe fn populate(_start: NonNull<u8>, _len: usize) -> bool {
    false
}

pub(crate) unsafe fn advise_page_size(_start: NonNull<u8>, _len: usize, _huge: bool) -> bool {
    false
}

/// It runs on Linux too.
#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn released_pages_are_not_resident_and_read_as_zero_beside_untouched_neighbours() {
        let page = page_bytes();
        let start = reserve(4 * page).unwrap();
        let mut resident = [0_u8; 4];
        // SAFETY: every call stays inside the four pages, which are open while they are used.
        let firsts = unsafe {
            assert!(open(start, 4 * page));
            start.write_bytes(7, 4 * page);
            assert!(release(start.add(page), 2 * page));
            libc::mincore(
                start.as_ptr().cast(),
                4 * page,
                resident.as_mut_ptr().cast(),
            );
            let firsts = [0, 1, 2, 3].map(|index| start.add(index * page).read());
            assert!(unreserve(start, 4 * page));
            firsts
        };
        assert_eq!(
            (resident.map(|state| state & 1), firsts),
            ([1, 0, 0, 1], [7, 0, 0, 7])
        );
    }
}
