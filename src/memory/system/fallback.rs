//! No virtual memory: WebAssembly, bare metal and Miri. Nothing is ever reserved, so nothing else
//! is ever called.

use core::ptr::NonNull;

#[cfg(feature = "sync")]
pub(crate) use self::refuse as reset;
pub(crate) use self::{
    refuse as close, refuse as open, refuse as populate, refuse as release, refuse as unreserve,
};

pub(crate) const CAN_RESERVE: bool = false;
pub(crate) const RELEASE_CLOSES: bool = false;
pub(crate) const RELEASE_REPLACES: bool = false;

/// A usual size, for callers that round to pages.
pub(crate) fn page_bytes() -> usize {
    4096
}

pub(crate) fn reserve(_len: usize) -> Option<NonNull<u8>> {
    None
}

pub(crate) unsafe fn refuse(_start: NonNull<u8>, _len: usize) -> bool {
    false
}

pub(crate) unsafe fn advise_page_size(_start: NonNull<u8>, _len: usize, _huge: bool) -> bool {
    false
}
