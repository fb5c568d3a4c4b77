//! The calls that Linux, Android and macOS share.

use core::ptr::{self, NonNull};

use libc::{MAP_ANON, MAP_FAILED, MAP_FIXED, MAP_PRIVATE, PROT_NONE, PROT_READ, PROT_WRITE, c_int};

pub(crate) const CAN_RESERVE: bool = true;
pub(crate) const RELEASE_CLOSES: bool = false;

pub(super) const USABLE: c_int = PROT_READ | PROT_WRITE;

/// Without `MAP_NORESERVE`, Linux refuses to open more at once than it has RAM and swap.
const FLAGS: c_int = cfg_select! {
    any(target_os = "linux", target_os = "android") => MAP_PRIVATE | MAP_ANON | libc::MAP_NORESERVE,
    _ => MAP_PRIVATE | MAP_ANON,
};

pub(crate) fn page_bytes() -> usize {
    // SAFETY: `sysconf` has no preconditions, and POSIX requires it to know the page size.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Pages that cannot be written are not charged, even under strict overcommit.
pub(crate) fn reserve(len: usize) -> Option<NonNull<u8>> {
    // SAFETY: the system chooses addresses that are not in use.
    let start = unsafe { libc::mmap(ptr::null_mut(), len, PROT_NONE, FLAGS, -1, 0) };
    NonNull::new(start.cast()).filter(|_| start != MAP_FAILED)
}

pub(crate) unsafe fn unreserve(start: NonNull<u8>, len: usize) -> bool {
    // SAFETY: the caller gives up the whole reservation.
    unsafe { libc::munmap(start.as_ptr().cast(), len) == 0 }
}

pub(crate) unsafe fn open(start: NonNull<u8>, len: usize) -> bool {
    // SAFETY: the pages are the caller's, and only gain rights.
    unsafe { libc::mprotect(start.as_ptr().cast(), len, USABLE) == 0 }
}

/// `mprotect` would keep both the memory and the charge.
pub(crate) unsafe fn close(start: NonNull<u8>, len: usize) -> bool {
    // SAFETY: the caller gives up these pages.
    unsafe { replace(start, len, PROT_NONE) }
}

#[cfg(test)]
std::thread_local!(pub(crate) static FAILS_TO_REPLACE: core::cell::Cell<bool> = false.into());

/// Maps fresh pages over old ones, in one step, so that no other thread can take the addresses. If
/// that fails, the old ones may be gone all the same.
pub(super) unsafe fn replace(start: NonNull<u8>, len: usize, rights: c_int) -> bool {
    #[cfg(test)]
    if FAILS_TO_REPLACE.get() {
        return false;
    }
    let start = start.as_ptr().cast();
    // SAFETY: the pages are the caller's, who needs none of their contents.
    unsafe { libc::mmap(start, len, rights, FLAGS | MAP_FIXED, -1, 0) == start }
}
