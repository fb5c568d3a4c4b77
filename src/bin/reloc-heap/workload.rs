//! A program's allocations, read once and kept to be run many times.

use crate::error::{CommandError, out_of_memory};
use crate::quantity::{BudgetSpec, GRANULE};

/// Indexes a list as long as the most blocks that are live at once. A free gives it up.
pub type BlockNumber = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TraceStep {
    Alloc {
        block: BlockNumber,
        size: usize,
        align_log2: u8,
    },
    Resize {
        block: BlockNumber,
        size: usize,
    },
    Free {
        block: BlockNumber,
    },
    Tick,
}

/// What a trace needs beyond its steps to run in an `OffsetHeap`.
#[derive(Clone, Copy)]
pub struct BufferSettings {
    /// Every size rounds up to a multiple of this.
    pub granule: usize,
    pub frames_in_flight: u32,
    pub disjoint_copies: bool,
}

#[derive(Default)]
pub struct Workload {
    /// The path as typed, for messages.
    pub name: String,
    /// The kind of file that it came from.
    pub format: &'static str,
    /// What the reader left out or had to assume, as sentences.
    pub notes: Vec<String>,
    /// `None` if the workload is for a `Heap`.
    pub buffer: Option<BufferSettings>,
    pub steps: Vec<TraceStep>,
    pub frames: usize,
    pub peak_bytes: usize,
    pub peak_blocks: usize,
    /// The sizes of all allocations, and the growth of all resizes.
    pub allocated_bytes: u64,
}

impl Workload {
    /// Works out the figures that follow from the steps.
    pub fn measured(self) -> Result<Self, CommandError> {
        let (mut frames, mut allocated_bytes) = (0, 0_u64);
        for (step, [old, new]) in self.size_changes()? {
            frames += usize::from(step == TraceStep::Tick);
            allocated_bytes = allocated_bytes.saturating_add(new.saturating_sub(old));
        }
        let peak_bytes = self.live_bytes()?.map(|(_, bytes)| bytes).max();
        Ok(Self {
            peak_bytes: usize::try_from(peak_bytes.unwrap_or(0))
                .map_err(|_| "more bytes are live than this machine can address")?,
            frames,
            allocated_bytes,
            ..self
        })
    }

    /// What `size` advises. Every run has this setting, since it can change where blocks go.
    pub fn max_blocks(&self) -> usize {
        (self.peak_blocks + self.peak_blocks / 8 + 1).next_multiple_of(100)
    }

    /// Each step, with the bytes that are live after it. Those saturate, far above any capacity.
    pub fn live_bytes(&self) -> Result<impl Iterator<Item = (TraceStep, u64)>, CommandError> {
        let (granule, mut live) = (self.granule() as u64, 0_u128);
        Ok(self.size_changes()?.map(move |(step, sizes)| {
            let [old, new] = sizes.map(|size| size.next_multiple_of(granule));
            live = live - u128::from(old) + u128::from(new);
            (step, u64::try_from(live).unwrap_or(u64::MAX))
        }))
    }

    /// Each step, with the size of its block before and after.
    fn size_changes(&self) -> Result<impl Iterator<Item = (TraceStep, [u64; 2])>, CommandError> {
        let mut sizes = Vec::new();
        (sizes.try_reserve_exact(self.peak_blocks)).map_err(out_of_memory)?;
        sizes.resize(self.peak_blocks, 0);
        Ok(self.steps.iter().map(move |&step| {
            let (block, new) = match step {
                TraceStep::Alloc { block, size, .. } | TraceStep::Resize { block, size } => {
                    (block, size)
                }
                TraceStep::Free { block } => (block, 0),
                TraceStep::Tick => return (step, [0; 2]),
            };
            let old = std::mem::replace(&mut sizes[block as usize], new);
            (step, [old as u64, new as u64])
        }))
    }

    /// Makes it a buffer's workload. One that was not gets the largest granule, up to a heap's,
    /// that pads no block past its alignment.
    pub fn buffer_mut(&mut self) -> &mut BufferSettings {
        let alignments = self.steps.iter().filter_map(|step| match step {
            TraceStep::Alloc { align_log2, .. } => Some(1 << align_log2),
            _ => None,
        });
        self.buffer.get_or_insert_with(|| BufferSettings {
            granule: alignments.fold(GRANULE, usize::min),
            frames_in_flight: 0,
            disjoint_copies: false,
        })
    }

    /// With frames in flight, an allocation never moves a block, whatever is `requested`.
    pub fn alloc_budget(&self, requested: BudgetSpec) -> BudgetSpec {
        match self.frames_in_flight() {
            0 => requested,
            _ => BudgetSpec::NONE,
        }
    }

    pub fn granule(&self) -> usize {
        self.buffer.map_or(GRANULE, |buffer| buffer.granule)
    }

    pub fn frames_in_flight(&self) -> u32 {
        self.buffer.map_or(0, |buffer| buffer.frames_in_flight)
    }

    pub fn has_disjoint_copies(&self) -> bool {
        self.buffer.is_some_and(|buffer| buffer.disjoint_copies)
    }

    /// A budget for a frame that suits the trace's scale: the power of two nearest to 1/128 of
    /// its peak.
    pub fn usual_budget_bytes(&self) -> usize {
        let requested = (self.peak_bytes / 128).max(4096);
        1 << (requested as f64).log2().round() as u32
    }

    pub fn times_peak(&self, bytes: usize) -> f64 {
        match (bytes, self.peak_bytes) {
            (0, 0) => 1.0,
            _ => bytes as f64 / self.peak_bytes.max(self.granule()) as f64,
        }
    }

    pub fn per_byte_allocated(&self, bytes: u64) -> f64 {
        bytes as f64 / self.allocated_bytes.max(1) as f64
    }
}
