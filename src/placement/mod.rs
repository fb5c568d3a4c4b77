//! The whole allocator without its bytes: which range each key has, and the policy for
//! allocation, resize, pins and ticks.
//!
//! It tells a [`Mover`] what to copy. Invariants, besides those of the space and the table:
//! - A live slot points into its record's extent, or to `nowhere` if that is empty.
//! - The range of a live block, and the destination of a copy, were prepared and not given back.
//! - A block that the defragmenter knows by its id is special, so that freeing it takes the long way.
//! - The planner runs only while no block is parked.

#![forbid(unsafe_code)]

mod blocks;
#[cfg(feature = "sync")]
mod foresight;
mod ghosts;
mod hopping;
mod journal;
mod ledger;
mod mover;
mod parked;
#[cfg(feature = "sync")]
mod rehearsal;
mod resize;
mod room;
#[cfg(feature = "std")]
mod saved;
mod shrink;
mod slot;
mod state;
mod table;
mod ticks;
mod top;
mod transfer;

pub(crate) use blocks::Wish;
pub(crate) use hopping::Hopping;
#[cfg(feature = "std")]
pub(crate) use journal::Journal;
pub(crate) use journal::{Event, Journaling};
pub(crate) use ledger::Ledger;
pub(crate) use mover::{Gate, Mover};
pub(crate) use parked::{LONGEST_PARKED, ShortLen};
#[cfg(feature = "sync")]
pub(crate) use rehearsal::Script;
#[cfg(feature = "std")]
pub(crate) use saved::Generations;
pub(crate) use slot::{Kind, Label, Slot, SlotIndex, Wanted};
pub(crate) use state::{Placement, Settings};
#[cfg(feature = "debug")]
pub(crate) use table::slot_count;
pub(crate) use table::{Key, Versions};
pub(crate) use top::Slack;
pub(crate) use transfer::Transfer;
