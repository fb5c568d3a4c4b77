//! All that the higher layers can do to a heap beyond its public calls. A block is named by its
//! [`Key`](crate::space::Key), or by a typed handle.

#[allow(unsafe_code)]
mod blocks;
#[cfg(feature = "sync")]
mod planning;
#[cfg(feature = "sync")]
#[allow(unsafe_code)]
mod sharing;

#[cfg(feature = "sync")]
pub(crate) use planning::Planning;
#[cfg(feature = "sync")]
pub(crate) use sharing::RawBlock;
