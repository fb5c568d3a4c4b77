//! The mover that ends in a packed heap.
//!
//! A *sweep* carries a hole upward by sliding blocks down into it, and the hole swallows those
//! that it meets. A wall leaves a gap below it, so a *fill* then walks down from the top and drops
//! blocks into the gaps. Rounds of both repeat until one moves nothing.
//!
//! That ends, because every move is downward but one: a block that can only go in pieces may step
//! up and out of the way. On an unchanged space it may do so only in the first few rounds after the
//! lowest gap has risen.
//!
//! A round may look at every block to move few or none. After such a round, ticks only *mend*: they
//! sweep from the places in the space's log. Another round is *owed* if mending may have left
//! something undone, and starts when the last one's [debt](super::thrift) is paid.

use super::budget::Status;
use super::diagnosis::Cause;
use super::leftovers::Leftovers;
use super::meter::{Meter, Paused};
use super::thrift::Debt;
use super::work::{Impasse, Mobility, Work};
use crate::space::{BlockId, Extent, Mark, Offset, Request, Space, Spot, Units};

const ROUNDS_WITH_UPWARD_MOVES: u32 = 4;
const DISTURBED_ROUNDS: u32 = 2;

/// What a caller wants of the bubble besides packing.
#[derive(Clone, Copy)]
pub(super) enum Aim {
    Pack,
    /// Break up no free range of this length, unless nobody is allocating.
    SpareHeadroom(Units),
    /// Break up no free range of this length.
    Spare(Units),
    /// Stop as soon as this fits.
    Fit(Request),
    /// Stop after a round that brought every block below this, or in which the space changed.
    Below(Offset),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Idle,
    Sweep,
    Fill,
    NextLogged,
    SweepLogged,
}

#[derive(Clone)]
pub(super) struct Bubble {
    phase: Phase,
    /// The space's counts when this round began.
    moves: u64,
    changes: u64,
    edits: u64,
    /// A call of this round has seen other changes than the first.
    is_disturbed: bool,
    /// How many such rounds in a row moved nothing and saw no edit.
    disturbed_rounds: u32,
    /// The rounds that ended since the space's user last edited it.
    quiet_rounds: u32,
    /// The highest that the lowest gap has been in those rounds, and the rounds since it rose.
    packed_below: Offset,
    rounds_without_gain: u32,
    left: Leftovers,
    impasse: Option<Impasse>,
    /// The lowest that the space has ended in this round. A higher end has room to step aside.
    lowest_end: Offset,
    /// Of this round, without the present slice.
    waste: i64,
    debt: Debt,
    is_round_owed: bool,
}

impl Bubble {
    pub(super) const fn new() -> Self {
        Self {
            phase: Phase::Idle,
            moves: 0,
            changes: 0,
            edits: 0,
            is_disturbed: false,
            disturbed_rounds: 0,
            quiet_rounds: 0,
            packed_below: Offset(0),
            rounds_without_gain: 0,
            left: Leftovers::NONE,
            impasse: None,
            lowest_end: Offset(0),
            waste: 0,
            debt: Debt::NONE,
            is_round_owed: true,
        }
    }

    /// Why it is blocked.
    pub(super) fn cause(&self) -> Cause {
        self.left.cause()
    }

    /// Whether it has packed the space, and nothing has been freed since.
    #[inline]
    pub(super) fn is_at_rest(&self, space: &Space) -> bool {
        space.mark(Mark::LowestGap) == BlockId::NONE && !self.is_under_way()
    }

    #[inline]
    pub(super) fn is_under_way(&self) -> bool {
        self.phase != Phase::Idle
    }

    /// Ends the round under way, so that the next move is at the lowest gap.
    pub(super) fn start_over(&mut self, space: &mut Space) {
        if self.phase == Phase::Sweep {
            space.note_known_gap(space.mark(Mark::Sweep));
        }
        self.is_round_owed |= self.is_under_way();
        self.phase = Phase::Idle;
    }

