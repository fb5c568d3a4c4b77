//! A copy of a heap's placement and bytes, and of which pages stand behind them.

use alloc::vec::Vec;
use core::mem::MaybeUninit;
use core::ops::Range;

use crate::error::Error;
use crate::fallible::{try_clear_for, try_push, try_reserve};
use crate::fixed::{PinnedState, Stamp};
use crate::heap::bytes::Bytes;
use crate::heap::marks::FreeMarks;
use crate::heap::state::Heap;
use crate::memory::prefetch;
use crate::placement::PlacementImage;
use crate::space::{Block, Extent, Flags, Granule, Piece, Space, Units};

/// A shorter hole holds no whole page, so it is as committed as the blocks beside it.
const ALWAYS_SKIPPED: Units = Units(256);
/// Shorter holes are copied along with the blocks, up to this share of the blocks' units.
const COPIED_HOLES_SHARE: u32 = 4;
/// One more run takes about as long as copying so many bytes.
const RUN_COST: u64 = 256;
/// While a run is copied, the one that comes so many later is fetched,
const RUNS_AHEAD: usize = 16;
/// as far as so many cache lines.
const FETCHED_LINES: usize = 12;
const LINE_BYTES: usize = 64;

/// Ranges count bytes from the region's base.
pub(super) struct Image {
    /// Set only while the rest is a whole copy of that heap.
    heap: Option<Stamp>,
    placement: PlacementImage,
    /// An elastic heap decides by its footprint, so the same calls need the same pages.
    committed: Vec<Range<usize>>,
    /// What `contents` holds, one after another.
    runs: Vec<Range<usize>>,
    contents: Vec<MaybeUninit<u8>>,
    /// The holes between the runs, while those are worked out.
    skipped: Vec<Extent>,
    pinned: PinnedState,
    untouched: Extent,
    marks: FreeMarks,
    /// Then only the latches knew of writes to a block that was being copied in pieces.
    was_shared: bool,
}

impl Image {
    /// It is good only for [`take`](Self::take).
    pub(super) fn blank(heap: &Heap) -> Result<Self, Error> {
        let bytes = &heap.contents.bytes;
        Ok(Self {
            heap: None,
            placement: PlacementImage::blank(&heap.placement)?,
            committed: Vec::new(),
            runs: Vec::new(),
            contents: Vec::new(),
            skipped: Vec::new(),
            pinned: bytes.pinned().state(),
            untouched: bytes.untouched,
            marks: bytes.marks.clone(),
            was_shared: false,
        })
    }

    pub(super) fn heap(&self) -> Option<Stamp> {
        self.heap
    }

    pub(super) fn forget(&mut self) {
        self.heap = None;
    }

    pub(super) fn blocks(&self) -> usize {
        self.placement.space().blocks()
    }

    #[cfg(feature = "sync")]
    pub(super) fn slot_count(&self) -> usize {
        self.placement.space().slot_count()
    }

    pub(super) fn footprint(&self) -> usize {
        let ranges = self.committed.capacity() + self.runs.capacity();
        self.placement.space().footprint_bytes()
            + self.contents.capacity()
            + ranges * size_of::<Range<usize>>()
            + self.skipped.capacity() * size_of::<Extent>()
    }

    /// If a block is refused, the image keeps what it held.
    pub(super) fn take(&mut self, heap: &mut Heap) -> Result<(), Error> {
        refuse_pins(heap)?;
        refuse_unique_values(heap)?;
        self.forget();
        self.placement.take(&heap.placement)?;

        let (bytes, space) = (&mut heap.contents.bytes, heap.placement.space());
        self.committed.clear();
        for run in bytes.region.committed_runs() {
            try_push(&mut self.committed, run)?;
        }
        self.choose_runs(bytes, space)?;
        let len = self.runs.iter().map(Range::len).sum();
        try_clear_for(&mut self.contents, len)?;
        for run in fetching_ahead(&self.runs, bytes) {
            // SAFETY: the run is in the region.
            let start = unsafe { bytes.region.base().add(run.start) };
            bytes.region.unpoison(start, run.len());
            // SAFETY: it is committed, and the heap is borrowed exclusively. Padding may be read as
            // `MaybeUninit`, which also keeps pointers whole.
            let run = unsafe { core::slice::from_raw_parts(start.cast().as_ptr(), run.len()) };
            self.contents.extend_from_slice(run);
        }
        if cfg!(asan) {
            // SAFETY: the space is that of the bytes.
            unsafe { mark_holes(bytes, space) };
        }
        self.pinned = bytes.pinned().state();
        (self.untouched, self.marks) = (bytes.untouched, bytes.marks.clone());
        self.was_shared = heap.contents.hooks.locks().is_some();
        self.heap = Some(heap.identity);
        Ok(())
    }

