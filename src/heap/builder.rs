//! The settings of a heap.

use alloc::vec::Vec;
use core::fmt;
use core::mem::MaybeUninit;

use super::alignment::AlignmentLimit;
use super::bytes::Bytes;
use super::checks::{self, DebugChecks};
use super::contents::Contents;
use super::hooks::Hooks;
use super::registration::Registration;
use super::roots::{StoreRegistration, StoreTable};
use super::state::Heap;
use super::types::Types;
use crate::align::align_down;
use crate::defrag::{Budget, Goal, Moves};
use crate::error::Error;
use crate::fixed::Stamp;
use crate::memory::{CAN_RESERVE, Region};
use crate::placement::{Placement, Settings, Slack};
use crate::space::{Generations, Granule, UNIT, Units};

/// The addresses that an elastic heap asks for, unless its limit is higher,
const MOST_ELASTIC: usize = if usize::BITS >= 64 {
    Heap::MAX_CAPACITY
} else {
    1 << 30
};
/// and the fewest that it accepts, unless its limit is lower.
const LEAST_ELASTIC: usize = 4 << 20;
/// An elastic heap has a slot for every so many bytes of its addresses.
const ELASTIC_BYTES_PER_SLOT: usize = 128;

/// The settings of a [`Heap`], from [`Heap::elastic`], [`Heap::builder`] or
/// [`HeapBuilder::from_buffer`].
///
/// The calls that register a type keep it in a `Vec`, and so abort if the system refuses those bytes.
///
/// ```
/// use reloc_heap::{Budget, Goal, Heap};
///
/// let heap = Heap::builder(64 << 20)
///     .max_blocks(10_000)
///     .goal(Goal::Headroom)
///     .alloc_budget(Budget::bytes(1 << 20))
///     .build()?;
/// assert_eq!(heap.capacity(), 64 << 20);
/// # Ok::<(), reloc_heap::Error>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct HeapBuilder {
    memory: Memory,
    pub(super) max_blocks: Option<usize>,
    /// The least that `max_blocks` is by default.
    pub(super) least_blocks: usize,
    max_types: usize,
    pinned_capacity: usize,
    shares_capacity: bool,
    goal: Goal,
    alloc_budget: Budget,
    copy_in_pieces: bool,
    handle_seed: Option<u32>,
    prefault: bool,
    huge_pages: bool,
    limit: usize,
    slack: Slack,
    pub(super) types: Vec<Registration>,
    pub(super) stores: Vec<StoreRegistration>,
    pub(super) checks: checks::Choice,
}

enum Memory {
    Elastic,
    Reserved { capacity: usize },
    Lent(&'static mut [MaybeUninit<u8>]),
}

impl fmt::Debug for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Elastic => f.write_str("elastic"),
            Self::Reserved { capacity } => write!(f, "{capacity} bytes, reserved"),
            Self::Lent(buffer) => write!(f, "{} bytes, lent", buffer.len()),
        }
    }
}

impl Heap {
    /// The settings of a heap that needs no capacity and no count of blocks.
    ///
    /// It reserves far more addresses than it needs, and uses those up to a top that follows its
    /// blocks. An allocation that finds no hole moves a few blocks if the holes add up to more than
    /// the [slack](HeapBuilder::slack_percent), and otherwise raises the top. Calls of
    /// [`defrag`](Self::defrag) lower the top and give the pages back to the system. Its goal is
    /// [`Goal::Headroom`], unless you set another.
    ///
    /// ```
    /// use reloc_heap::{Budget, Heap, Status};
    ///
    /// let mut heap = Heap::elastic().build()?;
    /// let level = heap.insert_slice(&vec![1_u8; 16 << 20])?;
    /// let player = heap.insert_str("Ada")?;
    /// assert!(heap.stats().footprint_bytes > 16 << 20);
    ///
    /// heap.free(level)?;
    /// while heap.defrag(Budget::bytes(2 << 20)).status == Status::InProgress {}
    /// assert!(heap.stats().footprint_bytes < 1 << 20);
    /// assert_eq!(&heap[player], "Ada");
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    ///
    /// One allocation moves at most 16 times its own size, or 1 MiB if that is more.
    ///
    /// The ticks leave a margin of 3% above the slack, or 1 MiB if that is more. Below a block that cannot come
    /// down, they give back the holes instead, and let the footprint grow by an eighth before they pack. That is a
    /// pinned block, or one longer than the budget that has no hole of its length or is written in every frame.
    ///
    /// A process with 39 bits of addresses, as on many phones, has room for four or five whole reservations, and
    /// later heaps get less. `build` fails only if it cannot get 4 MiB.
    ///
    /// It takes [`MAX_CAPACITY`](Self::MAX_CAPACITY) of addresses on a 64-bit target, and 1 GiB on
    /// a 32-bit one unless its [limit](HeapBuilder::limit) is higher. Where the system has fewer to
    /// give, it takes at most half of them. It needs virtual memory, so on WebAssembly and without
    /// `std`, [`build`](HeapBuilder::build) fails with [`Error::NoVirtualMemory`].
    pub fn elastic() -> HeapBuilder {
        HeapBuilder::on(Memory::Elastic)
            .goal(Goal::Headroom)
            .share_capacity()
    }

