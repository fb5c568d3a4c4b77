//! A trace, read once and kept to be run many times.

use std::alloc::Layout;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use reloc_heap::trace::{Op, Reader};

use crate::Failure;
use crate::quantity::GRAIN;

/// An [`Op`] in half the bytes.
#[derive(Clone, Copy)]
pub enum Step {
    Alloc {
        block: u32,
        size: usize,
        align_log2: u8,
    },
    Resize {
        block: u32,
        size: usize,
    },
    Free {
        block: u32,
    },
    Tick,
}

#[derive(Default)]
pub struct Workload {
    /// The path as typed, for messages.
    pub name: String,
    pub steps: Vec<Step>,
    pub frames: usize,
    pub peak_bytes: usize,
    pub peak_blocks: usize,
    /// The sizes of all allocations, and the growth of all resizes.
    pub allocated_bytes: u64,
}

impl Workload {
    pub fn read(path: &Path) -> Result<Self, Failure> {
        if path == "-" {
            return Self::parse("standard input", io::stdin().lock());
        }
        let name = path.display().to_string();
        let file = File::open(path).map_err(|error| format!("{name}: cannot open: {error}"))?;
        Self::parse(&name, file)
    }

    fn parse(name: &str, input: impl Read) -> Result<Self, Failure> {
        let mut workload = Self {
            name: name.into(),
            ..Self::default()
        };
        let (mut sizes, mut live_bytes) = (Vec::<usize>::new(), 0_usize);
        for op in Reader::new(input) {
            let step = Step::of(op.map_err(|error| format!("{name}: {error}"))?);
            workload.steps.push(step);
            let (block, size) = match step {
                Step::Alloc { block, size, .. } | Step::Resize { block, size } => (block, size),
                Step::Free { block } => (block, 0),
                Step::Tick => {
                    workload.frames += 1;
                    continue;
                }
            };
            sizes.resize(sizes.len().max(block as usize + 1), 0);
            let old_size = std::mem::replace(&mut sizes[block as usize], size);
            live_bytes -= old_size.next_multiple_of(GRAIN);
            live_bytes =
                (live_bytes.checked_add(size.next_multiple_of(GRAIN))).ok_or_else(|| {
                    format!("{name}: more bytes are live than this machine can address")
                })?;
            workload.peak_bytes = workload.peak_bytes.max(live_bytes);
            let growth = size.saturating_sub(old_size) as u64;
            workload.allocated_bytes = workload.allocated_bytes.saturating_add(growth);
        }
        workload.peak_blocks = sizes.len();
        Ok(workload)
    }

    /// A budget for a frame that suits the trace's scale: the power of two nearest to 1/128 of
    /// its peak.
    pub fn usual_budget_bytes(&self) -> usize {
        let wished = (self.peak_bytes / 128).max(4096);
        1 << (wished as f64).log2().round() as u32
    }

    pub fn times_peak(&self, bytes: usize) -> f64 {
        match (bytes, self.peak_bytes) {
            (0, 0) => 1.0,
            _ => bytes as f64 / self.peak_bytes.max(GRAIN) as f64,
        }
    }

    pub fn per_byte_allocated(&self, bytes: u64) -> f64 {
        bytes as f64 / self.allocated_bytes.max(1) as f64
    }
}

impl Step {
    /// The reader's limit on live blocks keeps `block` within 32 bits.
    fn of(op: Op) -> Self {
        match op {
            Op::Alloc { block, layout, .. } => Self::Alloc {
                block: block as u32,
                size: layout.size(),
                align_log2: layout.align().ilog2() as u8,
            },
            Op::Resize { block, size, .. } => Self::Resize {
                block: block as u32,
                size,
            },
            Op::Free { block, .. } => Self::Free {
                block: block as u32,
            },
            Op::Tick => Self::Tick,
            _ => unreachable!("the command is built with the reader that it uses"),
        }
    }

    pub fn layout(size: usize, align_log2: u8) -> Layout {
        Layout::from_size_align(size, 1 << align_log2).expect("it came from a layout")
    }
}
