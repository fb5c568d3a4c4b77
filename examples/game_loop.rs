//! The memory systems of a whole game, from start to shutdown.
//!
//! The systems take their shares of 64 MiB in order, and shut down in the reverse order. Each frame resets
//! the frame allocator, swaps the double buffer, takes the assets that have arrived, updates the components,
//! and ticks both heaps. Between levels, the game evicts the unused assets and compacts the components.

use std::error::Error;
use std::io::{self, Read};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use reloc_heap::fixed::{DoubleBuffered, DoubleStack, Frame, Ticket};
use reloc_heap::storage::{Asset, Assets, ComponentMap, LoadError, join, optional, without};
use reloc_heap::{Budget, Goal, Heap};
use slotmap::SlotMap;

type Outcome = Result<(), Box<dyn Error>>;

/// All the memory of the game, which the systems take in 64ths.
const MEMORY_BYTES: usize = 64 << 20;
const SHARE_BYTES: usize = MEMORY_BYTES / 64;

const TICK: Duration = Duration::from_micros(100);
const LEVELS: u32 = 3;
const FRAMES_PER_LEVEL: u32 = 400;

slotmap::new_key_type! { struct Entity; }

/// What lives for one level. A tree has only a height, a hailstone also falls, and a leaf falls
/// with drag.
#[derive(Default)]
struct World {
    entities: SlotMap<Entity, ()>,
    heights: ComponentMap<Entity, f32>,
    speeds: ComponentMap<Entity, f32>,
    drags: ComponentMap<Entity, f32>,
}

/// What lives from the first frame to the last, in the order of starting.
struct Systems {
    heap: Heap,
    assets: Assets<u32>,
    poses: DoubleBuffered<'static>,
    frame: Frame<'static>,
}

fn main() -> Outcome {
    let mut level_memory = DoubleStack::new(8 * SHARE_BYTES)?;
    let mut systems = Systems {
        heap: Heap::new(4 * SHARE_BYTES)?,
        assets: Assets::new(
            Heap::builder(48 * SHARE_BYTES)
                .goal(Goal::Headroom)
                .build()?,
        )?,
        poses: DoubleBuffered::new(2 * SHARE_BYTES)?,
        frame: Frame::new(2 * SHARE_BYTES)?,
    };

    for level in 1..=LEVELS {
        let (mut level_end, mut scratch_end) = level_memory.split();
        let packed = scratch_end.insert_iter((0..100_000).map(|n| (n * level % 97) as u8))?;
        let terrain = level_end.insert_iter(packed.iter().map(|&height| f32::from(height)))?;
        scratch_end.clear();

        play(&mut systems, level, terrain)?;

        // The loading screen.
        systems.assets.evict_unused();
        systems.heap.compact();
        level_end.clear();
    }

    let Systems {
        heap,
        assets,
        mut poses,
        mut frame,
    } = systems;
    frame.reset();
    shut_down("frame allocator", frame.stats().used_bytes, frame)?;
    poses.swap();
    poses.swap();
    shut_down("double buffer", poses.stats().used_bytes, poses)?;
    shut_down("assets", assets.stats().used_bytes, assets)?;
    shut_down("components", heap.stats().used_bytes, heap)?;
    shut_down("level stack", level_memory.stats().used_bytes, level_memory)
}

fn play(systems: &mut Systems, level: u32, terrain: &[f32]) -> Outcome {
    let Systems {
        heap,
        assets,
        poses,
        frame,
    } = systems;
    let assets = &*assets;
    let mut random = fastrand::Rng::with_seed(level.into());
    let mut world = World::default();
    let mut last_pose: Option<Ticket<[f32; 3]>> = None;
    let mut ticks = Vec::new();

    thread::scope(|scope| -> Outcome {
        let (request, requests) = mpsc::sync_channel(4);
        let (deliver, deliveries) = mpsc::channel();
        scope.spawn(move || {
            requests
                .iter()
                .try_for_each(|key| deliver.send((key, load(assets, key))))
        });
        let mut on_screen: Vec<Asset> = Vec::new();

        for _ in 0..FRAMES_PER_LEVEL {
            frame.reset();
            poses.swap();

            let before = last_pose.and_then(|ticket| poses.get(ticket).copied());
            last_pose = Some(poses.insert(before.unwrap_or_default().map(|axis| axis + 0.1))?);

            request.send(random.u32(..1000))?;
            for (key, asset) in deliveries.try_iter() {
                let asset = asset?;
                assert_eq!(asset.read().last(), Some(&(key as u8)));
                on_screen.truncate(15);
                on_screen.insert(0, asset);
            }

            for _ in 0..200 {
                let height = terrain[random.usize(..terrain.len())];
                world.spawn(heap, height, random.u8(..100))?;
            }
            world.fall(heap, frame)?;

            // The two heaps share one budget: the second gets what the first left.
            let start = Instant::now();
            assets.defrag(Budget::time(TICK));
            heap.defrag(Budget::time(TICK.saturating_sub(start.elapsed())));
            ticks.push(start.elapsed());
        }
        Ok(())
    })?;

    ticks.sort();
    println!(
        "level {level}: {} trees, {} falling, {} assets cached; ticks took {:.0?} at the median and {:.0?} at most",
        join((world.heights.view(heap), without(world.speeds.view(heap)))).count(),
        world.speeds.len(),
        assets.len(),
        ticks[ticks.len() / 2],
        ticks[ticks.len() - 1]
    );
    // The world is dropped here, and the loading screen's `compact` frees the blocks of its maps.
    Ok(())
}

impl World {
    /// `percentile` picks what the entity is.
    fn spawn(&mut self, heap: &mut Heap, height: f32, percentile: u8) -> Outcome {
        let (is_tree, is_leaf) = (percentile < 5, percentile >= 70);
        let entity = self.entities.insert(());
        self.heights.insert(heap, entity, height)?;
        if !is_tree {
            self.speeds.insert(heap, entity, 0.0)?;
        }
        if is_leaf {
            self.drags.insert(heap, entity, 0.1)?;
        }
        Ok(())
    }

    fn fall(&mut self, heap: &mut Heap, frame: &Frame) -> Outcome {
        const GRAVITY: f32 = 0.1;
        let landed = frame.insert_iter(std::iter::repeat_n(None, self.speeds.len()))?;
        let (mut heights, mut speeds) = (self.heights.view_mut(heap), self.speeds.view_mut(heap));
        let falling = join((&mut heights, &mut speeds, optional(self.drags.view(heap))));
        for (entry, (entity, (height, speed, drag))) in landed.iter_mut().zip(falling) {
            *speed += GRAVITY - *speed * drag.unwrap_or(&0.0);
            *height -= *speed;
            *entry = (*height < 0.0).then_some(entity);
        }
        for &entity in landed.iter().flatten() {
            self.entities.remove(entity);
            for map in [&mut self.heights, &mut self.speeds, &mut self.drags] {
                map.remove(heap, entity);
            }
        }
        Ok(())
    }
}

/// Stands in for a file, whose size and contents follow from its key.
fn load(assets: &Assets<u32>, key: u32) -> Result<Asset, LoadError> {
    let len = 1 + key as usize * 7919 % (400 << 10);
    assets.load(key, len, io::repeat(key as u8).take(len as u64))
}

fn shut_down(name: &str, used_bytes: usize, system: impl Sized) -> Outcome {
    drop(system);
    println!("{name:16} shut down with {used_bytes} bytes in use");
    match used_bytes {
        0 => Ok(()),
        _ => Err(format!("the {name} leaked").into()),
    }
}
