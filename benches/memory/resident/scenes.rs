//! Seeded workloads in which most of the memory is freed, or the sizes shift.

use std::ops::RangeInclusive;

use crate::support::workloads::{Step, Workload};

type Size = fn(&mut fastrand::Rng) -> usize;

struct Scene {
    steps: Vec<Step>,
    /// Each block with its size.
    live: Vec<(usize, usize)>,
    live_bytes: usize,
    /// Names are used again, so that the array of keys is no longer than a program's would be.
    free_names: Vec<usize>,
    random: fastrand::Rng,
}

impl Scene {
    fn new() -> Self {
        Self {
            steps: Vec::new(),
            live: Vec::new(),
            live_bytes: 0,
            free_names: Vec::new(),
            random: fastrand::Rng::with_seed(1),
        }
    }

    fn load(&mut self, size: impl Fn(&mut fastrand::Rng) -> usize) -> usize {
        let block = self.free_names.pop().unwrap_or(self.live.len());
        let size = size(&mut self.random);
        self.steps.push(Step::Alloc { block, size });
        self.live.push((block, size));
        self.live_bytes += size;
        size
    }

    fn free_at(&mut self, index: usize) {
        let (block, size) = self.live.swap_remove(index);
        self.steps.push(Step::Free { block });
        self.free_names.push(block);
        self.live_bytes -= size;
    }

    fn free_any(&mut self) {
        let index = self.random.usize(..self.live.len());
        self.free_at(index);
    }

    /// Each frame loads `bytes_per_frame`, and frees at random to stay within `limit`.
    fn stream(
        &mut self,
        frames: usize,
        bytes_per_frame: usize,
        limit: usize,
        size: impl Fn(&mut fastrand::Rng) -> usize,
    ) {
        let mut loaded = 0;
        for frame in 1..=frames {
            while loaded < frame * bytes_per_frame {
                loaded += self.load(&size);
                while self.live_bytes > limit {
                    self.free_any();
                }
            }
            self.steps.push(Step::Tick);
        }
    }

    fn free_tenths(&mut self, tenths: usize) {
        for _ in 0..self.live.len() / 10 * tenths {
            self.free_any();
        }
    }

    fn named(self, name: &str) -> Workload {
        Workload::of(name.into(), self.steps)
    }
}

fn log_uniform(random: &mut fastrand::Rng, least: f64, most: f64) -> usize {
    (least * (most / least).powf(random.f64())) as usize
}

/// 100,000 blocks of 500 B to 30 KB, of which nine in ten are freed, and then 400 frames.
pub fn survivors() -> [Workload; 2] {
    let sizes: [(_, Size); 2] = [
        ("log-uniform sizes", |random| {
            log_uniform(random, 500.0, 30e3)
        }),
        ("uniform sizes", |random| random.usize(500..=30_000)),
    ];
    sizes.map(|(name, size)| {
        let mut scene = Scene::new();
        (0..100_000).for_each(|_| _ = scene.load(size));
        scene.free_tenths(9);
        for _ in 0..400 {
            // A peer that waits to give memory back looks at its clock only when it is called.
            scene.load(size);
            scene.free_at(scene.live.len() - 1);
            scene.steps.push(Step::Tick);
        }
        scene.named(name)
    })
}

pub fn tiny_blocks() -> Workload {
    let mut scene = Scene::new();
    (0..2_000_000).for_each(|_| _ = scene.load(|_| 16));
    scene.named("two million blocks of 16 B")
}

/// A large level and then a small one, which keeps a tenth of the first one's assets. Returns also
/// the frame of the change.
pub fn level_change() -> (Workload, usize) {
    let asset: Size = |random| log_uniform(random, 500.0, 500e3);
    let mut scene = Scene::new();
    scene.stream(100, 4 << 20, 400 << 20, asset);
    scene.stream(200, 1 << 20, 400 << 20, asset);
    scene.free_tenths(9);
    scene.stream(600, 256 << 10, 100 << 20, asset);
    (scene.named("level change"), 300)
}

/// A name, the first sizes, the tenths of the blocks that are then freed, and the second sizes.
pub type Shift = (
    &'static str,
    RangeInclusive<usize>,
    usize,
    RangeInclusive<usize>,
);

/// After Rumble, Kejriwal and Ousterhout, "Log-structured Memory for DRAM-based Storage", table 1.
pub const SHIFTS: [Shift; 8] = [
    ("W1", 100..=100, 0, 100..=100),
    ("W2", 100..=100, 0, 130..=130),
    ("W3", 100..=100, 9, 130..=130),
    ("W4", 100..=150, 0, 200..=250),
    ("W5", 100..=150, 9, 200..=250),
    ("W6", 100..=200, 5, 1000..=2000),
    ("W7", 1000..=2000, 9, 1500..=2500),
    ("W8", 50..=150, 9, 5000..=15_000),
];

/// Each half allocates 250 MiB in frames of 256 KiB, with at most 50 MiB live.
pub fn shifting_sizes((name, first, tenths, second): Shift) -> Workload {
    let mut scene = Scene::new();
    for (tenths, sizes) in [(0, first), (tenths, second)] {
        scene.free_tenths(tenths);
        scene.stream(1000, 256 << 10, 50 << 20, |random| {
            random.usize(sizes.clone())
        });
    }
    scene.named(name)
}
