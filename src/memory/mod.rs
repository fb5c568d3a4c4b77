//! Reserves, commits and gives back the bytes that the allocators hand out.
//!
//! To *reserve* is to take addresses, which costs no memory. To *commit* is to make pages among
//! them usable, which the system may refuse. To *release* is to give committed pages back.

mod arc;
mod array;
mod boxed;
mod mapping;
#[cfg(feature = "debug")]
mod marks;
mod page_set;
mod pages;
mod poison;
mod prefetch;
mod region;
#[cfg(feature = "sync")]
mod segments;
mod system;
#[cfg(test)]
mod tests;
#[cfg(feature = "sync")]
mod zeroed;

pub(crate) use arc::Arc;
#[cfg(feature = "sync")]
pub(crate) use arc::{Vacant, Weak};
pub(crate) use array::Array;
pub(crate) use boxed::try_box;
#[cfg(feature = "debug")]
pub(crate) use marks::{GuardedBlock, Marks, Shadow};
pub(crate) use page_set::{PageSet, words_for};
pub(crate) use prefetch::prefetch;
pub(crate) use region::Region;
#[cfg(feature = "sync")]
pub(crate) use segments::Segments;
pub(crate) use system::{CAN_RESERVE, page_bytes};
#[cfg(feature = "sync")]
pub(crate) use zeroed::Zeroed;
