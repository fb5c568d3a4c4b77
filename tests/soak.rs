//! A long run at 98% full, with random pins, budgets and alignments.
//!
//! The full run is `cargo test --release --test soak -- --ignored --nocapture`.

#![cfg(feature = "std")]

mod common;

use std::time::Duration;

use common::layout;
use reloc_heap::{Budget, Error, Goal, Handle, Heap, SpanKind};

const CAPACITY: usize = 1 << 20;
const FULL: usize = CAPACITY / 100 * 98;
const MOST_PINS: usize = 4;

#[derive(Clone, Copy)]
struct Block {
    handle: Handle<[u8]>,
    len: usize,
    align: usize,
    /// Each byte is this plus its index.
    first_byte: u8,
}

struct Soak {
    heap: Heap,
    random: fastrand::Rng,
    live: Vec<Block>,
    /// Each with its address.
    pinned: Vec<(Block, usize)>,
    used_bytes: usize,
    /// Kept until it fits, or small blocks would crowd out the large.
    next_len: usize,
    /// The most padding that the live blocks can force.
    padding: usize,
}

impl Soak {
    fn step(&mut self) {
        let index = self.random.usize(..self.live.len().max(1));
        let len = self.next_len;
        let has_room = self.used_bytes + len <= FULL;
        match self.random.u8(..100) {
            0..4 => self.tick(),
            4 => self.pin_or_unpin(index),
            5..12 if has_room && !self.live.is_empty() => self.resize(index, len),
            _ if has_room => self.alloc(len),
            _ => self.free(index),
        }
        if has_room {
            self.next_len = self.random.usize(..16 << 10) >> self.random.u8(..10);
        }
    }

    fn alloc(&mut self, len: usize) {
        let align = if self.random.u8(..40) == 0 {
            1 << self.random.u8(5..11)
        } else {
            16
        };
        match self.heap.alloc(layout(len, align)) {
            Ok(handle) => {
                let block = Block {
                    handle,
                    len,
                    align,
                    first_byte: self.random.u8(..),
                };
                self.fill(block, 0);
                self.live.push(block);
                self.used_bytes += len.next_multiple_of(16);
                self.padding += align - 16;
            }
            Err(error) => self.assert_rightly_refused(error, len + align - 16, None),
        }
    }

    fn resize(&mut self, index: usize, len: usize) {
        let old = self.live[index];
        match self.heap.resize(old.handle, len, 0) {
            Ok(()) => {
                self.live[index].len = len;
                self.fill(self.live[index], old.len);
                self.used_bytes += len.next_multiple_of(16);
                self.used_bytes -= old.len.next_multiple_of(16);
            }
            Err(error) => {
                let growth = len + old.align - 16 - old.len.next_multiple_of(16);
                self.assert_rightly_refused(error, growth, (old.len > 0).then_some(old));
            }
        }
    }

    fn free(&mut self, index: usize) {
        let block = self.live.swap_remove(index);
        self.verify(block);
        self.heap.free(block.handle).unwrap();
        self.used_bytes -= block.len.next_multiple_of(16);
        self.padding -= block.align - 16;
    }

    fn pin_or_unpin(&mut self, index: usize) {
        if self.random.usize(..MOST_PINS) < self.pinned.len() {
            let (block, address) = self.pinned.remove(0);
            assert_eq!(self.heap[block.handle].as_ptr().addr(), address);
            self.heap.unpin(block.handle).unwrap();
            self.live.push(block);
        } else if self.live.len() > MOST_PINS {
            let block = self.live.swap_remove(index);
            self.pinned
                .push((block, self.heap.pin(block.handle).unwrap().addr().get()));
        }
    }

    fn tick(&mut self) {
        let (bytes, blocks) = (
            self.random.usize(..32 << 10) >> self.random.u8(..6),
            self.random.usize(..64),
        );
        let time = Budget::time(Duration::from_nanos(self.random.u64(..40_000)));
        let report = self
            .heap
            .defrag(Budget::bytes(bytes).and(Budget::blocks(blocks)).and(time));
        assert!(report.bytes_moved <= bytes && report.blocks_moved <= blocks);
    }

    /// Only pins and padding can excuse it: no range between pins has the bytes to spare.
    fn assert_rightly_refused(&self, error: Error, bytes: usize, grower: Option<Block>) {
        assert!(matches!(error, Error::Fragmented { .. }), "{error}");
        let (mut free, mut counts) = (0, grower.is_none());
        for span in self.heap.walk() {
            match span.kind {
                SpanKind::Block { pinned: true, .. } => (free, counts) = (0, grower.is_none()),
                SpanKind::Block { handle_bits, .. } => {
                    counts |= grower.is_some_and(|block| block.handle.to_bits() == handle_bits);
                }
                _ => free += span.len,
            }
            assert!(!counts || free < bytes + self.padding, "{error}");
        }
    }

    fn fill(&mut self, block: Block, from: usize) {
        for (index, byte) in self.heap[block.handle].iter_mut().enumerate().skip(from) {
            *byte = block.first_byte.wrapping_add(index as u8);
        }
    }

    fn verify(&self, block: Block) {
        let bytes = &self.heap[block.handle];
        let differences = (bytes.iter().enumerate()).fold(0, |all, (index, byte)| {
            all | (byte ^ block.first_byte.wrapping_add(index as u8))
        });
        assert_eq!(
            (
                differences,
                bytes.len(),
                bytes.as_ptr().addr() % block.align
            ),
            (0, block.len, 0)
        );
    }
}

fn soak(operations: u64) {
    for (goal, seed) in [(Goal::Packed, 1), (Goal::Headroom, 2)] {
        let mut soak = Soak {
            heap: Heap::builder(CAPACITY)
                .max_blocks(4096)
                .goal(goal)
                .build()
                .unwrap(),
            random: fastrand::Rng::with_seed(seed),
            live: Vec::new(),
            pinned: Vec::new(),
            used_bytes: 0,
            next_len: 0,
            padding: 0,
        };
        let records = soak.heap.stats().metadata_bytes;
        for operation in 1..=operations / 2 {
            soak.step();
            if operation.is_multiple_of(10_000) {
                soak.heap.check().unwrap();
                let stats = soak.heap.stats();
                assert_eq!(
                    (stats.used_bytes, stats.metadata_bytes),
                    (soak.used_bytes, records)
                );
                assert!(stats.used_bytes > FULL / 100 * 90);
            }
        }
        println!("{goal:?}: {:?}", soak.heap.stats());
        for (block, _) in std::mem::take(&mut soak.pinned) {
            soak.heap.unpin(block.handle).unwrap();
            soak.live.push(block);
        }
        (0..soak.live.len()).for_each(|_| soak.free(0));
        assert_eq!(soak.heap.stats().largest_free, CAPACITY);
    }
}

#[test]
fn short_soak_loses_no_byte() {
    soak(200_000);
}

#[test]
#[ignore = "it takes minutes"]
fn hundred_million_operations_lose_no_byte() {
    soak(100_000_000);
}
