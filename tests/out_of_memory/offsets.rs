//! The offset heap, whose lists of copies and of moved blocks grow as it runs.

use reloc_heap::{Budget, Error, Obstacle, OffsetHandle, OffsetHeap, OffsetHeapBuilder, Status};

use super::allocator::refusing;
use super::driver::{assert_system_memory, at_each_refusal, without_allocating};

const BLOCKS: u64 = 1200;
const LEN: u64 = 4;
const CAPACITY: u64 = BLOCKS * LEN;

fn queues() -> [OffsetHeapBuilder; 3] {
    let builder = || OffsetHeap::builder(CAPACITY).max_blocks(2 * BLOCKS as usize);
    [
        builder(),
        builder().disjoint_copies(true),
        builder().frames_in_flight(2),
    ]
}

/// A heap, and a buffer in which each block starts with its own number.
struct Buffer {
    space: OffsetHeap,
    cells: Vec<usize>,
    blocks: Vec<OffsetHandle>,
    /// Where `take_moved` last said that each block is, by its index.
    starts: Vec<u64>,
}

impl Buffer {
    fn full(builder: &OffsetHeapBuilder) -> Self {
        let mut space = builder.clone().build().unwrap();
        let blocks = Vec::from_iter((0..BLOCKS).map(|_| space.alloc(LEN, 1).unwrap()));
        let (mut cells, mut starts) = (vec![0; CAPACITY as usize], vec![0; 4 * BLOCKS as usize]);
        for &block in &blocks {
            let (index, start) = (block.index() as usize, space.range(block).unwrap().start);
            (cells[start as usize], starts[index]) = (index, start);
        }
        Self {
            space,
            cells,
            blocks,
            starts,
        }
    }

    /// Every other block is gone, and no frame reads it any more.
    fn with_holes(builder: &OffsetHeapBuilder) -> Self {
        let mut buffer = Self::full(builder);
        buffer.free_every_other().unwrap();
        (0..2).for_each(|_| _ = buffer.space.defrag(Budget::ZERO));
        buffer
    }

    /// Goes on from where it was refused.
    fn free_every_other(&mut self) -> Result<(), Error> {
        for &block in self.blocks.iter().step_by(2) {
            if self.space.range(block).is_some() {
                self.space.free(block)?;
            }
        }
        Ok(())
    }

    /// No block, copy or notice of a move was lost.
    #[track_caller]
    fn assert_whole(&mut self) {
        for copy in self.space.take_copies() {
            let from = copy.from as usize;
            (self.cells).copy_within(from..from + copy.len as usize, copy.to as usize);
        }
        for (block, range) in self.space.take_moved() {
            self.starts[block.index() as usize] = range.start;
        }
        for &block in self.blocks.iter().skip(1).step_by(2) {
            let (index, range) = (block.index() as usize, self.space.range(block).unwrap());
            assert_eq!(self.starts[index], range.start);
            assert_eq!(self.cells[range.start as usize], index);
        }
        self.space.check().unwrap();
    }
}

#[test]
fn build_reports_a_refusal() {
    for builder in queues() {
        let check = |(), outcome: Result<_, _>| outcome.map_or_else(assert_system_memory, drop);
        assert!(at_each_refusal(|| (), |()| builder.clone().build(), check) > 0);
    }
}

#[test]
fn freeing_asks_for_nothing() {
    for builder in queues() {
        let mut buffer = Buffer::full(&builder);
        without_allocating(|| buffer.free_every_other().unwrap());
        buffer.assert_whole();
        assert_eq!(buffer.space.len() as u64, BLOCKS / 2);
    }
}

#[test]
fn allocation_or_resize_that_cannot_list_its_moves_loses_none_and_can_be_made_again() {
    type Call = fn(&mut Buffer) -> Result<(), Error>;
    let calls: [Call; 2] = [
        |buffer| buffer.space.alloc(CAPACITY / 5, 1).map(drop),
        |buffer| buffer.space.resize(buffer.blocks[1], CAPACITY / 5),
    ];
    // With frames in flight, these calls move no other block.
    for builder in &queues()[..2] {
        for call in calls {
            let check = |mut buffer: Buffer, outcome: Result<(), _>| {
                buffer.assert_whole();
                if let Err(error) = outcome {
                    assert_system_memory(error);
                    call(&mut buffer).unwrap();
                    buffer.assert_whole();
                }
            };
            assert!(at_each_refusal(|| Buffer::with_holes(builder), call, check) > 0);
        }
    }
}

#[test]
fn shrinking_a_block_with_frames_in_flight_asks_for_nothing() {
    let mut buffer = Buffer::full(&queues()[2].clone().max_blocks(3 * BLOCKS as usize));
    without_allocating(|| {
        (buffer.blocks.iter()).for_each(|&block| buffer.space.resize(block, 1).unwrap())
    });
    buffer.assert_whole();
}

#[test]
fn refused_ticks_lose_no_move_and_later_ones_pack() {
    for builder in queues() {
        let tick = |buffer: &mut Buffer| {
            buffer.space.defrag(Budget::UNLIMITED);
            buffer.space.make_room(CAPACITY / 3, 1, Budget::UNLIMITED);
            Ok::<_, Error>(buffer.space.compact())
        };
        let check = |mut buffer: Buffer, _| {
            let statuses = (0..1000).map(|_| {
                buffer.assert_whole();
                buffer.space.defrag(Budget::UNLIMITED).status
            });
            let end = { statuses }.find(|&status| status != Status::InProgress);
            assert_eq!(end, Some(Status::Done));
        };
        at_each_refusal(|| Buffer::with_holes(&builder), tick, check);
    }
}

#[test]
fn compaction_that_is_refused_names_the_system() {
    let mut buffer = Buffer::with_holes(&queues()[0]);
    let (report, _) = refusing(0..usize::MAX, || buffer.space.compact());
    assert_eq!(report.obstacle, Some(Obstacle::SystemMemory));
}

#[test]
fn refused_change_of_capacity_changes_nothing() {
    for builder in queues() {
        for capacity in [CAPACITY * 2, CAPACITY * 2 / 3] {
            let setup = || {
                let mut buffer = Buffer::with_holes(&builder);
                buffer.space.pin(buffer.blocks[9]).unwrap();
                buffer
            };
            let change = |it: &mut Buffer| it.space.set_capacity(capacity).map(drop);
            let check = |mut buffer: Buffer, outcome: Result<(), _>| {
                if let Err(error) = outcome {
                    assert_system_memory(error);
                    assert_eq!(buffer.space.stats().capacity, CAPACITY);
                    buffer.assert_whole();
                    change(&mut buffer).unwrap();
                }
                assert_eq!(buffer.space.stats().capacity, capacity);
            };
            assert!(at_each_refusal(setup, change, check) > 0);
        }
    }
}

#[test]
fn other_calls_and_dropping_ask_for_nothing() {
    for builder in queues() {
        let mut buffer = Buffer::with_holes(&builder);
        let (space, block) = (&mut buffer.space, buffer.blocks[1]);
        without_allocating(|| {
            space.mark_written(block).unwrap();
            space.pin(block).unwrap();
            space.unpin(block).unwrap();
            space.check().unwrap();
        });
        space.compact();
        without_allocating(|| drop(buffer));
    }
}
