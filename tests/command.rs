//! The `reloc-heap` command, run as a user runs it.

#![cfg(feature = "cli")]

mod command {
    mod buffers;
    mod formats;
    mod lifetimes;
    mod manual;
    mod replay;
    mod running;
    mod sizing;
    #[cfg(target_os = "linux")]
    mod terminal;
}
