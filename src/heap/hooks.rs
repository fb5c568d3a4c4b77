//! The one place at which a listener hears of a block's allocation, resize, move or free.
//!
//! | listener | hears of | keeps allocations off the fast path |
//! |---|---|---|
//! | the debug checks | everything | yes |
//! | a trace's journal | everything but moves | yes |
//! | the block locks of a shared heap | moves | no |
//! | the user's `on_move` | moves | no |
//! | the stores' cached pointers | moves, by their epoch | no |
//!
//! A hook that follows a change runs while the heap is whole, so it may panic.

use alloc::boxed::Box;
use core::alloc::Layout;

use super::bytes::Moved;
use super::checks::{DebugChecks, Stopwatch};
use super::contents::Contents;
use super::slow_path::SlowPathFlag;
use super::types::{size_of_contents, size_with_spare};
use crate::defrag::BlockLocks;
#[cfg(feature = "std")]
use crate::placement::Journal;
use crate::placement::{Event, Journaling, Placement};
use crate::space::{Flags, Header, Key, Offset, SlotIndex, Space, Table};

/// Keeps the block locks alive, which threads share.
type SharedLocks = Box<dyn AsRef<dyn BlockLocks> + Send + Sync>;

type MoveListener = Box<dyn FnMut(Moved) + Send + Sync>;

/// A listener that can be set, or with `None` be taken away, while the heap lives.
pub(crate) enum Hook {
    /// A new one first hears of the blocks that are live, in address order.
    #[cfg(feature = "std")]
    Journal(Option<Box<dyn Journal>>),
    /// The heap moves a block only with its lock held. Freeing, resizing and `&mut` access do not take it.
    #[cfg(feature = "sync")]
    Locks(Option<SharedLocks>),
    OnMove(Option<MoveListener>),
}

pub(super) struct Hooks {
    pub(super) checks: DebugChecks,
    journal: Journaling,
    locks: Option<SharedLocks>,
    on_move: Option<MoveListener>,
}

impl Hooks {
    pub(super) fn new(checks: DebugChecks) -> Self {
        Self {
            checks,
            journal: Journaling::default(),
            locks: None,
            on_move: None,
        }
    }

    #[inline]
    pub(super) fn hear_moves(&self) -> bool {
        self.checks.any() || self.locks.is_some() || self.on_move.is_some()
    }

    #[inline]
    pub(super) fn locks(&self) -> Option<&dyn BlockLocks> {
        self.locks.as_deref().map(AsRef::as_ref)
    }

    #[cfg(feature = "std")]
    pub(super) fn journal(&self) -> Option<&dyn Journal> {
        self.journal.get()
    }
}

impl Contents {
    #[cfg_attr(not(feature = "std"), expect(unused_variables))]
    pub(super) fn set_hook(&mut self, placement: &mut Placement, hook: Hook) {
        match hook {
            #[cfg(feature = "std")]
            Hook::Journal(journal) => {
                // Its destructor is code of the user, so it runs last.
                let _earlier = self.hooks.journal.replace(journal);
                self.update_slow_path();
                self.after_all_appear(placement.space());
            }
            #[cfg(feature = "sync")]
            Hook::Locks(locks) => {
                // The old locks alone know whether the pieces that were copied are still true.
                placement.planning(self).cancel_copy();
                self.hooks.checks.hold_reports(locks.is_some());
                self.hooks.locks = locks;
            }
            Hook::OnMove(listener) => self.hooks.on_move = listener,
        }
    }

    /// AddressSanitizer counts as a hook, since the fast paths mark no memory.
    pub(super) fn update_slow_path(&self) {
        let is_needed = cfg!(asan) || self.hooks.journal.is_on() || self.hooks.checks.any();
        self.stores.slow_path().set(SlowPathFlag::Hooks, is_needed);
    }

