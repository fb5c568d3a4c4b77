//! Every order in which guards, threads' caches, the mover and a batch can meet at one latch, under loom.
//!
//! The contents are loom's cells, so two accesses that nothing orders fail a test. So does a thread
//! that is never woken.

#![allow(unsafe_code)]

use core::any::TypeId;
use core::ptr::NonNull;
use std::sync::Arc;

use loom::cell::UnsafeCell;
use loom::thread::{self, JoinHandle};

use super::latch::{Claim, Denial, LatchState};
use super::latches::{BlockLock, Latches, TagAndSize};
use super::thread_cache::{ThreadCache, list_for};
use super::threads::{INDEX, MAX_THREADS, own_index};
use super::wait_queue::{LockRequest, Patience};
use crate::defrag::BlockLocks;
use crate::heap::{BYTES, RawBlock};
use crate::space::{Key, SlotIndex, Tag};

const SLOT: u32 = 2;
const FIRST: Key = Key {
    index: SlotIndex(SLOT),
    generation: 1,
};
const HEIR: Key = Key {
    generation: 3,
    ..FIRST
};
const SIZE: usize = 4;
const FREED: u32 = u32::MAX;

/// One block, which lies at one of two places.
struct World {
    latches: Latches,
    caches: [ThreadCache; MAX_THREADS],
    places: [UnsafeCell<u32>; 2],
    threads: core::cell::Cell<usize>,
}

// SAFETY: loom fails the test at any access that would race.
unsafe impl Sync for World {}

fn address(place: usize) -> NonNull<u8> {
    NonNull::without_provenance((place + 1).try_into().unwrap())
}

fn place_at(address: NonNull<u8>) -> usize {
    address.addr().get() - 1
}

fn block(key: Key, place: usize) -> RawBlock {
    RawBlock {
        key,
        type_id: TypeId::of::<[u8]>(),
        tag: BYTES,
        is_plain: true,
        is_pinned: false,
        is_small: true,
        start: address(place),
        size: SIZE,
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

    fn lock(&self, key: Key, claim: Claim) -> Result<(BlockLock<'_>, usize), Denial> {
        let (id, patience) = (TypeId::of::<[u8]>(), Patience::Endless);
        let in_turn = || {
            self.latches.lock(
                LockRequest {
                    key,
                    claim,
                    patience,
                },
                id,
            )
        };
        let lock = self.latches.lock_or(key, id, claim, in_turn)?;
        let place = place_at(lock.descriptor.start());
        Ok((lock, place))
    }

    fn read_key(&self, key: Key) -> Result<u32, Denial> {
        (self.lock(key, Claim::Read)).map(|(_lock, place)| self.get(place))
    }

    fn read(&self) -> Result<u32, Denial> {
        self.read_key(FIRST)
    }

    fn add_one(&self) {
        let (_lock, place) = self.lock(FIRST, Claim::Write).unwrap();
        self.set(place, self.get(place) + 1);
    }

    /// Runs `work` as a resize or a free under the heap's lock does, unless the block is held or gone.
    fn change(&self, work: impl FnOnce() -> Option<RawBlock>) -> bool {
        let descriptor = self.latches.get(FIRST.index).unwrap();
        (descriptor.latch.begin_change(FIRST)).is_ok_and(|_| {
            self.latches.renew(descriptor, work());
            true
        })
    }

    fn move_up(&self) -> bool {
        let has_moved = self.latches.lock_for_move(SLOT);
        if has_moved {
            self.set(1, self.get(0));
            self.set(0, FREED);
            self.latches.unlock(SLOT, address(1));
        }
        has_moved
    }

    fn free_into_cache(&self) -> bool {
        let (cache, id) = (&self.caches[own_index()], TypeId::of::<[u8]>());
        (cache.free(&self.latches, FIRST, id, |it| {
            self.set(place_at(it.start()), FREED)
        }))
        .is_some()
    }

    /// Frees the block, and makes one that holds 9 in its place.
    fn replace_in_cache(&self) -> (bool, Option<Key>) {
        let (is_freed, fill) = (self.free_into_cache(), |start| self.set(place_at(start), 9));
        let contents = TagAndSize::new(BYTES, SIZE);
        (
            is_freed,
            self.caches[own_index()].alloc(&self.latches, contents, fill),
        )
    }

    /// Closes and empties a cache. Returns how many slots it had on its list, and on its log.
    fn reclaim(&self, thread: usize) -> (usize, usize) {
        let cache = &self.caches[thread];
        cache.close();
        let listed = core::iter::from_fn(|| cache.pop(&self.latches, list_for(SIZE).unwrap()));
        let listed = listed.inspect(|descriptor| {
            assert!(descriptor.latch.reassign(LatchState::VACANT).is_cached());
            self.set(place_at(descriptor.start()), 0);
        });
        (
            listed.count(),
            core::iter::from_fn(|| cache.pop_log()).count(),
        )
    }
}

fn spawn<R: 'static>(world: &Arc<World>, work: fn(&World) -> R) -> JoinHandle<R> {
    let (index, world) = (
        world.threads.replace(world.threads.get() + 1),
        Arc::clone(world),
    );
    thread::spawn(move || {
        INDEX.with(|it| it.set(index));
        work(&world)
    })
}

