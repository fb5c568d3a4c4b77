//! Instructions per call as the blocks grow tenfold. It runs itself under callgrind to count them.
//!
//! `cargo bench --bench scaling -- [BLOCKS...]`

mod support;

use std::alloc::Layout;
use std::mem::MaybeUninit;
use support::callgrind;

use reloc_heap::{Budget, Handle, Heap, Status};
use support::callgrind::instructions;
use support::choice::Choice;

const ROUNDS: usize = 20;
const CALLS_PER_ROUND: usize = 5000;
const TICK_BLOCKS: usize = 64;

type Block = Handle<[MaybeUninit<u8>]>;

fn heap_for(blocks: usize) -> Heap {
    Heap::builder(blocks * 96)
        .max_blocks(blocks)
        .build()
        .expect("the memory is there")
}

fn add(heap: &mut Heap, random: &mut fastrand::Rng) -> Block {
    let layout = Layout::array::<u8>(random.usize(1..=128)).expect("the size is small");
    heap.alloc_uninit(layout).expect("there is room")
}

#[inline(never)]
fn counted_alloc(heap: &mut Heap, blocks: &mut Vec<Block>, random: &mut fastrand::Rng) {
    blocks.extend((0..CALLS_PER_ROUND).map(|_| add(heap, random)));
}

#[inline(never)]
fn counted_free(heap: &mut Heap, blocks: &mut Vec<Block>, random: &mut fastrand::Rng) {
    for _ in 0..CALLS_PER_ROUND {
        heap.free(blocks.swap_remove(random.usize(..blocks.len())))
            .expect("it is live");
    }
}

#[inline(never)]
fn counted_tick(heap: &mut Heap) {
    let report = heap.defrag(Budget::blocks(TICK_BLOCKS));
    assert_eq!(
        report.status,
        Status::InProgress,
        "it spends its whole budget"
    );
}

fn work(live: usize) {
    let (mut heap, mut random) = (heap_for(live), fastrand::Rng::with_seed(1));
    let mut blocks: Vec<Block> = (0..live).map(|_| add(&mut heap, &mut random)).collect();
    for _ in 0..ROUNDS {
        counted_free(&mut heap, &mut blocks, &mut random);
        counted_tick(&mut heap);
        counted_alloc(&mut heap, &mut blocks, &mut random);
    }
}

fn main() {
    let choice = Choice::from_args();
    let sizes = [10_000, 100_000, 1_000_000, 10_000_000].map(|live| (live, live.to_string()));
    let sizes = choice.among(sizes, |(_, word)| word);
    if choice.names(callgrind::CHILD) {
        return work(sizes[0].0);
    }
    println!(
        "| blocks | allocation | free | tick of {TICK_BLOCKS} blocks | addresses reserved for records, per block |"
    );
    println!("|---|---|---|---|---|");
    for (live, word) in sizes {
        let counts = [
            ("counted_alloc", CALLS_PER_ROUND),
            ("counted_free", CALLS_PER_ROUND),
            ("counted_tick", 1),
        ]
        .map(|(function, calls)| {
            instructions(function, &[&word]).map(|all| all / (calls * ROUNDS))
        });
        let [Some(alloc), Some(free), Some(tick)] = counts else {
            return println!("{}", callgrind::MISSING);
        };
        let records = heap_for(live).stats().metadata_bytes as f64 / live as f64;
        println!("| {live} | {alloc} | {free} | {tick} | {records:.1} B |");
    }
}
