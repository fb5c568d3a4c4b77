//! What a cache needs of a heap, and users do not.

use core::alloc::Layout;
use core::mem::MaybeUninit;
use core::ops::Range;

use super::state::Heap;
use crate::defrag::Budget;
use crate::error::Error;
use crate::fallible::try_collect;
use crate::handle::Handle;
use crate::placement::{Mover, Script};
use crate::space::{Align, Extent, Request, Units};

/// Where a movable block lies.
pub(crate) struct Placed {
    pub(crate) handle_bits: u64,
    /// In bytes from an address that has every alignment.
    pub(crate) range: Range<usize>,
    pub(crate) align: usize,
    pub(crate) pinned: bool,
}

/// What may move blocks for a request.
#[derive(Clone, Copy)]
pub(crate) struct Means {
    pub(crate) alloc_budget: Budget,
    /// The longest block that each tick moves whole.
    pub(crate) tick_reach: usize,
    /// Whether the ticks start on the request before it is first asked for.
    pub(crate) begins_with_tick: bool,
}

/// For a cache, which decides what to evict. `growing` is the handle of a block that is to be resized
/// to `layout`, or `None` for a new block.
pub(crate) trait Caching {
    fn alloc_budget(&self) -> Budget;

    fn set_alloc_budget(&mut self, budget: Budget);

    /// The longest block that a call with this budget moves whole.
    fn reach(&self, budget: Budget) -> usize;

    /// The most bytes that the blocks may take, which an elastic heap's capacity is not.
    fn limit(&self) -> usize;

    /// Sets the limit, up to the heap's memory. After a cut, allocations that would pass it are
    /// refused, and ticks bring the blocks below it and give the pages back.
    fn set_limit(&mut self, bytes: usize);

    fn used_bytes(&self) -> usize;

    /// What the limit leaves.
    fn free_bytes(&self) -> usize;

    /// What a block of this layout would take, with the aids' guard bytes.
    fn bytes_for(&self, layout: Layout) -> usize;

    /// What a block takes.
    fn bytes_taken(&self, handle_bits: u64) -> usize;

    fn has_slot(&mut self) -> bool;

    /// Like [`Heap::resize`], but writes nothing to the new bytes.
    fn resize_uninit(&mut self, block: Handle<[MaybeUninit<u8>]>, len: usize) -> Result<(), Error>;

    /// The ticks keep no headroom for the requests so far. They still work towards a refused one.
    fn waive_headroom(&mut self);

    /// Has the aids' reports name this line for a live block.
    #[cfg(feature = "debug")]
    fn credit_to(&mut self, handle_bits: u64, line: &'static core::panic::Location<'static>);

    /// Whether a free range holds the request. It may overlook one that only just does.
    fn has_room(&mut self, growing: Option<u64>, layout: Layout) -> bool;

    /// Whether the request would be met if the blocks `freed` were, and the guards stayed as they are.
    /// It changes nothing, and takes O(n).
    fn would_meet(&self, freed: &[u64], growing: Option<u64>, layout: Layout, means: Means)
    -> bool;

    /// The moves for the request only slide blocks down, in their order.
    fn slide_for(&mut self, growing: Option<u64>, layout: Layout);

    /// Takes back a refusal: it is not counted, and the ticks do not work towards it.
    fn retract_request(&mut self, growing: Option<u64>, layout: Layout);

    /// Refuses a request that `free` bytes could hold, but only after longer moves than were allowed.
    fn refuse_for_budget(&mut self, size: usize, free: usize) -> Error;

    /// The blocks in address order, from `first` or from the bottom, and the range that they and the
    /// free bytes around them cover.
    fn map_from(&self, first: Option<u64>) -> (Range<usize>, impl Iterator<Item = Placed>);
}

impl Caching for Heap {
    fn alloc_budget(&self) -> Budget {
        self.placement.alloc_budget()
    }

    fn set_alloc_budget(&mut self, budget: Budget) {
        self.placement.set_alloc_budget(budget);
    }

