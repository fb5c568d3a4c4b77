//! A program that makes every kind of call on a heap, by chance but the same on each run.

use fastrand::Rng;
use reloc_heap::{Budget, Error, Goal, Handle, Heap, HeapBuilder, Report, Stats};

use crate::common::{layout, pattern};

/// All of its state that is not in the heap.
#[derive(Clone)]
pub struct Game {
    rng: Rng,
    steps: u32,
    live: Vec<Block>,
    pub stale: Vec<Handle<[u8]>>,
}

#[derive(Clone)]
struct Block {
    handle: Handle<[u8]>,
    len: usize,
    align: usize,
    seed: u64,
}

/// What a call gave.
#[derive(Debug, PartialEq)]
pub enum Outcome {
    Allocated(Result<Handle<[u8]>, Error>),
    Resized(Result<(), Error>),
    Moved(Report),
    /// The used, largest free and pinned bytes, and the holes.
    Figures([usize; 4]),
}

pub const PINNED_CAPACITY: usize = 96 << 10;

/// Settings under which the planner has work, and under which an elastic heap grows and shrinks.
pub fn all_settings() -> Vec<fn() -> HeapBuilder> {
    #[cfg_attr(not(feature = "debug"), expect(unused_mut))]
    let mut all: Vec<fn() -> HeapBuilder> = vec![
        || Heap::builder(2 << 20),
        || Heap::builder(1 << 20).alloc_budget(Budget::ZERO),
        || {
            Heap::builder(2 << 20)
                .goal(Goal::Headroom)
                .alloc_budget(Budget::bytes(32 << 10))
        },
        || Heap::builder(4 << 20).max_blocks(90),
        || Heap::elastic(),
        || Heap::elastic().goal(Goal::Packed).huge_pages(true),
    ];
    #[cfg(feature = "debug")]
    all.extend::<[fn() -> HeapBuilder; 2]>([
        || Heap::builder(2 << 20).aids(reloc_heap::aids::Aids::NONE.guards(true).fill(true)),
        || Heap::elastic().aids(reloc_heap::aids::Aids::NONE.guards(true).fill(true)),
    ]);
    all
}

impl Game {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            steps: 0,
            live: Vec::new(),
            stale: Vec::new(),
        }
    }

    /// The same state, with other calls to come.
    pub fn diverging(&self, seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            ..self.clone()
        }
    }

    pub fn play(&mut self, heap: &mut Heap, steps: usize) -> Vec<Outcome> {
        (0..steps).filter_map(|_| self.step(heap)).collect()
    }

    /// It grows and shrinks by turns.
    fn step(&mut self, heap: &mut Heap) -> Option<Outcome> {
        self.steps += 1;
        let is_growing = self.steps % 1200 < 600;
        let chosen = self.rng.usize(..self.live.len().max(1));
        match self.rng.u32(..1000) {
            0..2 => _ = heap.trim(),
            2 => return Some(Outcome::Moved(heap.compact())),
            3..10 => {
                let wanted = layout(self.size(), 16);
                return Some(Outcome::Moved(
                    heap.make_room(wanted, Budget::bytes(8 << 10)),
                ));
            }
            10..40 => return Some(figures(&heap.stats())),
            40..250 => {
                let budget = Budget::bytes(4096 << self.rng.u32(..6));
                return Some(Outcome::Moved(heap.defrag(budget)));
            }
            _ if self.live.is_empty() => return Some(self.allocate(heap)),
            250..290 => self.write(heap, chosen),
            290..330 => {
                let (len, block) = (self.size(), &mut self.live[chosen]);
                let resized = heap.resize(block.handle, len, 0);
                block.len = heap[block.handle].len();
                self.write(heap, chosen);
                return Some(Outcome::Resized(resized));
            }
            330..480 => return Some(self.allocate(heap)),
            480..850 if is_growing => return Some(self.allocate(heap)),
            _ => {
                let handle = self.live.swap_remove(chosen).handle;
                heap.free(handle).unwrap();
                self.stale.push(handle);
            }
        }
        None
    }

    fn size(&mut self) -> usize {
        let longest = [1, 64, 64, 256, 256, 1024, 5000, 200_000][self.rng.usize(..8)];
        self.rng.usize(..longest)
    }

    fn allocate(&mut self, heap: &mut Heap) -> Outcome {
        let len = self.size();
        let align = if self.rng.u8(..8) == 0 {
            1 << self.rng.u32(..13)
        } else {
            1
        };
        let allocated = match self.rng.u8(..10) {
            0 => heap.alloc_pinned(layout(len, align)),
            _ => heap.alloc(layout(len, align)),
        };
        if let Ok(handle) = allocated {
            assert!(heap[handle] == vec![0; len], "a new block is not zeroed");
            self.live.push(Block {
                handle,
                len,
                align,
                seed: 0,
            });
            self.write(heap, self.live.len() - 1);
        }
        Outcome::Allocated(allocated)
    }

    fn write(&mut self, heap: &mut Heap, index: usize) {
        let block = &mut self.live[index];
        block.seed = self.rng.u64(..);
        Rng::with_seed(block.seed).fill(&mut heap[block.handle]);
    }

    /// Every live handle names its contents at their alignment, and no stale one names anything.
    #[track_caller]
    pub fn assert_is_in(&self, heap: &Heap) {
        heap.check().unwrap();
        assert_eq!(heap.len(), self.live.len());
        for block in &self.live {
            assert!(heap[block.handle] == pattern(block.seed, block.len));
            assert!(
                heap[block.handle]
                    .as_ptr()
                    .addr()
                    .is_multiple_of(block.align)
            );
        }
        assert!(self.stale.iter().all(|&handle| !heap.contains(handle)));
    }

    pub fn addresses(&self, heap: &Heap) -> Vec<*const u8> {
        self.live
            .iter()
            .map(|block| heap[block.handle].as_ptr())
            .collect()
    }
}

fn figures(stats: &Stats) -> Outcome {
    Outcome::Figures([
        stats.used_bytes,
        stats.largest_free,
        stats.pinned_region.used_bytes,
        stats.holes,
    ])
}

#[track_caller]
pub fn assert_same(first: &[Outcome], second: &[Outcome]) {
    for (step, (first, second)) in first.iter().zip(second).enumerate() {
        assert_eq!(first, second, "outcome {step}");
    }
    assert_eq!(first.len(), second.len());
}