    /// A heap of `capacity` bytes, rounded down to 16, with the default settings.
    ///
    /// It reserves address space, which the system commits as it is touched.
    ///
    /// # Errors
    /// As for [`HeapBuilder::build`].
    pub fn new(capacity: usize) -> Result<Self, Error> {
        Self::builder(capacity).build()
    }

    /// The settings of a heap of `capacity` bytes, rounded down to 16.
    pub fn builder(capacity: usize) -> HeapBuilder {
        HeapBuilder::on(Memory::Reserved { capacity })
    }
}

impl HeapBuilder {
    /// The settings of a heap whose blocks lie in `buffer`, at any address.
    ///
    /// The capacity is the buffer's whole 16-byte units. The records still come from the global
    /// allocator, once, so set [`max_blocks`](Self::max_blocks) where memory is tight.
    ///
    /// A block that is aligned to more than 16 is accepted only if it would fit wherever the buffer
    /// lay, so its size and its alignment together must be within the buffer's length.
    ///
    /// ```
    /// use reloc_heap::HeapBuilder;
    ///
    /// let buffer = Box::leak(Box::new_uninit_slice(4096));
    /// let mut heap = HeapBuilder::from_buffer(buffer).max_blocks(32).build()?;
    /// let greeting = heap.insert_str("hello")?;
    /// assert_eq!(&heap[greeting], "hello");
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    pub fn from_buffer(buffer: &'static mut [MaybeUninit<u8>]) -> Self {
        Self::on(Memory::Lent(buffer))
    }

    fn on(memory: Memory) -> Self {
        Self {
            memory,
            max_blocks: None,
            least_blocks: 0,
            max_types: 256,
            pinned_capacity: 0,
            shares_capacity: false,
            goal: Goal::default(),
            alloc_budget: Budget::UNLIMITED,
            copy_in_pieces: true,
            handle_seed: None,
            prefault: false,
            huge_pages: false,
            limit: usize::MAX,
            slack: Slack::DEFAULT,
            types: Vec::new(),
            stores: Vec::new(),
            checks: checks::Choice::default(),
        }
    }

    /// The most bytes that the blocks of an [elastic](Heap::elastic) heap may take. At that size it
    /// behaves like a heap of a fixed capacity. By default only its addresses limit it.
    ///
    /// It also holds for a heap of a fixed capacity, if it is the lower of the two.
    pub fn limit(mut self, bytes: usize) -> Self {
        self.limit = bytes;
        self
    }

    /// How much free room an [elastic](Heap::elastic) heap keeps, as a share of its blocks' bytes.
    /// The default is 1.5%, and the room is never less than 256 KiB. Other heaps ignore it.
    ///
    /// More slack means fewer moves. With 10, allocations move about a fifth as much.
    pub fn slack_percent(mut self, percent: u32) -> Self {
        self.slack = Slack::percent(percent);
        self
    }

    /// How many blocks can be live at once. Each reserves addresses for its 24 bytes of records
    /// and for those of a hole, which take no memory until they are needed.
    ///
    /// The default is one for every 16 bytes of the first MiB (at least 1,024), or one for every
    /// 256 bytes of the whole if that is more (at most 2²²). An elastic heap has one for every 128
    /// bytes of its addresses.
    ///
    /// A slot that has held about a billion blocks retires, so that no stale handle ever comes back
    /// to life. At least sixteen spare slots stand in for the first that do.
    pub fn max_blocks(mut self, max_blocks: usize) -> Self {
        self.max_blocks = Some(max_blocks);
        self
    }

    /// How many distinct types the heap can meet, besides bytes, `str` and those that are
    /// [registered](Self::register). The default is 256, and the limit 60,000 in all.
    pub fn max_types(mut self, max_types: usize) -> Self {
        self.max_types = max_types;
        self
    }

    /// What [`defrag`](Heap::defrag) works towards. The default is [`Goal::Packed`], or
    /// [`Goal::Headroom`] for an elastic heap.
    pub fn goal(mut self, goal: Goal) -> Self {
        self.goal = goal;
        self
    }

