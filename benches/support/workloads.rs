//! Streams of allocations: seeded ones, and the trace files named in `RELOC_HEAP_TRACES`.

#[path = "../../examples/workloads/asset_stream.rs"]
mod asset_stream;

use std::fs::File;

pub use asset_stream::AssetStream;
use asset_stream::Event;
use reloc_heap::trace::{Op, Reader};

use super::peers::Store;

/// For the peers' sake, a resize is a free and an allocation, every alignment is 16, and no size
/// is zero.
#[derive(Clone, Copy)]
pub enum Step {
    Alloc { block: usize, size: usize },
    Free { block: usize },
    Tick,
}

pub struct Workload {
    pub name: String,
    pub steps: Vec<Step>,
    pub peak_bytes: usize,
    pub peak_blocks: usize,
    pub allocated_bytes: usize,
    /// The bytes that are live at the end of each frame.
    pub live_bytes: Vec<usize>,
    /// More than any step's `block`.
    pub names: usize,
}

impl Workload {
    pub fn all() -> Vec<Self> {
        let mut all = vec![Self::seeded(256, 10 << 20), Self::seeded(64, 1 << 20)];
        let paths = std::env::var_os("RELOC_HEAP_TRACES").filter(|paths| !paths.is_empty());
        for path in paths.iter().flat_map(std::env::split_paths) {
            let file =
                File::open(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
            let steps = Reader::new(file).flat_map(|op| {
                match op.unwrap_or_else(|error| panic!("{}: {error}", path.display())) {
                    Op::Alloc { block, layout, .. } => {
                        [None, Some(Step::alloc(block, layout.size()))]
                    }
                    Op::Resize { block, size, .. } => {
                        [Step::Free { block }, Step::alloc(block, size)].map(Some)
                    }
                    Op::Free { block, .. } => [Some(Step::Free { block }), None],
                    _ => [Some(Step::Tick), None],
                }
            });
            let name = path.file_stem().unwrap_or_default().display().to_string();
            all.push(Self::of(name, steps.flatten().collect()));
        }
        all
    }

    fn seeded(mebibytes: usize, largest_asset: usize) -> Self {
        Self::stream(AssetStream {
            resident_bytes: mebibytes << 20,
            largest_asset,
            loaded_bytes_per_frame: mebibytes << 12,
            frames: 3000,
            seed: 1,
        })
    }

    pub fn stream(stream: AssetStream) -> Self {
        let steps = stream.events().into_iter().map(|event| match event {
            Event::Load { asset, size } => Step::alloc(asset, size),
            Event::Evict { asset } => Step::Free { block: asset },
            Event::EndFrame => Step::Tick,
        });
        let name = format!("seeded-{}", stream.resident_bytes >> 20);
        Self::of(name, steps.collect())
    }

    pub fn of(name: String, steps: Vec<Step>) -> Self {
        let (mut sizes, mut live_bytes) = (Vec::new(), Vec::new());
        let (mut bytes, mut blocks, mut peak_bytes, mut peak_blocks, mut allocated_bytes) =
            (0, 0, 0, 0, 0);
        for &step in &steps {
            match step {
                Step::Alloc { block, size } => {
                    sizes.resize(sizes.len().max(block + 1), 0);
                    sizes[block] = size.next_multiple_of(16);
                    (bytes, blocks) = (bytes + sizes[block], blocks + 1);
                    allocated_bytes += size;
                }
                Step::Free { block } => (bytes, blocks) = (bytes - sizes[block], blocks - 1),
                Step::Tick => live_bytes.push(bytes),
            }
            (peak_bytes, peak_blocks) = (peak_bytes.max(bytes), peak_blocks.max(blocks));
        }
        let names = sizes.len();
        Self {
            name,
            steps,
            peak_bytes,
            peak_blocks,
            allocated_bytes,
            live_bytes,
            names,
        }
    }

    /// What a tick may move: 1/128 of the peak, to the nearest power of two.
    pub fn tick_bytes(&self) -> usize {
        1 << (self.peak_bytes as f64 / 128.0).log2().round() as u32
    }

    /// So many hundredths of the peak.
    pub fn capacity(&self, percent: usize) -> usize {
        (self.peak_bytes * percent)
            .div_ceil(100)
            .next_multiple_of(16)
    }

    /// The least share of the peak whose capacity finishes along with the next two, as
    /// `reloc-heap size` defines it.
    pub fn least_percent(&self, finishes: impl Fn(usize) -> bool) -> usize {
        let mut percentages = (100..110)
            .chain((110..140).step_by(2))
            .chain((140..).step_by(5));
        let mut in_a_row = Vec::new();
        while in_a_row.len() < 3 {
            let percent = percentages.next().expect("they have no end");
            match finishes(self.capacity(percent)) {
                true => in_a_row.push(percent),
                false => in_a_row.clear(),
            }
        }
        in_a_row[0]
    }

    /// A store of twice the peak.
    pub fn roomy_store<S: Store>(&self) -> S {
        S::new(2 * self.peak_bytes + (1 << 20), 2 * self.peak_blocks + 1)
    }

    /// Returns whether it finished with no refusal. It then leaves the store empty.
    pub fn play<S: Store>(&self, store: &mut S, mut tick: impl FnMut(&mut S)) -> bool {
        let mut keys = vec![None; self.names];
        for &step in &self.steps {
            match step {
                Step::Alloc { block, size } => {
                    keys[block] = store.alloc(size);
                    if keys[block].is_none() {
                        return false;
                    }
                }
                Step::Free { block } => store.free(keys[block].take().expect("it is live")),
                Step::Tick => tick(store),
            }
        }
        keys.into_iter().flatten().for_each(|key| store.free(key));
        true
    }
}

impl Step {
    fn alloc(block: usize, size: usize) -> Self {
        Self::Alloc {
            block,
            size: size.max(1),
        }
    }
}
