//! Random calls under every setting.

use reloc_heap::{Budget, Error, OffsetHandle, Status};

use super::buffer::{Buffer, Settings};
use crate::common::GOALS;

struct Run {
    buffer: Buffer,
    blocks: Vec<OffsetHandle>,
    pins: Vec<OffsetHandle>,
    random: fastrand::Rng,
    largest: u64,
    largest_align: u64,
}

impl Run {
    fn new(settings: Settings, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let settings = Settings {
            granule: random.choice([1, 1, 4, 16]).unwrap(),
            goal: random.choice(GOALS).unwrap(),
            alloc_budget: (random.choice([Budget::UNLIMITED, Budget::bytes(64), Budget::ZERO]))
                .unwrap(),
            ..settings
        };
        Self {
            buffer: Buffer::new(16 * random.u64(4..200), settings),
            blocks: Vec::new(),
            pins: Vec::new(),
            largest: random.choice([20, 100, 600]).unwrap(),
            largest_align: random.choice([1, 1, 64]).unwrap(),
            random,
        }
    }

    fn request(&mut self) -> (u64, u64) {
        let size = self.random.u64(..=self.largest) >> self.random.u32(..4);
        (size, 1 << self.random.u32(..=self.largest_align.ilog2()))
    }

    fn budget(&mut self) -> usize {
        self.random.choice([0, 16, 48, 200, 5000]).unwrap()
    }

    fn alloc(&mut self) {
        let ((size, align), before) = (self.request(), self.buffer.space.stats());
        match self.buffer.alloc(size, align) {
            Ok(block) => return self.blocks.push(block),
            Err(Error::OutOfMemory { .. }) => {
                assert!(size > before.free_bytes + before.in_flight_bytes);
            }
            Err(Error::InFlight { .. }) => assert!(before.in_flight_bytes > 0),
            Err(Error::Fragmented { .. }) => assert!(size <= before.free_bytes),
            Err(error) => panic!("{error}"),
        }
        assert!(align > 1 || size > before.largest_free);
    }

    fn set_capacity(&mut self) {
        let before = self.buffer.space.stats();
        let capacity = (before.used_bytes + self.random.u64(..600)).next_multiple_of(16);
        match self.buffer.set_capacity(capacity) {
            Ok(()) => assert_eq!(self.buffer.space.stats().capacity, capacity),
            Err(_) => {
                assert!(!self.pins.is_empty() || self.largest_align > 1);
                assert_eq!(self.buffer.space.stats(), before);
            }
        }
    }

    fn call(&mut self) {
        let index = self.random.usize(..self.blocks.len().max(1));
        let block = self.blocks.get(index).copied();
        let is_pinned = block.is_some_and(|block| self.pins.contains(&block));
        match (self.random.u32(..200), block) {
            (0..50, Some(block)) => match self.buffer.free(block) {
                Ok(()) => _ = self.blocks.swap_remove(index),
                Err(error) => assert!(is_pinned && error == Error::Pinned),
            },
            (50..66, Some(block)) => {
                let (size, _) = self.request();
                let outcome = self.buffer.resize(block, size);
                assert_eq!(outcome == Err(Error::Pinned), is_pinned);
            }
            (66..80, Some(block)) => self.buffer.write(block),
            (80..83, Some(block)) => {
                self.buffer.pin(block);
                self.pins.push(block);
            }
            (83..87, _) => (self.pins.pop()).map_or((), |block| self.buffer.unpin(block).unwrap()),
            (87..91, _) => {
                let ((size, align), budget) = (self.request(), Budget::bytes(self.budget()));
                let report = (self.buffer).moving(|space| space.make_room(size, align, budget));
                if report.status == Status::Done {
                    self.blocks.push(self.buffer.alloc(size, align).unwrap());
                }
            }
            (91, _) => _ = self.buffer.moving(|space| space.compact()),
            (92, _) => self.set_capacity(),
            (93..130, _) => {
                let budget = self.budget();
                assert!(self.buffer.tick(Budget::bytes(budget)).bytes_moved <= budget);
            }
            _ => self.alloc(),
        }
    }

    /// The ticks end, and with everything freed the whole capacity allocates.
    fn finish(mut self) {
        let budget = Budget::bytes(self.budget().max(16));
        self.buffer.settle(budget);
        self.buffer.check();
        assert_eq!(self.buffer.tick(budget).bytes_moved, 0);

        for block in self.pins {
            self.buffer.unpin(block).unwrap();
        }
        for block in self.blocks {
            self.buffer.free(block).unwrap();
        }
        self.buffer.drain();
        let capacity = self.buffer.space.stats().capacity;
        self.buffer.alloc(capacity, 1).unwrap();
    }
}

fn run_seeds(settings: Settings) {
    let cases = std::env::var("PROPTEST_CASES").map_or(64, |cases| cases.parse().unwrap());
    for seed in 0..cases {
        let mut run = Run::new(settings, seed);
        println!("seed {seed}: {:?}", run.buffer.settings);
        for _ in 0..run.random.usize(20..800) {
            run.call();
            if run.random.u32(..4) == 0 {
                run.buffer.check();
            }
        }
        run.finish();
    }
}

#[test]
fn contents_follow_their_blocks_on_a_queue_that_runs_in_order() {
    run_seeds(Settings::IN_ORDER);
}

#[test]
fn disjoint_copies_never_overlap() {
    run_seeds(Settings::DISJOINT);
}

#[test]
fn late_frames_read_what_was_there_when_they_ended() {
    for frames in 1..=3 {
        run_seeds(Settings::in_flight(frames));
    }
}