/// Runs `test` on a block that holds 7. Every thread's cache is open and empty.
fn model(test: fn(&Arc<World>)) {
    let mut checker = loom::model::Builder::new();
    checker.preemption_bound.get_or_insert(3);
    checker.check(move || {
        let world = Arc::new(World {
            latches: Latches::new(4).unwrap(),
            caches: Default::default(),
            places: [7, FREED].map(UnsafeCell::new),
            threads: 1.into(),
        });
        world
            .caches
            .iter()
            .for_each(|cache| cache.open(1, u32::MAX));
        world.latches.publish(&block(FIRST, 0)).unwrap();
        test(&world);
        assert_eq!(world.latches.guards.sum(), 0);
    });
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
        let has_moved = world.move_up();
        assert!(matches!(reader.join().unwrap(), Ok(7 | 8)));
        writer.join().unwrap();
        assert_eq!(world.get(has_moved.into()), 8);
        assert_eq!(world.latches.take_released(), !has_moved);
    });
}

#[test]
fn copy_beside_readers_never_loses_a_write() {
    model(|world| {
        let (reader, writer) = (spawn(world, World::read), spawn(world, World::add_one));
        if world.latches.lock_for_copy(SLOT) {
            world.latches.take_changed(SLOT);
            world.set(1, world.get(0));
            world.latches.unlock(SLOT, address(0));
            // The switch comes in a later tick.
            if world.latches.lock_for_move(SLOT) {
                let has_moved = !world.latches.take_changed(SLOT);
                world.latches.unlock(SLOT, address(has_moved.into()));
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
        let free = || {
            world.set(0, FREED);
            None
        };
        if world.change(free) {
            world.latches.publish(&block(HEIR, 1)).unwrap();
        }
        assert!(matches!(reader.join().unwrap(), Ok(7) | Err(Denial::Stale)));
    });
}

#[test]
fn reader_follows_a_resize() {
    model(|world| {
        let reader = spawn(world, World::read);
        world.change(|| {
            world.set(1, world.get(0));
            world.set(0, FREED);
            Some(block(FIRST, 1))
        });
        assert_eq!(reader.join().unwrap(), Ok(7));
    });
}

#[test]
fn block_that_a_batch_may_change_stays_its_own() {
    model(|world| {
        let writer = spawn(world, World::add_one);
        world.latches.shut();
        let is_ours = world.latches.allow_while_shut(FIRST, Claim::Write);
        if is_ours {
            world.set(0, world.get(0) + 10);
            assert!(world.latches.allow_while_shut(FIRST, Claim::Write));
        }
        world.latches.reopen();
        writer.join().unwrap();
        assert_eq!(world.read(), Ok(if is_ours { 18 } else { 8 }));
    });
}

#[test]
fn what_a_batch_wrote_reaches_a_reader_that_never_queues() {
    model(|world| {
        world.latches.shut();
        let readers = [spawn(world, World::read), spawn(world, World::read)];
        world.set(0, 17);
        world.latches.reopen();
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
            tag: Tag(2),
            ..block(FIRST, 0)
        };
        assert!(world.change(|| Some(of_a_store)));
        let reader = spawn(world, World::read);
        world.latches.publish(&block(HEIR, 1)).unwrap();
        assert_eq!(reader.join().unwrap(), Err(Denial::Stale));
    });
}

#[test]
fn batch_that_counts_no_guard_has_the_block_to_itself() {
    model(|world| {
        let (reader, guards) = (spawn(world, World::read), &world.latches.guards);
        world.latches.shut();
        if guards.between_tries(|| guards.sum()) == 0 {
            world.set(0, 17);
        }
        world.latches.reopen();
        assert!(matches!(reader.join().unwrap(), Ok(7 | 17)));
    });
}

#[test]
fn of_the_threads_that_race_to_free_a_block_one_does() {
    model(|world| {
        let others = [(); 2].map(|()| spawn(world, World::free_into_cache));
        let under_the_lock = world.change(|| {
            world.set(0, FREED);
            None
        });
        let in_caches = others
            .into_iter()
            .map(|other| usize::from(other.join().unwrap()));
        let in_caches = in_caches.sum::<usize>();
        assert_eq!(in_caches + usize::from(under_the_lock), 1);
        assert_eq!(world.reclaim(1).0 + world.reclaim(2).0, in_caches);
    });
}

#[test]
fn reader_never_sees_the_block_that_a_cache_makes_in_place_of_its_own() {
    model(|world| {
        let owner = spawn(world, World::replace_in_cache);
        assert!(matches!(world.read(), Ok(7) | Err(Denial::Stale)));
        assert!(matches!(world.read_key(HEIR), Ok(9) | Err(Denial::Stale)));
        let (is_freed, _) = owner.join().unwrap();
        assert_eq!(world.read().is_err(), is_freed);
    });
}

#[test]
fn cache_that_is_taken_back_while_its_thread_uses_it_loses_no_slot_and_gives_none_twice() {
    model(|world| {
        let owner = spawn(world, World::replace_in_cache);
        let reclaimed = world.reclaim(1);
        match owner.join().unwrap() {
            (false, None) => assert_eq!((reclaimed, world.read()), ((0, 0), Ok(7))),
            (true, None) => assert_eq!(reclaimed, (1, 0)),
            (true, Some(HEIR)) => assert_eq!((reclaimed, world.read_key(HEIR)), ((0, 1), Ok(9))),
            outcome => panic!("{outcome:?}"),
        }
        assert!(world.caches[1].is_empty());
    });
}

#[test]
fn move_of_a_slot_in_a_cache_loses_no_new_block() {
    model(|world| {
        let owner = spawn(world, World::replace_in_cache);
        let has_moved = world.move_up();
        match owner.join().unwrap() {
            (false, _) => assert_eq!(world.read(), Ok(7)),
            (true, Some(key)) => assert_eq!(world.read_key(key), Ok(9)),
            (true, None) => assert_eq!(world.reclaim(1), (1, 0)),
        }
        assert_eq!(world.latches.take_released(), !has_moved);
    });
}

#[test]
fn new_block_in_a_slot_ends_its_copy_in_pieces() {
    model(|world| {
        let owner = spawn(world, World::replace_in_cache);
        if world.latches.lock_for_copy(SLOT) {
            world.latches.take_changed(SLOT);
            world.set(1, world.get(0));
            world.latches.unlock(SLOT, address(0));
            if world.latches.lock_for_move(SLOT) {
                let has_moved = !world.latches.take_changed(SLOT);
                world.latches.unlock(SLOT, address(has_moved.into()));
            }
        }
        if let (_, Some(key)) = owner.join().unwrap() {
            assert_eq!(world.read_key(key), Ok(9));
        }
    });
}
