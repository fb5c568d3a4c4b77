//! Gives every block that is not pinned another address, whatever it costs.

use alloc::vec::Vec;

use super::work::Move;
use crate::space::{BlockId, Extent, Offset, Space, Spot};

/// Returns the moves, for a space with no parked blocks and no reservation.
///
/// Only a block with no free unit to move into, given the pins and its alignment, stays.
pub(crate) fn scramble(space: &mut Space) -> Vec<Move> {
    let movable = |space: &Space| -> Vec<BlockId> {
        space
            .walk()
            .filter_map(|(id, _)| id)
            .filter(|&id| space[id].is_movable())
            .collect()
    };
    let blocks = movable(space);
    let mut old_starts = alloc::vec![Offset(0); space.ids().count() + BlockId::FIRST.0 as usize];
    for &id in &blocks {
        old_starts[id.0 as usize] = space[id].start;
    }

    let mut moves = Vec::new();
    if !relocate_each(space, &blocks, &mut moves) {
        let blocks = movable(space);
        shift_each(space, &blocks, &old_starts, &mut moves);
    }
    moves
}

/// Returns whether every block found a hole. The longest hole comes first: no block was there, so
/// a stale pointer finds freed memory and not another block.
fn relocate_each(space: &mut Space, blocks: &[BlockId], moves: &mut Vec<Move>) -> bool {
    let mut unused = space
        .holes_by_size()
        .next()
        .map_or(Extent::EMPTY, |owner| space.hole_after(owner));
    let mut above = space
        .holes_by_size()
        .next()
        .map_or(BlockId::EDGE, |owner| space[owner].next);
    let mut all_moved = true;
    for &id in blocks {
        let request = space[id].request();
        let spot = unused.fit(request).map(|start| Spot {
            owner: space[above].prev,
            start,
        });
        unused = spot.map_or(Extent::EMPTY, |spot| Extent {
            start: spot.start + request.len,
            end: unused.end,
        });
        let Some(spot) = spot.or_else(|| space.find_anywhere(request)) else {
            all_moved = false;
            continue;
        };
        if id == above {
            above = space[id].next;
        }
        moves.push(Move::whole(space, id, spot.start));
        space.relocate(id, spot);
        space.note_gap(space[id].prev);
    }
    all_moved
}

/// Slides everything up as far as it goes, and then down to anywhere but where it was.
fn shift_each(space: &mut Space, blocks: &[BlockId], old_starts: &[Offset], moves: &mut Vec<Move>) {
    let mut slide = |space: &mut Space, id: BlockId, to: Offset| {
        if to != space[id].start {
            moves.push(Move::whole(space, id, to));
            space.slide(id, to);
            space.note_gap(space[id].prev);
        }
    };
    for &id in blocks.iter().rev() {
        let block = space[id];
        slide(
            space,
            id,
            (space[block.next].start - block.len()).align_down(block.align),
        );
    }
    for &id in blocks {
        let block = space[id];
        let mut to = space[block.prev].end.align_up(block.align);
        if to == old_starts[id.0 as usize] {
            to = (to + block.align.units()).min(block.start);
        }
        slide(space, id, to);
    }
}
