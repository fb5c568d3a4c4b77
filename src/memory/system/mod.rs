//! Every call to a system's virtual memory. Each system's file has the same items.
//!
//! | item | meaning |
//! |---|---|
//! | `CAN_RESERVE` | Whether there is virtual memory at all. |
//! | `RELEASE_CLOSES` | Whether a released page must be opened again before it is used. |
//! | `RELEASE_REPLACES` | Whether `release` maps anew, so that a failure may lose the addresses. |
//! | `page_bytes` | The size of a page. |
//! | `reserve`, `unreserve` | Takes addresses that cannot be used yet, and returns all of them. |
//! | `open` | Makes pages usable. Those that already were keep their contents. |
//! | `release` | Frees the memory behind pages. They read as zero when they are next used. |
//! | `reset` | Lets the system free that memory while the pages stay usable. Each reads as it was, or as zero. |
//! | `close` | As `release`, but the pages are no longer usable nor charged to the process. |
//! | `populate` | Backs open pages with memory in one call, where there is such a call. |
//! | `advise_page_size` | Asks for huge pages or small ones, where there is a choice. |
//!
//! The unsafe calls take whole pages inside one reservation, and return whether they succeeded.
//! None calls the global allocator, which may be built on them.

cfg_select! {
    any(not(feature = "std"), miri, target_family = "wasm") => {
        mod fallback;
        use fallback as this;
    }
    any(target_os = "linux", target_os = "android") => {
        mod linux;
        #[cfg(test)]
        #[allow(dead_code, unused_imports, reason = "only its own test runs here")]
        mod macos;
        mod posix;
        use linux as this;
    }
    unix => {
        mod macos;
        mod posix;
        use macos as this;
    }
    windows => {
        mod windows;
        use windows as this;
    }
    _ => {
        mod fallback;
        use fallback as this;
    }
}

#[cfg(all(test, unix, feature = "std"))]
pub(super) use posix::FAILS_TO_REPLACE;
#[cfg(feature = "sync")]
pub(super) use this::reset;
pub(crate) use this::{CAN_RESERVE, page_bytes};
pub(super) use this::{
    RELEASE_CLOSES, RELEASE_REPLACES, advise_page_size, close, open, populate, release, reserve,
    unreserve,
};
