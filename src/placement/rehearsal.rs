//! Tries frees and moves out on a copy of the placement, with no bytes behind it.
//!
//! Whether blocks can be moved around walls to open a range is a packing problem, which the planner
//! solves only mostly. So the one sure way to know what it will achieve is to let it try.

use core::ptr::NonNull;

use super::blocks::Wish;
use super::mover::{Gate, Mover};
use super::slot::{Kind, Label};
use super::state::Placement;
use super::table::Key;
use crate::defrag::{Budget, Move, Status};
use crate::mirror::Mirror;
use crate::space::{Extent, Request, Units};

/// A request that needs more ticks than this, which is minutes of frames, counts as not met.
const TICKS_REHEARSED: usize = 1 << 14;

/// A caller who frees some blocks, and then asks once a frame.
pub(crate) struct Script<'a> {
    pub(crate) freed: &'a [Key],
    /// The block that is to grow to the request. It is dropped if that is refused at first.
    pub(crate) growing: Option<Key>,
    pub(crate) request: Request,
    pub(crate) alloc_budget: Budget,
    /// The tick of each frame.
    pub(crate) tick: Budget,
    pub(crate) begins_with_tick: bool,
}

impl Placement {
    /// Whether the request would be met, if the blocks that `gate` holds now stayed held. It is
    /// `false` if there is no memory for the copy. It takes O(n), and the planning of the moves.
    pub(crate) fn rehearse(&self, gate: Option<&dyn Gate>, script: &Script<'_>) -> bool {
        let copy = self.blank().and_then(|mut copy| {
            copy.reserve_for(self)?;
            copy.copy_from(self);
            Ok(copy)
        });
        copy.is_ok_and(|mut copy| copy.act(&mut Understudy(gate), script))
    }

    fn act(&mut self, mover: &mut Understudy<'_>, script: &Script<'_>) -> bool {
        script.freed.iter().for_each(|&key| self.free(key));
        self.set_alloc_budget(script.alloc_budget);
        let need = self.need(script.growing, script.request);
        let wish = Wish {
            request: script.request,
            lead: Units::ZERO,
            label: Label::new(Kind::NONE, 0),
            size: 0,
        };
        if let Some(key) = need.growing().and(script.growing) {
            if self.find_destination(mover, key, wish).is_ok() {
                return true;
            } else if script.alloc_budget == Budget::UNLIMITED {
                return false;
            }
            self.free(key);
        }
        let has_ticks = self.reach(script.tick) > Units::ZERO;
        let mut may_go_on = has_ticks && script.alloc_budget != Budget::UNLIMITED;
        if script.begins_with_tick {
            self.make_room(mover, script.request, Budget::ZERO);
            self.tick(mover, script.tick);
        }
        for _ in 0..TICKS_REHEARSED {
            if self.find_room(mover, wish).is_ok() {
                return true;
            } else if !may_go_on {
                break;
            }
            may_go_on = self.tick(mover, script.tick).status == Status::InProgress;
        }
        false
    }
}

/// It copies nothing, and looks at the real gate without shutting it.
struct Understudy<'a>(Option<&'a dyn Gate>);

impl Mover for Understudy<'_> {
    fn carry_out(&mut self, _moves: &[Move]) {}

    fn refit(&mut self, _old: Extent, _new: Extent, _kept: Units) {}

    fn gate(&self) -> Option<&dyn Gate> {
        self.0.map(|_| self as &dyn Gate)
    }
}

impl Gate for Understudy<'_> {
    fn is_held(&self, slot: u32) -> bool {
        self.0.is_some_and(|gate| gate.is_held(slot))
    }

    fn close(&self, slot: u32) -> bool {
        !self.is_held(slot)
    }

    fn share(&self, slot: u32) -> bool {
        !self.is_held(slot)
    }

    fn open(&self, _slot: u32, _contents: NonNull<u8>) {}

    fn take_changed(&self, _slot: u32) -> bool {
        false
    }

    fn take_released(&self) -> bool {
        false
    }
}