    fn choose_runs(&mut self, bytes: &Bytes, space: &Space) -> Result<(), Error> {
        self.runs.clear();
        match is_mostly_spare(space) {
            true => self.add_runs_of_contents(bytes, space)?,
            false => self.add_runs_between_holes(bytes, space)?,
        }
        let pinned_end = space.pinned_end().extent;
        push_runs(&mut self.runs, bytes, pinned_end, space.pinned_holes())?;
        let base = bytes.region.base().addr().get();
        for used in bytes.pinned().expose_used() {
            try_push(&mut self.runs, used.start - base..used.end - base)?;
        }
        Ok(())
    }

    /// A few long copies are faster than one for each block, and need no walk of the blocks.
    fn add_runs_between_holes(&mut self, bytes: &Bytes, space: &Space) -> Result<(), Error> {
        let (bottom, top) = (space.bounds().start, space.high_water());
        let mut spare = (top - bottom).saturating_sub(space.used());
        let tolerated = Units(space.used().0 / COPIED_HOLES_SHARE);
        self.skipped.clear();
        for hole in space.holes_by_size().map(|hole| space.extent(hole)) {
            if hole.start == top {
                continue;
            } else if hole.len() < ALWAYS_SKIPPED && spare <= tolerated {
                break;
            }
            try_push(&mut self.skipped, hole)?;
            spare = spare.saturating_sub(hole.len());
        }
        self.skipped.sort_unstable_by_key(|hole| hole.start);
        let below_top = Extent {
            start: bottom,
            end: top,
        };
        push_runs(
            &mut self.runs,
            bytes,
            below_top,
            self.skipped.iter().copied(),
        )
    }

    /// One for each block, without a list's spare room, and one for the pieces that were copied.
    fn add_runs_of_contents(&mut self, bytes: &Bytes, space: &Space) -> Result<(), Error> {
        try_reserve(&mut self.runs, space.table().len() + 1)?;
        let placed = (space.table().iter()).filter(|(_, block)| block.header.flags.is_placed());
        placed.for_each(|(key, Block { offset, header })| {
            self.runs
                .push(bytes.in_region(match header.flags.has(Flags::RED_ZONES) {
                    true => space.table().extent(key.index),
                    false => Extent::at(offset, Granule::BYTES.holding(header.size)),
                }));
        });
        self.runs
            .extend(space.reserved().map(|it| bytes.in_region(it)));
        Ok(())
    }

    /// Does all of [`put_back`](Self::put_back) that can fail. No block changes.
    pub(super) fn prepare(&self, heap: &mut Heap) -> Result<(), Error> {
        if self.heap != Some(heap.identity) {
            return Err(Error::InvalidSnapshot);
        }
        refuse_pins(heap)?;
        self.placement.prepare(&mut heap.placement)?;
        let region = &mut heap.contents.bytes.region;
        (self.committed.iter()).try_for_each(|run| region.commit(run.clone()))
    }

