//! Finds the page that an address is in, and its class, without touching the page.
//!
//! Pages need not be aligned. The range is cut into frames as long as a page, and a table at its
//! end says where in each frame a page starts. An address is in the page that starts before it in
//! its own frame, or in the one from the frame below, or in none.

use core::ops::Range;

use super::classes::Class;
use super::strategy::GRAIN;
use crate::align::align_down;
use crate::fixed::backing::{Address, Records};

/// Where in its frame a page starts, in grains, and below that its class with every bit flipped.
type FrameEntry = u16;
const ENTRY_LEN: usize = size_of::<FrameEntry>();
const NO_PAGE: FrameEntry = FrameEntry::MAX;
const CLASS_BITS: u32 = 6;
const CLASS_MASK: usize = (1 << CLASS_BITS) - 1;

#[derive(Clone)]
pub(super) struct PageMap {
    origin: Address,
    /// The base-two logarithm of the size of a page and of a frame.
    shift: u32,
    /// The size of a page, as an entry would count it.
    span: usize,
    /// The first frame's entry. The two bytes below stand for a frame before the first.
    table: Address,
    /// The entries written so far. No page reaches a later frame, so creation is O(1).
    known_frames: usize,
}

impl PageMap {
    /// A map for the `frames` pages' worth of bytes from the start of `range`.
    pub(super) fn new(range: Range<Address>, shift: u32, frames: usize) -> Self {
        Self {
            origin: range.start,
            shift,
            span: ((1 << shift) / GRAIN) << CLASS_BITS,
            table: align_down(range.end - frames * ENTRY_LEN, GRAIN),
            known_frames: 0,
        }
    }

    /// Where the table starts. No block may use the word below.
    pub(super) fn table(&self) -> Address {
        self.table
    }

    #[inline]
    pub(super) fn page_size(&self) -> usize {
        1 << self.shift
    }

    /// It does not branch on which of the two pages it is, since that could not be predicted.
    #[inline]
    pub(super) fn page_of(&self, records: Records<'_>, block: Address) -> Option<(Address, Class)> {
        let frame = self.frame_of(block);
        if frame >= self.known_frames {
            return None;
        }
        let entry = |at| usize::from(records.read::<FrameEntry>(at));
        let (at, position) = (self.entry_at(frame), self.position_of(block));
        // Each difference is the grains from that page's start, then its class. It wraps to a huge
        // number if there is no such page, or if the page starts after the block.
        let from_own = position.wrapping_sub(entry(at));
        let from_below = (position + self.span).wrapping_sub(entry(at - ENTRY_LEN));
        let nearest = from_own.min(from_below);
        (nearest < self.span).then(|| {
            let page = align_down(block, GRAIN) - (nearest >> CLASS_BITS) * GRAIN;
            (page, Class(nearest & CLASS_MASK))
        })
    }

    pub(super) fn insert(&mut self, records: Records<'_>, page: Address, class: Class) {
        let reached = self.frame_of(page + self.page_size() - 1) + 1;
        if self.known_frames == 0 {
            records.write(self.table - ENTRY_LEN, NO_PAGE);
        }
        for unknown in self.known_frames..reached {
            records.write(self.entry_at(unknown), NO_PAGE);
        }
        self.known_frames = self.known_frames.max(reached);
        let entry = self.position_of(page) - class.0;
        records.write(self.entry_at(self.frame_of(page)), entry as FrameEntry);
    }

    pub(super) fn remove(&self, records: Records<'_>, page: Address) {
        records.write(self.entry_at(self.frame_of(page)), NO_PAGE);
    }

    pub(super) fn pages(&self, records: Records<'_>) -> impl Iterator<Item = (Address, Class)> {
        (0..self.known_frames).filter_map(move |frame| {
            let entry: FrameEntry = records.read(self.entry_at(frame));
            let offset = usize::from(entry >> CLASS_BITS) * GRAIN;
            let page = self.origin + (frame << self.shift) + offset;
            (entry != NO_PAGE).then_some((page, Class(usize::from(!entry) & CLASS_MASK)))
        })
    }

    #[inline]
    fn frame_of(&self, address: Address) -> usize {
        (address - self.origin) >> self.shift
    }

    #[inline]
    fn entry_at(&self, frame: usize) -> Address {
        self.table + frame * ENTRY_LEN
    }

    /// The entry of a page of class zero that starts in the grain of `address`.
    #[inline]
    fn position_of(&self, address: Address) -> usize {
        let grains = (address - self.origin) / GRAIN;
        (grains << CLASS_BITS | CLASS_MASK) & (self.span - 1)
    }
}
