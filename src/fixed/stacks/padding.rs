//! The padding under blocks that can be freed one by one.
//!
//! Freeing the newest block must take its padding too, or the block below would never become the
//! newest. Blocks have no header to say whether they are padded. So the stack knows its newest gap,
//! and each gap holds a note of its own length and of the way to the gap before it.
//!
//! A note is one or two numbers, seven bits to a byte, read from the block downward. The first is
//! twice the distance to the older gap, plus one if a length follows. Otherwise the length is one.

#![forbid(unsafe_code)]

use core::iter;

use super::direction::Direction;
use crate::fixed::backing::{Address, NONE, Records};

const MORE: u8 = 0x80;

/// The padding from `base` up to the `foot` of a block.
#[derive(Clone, Copy)]
pub(super) struct Padding {
    pub(super) base: Address,
    pub(super) foot: Address,
    /// The foot of the gap before, which lies below `base`, or `NONE`.
    pub(super) older: Address,
}

impl Padding {
    #[inline]
    pub(super) fn len(self) -> usize {
        self.foot.abs_diff(self.base)
    }

    pub(super) fn holds_its_note(self) -> bool {
        self.note().count() <= self.len()
    }

    /// The gap holds its note.
    pub(super) fn write(self, records: Records<'_>, side: Direction) {
        for (index, byte) in self.note().enumerate() {
            records.write(note_byte(side, self.foot, index), byte);
        }
    }

    /// The gap that was written below `foot`.
    pub(super) fn read(records: Records<'_>, side: Direction, foot: Address) -> Self {
        let mut index = 0;
        let mut number = || {
            let mut number = 0;
            for shift in (0..usize::BITS).step_by(7) {
                let byte: u8 = records.read(note_byte(side, foot, index));
                index += 1;
                number |= usize::from(byte & !MORE) << shift;
                if byte & MORE == 0 {
                    break;
                }
            }
            number
        };
        let first = number();
        let base = side.down(foot, if first % 2 == 1 { number() } else { 1 });
        let older = match first / 2 {
            0 => NONE,
            distance => side.down(base, distance),
        };
        Self { base, foot, older }
    }

    fn note(self) -> impl Iterator<Item = u8> {
        let distance = match self.older {
            NONE => 0,
            older => self.base.abs_diff(older),
        };
        let length = Some(self.len()).filter(|&len| len != 1);
        let first = 2 * distance + usize::from(length.is_some());
        iter::once(first).chain(length).flat_map(digits)
    }
}

fn digits(number: usize) -> impl Iterator<Item = u8> {
    let rests = iter::successors(Some(number), |rest| {
        Some(rest >> 7).filter(|&rest| rest != 0)
    });
    rests.map(|rest| rest as u8 & !MORE | if rest >> 7 == 0 { 0 } else { MORE })
}

fn note_byte(side: Direction, foot: Address, index: usize) -> Address {
    match side {
        Direction::Low => foot - 1 - index,
        Direction::High => foot + index,
    }
}
