//! Why a call was refused.

#![forbid(unsafe_code)]

use core::fmt;

/// Why a call was refused. Sizes are in bytes.
///
/// A refused call loses nothing: every block, handle and value is as it was. Each message says
/// what was asked, what was there and what to change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The bytes are not there.
    #[non_exhaustive]
    OutOfMemory {
        /// The bytes asked for. For a `resize`, the growth.
        requested: usize,
        /// The bytes that were free.
        free: usize,
        /// The setting that would give more room, in words.
        setting: &'static str,
    },

    /// The bytes are free, but the budget, pins or alignment kept them apart.
    ///
    /// The heap remembers the request, and the next `defrag` calls work towards it.
    #[non_exhaustive]
    Fragmented {
        /// The bytes asked for. For a `resize`, the growth.
        requested: usize,
        /// The bytes that were free.
        free: usize,
        /// The largest free range.
        largest_free: usize,
        /// What more ticks cannot overcome, as far as the heap knows yet.
        obstacle: Option<Obstacle>,
    },

    /// A fixed allocator has the bytes free, but not in one range that holds the block with its
    /// padding and header.
    #[non_exhaustive]
    NoRange {
        /// The bytes asked for.
        requested: usize,
        /// The alignment asked for.
        align: usize,
        /// The bytes that were free.
        free: usize,
        /// The setting that would give more room, in words.
        setting: &'static str,
    },

    /// The handle table is full.
    #[non_exhaustive]
    TooManyBlocks {
        /// The size of the table.
        max_blocks: usize,
    },

    /// The heap has met as many distinct types as it was built for.
    #[non_exhaustive]
    TooManyTypes {
        /// The size of the type table.
        max_types: usize,
    },

    /// The handle names no live block of its type here. From a component store, it may also mean
    /// that the heap does not hold the store's values.
    InvalidHandle,

    /// The call would free or move a block that holds a pin, or resize one in the pinned region.
    Pinned,

    /// `unpin` was called on a block that holds no pin.
    NotPinned,

    /// `try_read` or `try_write` met another guard on the block, or a call on a whole shared heap met any.
    Guarded,

    /// A setting or request is past one of the stated limits.
    #[non_exhaustive]
    LimitExceeded {
        /// Which limit, in words.
        what: &'static str,
        /// The value asked for.
        requested: usize,
        /// The largest value allowed.
        limit: usize,
    },

    /// An iterator yielded another number of items than its `len` promised.
    #[non_exhaustive]
    WrongLength {
        /// What `len` returned.
        promised: usize,
        /// The items taken from it before the mismatch showed.
        yielded: usize,
    },

    /// A stack was asked to rewind to a marker that it has since been rewound past, or to one that
    /// it did not make.
    InvalidMarker,

    /// Every object of an object pool is leased, and the pool was told to refuse.
    #[non_exhaustive]
    PoolEmpty {
        /// How many objects the pool holds.
        objects: usize,
    },

    /// The lease names no object of this pool that is still leased.
    InvalidLease,

    /// A formatting trait returned an error of its own while a string was being written.
    Format,

    /// The system refused the memory that an allocator is built on.
    #[non_exhaustive]
    SystemMemory {
        /// The bytes asked of the system.
        requested: usize,
    },

    /// An alignment or a granule is not a power of two.
    #[non_exhaustive]
    NotPowerOfTwo {
        /// Which value, in words.
        what: &'static str,
        /// The value asked for.
        requested: u64,
    },

    /// An elastic heap was asked for where addresses cannot be reserved without memory.
    NoVirtualMemory,

    /// A snapshot met a block of a type that the heap does not know how to copy.
    #[non_exhaustive]
    NotRegistered {
        /// The type of the block, or of the values if it belongs to a store.
        type_name: &'static str,
    },

    /// Two types were registered under one name.
    #[non_exhaustive]
    NameTaken {
        /// The later of the two types.
        type_name: &'static str,
        /// The earlier one.
        holder: &'static str,
    },

    /// A heap was asked to rewind to a snapshot that it did not fill.
    InvalidSnapshot,

    /// An [`OffsetHeap`](crate::OffsetHeap) needs ranges that a frame in flight may still read.
    ///
    /// The heap remembers the request, and the next `defrag` calls work towards it.
    #[non_exhaustive]
    InFlight {
        /// The size asked for.
        requested: usize,
        /// The size of all the ranges that wait for their frames to end.
        in_flight: usize,
        /// The frames in flight. After so many calls of `defrag`, all of those ranges are free.
        frames: u32,
    },

    /// An [`OffsetHeap`](crate::OffsetHeap) cannot do this until its copies have been taken.
    #[non_exhaustive]
    UntakenCopies {
        /// How many copies are waiting.
        copies: usize,
    },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OutOfMemory { requested, free, setting } => write!(
                f,
                "cannot fit {}: only {} is free; free something or raise {setting}",
                ByteSize::of(*requested),
                ByteSize::of(*free)
            ),
            Self::Fragmented { requested, free, largest_free, obstacle } => write!(
                f,
                "cannot fit {}: {} is free but {}",
                ByteSize::of(*requested),
                ByteSize::of(*free),
                Advice(*largest_free, *obstacle)
            ),
            Self::NoRange { requested, align, free, setting } => write!(
                f,
                "cannot fit {} at alignment {align}: {} is free but no one range holds it; free something or raise {setting}",
                ByteSize::of(*requested),
                ByteSize::of(*free)
            ),
            Self::TooManyBlocks { max_blocks } => write!(
                f,
                "all {max_blocks} handles are in use; free a block or raise max_blocks"
            ),
            Self::TooManyTypes { max_types } => write!(
                f,
                "the heap already knows {max_types} types; raise max_types"
            ),
            Self::InvalidHandle => f.write_str(
                "invalid handle: its block was freed, is of another type or belongs to another heap; if a store gave this error, give it its own heap, or call its clear after that heap's",
            ),
            Self::Pinned => f.write_str(
                "a block is pinned; first drop its guards and unpin it once for each pin, and resize no block of the pinned region",
            ),
            Self::NotPinned => f.write_str(
                "the block is not pinned; call unpin only once for each pin",
            ),
            Self::Guarded => f.write_str(
                "a block has a guard that rules this call out; try again once it is dropped, or wait for one block with read or write",
            ),
            Self::LimitExceeded { what: GRANULES, requested, limit } => write!(
                f,
                "a capacity of {requested} granules is past the limit of {limit}; build the heap with a larger granule"
            ),
            Self::LimitExceeded { what: ALIGNMENT_IN_REGION, requested, limit } => write!(
                f,
                "at an alignment of {requested} the block would fit only if the heap's memory lay at a lucky address; ask for at most {limit}, or give the heap more memory"
            ),
            Self::LimitExceeded { what, requested, limit } => write!(
                f,
                "{what} of {requested} is past the limit of {limit}; ask for less"
            ),
            Self::WrongLength { promised, yielded } => write!(
                f,
                "the iterator promised {promised} items but yielded {}; collect it into a Vec first",
                if yielded > promised { "more" } else { "fewer" }
            ),
            Self::InvalidMarker => f.write_str(
                "invalid marker: the stack was rewound or cleared past it, or it belongs to another stack; take a new marker",
            ),
            Self::PoolEmpty { objects } => write!(
                f,
                "all {objects} objects are leased; release one, raise the capacity or choose another WhenEmpty"
            ),
            Self::InvalidLease => f.write_str(
                "invalid lease: its object was released or taken back, or belongs to another pool; acquire a new one",
            ),
            Self::Format => f.write_str(
                "a Display or Debug implementation returned an error; mend that implementation",
            ),
            Self::SystemMemory { requested } => write!(
                f,
                "the system refused {}; lower the capacity or max_blocks, or lend a buffer",
                ByteSize::of(*requested)
            ),
            Self::NotPowerOfTwo { what, requested } => write!(
                f,
                "{what} of {requested} is not a power of two; to place elements of such a size, count the offsets in elements"
            ),
            Self::NoVirtualMemory => f.write_str(
                "an elastic heap needs virtual memory, which this target or build lacks; use Heap::builder with a capacity",
            ),
            Self::NotRegistered { type_name } => write!(
                f,
                "cannot take a snapshot of a block of {type_name}; register its type with the builder (by register_copy for a block of its own, by register_copy_component for a store, or by both), or keep it in another heap"
            ),
            Self::NameTaken { type_name, holder } => write!(
                f,
                "{type_name} is registered under the same name as {holder}; give each its own"
            ),
            Self::InvalidSnapshot => f.write_str(
                "invalid snapshot: it is empty or of another heap; fill it with this heap's snapshot call",
            ),
            Self::InFlight { requested, in_flight, frames } => write!(
                f,
                "cannot fit {} yet: {} that was freed or left may still be read by the {frames} frames in flight; ask again after the next calls of defrag, or raise the capacity",
                ByteSize::of(*requested),
                ByteSize::of(*in_flight)
            ),
            Self::UntakenCopies { copies } => write!(
                f,
                "{copies} copies are waiting; call take_copies and carry them out first"
            ),
        }
    }
}

