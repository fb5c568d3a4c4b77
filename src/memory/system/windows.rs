//! Windows, which charges for each committed page whether or not it is touched.

use core::ptr::{self, NonNull};

use windows_sys::Win32::System::Memory::{
    MEM_COMMIT, MEM_DECOMMIT, MEM_RELEASE, MEM_RESERVE, PAGE_NOACCESS, PAGE_READWRITE,
    VirtualAlloc, VirtualFree,
};
use windows_sys::Win32::System::SystemInformation::{GetSystemInfo, SYSTEM_INFO};

pub(crate) use self::close as release;

pub(crate) const CAN_RESERVE: bool = true;
pub(crate) const RELEASE_CLOSES: bool = true;
pub(crate) const RELEASE_REPLACES: bool = false;

pub(crate) fn page_bytes() -> usize {
    let mut info = SYSTEM_INFO::default();
    // SAFETY: `info` is valid for the write.
    unsafe { GetSystemInfo(&raw mut info) };
    info.dwPageSize as usize
}

pub(crate) fn reserve(len: usize) -> Option<NonNull<u8>> {
    // SAFETY: the system chooses addresses that are not in use.
    NonNull::new(unsafe { VirtualAlloc(ptr::null(), len, MEM_RESERVE, PAGE_NOACCESS) }.cast())
}

pub(crate) unsafe fn unreserve(start: NonNull<u8>, _len: usize) -> bool {
    // SAFETY: the caller gives up the whole reservation, for which the size must be zero.
    unsafe { VirtualFree(start.as_ptr().cast(), 0, MEM_RELEASE) != 0 }
}

pub(crate) unsafe fn open(start: NonNull<u8>, len: usize) -> bool {
    // SAFETY: the pages are the caller's. Those that are committed already stay as they are.
    !unsafe { VirtualAlloc(start.as_ptr().cast(), len, MEM_COMMIT, PAGE_READWRITE) }.is_null()
}

/// `MEM_RESET` would keep the charge.
pub(crate) unsafe fn close(start: NonNull<u8>, len: usize) -> bool {
    debug_assert!(len > 0, "zero stands for the whole reservation");
    // SAFETY: the caller gives up these pages.
    unsafe { VirtualFree(start.as_ptr().cast(), len, MEM_DECOMMIT) != 0 }
}

/// The pages stay charged. To unlock pages that are not locked takes them out of the working set.
#[cfg(feature = "sync")]
pub(crate) unsafe fn reset(start: NonNull<u8>, len: usize) -> bool {
    use windows_sys::Win32::System::Memory::{MEM_RESET, VirtualUnlock};
    // SAFETY: the caller takes either the contents or zeroes.
    unsafe {
        let is_reset =
            !VirtualAlloc(start.as_ptr().cast(), len, MEM_RESET, PAGE_READWRITE).is_null();
        VirtualUnlock(start.as_ptr().cast(), len);
        is_reset
    }
}

pub(crate) unsafe fn populate(_start: NonNull<u8>, _len: usize) -> bool {
    false
}

/// Large pages need a privilege, and must be committed when they are reserved.
pub(crate) unsafe fn advise_page_size(_start: NonNull<u8>, _len: usize, _huge: bool) -> bool {
    false
}
