//! Two players of a small deterministic game, in which ships hunt each other by handle.
//!
//! The guest joins late, from a file. It hears each of the host's inputs some frames late, so it guesses,
//! and rolls back when it was wrong. Each player defragments on a time budget of its own, and the two
//! still agree bit for bit in every frame.

use std::error::Error;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use bytemuck::Zeroable as _;
use bytemuck_derive::{Pod, Zeroable};
use reloc_heap::storage::{ComponentMap, Components};
use reloc_heap::{Budget, Handle, Heap, HeapBuilder, Snapshot};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const FLEET: usize = 200;
const JOINS_AT: usize = 300;
const FRAMES_TOGETHER: usize = 1000;
/// The frames that an input takes to reach the guest.
const DELAY: usize = 7;

/// A ship is the list of the places where it has been. Its handle is also the key of its components.
type Ship = Handle<[i32]>;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct World {
    random: u32,
    sunk: u32,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Shot {
    /// It goes stale if that ship sinks first.
    target: Option<Ship>,
    damage: i32,
    frames_left: u32,
}

fn settings() -> HeapBuilder {
    Heap::builder(4 << 20)
        .register::<World>("world")
        .register_component::<i32>("i32")
        .register_component::<Option<Ship>>("ship")
        .register_component::<Shot>("shot")
}

/// All of the game's state is in the heap, so a snapshot or a file has the whole of it.
struct Game {
    heap: Heap,
    tick: Budget,
    world: Handle<World>,
    hulls: ComponentMap<Ship, i32>,
    targets: ComponentMap<Ship, Option<Ship>>,
    shots: Components<Shot>,
}

impl Game {
    /// The same for a new heap and for a restored one.
    fn on(mut heap: Heap, tick: Duration) -> Result<Self> {
        let found = heap.iter::<World>().next().map(|(world, _)| world);
        Ok(Self {
            world: found.map_or_else(|| heap.insert(World::zeroed()), Ok)?,
            hulls: ComponentMap::open(&mut heap, "hulls")?,
            targets: ComponentMap::open(&mut heap, "targets")?,
            shots: Components::open(&mut heap, "shots")?,
            tick: Budget::time(tick),
            heap,
        })
    }

    fn roll(&mut self, sides: usize) -> usize {
        let random = &mut self.heap[self.world].random;
        *random = random.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        (*random >> 16) as usize % sides
    }

    /// One frame, in which the host's input is the damage of each shot.
    fn advance(&mut self, damage: i32) -> Result<()> {
        while self.hulls.len() < FLEET {
            let position = self.roll(100) as i32;
            let ship = self.heap.insert_slice(&[position])?;
            self.hulls.insert(&mut self.heap, ship, 60)?;
        }
        let fleet: Vec<Ship> = self.hulls.keys(&self.heap).collect();
        for &ship in &fleet {
            self.hunt(ship, &fleet, damage)?;
        }
        self.land_shots()?;
        self.heap.defrag(self.tick);
        Ok(())
    }

    fn hunt(&mut self, ship: Ship, fleet: &[Ship], damage: i32) -> Result<()> {
        let position_of = |ship: Ship| self.heap.get(ship)?.last().copied();
        let target = self.targets.get(&self.heap, ship).copied().flatten();
        match position_of(ship).zip(target.and_then(position_of)) {
            Some((here, there)) if i32::abs_diff(here, there) < 5 => {
                let frames_left = 1 + self.roll(6) as u32;
                let shot = Shot {
                    target,
                    damage,
                    frames_left,
                };
                self.shots.insert(&mut self.heap, shot)?;
            }
            Some((here, there)) => self.heap.push(ship, here + (there - here).signum())?,
            None => {
                let chosen = fleet[self.roll(fleet.len())];
                self.targets.insert(&mut self.heap, ship, Some(chosen))?;
            }
        }
        Ok(())
    }

    fn land_shots(&mut self) -> Result<()> {
        let mut hits = Vec::new();
        self.shots.retain(&mut self.heap, |_, shot| {
            shot.frames_left -= 1;
            if shot.frames_left == 0 {
                hits.push((shot.target.unwrap_or_default(), shot.damage));
            }
            shot.frames_left > 0
        })?;
        for (ship, damage) in hits {
            let Some(hull) = self.hulls.get_mut(&self.heap, ship) else {
                continue;
            };
            *hull -= damage;
            if *hull <= 0 {
                self.hulls.remove(&mut self.heap, ship);
                self.targets.remove(&mut self.heap, ship);
                self.heap.free(ship)?;
                self.heap[self.world].sunk += 1;
            }
        }
        Ok(())
    }

    /// It covers the bits of every handle and id, and the order of iteration.
    fn digest(&self) -> u64 {
        let (heap, mut digest) = (&self.heap, DefaultHasher::new());
        for (ship, hull) in self.hulls.iter(heap) {
            (ship, hull, &heap[ship], self.targets.get(heap, ship)).hash(&mut digest);
        }
        for (id, shot) in self.shots.iter(heap) {
            (id, bytemuck::bytes_of(shot)).hash(&mut digest);
        }
        digest.finish()
    }
}

fn main() -> Result<()> {
    let input = |frame: usize| 1 + (frame / 13 % 3) as i32;
    let mut host = Game::on(settings().build()?, Duration::from_micros(200))?;
    (0..JOINS_AT).try_for_each(|frame| host.advance(input(frame)))?;

    let mut file = Vec::new();
    host.heap.save_with_stores(&mut file)?;
    let mut guest = Game::on(settings().restore(&file[..])?, Duration::from_micros(5))?;
    println!(
        "the guest joins in frame {JOINS_AT}, from {} bytes",
        file.len()
    );

    // For each frame that may still be rolled back: the heap before it, and the digest after it.
    let mut ring: [(Snapshot, u64); DELAY + 1] = Default::default();
    let (mut guess, mut rollbacks) = (0, 0);
    for now in JOINS_AT..JOINS_AT + FRAMES_TOGETHER + DELAY {
        let heard = Some(now - DELAY).filter(|&frame| frame >= JOINS_AT);
        let mut first = now;
        if let Some(frame) = heard.filter(|&frame| input(frame) != guess) {
            guest.heap.rewind(&ring[frame % ring.len()].0)?;
            (first, guess, rollbacks) = (frame, input(frame), rollbacks + 1);
        }
        for frame in first..=now {
            let (before, after) = &mut ring[frame % (DELAY + 1)];
            guest.heap.snapshot(before)?;
            guest.advance(guess)?;
            *after = guest.digest();
        }
        if let Some(frame) = heard {
            host.advance(input(frame))?;
            assert_eq!(host.digest(), ring[frame % ring.len()].1, "frame {frame}");
        }
    }
    let sunk = host.heap[host.world].sunk;
    println!("both agreed for {FRAMES_TOGETHER} frames, through {rollbacks} rollbacks");
    println!("{sunk} ships were sunk");
    Ok(())
}
