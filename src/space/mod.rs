//! Which range each block has: a handle table, over a list of blocks and holes in address order.
//!
//! It is TLSF with its boundary tags kept outside the managed bytes. It records moves, but chooses
//! none, and never sees a pointer.
//!
//! Invariants:
//! - The nodes of the list cover the space's bounds, with no overlap and no two holes side by side.
//! - A live block is in the list, unless it is empty or lies outside the space, as those of the pinned end do.
//! - Which key an insertion gives depends only on the insertions, resizes and removals before it.

#![forbid(unsafe_code)]

mod accounts;
mod blocks;
mod capacity;
mod check;
mod cursor;
mod fit;
mod free_lists;
mod gaps;
mod holes;
mod image;
mod in_flight;
mod list;
mod pinned_end;
#[cfg(feature = "std")]
mod saved;
mod slide;
mod slot;
mod slot_pool;
mod table;
mod trim;
mod units;

pub(crate) use capacity::Grain;
#[cfg(feature = "std")]
pub(crate) use check::Broken;
pub(crate) use fit::Spot;
pub(crate) use free_lists::{LONGEST_LISTED, SlotList};
pub(crate) use gaps::{Gap, Piece};
pub(crate) use image::SpaceImage;
pub(crate) use list::{Node, Occupant, Side, Space, SpaceSettings};
#[cfg(feature = "std")]
pub(crate) use saved::{PageRun, SavedSlots};
pub(crate) use slide::{Follower, Quota};
pub(crate) use slot::{Block, Flags, Generations, Header, Key, SlotIndex, Tag};
#[cfg(feature = "debug")]
pub(crate) use table::slot_count;
pub(crate) use table::{Table, Trimmed};
pub(crate) use units::{Align, Extent, Granule, Offset, Request, UNIT, Units};
