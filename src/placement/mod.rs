//! The whole allocator without its bytes: a space, its planner and its top, behind the calls that a
//! heap and an offset heap share.
//!
//! It tells a [`Mover`](crate::defrag::Mover) what to copy. The range of a live block, and the
//! destination of a copy, were prepared and not given back.

#![forbid(unsafe_code)]

mod blocks;
#[cfg(feature = "sync")]
mod caching;
mod image;
mod journal;
mod packing;
mod pinned_end;
mod planning;
mod room;
#[cfg(feature = "std")]
mod saved;
mod sorted_set;
mod state;
mod ticks;
mod top;
mod transfer;

#[cfg(feature = "sync")]
pub(crate) use caching::{Clearance, Effort, RangePlan, Survey};
pub(crate) use image::PlacementImage;
#[cfg(feature = "std")]
pub(crate) use journal::Journal;
pub(crate) use journal::{Event, Journaling};
pub(crate) use planning::Planning;
#[cfg(feature = "std")]
pub(crate) use saved::arrange;
pub(crate) use state::{Placement, Settings};
pub(crate) use top::Slack;