    /// Whether any hole is more than padding, or is held for a copy. It moves nothing.
    pub(super) fn finds_gap(&mut self, work: &mut Work<'_>) -> Paused<bool> {
        if work.copier.is_copying() {
            return Ok(true);
        }
        if self.phase == Phase::Sweep {
            // Hand what lies ahead of the sweep to the lowest-gap mark too.
            work.space.note_known_gap(work.space.mark(Mark::Sweep));
        }
        loop {
            let id = work.space.mark(Mark::LowestGap);
            if id == BlockId::NONE {
                (self.phase, self.left) = (Phase::Idle, Leftovers::NONE);
                return Ok(false);
            }
            if work.space.has_gap_after(id) {
                return Ok(true);
            }
            work.meter.step()?;
            let next = work.space[id].next;
            work.space.set_mark(
                Mark::LowestGap,
                if next == BlockId::EDGE {
                    BlockId::NONE
                } else {
                    next
                },
            );
            if self.phase == Phase::Sweep
                && work.space.mark(Mark::Sweep) == id
                && next != BlockId::EDGE
            {
                work.space.set_mark(Mark::Sweep, next);
            }
        }
    }

    pub(super) fn advance(&mut self, work: &mut Work<'_>, aim: Aim) -> Paused<Status> {
        let outer_too_long = core::mem::replace(&mut work.too_long, self.left.too_long);
        self.is_disturbed |= self.changes != work.space.changes();
        if self.is_under_way() {
            self.lowest_end = self.lowest_end.min(work.space.bounds().end);
        }
        self.waste -= work.meter.waste();
        let outcome = self.run_rounds(work, aim);
        self.waste += work.meter.waste();
        self.left.too_long = work.too_long;
        work.too_long = work.too_long.min(outer_too_long);
        // Once the space has been left alone for some ticks, the moves that were held back are made.
        let may_yet_move = self.left.held_back && matches!(aim, Aim::SpareHeadroom(_));
        outcome.map(|status| match status {
            Status::Blocked if may_yet_move && work.meter.expects_edits() => Status::InProgress,
            status => status,
        })
    }

    fn run_rounds(&mut self, work: &mut Work<'_>, aim: Aim) -> Paused<Status> {
        work.finish_copy()?;
        let may_mend = matches!(aim, Aim::SpareHeadroom(_) | Aim::Spare(_));
        loop {
            match self.phase {
                Phase::Idle => {
                    if work.space.mark(Mark::LowestGap) == BlockId::NONE {
                        return Ok(self.note_packed(work));
                    }
                    let may_spend =
                        self.left.held_back && self.spared(aim, work.meter) == Units::ZERO;
                    let holds = |it: Impasse| it.still_holds(work.space.revision(), work.meter);
                    let has_more_room = work.space.bounds().end > self.lowest_end;
                    if !may_spend && !has_more_room && self.impasse.is_some_and(holds) {
                        return Ok(Status::Blocked);
                    }
                    let is_due = self.is_round_owed && self.debt.is_paid(work.meter);
                    if may_mend && self.debt != Debt::NONE && !is_due {
                        work.space.sort_log();
                        self.phase = Phase::NextLogged;
                    } else {
                        self.begin_round(work);
                    }
                }
                Phase::NextLogged | Phase::SweepLogged if !may_mend => self.start_over(work.space),
                Phase::NextLogged | Phase::SweepLogged => {
                    self.mend(work, aim)?;
                    if let Some(status) = self.end_mending(work) {
                        return Ok(status);
                    }
                }
                Phase::Sweep => {
                    if self.sweep(work, aim)? {
                        return Ok(Status::Done);
                    }
                    work.space.set_mark(Mark::Sweep, work.space.last());
                    self.phase = Phase::Fill;
                }
                Phase::Fill => {
                    if self.left.had_gap() {
                        self.fill(work, aim)?;
                    }
                    if let Some(status) = self.end_round(work, aim) {
                        return Ok(status);
                    }
                }
            }
        }
    }

    fn note_packed(&mut self, work: &mut Work<'_>) -> Status {
        work.space.set_mark(Mark::LowestGap, BlockId::NONE);
        work.space.start_log();
        (self.left, self.is_round_owed) = (Leftovers::NONE, false);
        work.too_long = Units::MAX;
        Status::Done
    }

