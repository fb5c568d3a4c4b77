//! Where blocks go: arithmetic on addresses, with its links kept in the free bytes themselves.
//!
//! Nothing here holds a pointer, but the unsafe code above relies on it being right. Given only
//! blocks that it placed and has not freed, each part touches no byte outside its range or inside a
//! live block, reads only records that it wrote, and places no block over another.

#![forbid(unsafe_code)]

mod bins;
mod classes;
mod holes;
mod list;
mod page;
mod page_map;
mod pages;
mod pool;
mod slots;
mod strategy;

pub(super) use classes::LARGEST_SLOT;
pub use holes::Fit;
pub(super) use holes::TaggedHoles;
pub(super) use pages::SlabPages;
pub(super) use slots::Slots;
pub(super) use strategy::{GRAIN, Strategy};
