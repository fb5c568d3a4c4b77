//! Every order in which guards, the mover and a batch can meet at one gate, under loom.
//!
//! The contents are loom's cells, so two accesses that nothing orders fail a test. So does a thread
//! that is never woken.

#![allow(unsafe_code)]

use core::any::TypeId;
use core::ptr::NonNull;
use std::sync::Arc;

use loom::cell::UnsafeCell;
use loom::thread::{self, JoinHandle};

use super::gates::{Gates, Pass};
use super::latch::{Claim, Obstacle};
use super::lobby::{Patience, Request};
use crate::defrag::Gate;
use crate::handle::Handle;
use crate::heap::RawBlock;
use crate::space::{Key, Tag};

const SLOT: u32 = 1;
const FIRST: u64 = 1 << 32 | SLOT as u64;
const HEIR: u64 = 3 << 32 | SLOT as u64;
const FREED: u32 = u32::MAX;

/// One block, which lies at one of two places.
struct World {
    gates: Gates,
    places: [UnsafeCell<u32>; 2],
}

// SAFETY: loom fails the test at any access that would race.
unsafe impl Sync for World {}

fn address(place: usize) -> NonNull<u8> {
    NonNull::without_provenance((place + 1).try_into().unwrap())
}

fn block(handle_bits: u64, place: usize) -> RawBlock {
    RawBlock {
        key: Key::of(Handle::<()>::from_bits(handle_bits)),
        type_id: TypeId::of::<[u8]>(),
        tag: Tag(1),
        is_plain: true,
        is_pinned: false,
        start: address(place),
        count: 4,
    }
}

impl World {
    fn get(&self, place: usize) -> u32 {
        // SAFETY: see `Sync`.
        self.places[place].with(|value| unsafe { *value })
    }

    fn set(&self, place: usize, new: u32) {
        // SAFETY: see `Sync`.
        self.places[place].with_mut(|value| unsafe { *value = new });
    }

    fn enter(&self, claim: Claim) -> Result<(Pass<'_>, usize), Obstacle> {
        let request = Request {
            handle_bits: FIRST,
            claim,
            patience: Patience::Endless,
        };
        let id = TypeId::of::<[u8]>();
        let at_once = self.gates.enter_at_once(FIRST, id, claim);
        let pass = at_once.map_or_else(|| self.gates.enter(request, id), Ok)?;
        let place = pass.run().0.addr().get() - 1;
        Ok((pass, place))
    }

    fn read(&self) -> Result<u32, Obstacle> {
        self.enter(Claim::Read)
            .map(|(_pass, place)| self.get(place))
    }

    fn add_one(&self) {
        let (_pass, place) = self.enter(Claim::Write).unwrap();
        self.set(place, self.get(place) + 1);
    }
}

fn spawn<R: 'static>(world: &Arc<World>, work: fn(&World) -> R) -> JoinHandle<R> {
    let world = Arc::clone(world);
    thread::spawn(move || work(&world))
}

/// Runs `test` on a block that holds 7: once new, and once with guards that enter directly.
fn model(test: fn(&Arc<World>)) {
    for is_listed in [false, true] {
        let mut checker = loom::model::Builder::new();
        checker.preemption_bound.get_or_insert(3);
        checker.check(move || {
            let world = Arc::new(World {
                gates: Gates::new(),
                places: [7, FREED].map(UnsafeCell::new),
            });
            world.gates.publish(&block(FIRST, 0)).unwrap();
            if is_listed {
                world.read().unwrap();
            }
            test(&world);
        });
    }
}

#[test]
fn writers_exclude_each_other_and_readers_and_all_are_woken() {
    model(|world| {
        let others = [spawn(world, World::add_one), spawn(world, World::add_one)];
        assert!((7..=9).contains(&world.read().unwrap()));
        others.into_iter().for_each(|other| other.join().unwrap());
        assert_eq!(world.read(), Ok(9));
    });
}

#[test]
fn guards_follow_a_move_or_keep_it_from_happening() {
    model(|world| {
        let (reader, writer) = (spawn(world, World::read), spawn(world, World::add_one));
        let has_moved = world.gates.close(SLOT);
        if has_moved {
            world.set(1, world.get(0));
            world.set(0, FREED);
            world.gates.open(SLOT, address(1));
        }
        assert!(matches!(reader.join().unwrap(), Ok(7 | 8)));
        writer.join().unwrap();
        assert_eq!(world.get(has_moved.into()), 8);
        assert_eq!(world.gates.take_released(), !has_moved);
    });
}

