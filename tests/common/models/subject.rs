//! The calls that `Heap` and `SharedHeap` have in common, for the model of progress.

use std::alloc::Layout;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use reloc_heap::{Budget, Error, Handle, Heap, Report, Stats};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Block {
    Plain(Handle<[u8]>),
    /// It may change whenever it is read.
    Cells(Handle<[AtomicU8]>),
}

macro_rules! with {
    ($block:expr, $handle:ident => $call:expr) => {
        match $block {
            Block::Plain($handle) => $call,
            Block::Cells($handle) => $call,
        }
    };
}

impl Block {
    pub fn to_bits(self) -> u64 {
        with!(self, handle => handle.to_bits())
    }

    pub fn free(self, heap: &mut Heap) -> Result<(), Error> {
        with!(self, handle => heap.free(handle))
    }
}

fn load(cells: &[AtomicU8]) -> Vec<u8> {
    cells.iter().map(|cell| cell.load(Relaxed)).collect()
}

pub trait Subject {
    fn of(heap: Heap) -> Self;
    fn alloc(&mut self, layout: Layout) -> Result<Handle<[u8]>, Error>;
    fn defrag(&mut self, budget: Budget) -> Report;
    fn trim(&mut self);
    fn stats(&self) -> Stats;
    fn check(&self);
    /// Takes a reference to the block, and drops it.
    fn glance(&self, block: Block);
    fn contents(&mut self, block: Block) -> Vec<u8>;
    /// Takes a pin or a guard.
    fn hold(&mut self, block: Block);
    fn release(&mut self, block: Block);
}

impl Subject for Heap {
    fn of(heap: Heap) -> Self {
        heap
    }

    fn alloc(&mut self, layout: Layout) -> Result<Handle<[u8]>, Error> {
        self.alloc(layout)
    }

    fn defrag(&mut self, budget: Budget) -> Report {
        self.defrag(budget)
    }

    fn trim(&mut self) {
        self.trim();
    }

    fn stats(&self) -> Stats {
        self.stats()
    }

    fn check(&self) {
        self.check().unwrap();
    }

    fn glance(&self, block: Block) {
        with!(block, handle => assert!(self.get(handle).is_some()));
    }

    fn contents(&mut self, block: Block) -> Vec<u8> {
        match block {
            Block::Plain(handle) => self[handle].to_vec(),
            Block::Cells(handle) => load(&self[handle]),
        }
    }

    fn hold(&mut self, block: Block) {
        with!(block, handle => _ = self.pin(handle).unwrap());
    }

    fn release(&mut self, block: Block) {
        with!(block, handle => self.unpin(handle).unwrap());
    }
}

#[cfg(feature = "sync")]
pub use shared::Shared;

#[cfg(feature = "sync")]
mod shared {
    use std::any::Any;
    use std::rc::Rc;

    use reloc_heap::SharedHeap;

    use super::*;

    /// A shared heap, and the read guards that are held on it.
    pub struct Shared {
        /// They borrow the heap, and so are dropped first.
        guards: Vec<(Block, Box<dyn Any>)>,
        heap: Rc<SharedHeap>,
    }

    impl Subject for Shared {
        fn of(heap: Heap) -> Self {
            Self {
                guards: Vec::new(),
                heap: Rc::new(SharedHeap::new(heap).unwrap()),
            }
        }

        fn alloc(&mut self, layout: Layout) -> Result<Handle<[u8]>, Error> {
            self.heap.alloc(layout)
        }

        fn defrag(&mut self, budget: Budget) -> Report {
            self.heap.defrag(budget)
        }

        fn trim(&mut self) {
            self.heap.trim();
        }

        fn stats(&self) -> Stats {
            self.heap.stats()
        }

        fn check(&self) {
            self.heap.check().unwrap();
        }

        fn glance(&self, block: Block) {
            with!(block, handle => drop(self.heap.read(handle).unwrap()));
        }

        fn contents(&mut self, block: Block) -> Vec<u8> {
            match block {
                Block::Plain(handle) => self.heap.read(handle).unwrap().to_vec(),
                Block::Cells(handle) => load(&self.heap.read(handle).unwrap()),
            }
        }

        fn hold(&mut self, block: Block) {
            // SAFETY: the heap stays where it is, and outlives the guards.
            let heap: &'static SharedHeap = unsafe { &*Rc::as_ptr(&self.heap) };
            let guard: Box<dyn Any> = with!(block, handle => Box::new(heap.read(handle).unwrap()));
            self.guards.push((block, guard));
        }

        fn release(&mut self, block: Block) {
            let place = self.guards.iter().position(|(held, _)| *held == block);
            drop(self.guards.remove(place.unwrap()));
        }
    }
}
