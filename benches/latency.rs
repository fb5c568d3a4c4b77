//! Calls that could take time in proportion to the blocks, at one size and at ten times that size.
//!
//! `cargo bench --bench latency -- [CASE...] [quick]`. A case is named by the first word of its
//! row, and `quick` makes one run in place of three.

mod support;

use std::alloc::Layout;
use std::io::Write;
use std::time::{Duration, Instant};

use reloc_heap::storage::{Asset, Assets};
use reloc_heap::{Budget, Error, Heap, OffsetHeap};
use support::choice::Choice;

/// A run ends early once its calls have taken this long.
const PATIENCE: Duration = Duration::from_secs(1);
const CALLS: usize = 200;
const LONGEST_ASSET: usize = 4096;

struct Case {
    name: &'static str,
    what: &'static str,
    blocks: usize,
    /// Returns the time of each call, among so many blocks.
    run: fn(usize) -> Vec<Duration>,
}

const CASES: [Case; 8] = [
    Case {
        name: "load",
        what: "a load in a full cache",
        blocks: 10_000,
        run: |count| Cache::full(count, 16).time_loads(),
    },
    Case {
        name: "load-aligned",
        what: "the same, all aligned to 256",
        blocks: 10_000,
        run: |count| Cache::full(count, 256).time_loads(),
    },
    Case {
        name: "load-held",
        what: "the newest half is held",
        blocks: 10_000,
        run: |count| {
            let mut cache = Cache::full(count, 16);
            let _held = cache.hold_from(cache.loaded / 2);
            cache.time_loads()
        },
    },
    Case {
        name: "load-hit",
        what: "after all were hit",
        blocks: 10_000,
        run: |count| {
            let mut cache = Cache::full(count, 16);
            drop(cache.hold_from(0));
            cache.time_loads()
        },
    },
    Case {
        name: "tick-held",
        what: "a tick of 100 µs, with held assets over the limit",
        blocks: 10_000,
        run: ticks_over_the_limit,
    },
    Case {
        name: "tick-frames",
        what: "a tick of 200 µs after so many frees, with two frames in flight",
        blocks: 10_000,
        run: ticks_after_frees,
    },
    Case {
        name: "refusal-padding",
        what: "3,000 B in a full heap of blocks aligned to 256",
        blocks: 30_000,
        run: refusals_among_padding,
    },
    Case {
        name: "refusal-misaligned",
        what: "among misaligned holes, with `alloc_budget` zero",
        blocks: 10_000,
        run: refusals_among_misaligned_holes,
    },
];

fn timed<T>(call: impl FnOnce() -> T) -> (Duration, T) {
    let start = Instant::now();
    let result = call();
    (start.elapsed(), result)
}

fn repeated(calls: usize, mut call: impl FnMut() -> Duration) -> Vec<Duration> {
    let start = Instant::now();
    let in_time = (0..calls).take_while(|_| start.elapsed() < PATIENCE);
    in_time.map(|_| call()).collect()
}

struct Cache {
    assets: Assets<usize>,
    align: usize,
    loaded: usize,
    random: fastrand::Rng,
}

impl Cache {
    /// Loads about `count` assets, up to the first eviction.
    fn full(count: usize, align: usize) -> Self {
        let heap = Heap::builder(count * (LONGEST_ASSET + align) / 2).prefault(true);
        let heap = heap.build().expect("the memory is there");
        let mut cache = Self {
            assets: Assets::new(heap).expect("the heap is empty"),
            align,
            loaded: 0,
            random: fastrand::Rng::with_seed(1),
        };
        while cache.assets.len() == cache.loaded {
            cache.load();
        }
        cache
    }

    fn load(&mut self) {
        let bytes = &[7; LONGEST_ASSET][..self.random.usize(1..=LONGEST_ASSET)];
        let loaded = self.assets.get_or_load(self.loaded, |out| {
            out.set_align(self.align)?;
            out.write_all(bytes)
        });
        loaded.expect("idle assets make way");
        self.loaded += 1;
    }

    fn hold_from(&self, first: usize) -> Vec<Asset> {
        let keys = first..self.loaded;
        keys.filter_map(|key| self.assets.get(&key)).collect()
    }

    /// A whole turnover, so that eviction comes to every asset.
    fn time_loads(&mut self) -> Vec<Duration> {
        repeated(self.loaded, || timed(|| self.load()).0)
    }
}

