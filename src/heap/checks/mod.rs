//! A heap's debug checks, which its hooks call.
//!
//! Both sides have the same calls. Those of `off` are empty, and compile to nothing.

cfg_select! {
    feature = "debug" => {
        mod on;
        mod reports;
        use on as this;
    }
    _ => {
        mod off;
        use off as this;
    }
}

#[cfg(feature = "sync")]
pub(super) use this::Finding;
pub(super) use this::{Choice, DebugChecks, Lines, Stopwatch};