    fn reach(&self, budget: Budget) -> usize {
        self.placement
            .reach(budget)
            .min(self.placement.limit().max(self.ledger().space().used()))
            .bytes()
    }

    fn limit(&self) -> usize {
        self.placement.limit().bytes()
    }

    fn set_limit(&mut self, bytes: usize) {
        self.placement.set_limit(Units::within(bytes));
    }

    fn used_bytes(&self) -> usize {
        self.ledger().space().used().bytes()
    }

    fn free_bytes(&self) -> usize {
        self.placement.available().bytes()
    }

    fn bytes_for(&self, layout: Layout) -> usize {
        match layout.size() > Self::MAX_CAPACITY {
            true => layout.size(),
            false => request_for(self, layout).len.bytes(),
        }
    }

    fn bytes_taken(&self, handle_bits: u64) -> usize {
        (self.resolve_bits(handle_bits)).map_or(0, |key| self.ledger().record(key).len().bytes())
    }

    #[cfg(feature = "debug")]
    fn credit_to(&mut self, handle_bits: u64, line: &'static core::panic::Location<'static>) {
        if let Some(key) = self.resolve_bits(handle_bits) {
            self.contents.aids.set_line(key, line);
        }
    }

    fn waive_headroom(&mut self) {
        self.placement.waive_headroom();
    }

    fn resize_uninit(&mut self, block: Handle<[MaybeUninit<u8>]>, len: usize) -> Result<(), Error> {
        let (key, _) = self.resolve(block).ok_or(Error::InvalidHandle)?;
        let refit = self.refit::<[MaybeUninit<u8>]>(key, len)?;
        self.announce_resize(refit);
        Ok(())
    }

    fn has_slot(&mut self) -> bool {
        self.placement.has_slot()
    }

    fn has_room(&mut self, growing: Option<u64>, layout: Layout) -> bool {
        let growing = growing.and_then(|bits| self.resolve_bits(bits));
        self.placement.has_room(growing, request_for(self, layout))
    }

    fn would_meet(
        &self,
        freed: &[u64],
        growing: Option<u64>,
        layout: Layout,
        means: Means,
    ) -> bool {
        let freed = freed.iter().filter_map(|&bits| self.resolve_bits(bits));
        let Ok(freed) = try_collect(freed) else {
            return false;
        };
        let script = Script {
            freed: &freed,
            growing: growing.and_then(|bits| self.resolve_bits(bits)),
            request: request_for(self, layout),
            alloc_budget: means.alloc_budget,
            tick: Budget::bytes(means.tick_reach),
            begins_with_tick: means.begins_with_tick,
        };
        (self.placement).rehearse(self.contents.gate(), &script)
    }

    fn slide_for(&mut self, growing: Option<u64>, layout: Layout) {
        let growing = growing.and_then(|bits| self.resolve_bits(bits));
        self.placement.slide_for(growing, request_for(self, layout));
    }

    fn retract_request(&mut self, growing: Option<u64>, layout: Layout) {
        let growing = growing.and_then(|bits| self.resolve_bits(bits));
        self.placement
            .retract_request(growing, request_for(self, layout));
    }

    fn refuse_for_budget(&mut self, size: usize, free: usize) -> Error {
        self.placement.refuse_for_budget(size, free)
    }

    fn map_from(&self, first: Option<u64>) -> (Range<usize>, impl Iterator<Item = Placed>) {
        let in_bytes = |extent: Extent| extent.start.bytes()..extent.end.bytes();
        let (range, blocks) =
            (self.placement).map_from(first.and_then(|bits| self.resolve_bits(bits)));
        let blocks = blocks.map(move |(key, record)| Placed {
            handle_bits: key.bits(),
            range: in_bytes(record.extent()),
            align: record.align.units().bytes(),
            pinned: record.pins > 0,
        });
        (in_bytes(range), blocks)
    }
}

/// The alignment is at most [`Heap::MAX_ALIGN`].
fn request_for(heap: &Heap, layout: Layout) -> Request {
    let align = Align::of(layout.align());
    heap.contents.aids.room_for(layout.size(), align).0
}
