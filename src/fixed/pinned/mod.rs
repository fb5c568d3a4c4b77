//! The region for data that a third party points into.

mod unlocked;

pub(crate) use unlocked::PinnedCore;
