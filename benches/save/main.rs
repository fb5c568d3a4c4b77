//! Saving, restoring and rolling back, beside `memcpy` and a clone of a slot map, and lists beside `Vec`s.

mod lists;
#[path = "../support/mod.rs"]
mod support;

use std::hint::black_box;

use fastrand::Rng;
use reloc_heap::storage::{ComponentMap, Components};
use reloc_heap::{Handle, Heap, Snapshot};
use slotmap::{DefaultKey, SlotMap};
use support::compare::{Comparison, timed};

/// Blocks whose sizes are even from 16 bytes up.
#[derive(Clone, Copy)]
struct Load {
    blocks: usize,
    longest: usize,
}

/// About 100 MiB.
const LARGE: Load = Load {
    blocks: 3500,
    longest: 60_000,
};

impl Load {
    const fn small(blocks: usize) -> Self {
        Self {
            blocks,
            longest: 256,
        }
    }

    /// Fills a container and replaces each block twice over, so that it is as a game leaves it.
    fn churn<C, K: Copy>(
        self,
        mut container: C,
        insert: impl Fn(&mut C, &[u8]) -> K,
        remove: impl Fn(&mut C, K),
    ) -> (C, Vec<K>) {
        let (mut rng, contents) = (Rng::with_seed(1), vec![7; self.longest]);
        let mut keys = Vec::new();
        for _ in 0..3 * self.blocks {
            if keys.len() == self.blocks {
                remove(&mut container, keys.swap_remove(rng.usize(..self.blocks)));
            }
            keys.push(insert(
                &mut container,
                &contents[..rng.usize(16..=self.longest)],
            ));
        }
        (container, keys)
    }

    fn settings(self) -> reloc_heap::HeapBuilder {
        Heap::builder(self.blocks * self.longest).max_blocks(2 * self.blocks)
    }

    fn heap(self) -> (Heap, Vec<Handle<[u8]>>) {
        self.churn(
            self.settings().build().expect("the memory is there"),
            |heap, bytes| heap.insert_slice(bytes).expect("it fits"),
            |heap, block| heap.free(block).expect("it is live"),
        )
    }

    fn slot_map(self) -> SlotMap<DefaultKey, Box<[u8]>> {
        let remove = |map: &mut SlotMap<_, _>, key| drop(map.remove(key));
        self.churn(
            SlotMap::new(),
            |map, bytes| map.insert(bytes.into()),
            remove,
        )
        .0
    }

    fn live_bytes(self) -> Vec<u8> {
        let (heap, blocks) = self.heap();
        blocks
            .iter()
            .map(|&block| &heap[block])
            .collect::<Vec<_>>()
            .concat()
    }

    fn file(self) -> Vec<u8> {
        let mut file = Vec::new();
        self.heap().0.save(&mut file).expect("bytes can be saved");
        file
    }
}

fn saving(comparison: &mut Comparison<'_>, job: &str, load: Load) {
    comparison.case(job, "memcpy", || {
        let (source, mut copy) = (load.live_bytes(), load.live_bytes());
        timed(move || black_box(&mut copy).copy_from_slice(&source))
    });
    comparison.case(job, "save", || {
        let (heap, mut file) = (load.heap().0, Vec::new());
        timed(move || {
            file.clear();
            heap.save(&mut file).expect("bytes can be saved");
        })
    });
}

/// All of these fault their pages in.
fn into_new_memory(comparison: &mut Comparison<'_>, job: &str, load: Load) {
    comparison.case(job, "memcpy", || {
        let source = load.live_bytes();
        timed(move || source.clone())
    });
    comparison.case(job, "save", || {
        let heap = load.heap().0;
        timed(move || {
            let mut file = Vec::new();
            heap.save(&mut file).map(|()| file)
        })
    });
    restoring(comparison, job, load);
}

fn restoring(comparison: &mut Comparison<'_>, job: &str, load: Load) {
    comparison.case(job, "restore", || {
        let file = load.file();
        timed(move || load.settings().restore(&file[..]).expect("it fits"))
    });
}

fn rolling_back(comparison: &mut Comparison<'_>, job: &str, load: Load) {
    comparison.case(job, "SlotMap clone", || {
        let map = load.slot_map();
        timed(move || map.clone())
    });
    comparison.case(job, "SlotMap clone_from, there and back", || {
        let (mut map, mut copy) = (load.slot_map(), SlotMap::new());
        timed(move || {
            copy.clone_from(&map);
            map.clone_from(black_box(&copy));
        })
    });
    comparison.case(job, "snapshot and rewind", || {
        let (mut heap, mut snapshot) = (load.heap().0, Snapshot::new());
        timed(move || {
            heap.snapshot(&mut snapshot).expect("bytes can be copied");
            heap.rewind(&snapshot).expect("it is this heap's");
        })
    });
}

