//! All that the higher layers can do to a heap's blocks beyond its public calls. A block is named by its
//! [`Key`](crate::space::Key), or by a typed handle.

#[cfg(feature = "sync")]
mod blocks;
#[cfg(feature = "capi")]
mod foreign;
#[cfg(feature = "sync")]
#[allow(unsafe_code)]
mod lending;
#[cfg(feature = "sync")]
mod planning;
mod stores;
#[allow(unsafe_code)]
mod unfilled;

#[cfg(feature = "sync")]
pub(crate) use blocks::RawBlock;
#[cfg(feature = "capi")]
pub(crate) use foreign::ForeignBytes;
#[cfg(feature = "sync")]
pub(crate) use planning::Planning;