    /// The present blocks are forgotten, without their destructors. A tag never changes its type, and
    /// the types in the image may be duplicated, so every block is typed again afterwards.
    pub(super) fn put_back(&self, heap: &mut Heap) {
        // The copies below rest on these checks, so they are not left to the caller.
        self.prepare(heap).expect("the heap was prepared");
        self.placement.put_back(&mut heap.placement);
        if self.was_shared {
            #[cfg(feature = "sync")]
            heap.planning().cancel_copy();
        }
        let (bytes, space) = (&mut heap.contents.bytes, heap.placement.space());
        // SAFETY: the state is this region's, and its bytes are among the runs.
        unsafe { bytes.pinned.set_state(&self.pinned) };
        let mut contents = &self.contents[..];
        for run in fetching_ahead(&self.runs, bytes) {
            let copy = contents
                .split_off(..run.len())
                .expect("each run was copied");
            // SAFETY: the run is in the region and committed, and nobody needs what is there.
            unsafe {
                let start = bytes.region.base().add(run.start);
                bytes.region.unpoison(start, copy.len());
                (start.as_ptr()).copy_from_nonoverlapping(copy.as_ptr().cast(), copy.len());
            }
        }

        let (mut start, len) = (0, bytes.region.len());
        for run in self.committed.iter().chain([&(len..len)]) {
            if start < run.start {
                // SAFETY: these pages were not committed then, so they hold no block now.
                unsafe { bytes.region.release(start..run.start, usize::MAX) };
            }
            start = run.end;
        }

        bytes.marks = self.marks.clone();
        if bytes.marks.fills() {
            // All outside it must be committed and filled. No zero is expected inside it.
            bytes.untouched = self.untouched;
        }
        if cfg!(asan) || bytes.marks.fills() {
            // SAFETY: the space is that of the bytes.
            unsafe { mark_holes(bytes, space) };
        }
    }
}

/// Adds the parts of `whole` that lie between its `holes`, which are in order of address.
fn push_runs(
    runs: &mut Vec<Range<usize>>,
    bytes: &Bytes,
    whole: Extent,
    holes: impl Iterator<Item = Extent>,
) -> Result<(), Error> {
    let mut start = whole.start;
    for hole in holes.chain([Extent::at(whole.end, Units::ZERO)]) {
        let end = hole.start;
        if start < end {
            try_push(runs, bytes.in_region(Extent { start, end }))?;
        }
        start = hole.end;
    }
    Ok(())
}

/// Whether the spare room of the lists would take longer to copy than a run for each block.
fn is_mostly_spare(space: &Space) -> bool {
    let cost = RUN_COST * space.table().len() as u64;
    let headers = space.table().iter().map(|(_, block)| block.header);
    let spare = headers.map(|header| header.flags.grain().spare_bytes(header.size));
    Granule::BYTES.measure(space.used()) > cost && spare.sum::<u64>() > cost
}

/// Runs may be short and far apart, so the processor cannot foresee them.
fn fetching_ahead<'a>(
    runs: &'a [Range<usize>],
    bytes: &Bytes,
) -> impl Iterator<Item = &'a Range<usize>> + use<'a> {
    let base = bytes.region.base().as_ptr();
    runs.iter().enumerate().map(move |(number, run)| {
        if let Some(later) = runs.get(number + RUNS_AHEAD) {
            let lines =
                (0..FETCHED_LINES).map(|line| (later.start + line * LINE_BYTES).min(later.end));
            lines.for_each(|line| prefetch(base.wrapping_add(line)));
        }
        run
    })
}

/// # Safety
/// `space` is that of `bytes`.
unsafe fn mark_holes(bytes: &mut Bytes, space: &Space) {
    for key in space.movable_keys() {
        // A list's spare room may be in no run, and have been a hole before a rewind.
        let block = space.table().extent(key.index);
        (bytes.region).unpoison(bytes.pointer(block.start), block.len().bytes());
    }
    let above = Extent {
        start: space.bounds().end,
        end: space.pinned_end().extent.start,
    };
    let holes = space.walk().filter(|(piece, _)| *piece == Piece::Free);
    for free in holes
        .map(|(_, hole)| hole)
        .chain([above])
        .chain(space.pinned_holes())
    {
        let pieces = bytes.marks.pieces;
        for part in free
            .outside(bytes.untouched)
            .flat_map(|touched| touched.outside(pieces))
        {
            // SAFETY: the part is free. With a fill byte, all outside `untouched` is committed.
            unsafe { bytes.vacate(part) };
        }
    }
}

fn refuse_pins(heap: &Heap) -> Result<(), Error> {
    match heap.space().pinned_blocks() {
        0 => Ok(()),
        _ => Err(Error::Pinned),
    }
}

/// A value that was taken out of the heap would exist twice after a rewind.
fn refuse_unique_values(heap: &Heap) -> Result<(), Error> {
    let types = &heap.contents.types;
    if types.any(|info| !info.is_copy) {
        let live = (heap.table().iter()).map(|(_, block)| block.header.tag);
        if let Some(type_name) = types.name_to_blame(live, |info| !info.is_copy) {
            return Err(Error::NotRegistered { type_name });
        }
    }
    Ok(())
}
