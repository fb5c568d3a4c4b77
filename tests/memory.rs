//! What the system sees of a heap: the pages that it holds, and how it fares under limits.

#![cfg(all(feature = "std", any(target_os = "linux", windows)))]

mod common;

mod memory {
    #[cfg(all(target_os = "linux", feature = "sync"))]
    mod cache;
    #[cfg(target_os = "linux")]
    mod limits;
    #[cfg(target_os = "linux")]
    mod linux;
    mod pages;
    mod probe;
}

use reloc_heap::{Budget, Error, Handle, Heap, Status};

const MIB: usize = 1 << 20;
const TICK: Budget = Budget::bytes(2 * MIB);

/// Blocks that each repeat one byte, which is never zero.
#[derive(Default)]
struct Blocks(Vec<(Handle<[u8]>, u8)>);

impl Blocks {
    fn load(&mut self, heap: &mut Heap, size: usize) -> Result<(), Error> {
        let (block, byte) = (
            heap.alloc(common::layout(size, 16))?,
            self.0.len() as u8 | 1,
        );
        assert!(repeats(&heap[block], 0), "a new block is not zeroed");
        heap[block].fill(byte);
        self.0.push((block, byte));
        Ok(())
    }

    /// Blocks of 500 B to 30 KB, which add up to `bytes` or a little more.
    fn of(heap: &mut Heap, bytes: usize) -> Self {
        let (mut blocks, mut random) = (Self::default(), fastrand::Rng::with_seed(1));
        let mut loaded = 0;
        while loaded < bytes {
            let size = random.usize(500..30_000);
            blocks.load(heap, size).unwrap();
            loaded += size;
        }
        blocks
    }

    /// Frees at random, until one block in `share` is left.
    fn thin_out(&mut self, heap: &mut Heap, share: usize) {
        fastrand::Rng::with_seed(2).shuffle(&mut self.0);
        for (block, _) in self.0.split_off(self.0.len() / share) {
            heap.free(block).unwrap();
        }
    }

    /// The address of the lowest block.
    fn start(&self, heap: &Heap) -> usize {
        let addresses = self.0.iter().map(|&(block, _)| heap[block].as_ptr().addr());
        addresses.min().unwrap()
    }

    #[track_caller]
    fn verify(&self, heap: &Heap) {
        heap.check().unwrap();
        assert!(
            self.0
                .iter()
                .all(|&(block, byte)| repeats(&heap[block], byte))
        );
    }
}

fn repeats(bytes: &[u8], byte: u8) -> bool {
    bytes[0] == byte && bytes[1..] == bytes[..bytes.len() - 1]
}

#[track_caller]
fn settle(heap: &mut Heap) -> Status {
    let mut statuses = (0..2000).map(|_| heap.defrag(TICK).status);
    (statuses.find(|&status| status != Status::InProgress)).expect("it never settles")
}
