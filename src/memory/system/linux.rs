//! Linux and Android.

use core::ptr::NonNull;

use libc::c_int;

#[cfg(feature = "sync")]
pub(crate) use self::release as reset;
pub(crate) use super::posix::{
    CAN_RESERVE, RELEASE_CLOSES, close, open, page_bytes, reserve, unreserve,
};

pub(crate) const RELEASE_REPLACES: bool = false;

/// Since Linux 5.14. The libc crate does not name it on every target.
const MADV_POPULATE_WRITE: c_int = 23;

/// `MADV_FREE` would leave the pages resident, and their contents in doubt.
pub(crate) unsafe fn release(start: NonNull<u8>, len: usize) -> bool {
    // SAFETY: the caller needs none of the contents.
    unsafe { advise(start, len, libc::MADV_DONTNEED) }
}

pub(crate) unsafe fn populate(start: NonNull<u8>, len: usize) -> bool {
    // SAFETY: it changes no contents.
    unsafe { advise(start, len, MADV_POPULATE_WRITE) }
}

/// A kernel without transparent huge pages refuses both.
pub(crate) unsafe fn advise_page_size(start: NonNull<u8>, len: usize, huge: bool) -> bool {
    let advice = if huge {
        libc::MADV_HUGEPAGE
    } else {
        libc::MADV_NOHUGEPAGE
    };
    // SAFETY: it changes no contents.
    unsafe { advise(start, len, advice) }
}

unsafe fn advise(start: NonNull<u8>, len: usize, advice: c_int) -> bool {
    // SAFETY: the pages are the caller's, who answers for the advice.
    unsafe { libc::madvise(start.as_ptr().cast(), len, advice) == 0 }
}
