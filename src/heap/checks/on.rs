//! A heap's red zones, lines and timings. `memory::marks` writes and checks the bytes.

use core::panic::Location;

use crate::aids::{Aids, Corruption, Timing};
use crate::check::CheckError;
use crate::clock::Instant;
use crate::defrag::{Mover, Report};
use crate::error::Error;
use crate::heap::bytes::Bytes;
use crate::heap::types::Types;
use crate::memory::Array;
use crate::placement::Placement;
use crate::space::{Key, Piece, Space, Table, slot_count};

type Line = &'static Location<'static>;

/// A copy of the line that allocated each block, by its slot.
pub(in crate::heap) type Lines = alloc::vec::Vec<Option<Line>>;

pub(in crate::heap) type Choice = Aids;

pub(in crate::heap) type Finding = Corruption;

pub(in crate::heap) struct Stopwatch(Option<Instant>);

pub(in crate::heap) struct DebugChecks {
    on: Aids,
    /// The line that allocated each block, by its slot.
    lines: Array<Option<Line>>,
    pub(super) allocations: Timing,
    pub(super) ticks: Timing,
    /// Kept until the heap is whole again, and a panic is safe.
    damaged_red_zone: Option<Corruption>,
    /// The heap is under a lock, whose holder takes the damage and panics once it has let go.
    holds_reports: bool,
}

impl DebugChecks {
    pub(in crate::heap) fn new(
        on: Aids,
        max_blocks: usize,
        bytes: &mut Bytes,
    ) -> Result<Self, Error> {
        if on.fill {
            bytes.fill_freed_memory()?;
        }
        let lines = if on == Aids::NONE {
            0
        } else {
            slot_count(max_blocks)
        };
        Ok(Self {
            on,
            lines: Array::with_capacity(lines)?,
            allocations: Timing::default(),
            ticks: Timing::default(),
            damaged_red_zone: None,
            holds_reports: false,
        })
    }

    #[inline]
    pub(in crate::heap) fn any(&self) -> bool {
        self.on != Aids::NONE
    }

    #[inline]
    pub(in crate::heap) fn start_stopwatch(&self) -> Stopwatch {
        Stopwatch(self.on.timing.then(Instant::now))
    }

    #[inline]
    pub(in crate::heap) fn count_tick(&mut self, Stopwatch(started): Stopwatch) {
        if let Some(started) = started {
            self.ticks.add(started.elapsed());
        }
    }

    /// What takes the place of a tick, if anything does.
    #[inline]
    pub(in crate::heap) fn scrambler<M: Mover>(
        &self,
    ) -> Option<fn(&mut Placement, &mut M) -> Report> {
        self.on.scramble.then_some(Placement::scramble)
    }

    #[inline]
    pub(in crate::heap) fn has_red_zones(&self) -> bool {
        self.on.guards
    }

    pub(in crate::heap) fn copy_lines(&self, copy: &mut Lines) -> Result<(), Error> {
        crate::fallible::try_clear_for(copy, self.lines.len())?;
        copy.extend_from_slice(&self.lines);
        Ok(())
    }

    /// They are this heap's, whose list never shrinks.
    pub(in crate::heap) fn restore_lines(&mut self, copy: &Lines) {
        self.lines.copy_from(copy);
    }

    pub(super) fn line_of(&self, key: Key) -> Option<Line> {
        *self.lines.get(key.index.0 as usize)?
    }

    pub(in crate::heap) fn set_line(&mut self, key: Key, line: Line) {
        if let Some(noted) = self.lines.get_mut(key.index.0 as usize) {
            *noted = Some(line);
        }
    }

    /// Prepares a block that was just allocated. Returns `false` if there is damage to report.
    #[track_caller]
    pub(in crate::heap) fn prepare(
        &mut self,
        bytes: &Bytes,
        table: &Table,
        key: Key,
        Stopwatch(started): Stopwatch,
    ) -> bool {
        if let Some(started) = started {
            self.allocations.add(started.elapsed());
        }
        let index = key.index.0 as usize;
        // If the system has no memory for the line, the reports do without it.
        while self.lines.len() <= index && self.lines.reserve_for(self.lines.len() + 1).is_ok() {
            self.lines.push(None);
        }
        self.set_line(key, Location::caller());
        bytes.marked().mark_block(table, key, self.on);
        self.damage(bytes).is_none() || self.holds_reports || std::thread::panicking()
    }

    pub(in crate::heap) fn write_red_zones(&self, bytes: &Bytes, table: &Table, key: Key) {
        if self.on.guards {
            bytes.marked().mark_block(table, key, self.on.fill(false));
        }
    }

    /// Keeps any damage to the block's red zones for [`report_damage`](Self::report_damage), and
    /// mends it.
    #[inline]
    pub(in crate::heap) fn note_damage(
        &mut self,
        bytes: &Bytes,
        types: &Types,
        table: &Table,
        key: Key,
    ) {
        if self.on.guards
            && let Err(damage) = self.check_red_zones(bytes, types, table, key)
        {
            self.damaged_red_zone.get_or_insert(damage);
            self.write_red_zones(bytes, table, key);
        }
    }

    /// Panics with the damage that was found. Call it only while the heap is whole.
    #[inline]
    pub(in crate::heap) fn report_damage(&mut self, bytes: &mut Bytes) {
        if !self.holds_reports
            && let Some(damage) = self.take_damage(bytes)
        {
            panic!("{damage}");
        }
    }

    #[cfg(feature = "sync")]
    pub(in crate::heap) fn hold_reports(&mut self, holds_reports: bool) {
        self.holds_reports = holds_reports;
    }

    #[inline]
    pub(in crate::heap) fn take_damage(&mut self, bytes: &mut Bytes) -> Option<Finding> {
        self.any().then_some(())?;
        // A second panic would abort, so during one the report waits.
        let damage = self.damage(bytes).filter(|_| !std::thread::panicking())?;
        (self.damaged_red_zone, bytes.marks.stray_write) = (None, None);
        Some(damage)
    }

    pub(in crate::heap) fn check(
        &self,
        bytes: &Bytes,
        types: &Types,
        space: &Space,
    ) -> Result<(), CheckError> {
        let table = space.table();
        self.damage(bytes).map_or(Ok(()), Err)?;
        if self.on.guards {
            let mut keys = table.iter().map(|(key, _)| key);
            keys.try_for_each(|key| self.check_red_zones(bytes, types, table, key))?;
        }
        if !self.on.fill {
            return Ok(());
        }
        let holes = space
            .walk()
            .filter_map(|(piece, range)| (piece == Piece::Free).then_some(range));
        let mut free_ranges = holes.chain(space.pinned_holes());
        Ok(free_ranges.try_for_each(|free| bytes.marks.check_free(bytes.marked(), free))?)
    }

    fn damage(&self, bytes: &Bytes) -> Option<Corruption> {
        (self.damaged_red_zone.as_ref())
            .or(bytes.marks.stray_write.as_ref())
            .cloned()
    }

    fn check_red_zones(
        &self,
        bytes: &Bytes,
        types: &Types,
        table: &Table,
        key: Key,
    ) -> Result<(), Corruption> {
        let found = bytes.marked().check_block(table, key, self.on);
        found.map_err(|damage| Corruption {
            handle_bits: Some(key.bits()),
            type_name: Some((types[table.header(key.index).tag].name)()),
            allocated_at: self.line_of(key),
            ..damage
        })
    }
}
