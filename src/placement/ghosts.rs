//! The ranges that were freed or left, and that a frame in flight may still read.
//!
//! Each is a block of its own kind, with a key that no user has.

use alloc::collections::VecDeque;

use super::ledger::Ledger;
use super::slot::{Kind, Label, SlotIndex};
use super::table::{Key, Table};
use crate::defrag::Ghosts;
use crate::space::{BlockId, Extent, Units};

/// A ghost's kind, which the placement's user must leave alone.
pub(crate) const GHOST: Kind = Kind(u16::MAX);

#[derive(Clone, Copy)]
struct Ghost {
    key: Key,
    len: Units,
    /// The tick at whose start it goes. The count wraps.
    due: u32,
}

/// Oldest first.
pub(super) struct GhostQueue {
    ghosts: VecDeque<Ghost>,
    units: Units,
    lifetime: u32,
    tick: u32,
}

impl GhostQueue {
    pub(super) const fn new(lifetime: u32) -> Self {
        Self {
            ghosts: VecDeque::new(),
            units: Units::ZERO,
            lifetime,
            tick: 0,
        }
    }

    #[inline]
    pub(super) fn label() -> Label {
        Label::new(GHOST, 0)
    }

    #[inline]
    pub(super) fn lifetime(&self) -> u32 {
        self.lifetime
    }

    #[inline]
    pub(super) fn units(&self) -> Units {
        self.units
    }

    pub(super) fn len(&self) -> usize {
        self.ghosts.len()
    }

    #[inline]
    pub(super) fn reserve_one(&mut self) -> Result<(), crate::error::Error> {
        crate::fallible::try_reserve_queue(&mut self.ghosts, (self.lifetime > 0).into())
    }

    #[inline]
    pub(super) fn push(&mut self, key: Key, len: Units) {
        let due = self.tick.wrapping_add(self.lifetime);
        self.ghosts.push_back(Ghost { key, len, due });
        self.units += len;
    }

    pub(super) fn begin_tick(&mut self) {
        self.tick = self.tick.wrapping_add(1);
    }

    /// A ghost whose time has come, and its length.
    #[inline]
    pub(super) fn pop_due(&mut self) -> Option<(Key, Units)> {
        self.ghosts.front().filter(|ghost| ghost.due == self.tick)?;
        self.pop()
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<(Key, Units)> {
        let ghost = self.ghosts.pop_front()?;
        self.units -= ghost.len;
        Some((ghost.key, ghost.len))
    }

    /// The planner's view of them.
    #[inline]
    pub(super) fn among<'a>(&'a self, table: &'a Table) -> GhostView<'a> {
        GhostView { queue: self, table }
    }

    /// Each free range that there will be, and that has a ghost in it now. No block is parked.
    pub(super) fn future_ranges<'a>(&'a self, ledger: &'a Ledger) -> impl Iterator<Item = Extent> {
        let (space, ghosts) = (ledger.space(), self.among(&ledger.table));
        self.ghosts.iter().filter_map(move |ghost| {
            let (below, mut above) = (ledger.record(ghost.key).prev, ghost.key.id());
            (!ghosts.is_ghost(below)).then_some(())?;
            while ghosts.is_ghost(above) {
                above = space[above].next;
            }
            let (start, end) = (space[below].end, space[above].start);
            Some(Extent { start, end })
        })
    }

    pub(super) fn is_consistent(&self, ledger: &Ledger) -> bool {
        let is_ghost = |label: Label| label.kind() == GHOST;
        let in_table = ledger.iter().filter(|(_, slot)| is_ghost(slot.label));
        let lens = self.ghosts.iter().map(|ghost| ghost.len);
        in_table.count() == self.len()
            && lens.fold(Units::ZERO, Units::saturating_add) == self.units
            && self.ghosts.iter().all(|ghost| {
                ledger.get(ghost.key).is_some_and(|it| is_ghost(it.label))
                    && ledger.record(ghost.key).len() == ghost.len
                    && (1..=self.lifetime).contains(&ghost.due.wrapping_sub(self.tick))
            })
    }
}

pub(super) struct GhostView<'a> {
    queue: &'a GhostQueue,
    table: &'a Table,
}

impl Ghosts for GhostView<'_> {
    #[inline]
    fn is_ghost(&self, id: BlockId) -> bool {
        id.0 >= BlockId::FIRST.0 && self.table.slot(SlotIndex::of(id)).label.kind() == GHOST
    }

    fn ids(&self) -> impl Iterator<Item = BlockId> {
        self.queue.ghosts.iter().rev().map(|ghost| ghost.key.id())
    }

    fn units(&self) -> Units {
        self.queue.units
    }

    fn lifetime(&self) -> u32 {
        self.queue.lifetime
    }
}