/// A heap, the bytes of its contents, and whatever has to live as long.
type Scene = (Heap, usize, Box<dyn std::any::Any>);

fn blocks(load: Load) -> Scene {
    let (heap, blocks) = load.heap();
    let bytes = blocks.iter().map(|&block| heap[block].len()).sum();
    (heap, bytes, Box::new(()))
}

fn growing_lists() -> Scene {
    let lists::OnHeap { heap, lists } = lists::Script::new((256, 8)).played();
    let bytes = lists.iter().map(|&list| size_of_val(&heap[list])).sum();
    (heap, bytes, Box::new(()))
}

/// 100,000 values in each of eight stores.
fn stores() -> Scene {
    type Value = [f32; 6];
    let settings = Heap::elastic().register_component::<Value>("value");
    let (mut heap, mut entities) = (settings.build().expect("it is small"), SlotMap::new());
    let mut stores: [(ComponentMap<_, Value>, Components<Value>); 4] = Default::default();
    for _ in 0..100_000 {
        let entity = entities.insert(());
        for (map, store) in &mut stores {
            map.insert(&mut heap, entity, [1.0; 6]).expect("it fits");
            store.insert(&mut heap, [1.0; 6]).expect("it fits");
        }
    }
    (
        heap,
        8 * entities.len() * size_of::<Value>(),
        Box::new(stores),
    )
}

fn beside_memcpy(comparison: &mut Comparison<'_>, job: &str, scene: &dyn Fn() -> Scene) {
    let job = &format!("one way: {job}");
    // The used bytes also have each block's rounding, a list's spare room and a store's keys.
    for (way, has_overheads) in [
        ("memcpy of the used bytes", true),
        ("of the contents", false),
    ] {
        comparison.case(job, way, || {
            let (heap, contents, _stores) = scene();
            let bytes = if has_overheads {
                heap.stats().used_bytes
            } else {
                contents
            };
            let (source, mut copy) = (vec![7_u8; bytes], vec![8; bytes]);
            timed(move || black_box(&mut copy).copy_from_slice(&source))
        });
    }
    for (way, rewinds) in [("snapshot", false), ("rewind", true)] {
        comparison.case(job, way, || {
            let ((mut heap, _, stores), mut snapshot) = (scene(), Snapshot::new());
            heap.snapshot(&mut snapshot).expect("it is plain data");
            timed(move || {
                black_box(&stores);
                match rewinds {
                    true => heap.rewind(&snapshot).expect("it is this heap's"),
                    false => heap.snapshot(&mut snapshot).expect("it is plain data"),
                }
            })
        });
    }
}

fn print_sizes(counts: &[usize]) {
    println!("\n| small blocks | live bytes a block | in a file | in a snapshot |");
    println!("|---|---|---|---|");
    for load in counts.iter().map(|&blocks| Load::small(blocks)) {
        let mut snapshot = Snapshot::new();
        load.heap()
            .0
            .snapshot(&mut snapshot)
            .expect("bytes can be copied");
        let sizes = [
            load.live_bytes().len(),
            load.file().len(),
            snapshot.footprint_bytes(),
        ];
        let [live, file, snapshot] = sizes.map(|bytes| bytes / load.blocks);
        println!("| {} | {live} | {file} | {snapshot} |", load.blocks);
    }
}

fn main() {
    const COUNTS: [usize; 3] = [10_000, 100_000, 1_000_000];
    if lists::run_as_child() {
        return;
    }
    let mut comparison = Comparison::from_args();
    saving(&mut comparison, "100 MiB into a used buffer", LARGE);
    into_new_memory(&mut comparison, "100 MiB into new memory", LARGE);
    for blocks in COUNTS {
        let (job, load) = (format!("{blocks} small blocks"), Load::small(blocks));
        saving(&mut comparison, &job, load);
        restoring(&mut comparison, &job, load);
    }
    for blocks in COUNTS {
        let job = format!("rollback of {blocks} small blocks");
        rolling_back(&mut comparison, &job, Load::small(blocks));
    }
    beside_memcpy(&mut comparison, "100 MiB", &|| blocks(LARGE));
    beside_memcpy(&mut comparison, "eight stores", &stores);
    beside_memcpy(&mut comparison, "50000 lists", &growing_lists);
    for count in [10_000, 100_000] {
        let job = format!("{count} small blocks");
        beside_memcpy(&mut comparison, &job, &|| blocks(Load::small(count)));
    }
    lists::compare_times(&mut comparison);
    comparison.print();
    // The tables of memory take a while, so a filter leaves them out unless it is `sizes`.
    let filter = std::env::args().skip(1).find(|it| !it.starts_with('-'));
    if filter.is_none_or(|filter| filter == "sizes") {
        print_sizes(&COUNTS);
        lists::print_memory();
    }
}
