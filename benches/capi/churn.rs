//! Times a free and an allocation from Rust and from C, in turns. `run` builds it.

use std::alloc::Layout;
use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::time::Instant;

use reloc_heap::{Handle, Heap};

/// Too many for a branch predictor to learn.
const DRAWS: usize = 1 << 19;
const TURNS: usize = 21;

/// The live blocks, and the bounds of their log-uniform sizes.
const POPULATIONS: [(usize, f64, f64); 4] = [
    (1000, 16.0, 256.0),
    (10_000, 16.0, 1024.0),
    (100_000, 16.0, 4096.0),
    (10_000, 1024.0, 262_144.0),
];

/// Which block to free, and the size that replaces it.
#[repr(C)]
struct Draw {
    index: u32,
    size: u32,
}

unsafe extern "C" {
    fn heap_in_c(capacity: usize, max_blocks: usize) -> *mut c_void;
    fn fill_in_c(heap: *mut c_void, blocks: *mut u64, draws: *const Draw, count: usize);
    fn churn_in_c(heap: *mut c_void, blocks: *mut u64, draws: *const Draw, count: usize);
}

type Block = Handle<[MaybeUninit<u8>]>;

#[inline(always)]
fn alloc(heap: &mut Heap, draw: &Draw) -> Block {
    let layout = Layout::from_size_align(draw.size as usize, 16).unwrap();
    heap.alloc_uninit(layout).unwrap()
}

#[inline(never)]
fn churn_in_rust(heap: &mut Heap, blocks: &mut [Block], draws: &[Draw]) {
    for draw in draws {
        let block = &mut blocks[draw.index as usize];
        heap.free(*block).unwrap();
        *block = alloc(heap, draw);
    }
}

fn nanoseconds_each(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1e9 / DRAWS as f64
}

fn main() {
    println!("| live blocks | Rust | C | ratio |\n|---|---|---|---|");
    let mut state = 1_u64;
    let mut random = move || {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        (state >> 11) as f64 / (1_u64 << 53) as f64
    };
    for (live, least, most) in POPULATIONS {
        let draw = |_| Draw {
            index: (random() * live as f64) as u32,
            size: (least * (most / least).powf(random())) as u32,
        };
        let draws: Vec<_> = (0..DRAWS).map(draw).collect();
        let first_bytes: usize = draws[..live].iter().map(|it| it.size as usize).sum();
        let (capacity, max_blocks) = (2 * first_bytes + (1 << 20), 2 * live);
        let mut heap = Heap::builder(capacity)
            .max_blocks(max_blocks)
            .build()
            .unwrap();
        let mut blocks: Vec<_> = draws[..live]
            .iter()
            .map(|it| alloc(&mut heap, it))
            .collect();
        let mut handles = vec![0; live];
        // SAFETY: the arrays are as long as the counts and the indices say.
        let c_heap = unsafe {
            let c_heap = heap_in_c(capacity, max_blocks);
            fill_in_c(c_heap, handles.as_mut_ptr(), draws.as_ptr(), live);
            c_heap
        };
        let mut turns = [(); TURNS].map(|()| {
            let rust = nanoseconds_each(|| churn_in_rust(&mut heap, &mut blocks, &draws));
            // SAFETY: as above.
            let churn =
                || unsafe { churn_in_c(c_heap, handles.as_mut_ptr(), draws.as_ptr(), DRAWS) };
            (rust, nanoseconds_each(churn))
        });
        turns.sort_by(|a, b| (a.1 / a.0).total_cmp(&(b.1 / b.0)));
        let (rust, c) = turns[TURNS / 2];
        println!(
            "| {live} of {least} to {most} B | {rust:.1} ns | {c:.1} ns | {:.2} |",
            c / rust
        );
    }
}
