//! The planner: chooses moves within a budget, and has a [`Mover`] carry each out at once.
//!
//! There is one kind of step. A block leaves the side of a gap, which widens. It is *relocated* to a
//! best-fit hole, or it *slides* across the gap. Three rules choose the block:
//! - [`gain`] takes the step that most raises the sum of the squares of the gaps' lengths.
//! - [`sweep`] goes up the space, and takes the block above each gap. So the holes bubble upward.
//! - [`evacuation`] finds the cheapest run of blocks whose steps make room for one request.
//!
//! # Why ticks end
//!
//! A layout has two measures, each with finitely many values. Its *sum* is that of the squares. Its
//! *order* reads the gaps from the bottom, like the letters of a word: of two layouts, the better is the
//! one whose first different gap starts higher, or starts there too and is longer. A gain raises the
//! sum. A sweep improves the order, and so does a gain that moves its block down. What is allowed
//! depends on the state of the space, and without a change by its user no state comes back:
//!
//! | state | each move |
//! |---|---|
//! | in use, and short of headroom | raises the sum, or keeps it and improves the order |
//! | in use, with headroom | improves the order, and keeps the headroom |
//! | at rest or asked for room, until no gain is left | raises the sum |
//! | the same, from then on; or shrinking | improves the order |
//! | an evacuation is known to be enough | lowers its price, and the request fits at zero |
//! | the [`pinned_end`] is to grow | improves the order |
//!
//! A block that comes back from the pinned end counts as a change by the user, who has unpinned it.
//!
//! No plan outlasts a call, so nothing that is allocated or freed between calls can spoil one. What
//! lasts is where the sweep is, one request, one copy in [`pieces`], and what [`demand`] and [`backoff`] have seen.

#![forbid(unsafe_code)]

mod backoff;
mod budget;
mod demand;
mod evacuation;
mod gain;
mod goals;
mod meter;
mod mover;
#[cfg(feature = "std")]
mod pace;
mod pieces;
mod pinned_end;
mod planner;
mod request;
#[cfg(feature = "debug")]
mod scramble;
mod step;
mod sweep;

pub(crate) use backoff::Access;
pub use budget::{Budget, Goal, Report, Status};
#[cfg(feature = "sync")]
pub(crate) use evacuation::{Evacuation, Progress, Search, Way};
pub(crate) use meter::Metered;
#[cfg(feature = "sync")]
pub(crate) use meter::Steps;
pub(crate) use mover::{BlockLocks, Mover};
pub(crate) use pinned_end::Ceiling;
pub(crate) use planner::{Moves, Outcome, Planner, Totals, Work};
pub(crate) use request::RoomRequest;
#[cfg(feature = "sync")]
pub(crate) use request::long_search;