    fn begin_round(&mut self, work: &mut Work<'_>) {
        let space = &mut *work.space;
        let has_more_reach = self.impasse.is_some() && !self.left.held_back;
        if self.edits != space.edits() || has_more_reach {
            self.quiet_rounds = 0;
        }
        let lowest_gap = space[space.mark(Mark::LowestGap)].end;
        if self.quiet_rounds == 0 || lowest_gap > self.packed_below {
            (self.packed_below, self.rounds_without_gain) = (lowest_gap, 0);
        } else {
            self.rounds_without_gain = self.rounds_without_gain.saturating_add(1);
        }
        (self.moves, self.changes, self.edits) = (space.moves(), space.changes(), space.edits());
        (self.left, self.impasse) = (Leftovers::NONE, None);
        self.lowest_end = space.bounds().end;
        (self.is_disturbed, self.is_round_owed) = (false, true);
        (self.waste, work.too_long) = (-work.meter.waste(), Units::MAX);
        space.start_log();
        space.set_mark(Mark::Sweep, space.mark(Mark::LowestGap));
        space.set_mark(Mark::LowestGap, BlockId::NONE);
        self.phase = Phase::Sweep;
    }

    /// Returns the outcome, unless there is more to do.
    fn end_round(&mut self, work: &mut Work<'_>, aim: Aim) -> Option<Status> {
        let space = &*work.space;
        let (is_quiet, has_moved) = (self.edits == space.edits(), self.moves != space.moves());
        self.quiet_rounds = match is_quiet {
            true => self.quiet_rounds.saturating_add(1),
            false => 0,
        };
        self.disturbed_rounds = match self.is_disturbed && is_quiet && !has_moved {
            true => self.disturbed_rounds.saturating_add(1),
            false => 0,
        };
        let is_stuck = !has_moved && !self.is_disturbed && self.left.had_gap();
        self.impasse = is_stuck.then_some(Impasse {
            at: space.revision(),
            too_long: work.too_long,
        });
        self.is_round_owed = has_moved && self.left.had_gap();
        self.debt = match self.is_round_owed && is_quiet {
            // On a space at rest the rounds soon end, and nothing is gained by waiting.
            true => Debt::NONE,
            false => Debt::of(self.waste + work.meter.waste(), work.meter),
        };
        self.phase = Phase::Idle;
        match aim {
            Aim::Below(ceiling) if space[space.last()].end <= ceiling => Some(Status::Done),
            Aim::Below(_) if !is_quiet => Some(Status::Blocked),
            // Walls that come and go must not keep the rounds going.
            _ if self.disturbed_rounds >= DISTURBED_ROUNDS => {
                (self.left.has_gap(space) && work.meter.may_wait()).then_some(Status::Blocked)
            }
            _ => None,
        }
    }

    /// Sweeps from each block in the log.
    fn mend(&mut self, work: &mut Work<'_>, aim: Aim) -> Paused<()> {
        loop {
            if self.phase == Phase::SweepLogged {
                self.sweep(work, aim)?;
                self.phase = Phase::NextLogged;
            }
            work.meter.step()?;
            let Some(id) = work.space.take_logged() else {
                return Ok(());
            };
            work.space.set_mark(Mark::Sweep, work.space[id].prev);
            self.phase = Phase::SweepLogged;
            // A block that was pinned until now may fit an old gap.
            self.is_round_owed |= self.left.had_gap()
                && !work.space.has_gap_after(work.space[id].prev)
                && self.lower_spot(work, id, aim).is_some();
        }
    }

    /// Returns the outcome, unless a round is due.
    fn end_mending(&mut self, work: &mut Work<'_>) -> Option<Status> {
        self.phase = Phase::Idle;
        // What a long block or a spared range can do depends on holes that are in no log.
        let has_loose_ends = work.too_long != Units::MAX || self.left.held_back;
        self.is_round_owed |= !work.space.resume_log()
            || self.left.had_gap() && (has_loose_ends || !self.left.has_gap(work.space));
        if self.is_round_owed {
            (!self.debt.is_paid(work.meter)).then_some(Status::InProgress)
        } else if self.left.had_gap() {
            Some(Status::Blocked)
        } else {
            Some(self.note_packed(work))
        }
    }

