//! How long calls with a budget of 100 µs really take.
//!
//! `cargo bench --bench budgets -- [small] [room] [large]`

mod support;

use std::alloc::Layout;
use std::time::{Duration, Instant};

use reloc_heap::{Budget, Heap, Report, Status};
use support::choice::Choice;

const TIME: Duration = Duration::from_micros(100);
const LEAST_CALLS: usize = 3000;

/// `live` blocks of `size` bytes, with a hole of that size below each and no other room.
fn riddled(live: usize, size: usize) -> Heap {
    let builder = Heap::builder(2 * live * size)
        .max_blocks(2 * live)
        .prefault(true);
    let mut heap = builder.build().expect("the memory is there");
    let layout = Layout::array::<u8>(size).expect("the size is modest");
    let blocks: Vec<_> = (0..2 * live).flat_map(|_| heap.alloc(layout)).collect();
    blocks
        .iter()
        .step_by(2)
        .for_each(|&block| heap.free(block).expect("it is live"));
    heap
}

fn measure(name: &str, live: usize, size: usize, call: impl Fn(&mut Heap, Budget) -> Report) {
    let mut times = Vec::new();
    while times.len() < LEAST_CALLS {
        let mut heap = riddled(live, size);
        loop {
            let start = Instant::now();
            let status = call(&mut heap, Budget::time(TIME)).status;
            times.push(start.elapsed());
            if status != Status::InProgress {
                assert_eq!(status, Status::Done);
                break;
            }
        }
    }
    print_row(name, times);
}

fn print_row(name: &str, mut times: Vec<Duration>) {
    times.sort();
    let [median, tail, far_tail, worst] = [500, 990, 999, 1000]
        .map(|permille| times[(times.len() - 1) * permille / 1000].as_micros());
    println!(
        "| {name} | {} | {median} | {tail} | {far_tail} | {worst} |",
        times.len()
    );
}

fn spin() -> Duration {
    let start = Instant::now();
    while start.elapsed() < TIME {}
    start.elapsed()
}

fn main() {
    println!("| µs | calls | median | 99% | 99.9% | worst |\n|---|---|---|---|---|---|");
    let large = Layout::new::<[u8; 16 << 20]>();
    for row in Choice::from_args().among(["small", "room", "large"], |row| row) {
        match row {
            "small" => measure(
                "`defrag`, a million 64 B blocks",
                1_000_000,
                64,
                Heap::defrag,
            ),
            "room" => measure(
                "`make_room` for 16 MiB among them",
                1_000_000,
                64,
                |heap, budget| heap.make_room(large, budget),
            ),
            _ => measure("`defrag`, 16 MiB blocks", 16, 16 << 20, Heap::defrag),
        }
    }
    print_row(
        "a loop that only reads the clock",
        (0..LEAST_CALLS).map(|_| spin()).collect(),
    );
}