#[test]
fn copy_beside_readers_never_loses_a_write() {
    model(|world| {
        let (reader, writer) = (spawn(world, World::read), spawn(world, World::add_one));
        if world.gates.share(SLOT) {
            world.gates.take_changed(SLOT);
            world.set(1, world.get(0));
            world.gates.open(SLOT, address(0));
            // The switch comes in a later tick.
            if world.gates.close(SLOT) {
                let has_moved = !world.gates.take_changed(SLOT);
                world.gates.open(SLOT, address(has_moved.into()));
                world.set((!has_moved).into(), FREED);
            }
        }
        assert!(matches!(reader.join().unwrap(), Ok(7 | 8)));
        writer.join().unwrap();
        assert_eq!(world.read(), Ok(8));
    });
}

#[test]
fn reader_of_a_freed_block_never_sees_its_heir() {
    model(|world| {
        let reader = spawn(world, World::read);
        if world.gates.begin_change(FIRST) {
            world.set(0, FREED);
            world.gates.end_change(FIRST, None);
            world.gates.publish(&block(HEIR, 1)).unwrap();
        }
        assert!(matches!(
            reader.join().unwrap(),
            Ok(7) | Err(Obstacle::Stale)
        ));
    });
}

#[test]
fn reader_follows_a_resize() {
    model(|world| {
        let reader = spawn(world, World::read);
        if world.gates.begin_change(FIRST) {
            world.set(1, world.get(0));
            world.set(0, FREED);
            world.gates.end_change(FIRST, Some(block(FIRST, 1)));
        }
        assert_eq!(reader.join().unwrap(), Ok(7));
    });
}

#[test]
fn block_that_a_batch_may_change_stays_its_own() {
    model(|world| {
        let writer = spawn(world, World::add_one);
        world.gates.shut();
        let is_ours = world.gates.allow(FIRST, Claim::Write);
        if is_ours {
            world.set(0, world.get(0) + 10);
            assert!(world.gates.allow(FIRST, Claim::Write));
        }
        world.gates.reopen();
        writer.join().unwrap();
        assert_eq!(world.read(), Ok(if is_ours { 18 } else { 8 }));
    });
}

#[test]
fn what_a_batch_wrote_reaches_a_reader_that_never_enters_the_lobby() {
    model(|world| {
        world.gates.shut();
        let readers = [spawn(world, World::read), spawn(world, World::read)];
        world.set(0, 17);
        world.gates.reopen();
        for reader in readers {
            assert_eq!(reader.join().unwrap(), Ok(17));
        }
    });
}

#[test]
fn handle_of_a_block_that_went_unannounced_never_takes_its_heirs_type() {
    model(|world| {
        let of_a_store = RawBlock {
            type_id: TypeId::of::<u32>(),
            ..block(FIRST, 0)
        };
        assert!(world.gates.begin_change(FIRST));
        world.gates.end_change(FIRST, Some(of_a_store));
        let reader = spawn(world, World::read);
        world.gates.publish(&block(HEIR, 1)).unwrap();
        assert_eq!(reader.join().unwrap(), Err(Obstacle::Stale));
    });
}

#[test]
fn reader_with_a_cell_at_hand_follows_a_move_and_enters_no_other_blocks_cell() {
    fn read_by(world: &World, slot: u32) -> u32 {
        let otherwise = || world.enter(Claim::Read).unwrap().0;
        let pass = (world.gates).read_by_cell(world.gates.cell(slot), FIRST, otherwise);
        world.get(pass.run().0.addr().get() - 1)
    }
    model(|world| {
        let of_the_same_generation = world.gates.publish_to_writer(&block(FIRST - 1, 1));
        drop(of_the_same_generation.unwrap());
        assert_eq!(read_by(world, SLOT - 1), 7);
    });
    model(|world| {
        let reader = spawn(world, |world| read_by(world, SLOT));
        if world.gates.close(SLOT) {
            world.set(1, world.get(0));
            world.set(0, FREED);
            world.gates.open(SLOT, address(1));
        }
        assert_eq!(reader.join().unwrap(), 7);
    });
}