    /// Returns early, with `true`, when the request of [`Aim::Fit`] fits. From a logged block, it
    /// goes only as far as blocks slide.
    fn sweep(&mut self, work: &mut Work<'_>, aim: Aim) -> Paused<bool> {
        let is_mending = self.phase == Phase::SweepLogged;
        let wanted = match aim {
            Aim::Fit(request) => Some(request),
            _ => None,
        };
        loop {
            let below = work.space.mark(Mark::Sweep);
            if let Some(request) = wanted
                && work.space.spot_after(below, request).is_some()
            {
                work.space.refile(below);
                return Ok(true);
            }
            let id = work.space[below].next;
            let is_packed = !work.space.has_gap_after(below);
            if id == BlockId::EDGE || is_mending && is_packed {
                return Ok(false);
            }
            if is_packed {
                work.meter.step()?;
                self.left.note_packed(work.space, id);
            } else if let Some(cause) = Cause::of_block(work, id) {
                if is_mending {
                    // Only a round can find a block to fill the gap with.
                    self.is_round_owed = true;
                    return Ok(false);
                }
                work.meter.step()?;
                if let Some(spot) = self.spot_for_pieces(work, id, aim) {
                    work.relocate(id, spot)?;
                    continue;
                }
                work.space.note_known_gap(below);
                self.left.note_gap(id, cause);
            } else if let Aim::Spare(len) = aim {
                if !loses_to_padding(work.space, id, len) {
                    work.slide_run(Some(Request::unaligned(len)))?;
                    continue;
                }
                work.meter.step()?;
                work.space.note_known_gap(below);
                self.left.note_gap(id, Cause::Alignment);
            } else {
                work.slide_run(wanted)?;
                continue;
            }
            work.space.set_mark(Mark::Sweep, id);
        }
    }

    /// Where a block that cannot slide may go: into the hole below it, or else out of the way.
    fn spot_for_pieces(&mut self, work: &mut Work<'_>, id: BlockId, aim: Aim) -> Option<Spot> {
        if work.mobility(id) == Mobility::Wall {
            return None;
        }
        let space = &*work.space;
        let block = &space[id];
        space.spot_after(block.prev, block.request()).or_else(|| {
            let may_go_up = self.rounds_without_gain < ROUNDS_WITH_UPWARD_MOVES;
            let spot = space.find_where(block.request(), |_, hole| {
                may_go_up || hole.end <= block.start
            })?;
            self.unless_spared(work, spot, block.len(), aim)
        })
    }

    fn fill(&mut self, work: &mut Work<'_>, aim: Aim) -> Paused<()> {
        loop {
            let (id, lowest) = (
                work.space.mark(Mark::Sweep),
                work.space.mark(Mark::LowestGap),
            );
            if lowest == BlockId::NONE || work.space[id].end <= work.space[lowest].end {
                return Ok(());
            }
            work.meter.step()?;
            match self.lower_spot(work, id, aim) {
                // The mark falls to the block below by itself.
                Some(spot) => work.relocate(id, spot)?,
                None => work.space.set_mark(Mark::Sweep, work.space[id].prev),
            }
        }
    }

    /// A gap below the block that it can drop into.
    fn lower_spot(&mut self, work: &mut Work<'_>, id: BlockId, aim: Aim) -> Option<Spot> {
        let block = Some(work.space[id]).filter(|block| block.is_movable())?;
        let is_lower_gap =
            |owner, hole: Extent| hole.end <= block.start && work.space.has_gap_after(owner);
        let spot = work.space.find_where(block.request(), is_lower_gap)?;
        if work.mobility(id) == Mobility::Wall {
            return None;
        }
        self.unless_spared(work, spot, block.len(), aim)
    }

    fn spared(&self, aim: Aim, meter: &Meter) -> Units {
        match aim {
            Aim::SpareHeadroom(len) if self.quiet_rounds == 0 || meter.expects_edits() => len,
            Aim::Spare(len) => len,
            _ => Units::ZERO,
        }
    }

