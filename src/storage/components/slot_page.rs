//! One page of the slots that ids name. Its length tells its kind:
//!
//! - **Whole**: every slot of the page, with the vacant ones in a list.
//! - **Packed**: only the slots that were live when it was packed, and then a table that finds them.
//!   It takes no new value until it is made whole again.

use core::array;

use bytemuck::{Pod, Zeroable};

use crate::storage::blocks::count_ones;

pub(super) const PAGE_SLOTS: usize = 512;

/// Ends a page's list of vacant slots.
pub(super) const NO_SLOT: u16 = u16::MAX;

const WORD_BITS: usize = u64::BITS as usize;
const WORDS: usize = PAGE_SLOTS / WORD_BITS;
/// A bit for each slot that is there, and a word that counts the bits before each word of those.
const TABLE_SLOTS: usize = WORDS + 1;
/// The first word needs no count, so the other seven fit in one word.
const COUNT_BITS: usize = 9;

/// With the four bytes of an index in its chunk and the last chunk's spare room, that makes 16.
const MOST_BYTES_PER_VALUE: usize = 11;

/// Odd while the slot is live.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub(super) struct Generation(pub(super) u32);

/// Where a value is: its chunk, and its place in that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Position(pub(super) u32);

#[derive(Clone, Copy)]
#[repr(C)]
pub(in crate::storage) struct IdSlot {
    pub(super) generation: Generation,
    /// The position if the slot is live, and else the next vacant slot of a whole page.
    pub(super) link: u32,
}

#[allow(unsafe_code)]
// SAFETY: it is two `u32`s, with no padding.
unsafe impl Zeroable for IdSlot {}
#[allow(unsafe_code)]
// SAFETY: as above.
unsafe impl Pod for IdSlot {}

impl Generation {
    /// A vacant slot of this generation retires, since its next would wrap and revive old ids.
    pub(super) const RETIRED: Self = Self(u32::MAX - 1);

    #[inline]
    pub(super) fn is_live(self) -> bool {
        self.0 % 2 == 1
    }

    #[inline]
    pub(super) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl IdSlot {
    const VACANT: Self = Self::of_word(0);

    const fn of_word(word: u64) -> Self {
        Self {
            generation: Generation(word as u32),
            link: (word >> u32::BITS) as u32,
        }
    }

    #[inline]
    fn word(self) -> u64 {
        u64::from(self.link) << u32::BITS | u64::from(self.generation.0)
    }
}

#[inline]
pub(super) fn is_whole(page: &[IdSlot]) -> bool {
    page.len() == PAGE_SLOTS
}

/// Where in the page the slot of `place` is, if it is there.
#[inline]
pub(super) fn find(page: &[IdSlot], place: usize) -> Option<usize> {
    if is_whole(page) {
        return Some(place);
    }
    core::hint::cold_path();
    let (slots, table) = page.split_last_chunk::<TABLE_SLOTS>()?;
    let (word, bit) = (place / WORD_BITS % WORDS, place % WORD_BITS);
    let mask = table[word].word();
    // The counts run down from the top, where the first word's is the one spare bit.
    let before = table[WORDS].word() >> (COUNT_BITS * (WORDS - 1 - word)) & ((1 << COUNT_BITS) - 1);
    let at = before as usize + count_ones(mask & !(u64::MAX << bit));
    (mask >> bit & 1 == 1 && at < slots.len()).then_some(at)
}

/// The slots that the page has, live or not.
pub(super) fn slots(page: &[IdSlot]) -> &[IdSlot] {
    let table = if is_whole(page) { 0 } else { TABLE_SLOTS };
    &page[..page.len().saturating_sub(table)]
}

/// Whether a page of `len` slots is too long for its live ones, and can be packed.
#[inline]
pub(super) fn is_wasteful(len: usize, live: usize) -> bool {
    len * size_of::<IdSlot>() > live * MOST_BYTES_PER_VALUE && can_pack(len, live)
}

/// Whether to pack such a page frees 16 bytes.
#[inline]
pub(super) fn can_pack(len: usize, live: usize) -> bool {
    live + TABLE_SLOTS + 2 <= len
}

/// Packs a page that can be packed, and returns its new length.
pub(super) fn pack(page: &mut [IdSlot]) -> usize {
    let (mut masks, mut len) = (masks(page), 0);
    let (mut from, mut counts) = (0, 0);
    for mask in &mut masks {
        counts = counts << COUNT_BITS | len as u64;
        let mut rest = *mask;
        while rest != 0 {
            let (slot, lowest) = (page[from], rest & rest.wrapping_neg());
            let is_live = slot.generation.is_live();
            // Without branches, since the live slots follow no pattern.
            page[len] = slot;
            len += usize::from(is_live);
            *mask ^= if is_live { 0 } else { lowest };
            (from, rest) = (from + 1, rest ^ lowest);
        }
    }
    let table = masks.into_iter().chain([counts]).map(IdSlot::of_word);
    (page[len..].iter_mut().zip(table)).for_each(|(slot, word)| *slot = word);
    len + TABLE_SLOTS
}

/// Makes a page whole, whose first `packed_len` slots are a packed one.
pub(super) fn unpack(page: &mut [IdSlot], packed_len: usize) {
    let (masks, mut from) = (masks(&page[..packed_len]), packed_len - TABLE_SLOTS);
    for place in (0..PAGE_SLOTS).rev() {
        let is_there = masks[place / WORD_BITS] >> (place % WORD_BITS) & 1 == 1;
        from -= usize::from(is_there);
        page[place] = if is_there { page[from] } else { IdSlot::VACANT };
    }
}

/// Lists the vacant slots of a whole page, at one generation, and returns the first.
pub(super) fn link_vacant(page: &mut [IdSlot], generation: Generation) -> u16 {
    let mut first = NO_SLOT;
    for (place, slot) in page.iter_mut().enumerate().rev() {
        if !slot.generation.is_live() {
            let link = core::mem::replace(&mut first, place as u16).into();
            *slot = IdSlot { generation, link };
        }
    }
    first
}

/// Whether a page of unknown origin agrees with itself, and with the start of its vacant list.
pub(super) fn is_sound(page: &[IdSlot], first_vacant: u16) -> bool {
    if is_whole(page) {
        let mut place = u32::from(first_vacant);
        for _ in 0..PAGE_SLOTS {
            match page.get(place as usize) {
                Some(slot)
                    if !slot.generation.is_live() && slot.generation < Generation::RETIRED =>
                {
                    place = slot.link;
                }
                _ => break,
            }
        }
        return place == NO_SLOT.into();
    }
    if !(TABLE_SLOTS..PAGE_SLOTS).contains(&page.len()) || first_vacant != NO_SLOT {
        return false;
    }
    let (counts, len) = masks(page).iter().fold((0, 0), |(counts, len), mask| {
        (
            counts << COUNT_BITS | len,
            len + u64::from(mask.count_ones()),
        )
    });
    len == slots(page).len() as u64 && counts == page[page.len() - 1].word()
}

fn masks(page: &[IdSlot]) -> [u64; WORDS] {
    if is_whole(page) {
        [u64::MAX; WORDS]
    } else {
        array::from_fn(|word| page[page.len() - TABLE_SLOTS + word].word())
    }
}