    /// What one allocation or resize may spend on moving other blocks to make room.
    ///
    /// With the default, [`Budget::UNLIMITED`], a request succeeds whenever its bytes are free and
    /// the pins and alignment allow. With [`Budget::ZERO`], other blocks move only when you ask.
    pub fn alloc_budget(mut self, budget: Budget) -> Self {
        self.alloc_budget = budget;
        self
    }

    /// Whether a block that is longer than a call's budget is copied over several calls. It is on by
    /// default.
    ///
    /// The heap cannot see a write through a raw pointer, and would lose one that came between two
    /// pieces. So turn this off if you write through pointers that [`on_move`](Heap::on_move) keeps
    /// up to date. Blocks then move only whole, and a longer one stays where it is. A tick that needs
    /// it moved is [`Blocked`](crate::Status::Blocked), and its
    /// [`Obstacle::Budget`](crate::Obstacle::Budget) says how much that takes.
    pub fn copy_in_pieces(mut self, copy_in_pieces: bool) -> Self {
        self.copy_in_pieces = copy_in_pieces;
        self
    }

    /// Lets the pinned region, which serves [`alloc_pinned`](Heap::alloc_pinned) and
    /// [`insert_pinned`](Heap::insert_pinned), take what it needs out of the capacity or the
    /// [limit](Self::limit). An elastic heap does so by default.
    ///
    /// The region grows down from the end of the memory and the movable blocks grow up, like the two ends
    /// of a double-ended stack. So neither needs a size of its own. The holes between pinned blocks serve
    /// only pinned blocks.
    ///
    /// ```
    /// use std::alloc::Layout;
    ///
    /// let mut heap = reloc_heap::Heap::builder(1 << 20).share_capacity().build()?;
    /// let mixer = heap.alloc_pinned(Layout::array::<u8>(1 << 20)?)?;
    /// heap.free(mixer)?;
    /// heap.alloc(Layout::array::<u8>(1 << 20)?)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn share_capacity(mut self) -> Self {
        (self.pinned_capacity, self.shares_capacity) = (0, true);
        self
    }

    /// Gives the pinned region so many bytes of its own, in place of a [share](Self::share_capacity) of
    /// the capacity. A heap of a fixed capacity has 0 by default.
    ///
    /// They come on top of the capacity, or out of a lent buffer. The region keeps its own records
    /// in them, so it holds a little less than this.
    pub fn pinned_capacity(mut self, bytes: usize) -> Self {
        (self.pinned_capacity, self.shares_capacity) = (bytes, false);
        self
    }

    /// Makes the same allocations, resizes and frees give the same handle bits on every run, whatever the
    /// ticks, the budgets, the goal and the capacity.
    ///
    /// Each heap offsets the generations in its handles, which is how it tells another heap's
    /// handles from its own. By default the offset depends on how many heaps the process has
    /// built. Two heaps with the same seed cannot tell each other's handles apart.
    ///
    /// About half of all seeds give generations of 2³¹ or more. slotmap takes those for old ones,
    /// so that `SecondaryMap::entry` returns `None` for a live handle; its other calls work. The
    /// seeds 0, 2, 5, 7 and 10 are safe, as is any whose first handle has the top bit of
    /// [`to_bits`](crate::Handle::to_bits) clear, and so is a heap without a seed.
    pub fn handle_seed(mut self, seed: u32) -> Self {
        self.handle_seed = Some(seed);
        self
    }

    /// Touches every page in `build`, so that no frame pays for a page fault. It is off by default,
    /// and an elastic heap ignores it.
    pub fn prefault(mut self, prefault: bool) -> Self {
        self.prefault = prefault;
        self
    }

    /// Asks Linux for transparent huge pages. Other systems and lent buffers ignore it. Off by
    /// default.
    pub fn huge_pages(mut self, huge_pages: bool) -> Self {
        self.huge_pages = huge_pages;
        self
    }

    /// The same settings with a pinned region that is larger by so many eighths, unless the memory
    /// is lent or the capacity is shared.
    #[cfg(feature = "std")]
    pub(crate) fn with_more_pinned(&self, eighths: usize) -> Result<Option<Self>, Error> {
        use crate::fallible::try_map;
        let memory = match self.memory {
            _ if self.shares_capacity => return Ok(None),
            Memory::Elastic => Memory::Elastic,
            Memory::Reserved { capacity } => Memory::Reserved { capacity },
            Memory::Lent(_) => return Ok(None),
        };
        let more = self.pinned_capacity.div_ceil(8).saturating_mul(eighths);
        Ok(Some(Self {
            memory,
            pinned_capacity: self.pinned_capacity.saturating_add(more),
            types: try_map(&self.types, Registration::try_clone)?,
            stores: try_map(&self.stores, StoreRegistration::try_clone)?,
            ..*self
        }))
    }

    /// Reserves the memory and the records.
    ///
    /// # Errors
    /// - [`Error::LimitExceeded`] if a setting is past its [limit](Heap#limits).
    /// - [`Error::SystemMemory`] if the system refuses the memory.
    /// - [`Error::NoVirtualMemory`] for an elastic heap where there is none.
    /// - [`Error::NameTaken`] if two types were registered under one name.
    pub fn build(self) -> Result<Heap, Error> {
        let generations = Generations::from_seed(self.handle_seed);
        self.build_with(generations)
    }

    pub(super) fn build_with(mut self, generations: Generations) -> Result<Heap, Error> {
        Error::check_limit("max_blocks", self.max_blocks.unwrap_or(0), Heap::MAX_BLOCKS)?;
        Error::check_limit("max_types", self.max_types, Types::MAX)?;
        let is_elastic = matches!(self.memory, Memory::Elastic);
        let is_lent = matches!(self.memory, Memory::Lent(_));
        let mut region = self.take_region()?;
        if self.huge_pages {
            region.advise_huge_pages();
        }
        let len = region.len();
        let max_blocks = self.max_blocks.unwrap_or(
            match is_elastic {
                true => default_max_blocks(len).max(len / ELASTIC_BYTES_PER_SLOT),
                false => default_max_blocks(len),
            }
            .max(self.least_blocks),
        );
        let prefault = self.prefault && !is_elastic;
        let mut bytes = Bytes::new(region, len - self.pinned_capacity, prefault)?;
        let placement = Placement::new(&Settings {
            extent: bytes.extent(),
            most_units: bytes.extent().len(),
            frames_in_flight: 0,
            moves: Moves {
                may_slide: true,
                in_pieces: self.copy_in_pieces,
            },
            limit: Units::within(self.limit),
            slack: is_elastic.then_some(self.slack),
            nowhere: bytes.nowhere(),
            granule: Granule::BYTES,
            max_blocks,
            generations,
            goal: self.goal,
            alloc_budget: self.alloc_budget,
        })?;
        let contents = Contents {
            types: Types::new(self.max_types, self.types)?,
            hooks: Hooks::new(DebugChecks::new(self.checks, max_blocks, &mut bytes)?),
            stores: StoreTable::new(self.stores)?,
            bytes,
        };
        contents.update_slow_path();
        Ok(Heap {
            placement,
            contents,
            alignment: AlignmentLimit {
                of_base: if is_lent { 1 } else { base_align(len) },
                movable_bytes: (len - self.pinned_capacity).min(self.limit),
                pinned_bytes: self.pinned_capacity,
            },
            shares_capacity: self.shares_capacity,
            identity: Stamp::unique(),
        })
    }

    /// The memory of the blocks, with the pinned region at its top.
    fn take_region(&mut self) -> Result<Region<'static>, Error> {
        let with_pinned = |bytes| align_down(bytes, UNIT).saturating_add(self.pinned_capacity);
        match core::mem::replace(&mut self.memory, Memory::Elastic) {
            Memory::Reserved { capacity } => {
                let len = with_pinned(capacity);
                Error::check_limit("a capacity", len, Heap::MAX_CAPACITY)?;
                Region::reserve_lazily(len, base_align(len))
            }
            Memory::Lent(buffer) => {
                Error::check_limit("a capacity", buffer.len(), Heap::MAX_CAPACITY)?;
                Error::check_limit("a pinned_capacity", self.pinned_capacity, buffer.len())?;
                Ok(Region::lent(buffer))
            }
            Memory::Elastic if !CAN_RESERVE => Err(Error::NoVirtualMemory),
            Memory::Elastic => {
                let least = with_pinned(LEAST_ELASTIC.min(self.limit));
                Error::check_limit("a capacity", least, Heap::MAX_CAPACITY)?;
                let limit = Some(self.limit).filter(|&limit| limit != usize::MAX);
                let most = with_pinned(limit.unwrap_or(0)).clamp(MOST_ELASTIC, Heap::MAX_CAPACITY);
                Region::reserve_up_to(most.max(least), least, Heap::MAX_ALIGN)
            }
        }
    }
}

/// Aligned so, blocks get the same offsets on every run. Without virtual memory the padding would
/// take memory.
fn base_align(len: usize) -> usize {
    match CAN_RESERVE {
        true => Heap::MAX_ALIGN,
        false => len.next_power_of_two().clamp(UNIT, Heap::MAX_ALIGN),
    }
}

fn default_max_blocks(capacity: usize) -> usize {
    (capacity / UNIT)
        .clamp(1 << 10, 1 << 16)
        .max((capacity / 256).min(1 << 22))
}
