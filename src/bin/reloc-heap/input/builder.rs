//! Builds a workload from the operations of any format, and numbers its blocks.

use std::num::NonZeroUsize;

use reloc_heap::trace::MAX_LIVE_BLOCKS;

use super::limits::InputLimits;
use super::lines::Ending;
use crate::block_limits::BlockLimits;
use crate::error::{CommandError, out_of_memory, push};
use crate::quantity::show_bytes;
use crate::workload::{BlockNumber, TraceStep, Workload};

/// What `malloc` gives, and what is assumed where a format has no alignments.
pub const DEFAULT_ALIGN: u64 = 16;

/// A free that may yet turn out to be a resize. Until then no other block gets its number.
pub struct TentativeFree {
    block: BlockNumber,
    step: usize,
}

pub struct WorkloadBuilder {
    workload: Workload,
    vacant: Vec<BlockNumber>,
    limits: InputLimits,
    block_limits: BlockLimits,
    frame_every: Option<NonZeroUsize>,
    steps_in_frame: usize,
    has_withheld_numbers: bool,
}

impl WorkloadBuilder {
    pub fn new(
        limits: InputLimits,
        block_limits: BlockLimits,
        frame_every: Option<NonZeroUsize>,
    ) -> Self {
        Self {
            workload: Workload::default(),
            vacant: Vec::new(),
            limits,
            block_limits,
            frame_every,
            steps_in_frame: 0,
            has_withheld_numbers: false,
        }
    }

    pub fn alloc(&mut self, size: u64, align: u64) -> Result<BlockNumber, CommandError> {
        let size = self.checked_size(size)?;
        if self.block_limits.layout(size, align).is_none() {
            let limit = self.block_limits.align;
            return Err(
                format!("the alignment {align} is not a power of two from 1 to {limit}").into(),
            );
        }
        let block = match self.vacant.pop() {
            Some(block) => block,
            None if self.workload.peak_blocks == MAX_LIVE_BLOCKS => {
                return Err(
                    format!("more than the limit of {MAX_LIVE_BLOCKS} blocks are live").into(),
                );
            }
            None => {
                self.workload.peak_blocks += 1;
                self.workload.peak_blocks as BlockNumber - 1
            }
        };
        self.add(TraceStep::Alloc {
            block,
            size,
            align_log2: align.ilog2() as u8,
        })?;
        Ok(block)
    }

    pub fn resize(&mut self, block: BlockNumber, size: u64) -> Result<(), CommandError> {
        let size = self.checked_size(size)?;
        self.add(TraceStep::Resize { block, size })
    }

    pub fn free(&mut self, block: BlockNumber) -> Result<(), CommandError> {
        push(&mut self.vacant, block)?;
        self.add(TraceStep::Free { block })
    }

    pub fn free_tentatively(&mut self, block: BlockNumber) -> Result<TentativeFree, CommandError> {
        let step = self.workload.steps.len();
        self.has_withheld_numbers = true;
        self.add(TraceStep::Free { block })?;
        Ok(TentativeFree { block, step })
    }

    pub fn confirm(&mut self, free: TentativeFree) -> Result<(), CommandError> {
        push(&mut self.vacant, free.block)
    }

    pub fn replace_with_resize(
        &mut self,
        free: TentativeFree,
        size: u64,
    ) -> Result<BlockNumber, CommandError> {
        let (block, size) = (free.block, self.checked_size(size)?);
        self.workload.steps[free.step] = TraceStep::Resize { block, size };
        Ok(block)
    }

    pub fn end_frame(&mut self) -> Result<(), CommandError> {
        match self.frame_every {
            Some(_) => Ok(()),
            None => self.keep(TraceStep::Tick),
        }
    }

    pub fn has_allocated(&self) -> bool {
        self.workload.peak_blocks > 0
    }

    pub fn note(&mut self, sentence: impl Into<String>) {
        self.workload.notes.push(sentence.into());
    }

    /// Notes how often something happened, if it did.
    pub fn note_count(&mut self, what: &str, count: u64) {
        if count > 0 {
            self.note(format!("{what} ({count} in all)."));
        }
    }

    pub fn note_ending(&mut self, ending: Ending) {
        if ending == Ending::CutShort {
            self.note("The last line is cut short, and is left out.");
        }
    }

    pub fn finish(mut self, format: &'static str) -> Result<Workload, CommandError> {
        if self.has_withheld_numbers {
            self.renumber()?;
        }
        self.workload.steps.shrink_to_fit();
        Ok(Workload {
            format,
            ..self.workload
        })
    }

    /// Brings the blocks' numbers below the most blocks that are live at once.
    fn renumber(&mut self) -> Result<(), CommandError> {
        let (mut numbers, mut count) = (Vec::new(), 0);
        (numbers.try_reserve_exact(self.workload.peak_blocks)).map_err(out_of_memory)?;
        numbers.resize(self.workload.peak_blocks, 0);
        self.vacant.clear();
        for step in &mut self.workload.steps {
            match step {
                TraceStep::Alloc { block, .. } => {
                    let number = self.vacant.pop().unwrap_or(count);
                    count = count.max(number + 1);
                    numbers[*block as usize] = number;
                    *block = number;
                }
                TraceStep::Resize { block, .. } => *block = numbers[*block as usize],
                TraceStep::Free { block } => {
                    *block = numbers[*block as usize];
                    push(&mut self.vacant, *block)?;
                }
                TraceStep::Tick => {}
            }
        }
        self.workload.peak_blocks = count as usize;
        Ok(())
    }

    fn add(&mut self, step: TraceStep) -> Result<(), CommandError> {
        self.keep(step)?;
        self.steps_in_frame += 1;
        if self
            .frame_every
            .is_some_and(|steps| steps.get() == self.steps_in_frame)
        {
            self.steps_in_frame = 0;
            self.keep(TraceStep::Tick)?;
        }
        Ok(())
    }

    fn keep(&mut self, step: TraceStep) -> Result<(), CommandError> {
        if self.workload.steps.len() == self.limits.lines {
            return Err(self.limits.passed(self.limits.lines, "operations").into());
        }
        push(&mut self.workload.steps, step)
    }

    fn checked_size(&self, size: u64) -> Result<usize, CommandError> {
        self.block_limits.size(size).ok_or_else(|| {
            let limit = show_bytes(self.block_limits.size);
            format!("the size {size} is past the limit of {limit}").into()
        })
    }
}