impl core::error::Error for Error {}

/// What keeps a request from fitting, or a heap from its goal, and so what would help.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Obstacle {
    /// A block has to move within one call, and the budget is too small for that. Such a block is
    /// copied in pieces only if a free range takes all of it and nothing changes it meanwhile.
    #[non_exhaustive]
    Budget {
        /// A call with [`Budget::bytes`](crate::Budget::bytes) of this much gets past it.
        least_bytes: usize,
    },
    /// A pin or a guard holds a block still. Others may stand behind it.
    #[non_exhaustive]
    Pin {
        /// The bits of that block's handle.
        handle_bits: u64,
    },
    /// The free bytes are padding that alignments force, or lie at no multiple of the alignment
    /// that was asked for.
    Alignment,
    /// Too few bytes are free. Where copies must be disjoint, it may instead be that no free range
    /// holds a block that has to move.
    Capacity,
    /// An [`OffsetHeap`](crate::OffsetHeap) holds as many copies as it can, until they are taken.
    UntakenCopies,
    /// The system refused the pages that a block would move to, or an [`OffsetHeap`](crate::OffsetHeap) the
    /// memory to list more copies.
    SystemMemory,
}

/// The end of a [`Error::Fragmented`] message, from the largest free range and the obstacle.
struct Advice(usize, Option<Obstacle>);