    /// Returns `false` if the checks have found damage. The block has no contents yet, so the caller frees it,
    /// which raises the panic.
    #[inline]
    #[track_caller]
    pub(super) fn after_allocation(
        &mut self,
        table: &Table,
        key: Key,
        layout: Layout,
        stopwatch: Stopwatch,
    ) -> bool {
        let (hooks, id) = (&mut self.hooks, key.index);
        if hooks.journal.is_on() && !table.flags(id).has(Flags::OUTSIDE) {
            let (size, align) = (layout.size(), layout.align());
            hooks.journal.note(Event::Alloc { id, size, align });
        }
        !hooks.checks.any() || hooks.checks.prepare(&self.bytes, table, key, stopwatch)
    }

    /// The block is about to be resized or freed.
    #[inline]
    pub(super) fn before_change(&mut self, table: &Table, key: Key) {
        (self.hooks.checks).note_damage(&self.bytes, &self.types, table, key);
    }

    /// The block has another size, and its new bytes are yet to be written. It runs no code of the user.
    #[inline]
    pub(super) fn before_filling(&self, table: &Table, key: Key) {
        self.hooks.checks.write_red_zones(&self.bytes, table, key);
    }

    /// The contents were at `from`.
    pub(super) fn after_resize(&mut self, table: &Table, key: Key, from: Offset) {
        let (id, block) = (key.index, table.block(key.index));
        let size = size_with_spare(block);
        self.hooks.journal.note(Event::Resize { id, size });
        if from != block.offset {
            self.call_on_move(key, size_of_contents(block), from, block.offset);
        }
        self.hooks.checks.report_damage(&mut self.bytes);
    }

    #[inline]
    pub(super) fn after_free(&mut self, key: Key, header: Header) {
        if !header.flags.has(Flags::OUTSIDE) {
            self.hooks.journal.note(Event::Free { id: key.index });
        }
        self.hooks.checks.report_damage(&mut self.bytes);
    }

    /// The block's range started at `from`.
    #[inline]
    pub(super) fn after_move(&mut self, table: &Table, index: SlotIndex, from: Offset) {
        self.stores.end_epoch();
        if self.hooks.hear_moves() {
            self.tell_of_move(table, index, from);
        }
    }

    /// The stores' cached pointers would let writes go unseen.
    pub(super) fn before_copying_piece(&mut self) {
        self.stores.end_epoch();
    }

    #[inline]
    pub(super) fn after_tick(&mut self, stopwatch: Stopwatch) {
        self.hooks.journal.note(Event::Tick);
        self.hooks.checks.count_tick(stopwatch);
    }

    /// A rewind is about to end every block.
    pub(super) fn before_all_vanish(&mut self, space: &Space) {
        self.journal_each(space, |id, _, _| Event::Free { id });
    }

    /// A rewind has brought the blocks back, or the journal is new.
    pub(super) fn after_all_appear(&mut self, space: &Space) {
        self.journal_each(space, |id, size, align| Event::Alloc { id, size, align });
    }

    /// Notes an event for each movable block in address order, from its slot, its size and its alignment.
    fn journal_each(&mut self, space: &Space, event: impl Fn(SlotIndex, usize, usize) -> Event) {
        if self.hooks.journal.is_on() {
            for key in space.movable_keys() {
                let block = space.table().block(key.index);
                let align = block.header.flags.align().units().bytes();
                (self.hooks.journal).note(event(key.index, size_with_spare(block), align));
            }
        }
    }

    #[inline(never)]
    fn tell_of_move(&mut self, table: &Table, index: SlotIndex, from: Offset) {
        let (key, block) = (table.key(index), table.block(index));
        self.before_change(table, key);
        let mut moved = Some((key, size_of_contents(block)));
        if let Some(locks) = self.hooks.locks() {
            moved = locks.identify(key, size_of_contents(block));
            locks.unlock(index.0, self.bytes.pointer(block.offset));
        }
        if let Some((key, len)) = moved {
            self.call_on_move(key, len, from + block.header.lead(), block.offset);
        }
        self.hooks.checks.report_damage(&mut self.bytes);
    }

    fn call_on_move(&mut self, key: Key, len: usize, from: Offset, to: Offset) {
        if let Some(listener) = &mut self.hooks.on_move {
            listener(Moved {
                handle_bits: key.bits(),
                from: self.bytes.pointer(from),
                to: self.bytes.pointer(to),
                len,
            });
        }
    }
}