fn ticks_over_the_limit(count: usize) -> Vec<Duration> {
    let cache = Cache::full(count, 16);
    let _held = cache.hold_from(0);
    cache.assets.set_limit(cache.assets.stats().used_bytes / 2);
    let budget = Budget::time(Duration::from_micros(100));
    repeated(CALLS, || timed(|| cache.assets.defrag(budget)).0)
}

fn ticks_after_frees(count: usize) -> Vec<Duration> {
    let builder = OffsetHeap::builder(2 * 256 * count as u64).frames_in_flight(2);
    let mut space = builder.build().expect("the settings are valid");
    let add = |_| space.alloc(256, 1).expect("there is room");
    let blocks: Vec<_> = (0..2 * count).map(add).collect();
    for &block in blocks.iter().step_by(2) {
        space.free(block).expect("it is live");
    }
    let budget = Budget::time(Duration::from_micros(200));
    repeated(CALLS, || {
        let (time, _) = timed(|| space.defrag(budget));
        space.take_copies().for_each(drop);
        time
    })
}

fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).expect("the size is modest")
}

fn time_refusal(heap: &mut Heap, request: Layout) -> Duration {
    let (time, result) = timed(|| heap.alloc_uninit(request));
    assert!(
        matches!(result, Err(Error::Fragmented { .. })),
        "{result:?}"
    );
    time
}

fn refusals_among_padding(count: usize) -> Vec<Duration> {
    let builder = Heap::builder(256 * count).max_blocks(count + 1);
    let mut heap = builder.prefault(true).build().expect("the memory is there");
    let add = |heap: &mut Heap| heap.alloc_uninit(layout(100, 256)).expect("there is room");
    let mut blocks: Vec<_> = (0..count).map(|_| add(&mut heap)).collect();
    let mut random = fastrand::Rng::with_seed(1);
    repeated(CALLS, || {
        let block = &mut blocks[random.usize(..count)];
        heap.free(*block).expect("it is live");
        let time = time_refusal(&mut heap, layout(3000, 16));
        *block = add(&mut heap);
        time
    })
}

fn refusals_among_misaligned_holes(count: usize) -> Vec<Duration> {
    let builder = Heap::builder(16 + 2 * 256 * count).max_blocks(2 * count + 1);
    let builder = builder.alloc_budget(Budget::ZERO);
    let mut heap = builder.build().expect("the memory is there");
    let mut add = |size| heap.alloc_uninit(layout(size, 16)).expect("there is room");
    // It puts every other block 16 bytes past a multiple of 256.
    add(16);
    let blocks: Vec<_> = (0..2 * count).map(|_| add(256)).collect();
    for &block in blocks.iter().step_by(2) {
        heap.free(block).expect("it is live");
    }
    repeated(CALLS, || {
        // A heap that has not changed could remember its last answer.
        let scratch = heap.alloc_uninit(layout(256, 16)).expect("it fits a hole");
        heap.free(scratch).expect("it is live");
        time_refusal(&mut heap, layout(256, 256))
    })
}

/// The mean and the longest, in µs, of each call's least time in any run.
fn summary(runs: impl Iterator<Item = Vec<Duration>>) -> [f64; 2] {
    let least = |a: Vec<_>, b| a.into_iter().zip(b).map(|(a, b)| Ord::min(a, b)).collect();
    let times: Vec<Duration> = runs.reduce(least).expect("there was a run");
    let mean = times.iter().sum::<Duration>() / times.len() as u32;
    let longest = times.into_iter().max().expect("there was a call");
    [mean, longest].map(|time| time.as_secs_f64() * 1e6)
}

fn main() {
    let choice = Choice::from_args();
    let runs = if choice.names("quick") { 1 } else { 3 };
    println!(
        "Microseconds a call: the mean, and in brackets the longest. A call's time is its least of {runs}.\n\n\
         | case | blocks | µs | at ten times the blocks | ratio |\n|---|---|---|---|---|"
    );
    for case in choice.among(CASES, |case| case.name) {
        let turn = |_| [case.blocks, 10 * case.blocks].map(case.run);
        let turns: Vec<_> = (0..runs).map(turn).collect();
        let [small, large] = [0, 1].map(|size| summary(turns.iter().map(|it| it[size].clone())));
        let ratio = [large[0] / small[0], large[1] / small[1]];
        let cells =
            [small, large, ratio].map(|[mean, longest]| format!("{mean:.1} ({longest:.1})"));
        let (name, what, blocks) = (case.name, case.what, case.blocks);
        println!("| `{name}`: {what} | {blocks} | {} |", cells.join(" | "));
    }
}