impl fmt::Display for Advice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let largest = ByteSize::of(self.0);
        match self.1 {
            None => write!(
                f,
                "the largest range is {largest}; call defrag or raise alloc_budget"
            ),
            Some(Obstacle::Budget { least_bytes }) => write!(
                f,
                "a block that must move at once splits it; give a tick or alloc_budget a budget of at least {least_bytes} bytes, or compact"
            ),
            Some(Obstacle::Pin { handle_bits }) => write!(
                f,
                "pins split it, and the largest range is {largest}; unpin the block whose handle has the bits {handle_bits:#x}, or drop its guards"
            ),
            Some(Obstacle::Alignment) => f.write_str(
                "alignment padding leaves no range that holds it; free something, lower the alignments or raise the capacity",
            ),
            Some(Obstacle::UntakenCopies) => f.write_str("no block can move; call take_copies"),
            Some(Obstacle::SystemMemory) => f.write_str("the system has no memory for a move"),
            Some(Obstacle::Capacity) => write!(
                f,
                "the largest range is {largest}; free something or raise the capacity"
            ),
        }
    }
}

/// The `setting` of a refusal that only more bytes would have prevented.
pub(crate) const CAPACITY: &str = "the capacity";

/// The `what` of a limit that a larger granule would raise.
pub(crate) const GRANULES: &str = "a count of granules";

/// The `what` of a limit that comes from memory whose own alignment is lower.
pub(crate) const ALIGNMENT_IN_REGION: &str = "an alignment in this memory";

impl Error {
    pub(crate) const fn out_of_memory(requested: usize, free: usize) -> Self {
        Self::OutOfMemory {
            requested,
            free,
            setting: CAPACITY,
        }
    }

    /// Names the setting that sizes the allocator that refused.
    pub(crate) const fn sized_by(mut self, name: &'static str) -> Self {
        if let Self::OutOfMemory { setting, .. } | Self::NoRange { setting, .. } = &mut self {
            *setting = name;
        }
        self
    }

    #[inline]
    pub(crate) const fn check_power_of_two(what: &'static str, requested: u64) -> Result<(), Self> {
        match requested.is_power_of_two() {
            true => Ok(()),
            false => Err(Self::NotPowerOfTwo { what, requested }),
        }
    }

    /// Like [`check_limit`](Self::check_limit), for values that a `usize` may not hold.
    #[inline]
    pub(crate) fn check_wide_limit(
        what: &'static str,
        requested: u64,
        limit: u64,
    ) -> Result<(), Self> {
        if requested <= limit {
            return Ok(());
        }
        let [requested, limit] =
            [requested, limit].map(|wide| wide.try_into().unwrap_or(usize::MAX));
        Err(Self::LimitExceeded {
            what,
            requested,
            limit,
        })
    }

    /// Refuses a `requested` value that is past `limit`.
    #[inline]
    pub(crate) const fn check_limit(
        what: &'static str,
        requested: usize,
        limit: usize,
    ) -> Result<(), Self> {
        if requested <= limit {
            Ok(())
        } else {
            Err(Self::LimitExceeded {
                what,
                requested,
                limit,
            })
        }
    }
}

/// A refused `insert`, which gives the value back.
///
/// It converts into [`Error`], so `?` works where the value is not needed.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct InsertError<T> {
    /// Why the value was refused.
    pub error: Error,
    /// The value that was not inserted.
    pub value: T,
}

impl<T> InsertError<T> {
    /// Takes the value back.
    pub fn into_inner(self) -> T {
        self.value
    }
}

impl<T> fmt::Debug for InsertError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("InsertError")
            .field("error", &self.error)
            .finish_non_exhaustive()
    }
}

impl<T> fmt::Display for InsertError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<T> core::error::Error for InsertError<T> {}

impl<T> From<InsertError<T>> for Error {
    fn from(refused: InsertError<T>) -> Self {
        refused.error
    }
}

/// A number of bytes as people read it: `48 B`, `9.9 MiB`.
#[derive(Clone, Copy)]
pub(crate) struct ByteSize(pub(crate) u64);

impl ByteSize {
    pub(crate) fn of(bytes: usize) -> Self {
        Self(bytes as u64)
    }
}

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const NAMES: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
        // Small sizes stay exact, so that "1040 B" and "1024 B" do not read alike.
        if self.0 < 10 * 1024 {
            return write!(f, "{} B", self.0);
        }
        let power = self.0.ilog2() / 10;
        let scaled = self.0 as f64 / (1u64 << (10 * power)) as f64;
        write!(f, "{scaled:.1} {}", NAMES[power as usize])
    }
}

impl fmt::Debug for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
