//! Finds an order in which blocks fit, when each goes just above the one before.
//!
//! The saved order keeps neighbours together, and fits wherever the saved heap did. Alignment may
//! pad it, though, and then another order can fit a smaller capacity.

use core::cmp::Reverse;

use super::sorted_set::SortedSet;
use crate::error::Error;
use crate::fallible::try_vec;
use crate::space::{Extent, Request};

/// A block gives up on the padding below it after this many gaps.
const GAPS_TRIED: usize = 8;

/// Sorts `blocks` into an order that fits `room`. If none does, it returns the fewest units that it
/// could do with. Each block has some length, and a number that breaks ties.
pub(super) fn arrange(blocks: &mut [(Request, u32)], room: Extent) -> Result<Option<u64>, Error> {
    let (bottom, available) = (u64::from(room.start.0), u64::from(room.len().0));
    let mut least = u64::MAX;
    for improve in [keep_order, fill_padding, align_first] {
        improve(blocks, bottom)?;
        let top = (blocks.iter()).fold(bottom, |top, (request, _)| range_from(top, *request).1);
        least = least.min(top - bottom);
        if least <= available {
            return Ok(None);
        }
    }
    Ok(Some(least))
}

/// The start and end of a block that lies as low as it can from `lowest` up.
fn range_from(lowest: u64, request: Request) -> (u64, u64) {
    let start = lowest.next_multiple_of(request.align.units().0.into());
    (start, start + u64::from(request.len.0))
}

fn keep_order(_: &mut [(Request, u32)], _: u64) -> Result<(), Error> {
    Ok(())
}

/// Moves each block down into the shortest padding that holds it.
fn fill_padding(blocks: &mut [(Request, u32)], bottom: u64) -> Result<(), Error> {
    // The length and the start of each.
    let (mut gaps, mut top) = (SortedSet::<(u64, u64)>::default(), bottom);
    let mut placed = try_vec(blocks.len())?;
    for &(request, block) in &*blocks {
        let fits = |&(len, start): &(u64, u64)| range_from(start, request).1 <= start + len;
        let longer = gaps.iter_from((request.len.0.into(), 0));
        let gap = longer.take(GAPS_TRIED).find(fits);
        let low = gap.map_or(top, |(_, start)| start);
        let (start, end) = range_from(low, request);
        let high = gap.map_or(end, |(len, start)| start + len);
        if let Some(gap) = gap {
            gaps.remove(gap);
        }
        let left = [(start - low, low), (high - end, end)];
        (left.into_iter().filter(|&(len, _)| len > 0)).try_for_each(|gap| gaps.insert(gap))?;
        top = top.max(end);
        placed.push((start, (request, block)));
    }
    placed.sort_unstable_by_key(|&(start, _)| start);
    for (block, (_, sorted)) in blocks.iter_mut().zip(placed) {
        *block = sorted;
    }
    Ok(())
}

/// The strictest alignment goes first. Among equals, the block that forces the most padding after it
/// goes last, where it may need none.
fn align_first(blocks: &mut [(Request, u32)], bottom: u64) -> Result<(), Error> {
    blocks.sort_unstable_by_key(|&(Request { len, align }, number)| {
        let padding = len.0.wrapping_neg() & align.slack().0;
        (Reverse(align.units()), padding, Reverse(len), number)
    });
    fill_padding(blocks, bottom)
}
