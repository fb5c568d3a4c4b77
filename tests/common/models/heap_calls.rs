//! Every public call of the heap as plain data. Any bytes decode, so fuzzers can make them too.

use std::alloc::Layout;
use std::time::Duration;

use reloc_heap::{Budget, Goal};

pub const CALL_BYTES: usize = 8;

/// Chooses among the live blocks, modulo their number.
pub type Pick = usize;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub bytes: usize,
    pub blocks: usize,
    pub time: Option<Duration>,
}

impl Limits {
    pub const ALL: Self = Self {
        bytes: usize::MAX,
        blocks: usize::MAX,
        time: None,
    };

    pub fn decode(first: u8, second: u8) -> Self {
        let bytes = usize::from(second) << (first / 8 % 8);
        let blocks = usize::from(second % 8);
        // No time or ample time, so that a run does not depend on the clock.
        let time = Some(Duration::from_secs(u64::from(second % 4) * 3600));
        match first % 8 {
            0 => Self::ALL,
            1 => Self {
                blocks,
                ..Self::ALL
            },
            2 => Self {
                bytes,
                blocks,
                time: None,
            },
            3 if first > 192 => Self { time, ..Self::ALL },
            _ => Self { bytes, ..Self::ALL },
        }
    }

    pub fn is_unlimited(self) -> bool {
        self.budget() == Budget::UNLIMITED
    }

    pub fn budget(self) -> Budget {
        let time = self.time.map_or(Budget::UNLIMITED, Budget::time);
        (Budget::bytes(self.bytes).and(Budget::blocks(self.blocks))).and(time)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub capacity: usize,
    pub max_blocks: usize,
    pub goal: Goal,
    pub alloc_limits: Limits,
    /// Whether requests may ask for more than 16.
    pub over_aligns: bool,
    pub pins: bool,
    pub long_pins: bool,
    pub shares_capacity: bool,
    /// The capacity is then the limit.
    pub is_elastic: bool,
    /// Turns on guards, fill and leaks, one bit each, where the feature is on.
    pub aids: u8,
}

impl Setup {
    pub fn decode(bytes: [u8; CALL_BYTES]) -> Self {
        Self {
            capacity: 1000 + usize::from(bytes[0]) * 400,
            max_blocks: 4 + usize::from(bytes[1]) * 2,
            goal: [Goal::Packed, Goal::Headroom][usize::from(bytes[2] % 2)],
            alloc_limits: match bytes[3] % 2 {
                0 => Limits::ALL,
                _ => Limits::decode(bytes[4], bytes[5]),
            },
            over_aligns: bytes[6] & 1 == 1,
            pins: bytes[6] & 2 == 2,
            long_pins: bytes[6] & 12 == 12,
            shares_capacity: bytes[6] & 16 == 16,
            is_elastic: bytes[6] & 224 == 224,
            aids: if bytes[7] < 192 { 0 } else { bytes[7] % 8 },
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Source {
    Alloc,
    AllocUninit,
    AllocPinned,
    Slice,
    PodSlice,
    Iter,
    Str,
    Value,
    PinnedValue,
}

#[derive(Clone, Copy, Debug)]
pub enum Call {
    Add(Source, Layout),
    AddLargestFree,
    Free(Pick),
    Remove(Pick),
    Resize(Pick, usize),
    Write(Pick),
    Swap(Pick, Pick),
    Pin(Pick),
    PinLong(Pick),
    Unpin(Pick),
    Defrag(Limits),
    Settle(Limits),
    MakeRoom(Layout, Limits),
    Compact,
    Trim,
    Retain,
    Clear,
    Forge(u64),
}

impl Call {
    pub fn decode(bytes: [u8; CALL_BYTES], setup: Setup) -> Self {
        use Source::*;
        let [kind, pick, low, high, scale, align, first, second] = bytes;
        let pick = Pick::from(pick);
        let size = usize::from(u16::from_le_bytes([low, high])) >> (2 + scale % 12);
        let align_log2 = if setup.over_aligns && align > 160 {
            align % 12
        } else {
            align % 5
        };
        let layout = Layout::from_size_align(size, 1 << align_log2).expect("it is small");
        let limits = Limits::decode(first, second);
        let sources = [
            AllocUninit,
            AllocPinned,
            Slice,
            PodSlice,
            Iter,
            Str,
            Value,
            PinnedValue,
        ];
        match kind {
            0..64 => Self::Add(Alloc, layout),
            64..96 => Self::Add(sources[usize::from(kind % 8)], layout),
            96..98 => Self::AddLargestFree,
            98..148 => Self::Free(pick),
            148..154 => Self::Remove(pick),
            154..174 => Self::Resize(pick, size),
            186..188 => Self::Swap(pick, low.into()),
            182..186 | 190..194 if setup.long_pins => Self::PinLong(pick),
            174..186 => Self::Write(pick),
            188..194 if setup.pins => Self::Pin(pick),
            188..202 => Self::Unpin(pick),
            202..240 => Self::Defrag(limits),
            240..243 => Self::Settle(limits),
            243..249 => Self::MakeRoom(layout, limits),
            249 => Self::Compact,
            250 => Self::Trim,
            251 if low < 64 => Self::Retain,
            252 if low < 32 => Self::Clear,
            _ => Self::Forge(u64::from_le_bytes(bytes) >> 8),
        }
    }
}