    /// `spot`, unless a block of `len` there would break up the last range that `aim` spares.
    fn unless_spared(&mut self, work: &Work<'_>, spot: Spot, len: Units, aim: Aim) -> Option<Spot> {
        let (space, spared) = (&*work.space, self.spared(aim, work.meter));
        let hole = space.hole_after(spot.owner);
        let breaks_it = hole.len() >= spared && hole.end - (spot.start + len) < spared;
        let is_last = || {
            space
                .find_where(Request::unaligned(spared), |owner, _| owner != spot.owner)
                .is_none()
        };
        let held_back = breaks_it && is_last();
        self.left.held_back |= held_back;
        (!held_back).then_some(spot)
    }
}

/// Whether the hole below the block holds `len`, and the one that sliding leaves above it would not.
fn loses_to_padding(space: &Space, id: BlockId, len: Units) -> bool {
    let (block, hole) = (&space[id], space.hole_after(space[id].prev));
    let end = hole.start.align_up(block.align) + block.len();
    hole.len() >= len && space.hole_after(id).end - end < len
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::defrag::rig::{Rig, units};
    use crate::space::Granule;
    use crate::space::picture::{block, request};

    #[test]
    fn sweep_for_a_request_stops_as_soon_as_it_fits() {
        let (mut rig, mut bubble) = (Rig::new("_2 3 _2 3 _2 3"), Bubble::new());
        let status = rig.finish(|work| bubble.advance(work, Aim::Fit(request("4"))));
        assert_eq!(status, Status::Done);
        assert_eq!(rig.space.picture(), "3 _4 3 _2 3");
    }

    #[test]
    fn last_long_range_is_spared_and_headroom_only_while_the_space_changes() {
        let packed = |picture, aim| {
            let (mut rig, mut bubble) = (Rig::new(picture), Bubble::new());
            rig.finish(|work| bubble.advance(work, aim));
            rig.space.picture()
        };
        let spare = |len| Aim::Spare(Units(len));
        assert_eq!(packed("4 _10 1! 4", spare(7)), "4 _10 1! 4");
        assert_eq!(packed("4 _10 1! 4", spare(6)), "4 4 _6 1! _4");
        assert_eq!(packed("4 _10 1! 4", spare(11)), "4 4 _6 1! _4");
        assert_eq!(packed("4 _10 1! 4 _7", spare(7)), "4 4 _6 1! _11");

        let headroom = Aim::SpareHeadroom(Units(7));
        let meter = Meter::new(units(7), Granule::BYTES);
        assert_eq!(Bubble::new().spared(headroom, &meter), Units(7));
        assert_eq!(packed("4 _10 1! 4", headroom), "4 4 _6 1! _4");
    }

    #[test]
    fn block_in_pieces_steps_upward_only_in_the_first_rounds_after_a_gain() {
        let destination = |picture, rounds_without_gain| {
            let mut bubble = Bubble {
                rounds_without_gain,
                ..Bubble::new()
            };
            let spot = Rig::new(picture).call(units(2), |work| {
                Ok(bubble.spot_for_pieces(work, block(1), Aim::Pack))
            });
            spot.unwrap().map(|spot| spot.start.0)
        };
        let limit = ROUNDS_WITH_UPWARD_MOVES;
        assert_eq!(destination("1! _1 8 _8", limit - 1), Some(10));
        assert_eq!(destination("1! _1 8 _8", limit), None);
        assert_eq!(destination("_8 1! _1 8", limit), Some(0));
    }

    #[test]
    fn look_for_a_gap_takes_along_only_a_sweep_that_it_passes() {
        let cases = [
            (Phase::Sweep, 1, 2),
            (Phase::Sweep, 4, 4),
            (Phase::Fill, 1, 1),
        ];
        for (phase, before, after) in cases {
            let mut rig = Rig::new("1 1 1 _1 1 1");
            rig.space.set_mark(Mark::LowestGap, block(0));
            rig.space.set_mark(Mark::Sweep, block(before));
            let mut bubble = Bubble {
                phase,
                ..Bubble::new()
            };
            assert!(rig.finish(|work| bubble.finds_gap(work)));
            assert_eq!(rig.space.mark(Mark::Sweep), block(after));
        }
    }
}
