//! The cache beside a simple model, and its basic calls.

use std::io::{self, Read};
use std::sync::mpsc;
use std::thread;

use proptest::prelude::*;
use reloc_heap::storage::{Asset, Assets, LoadError, WeakAsset};
use reloc_heap::{Budget, Heap};

use crate::common::seeded;
use crate::common::{panic_message, pattern};

const CAPACITY: usize = 16_000;

fn cache() -> Assets<u8> {
    Assets::new(Heap::new(CAPACITY).unwrap()).unwrap()
}

fn load(assets: &Assets<u8>, key: u8, len: usize) -> Asset {
    assets
        .load(key, len, &pattern(key.into(), len)[..])
        .unwrap()
}

struct Reading<F>(F);

impl<F: FnMut(&mut [u8]) -> io::Result<usize>> Read for Reading<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0(buffer)
    }
}

struct Cached {
    key: u8,
    contents: Vec<u8>,
    held: Option<Asset>,
    weak: WeakAsset,
}

/// Evicts as the cache must, from a list with the least recently used first.
fn make_room(model: &mut Vec<Cached>, len: usize, kept: u8, gone: &mut Vec<WeakAsset>) -> bool {
    let bytes = |cached: &Cached| cached.contents.len().next_multiple_of(16);
    let stays = |cached: &Cached| cached.held.is_some() || cached.key == kept;
    if len
        + model
            .iter()
            .filter(|cached| stays(cached))
            .map(bytes)
            .sum::<usize>()
        > CAPACITY
    {
        return false;
    }
    while len + model.iter().map(bytes).sum::<usize>() > CAPACITY {
        gone.push(
            model
                .remove(model.iter().position(|cached| !stays(cached)).unwrap())
                .weak,
        );
    }
    true
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn assets_agree_with_the_model_across_moves(
        calls in prop::collection::vec((0..8_u8, 0..20_u8, 0..5000_usize), 1..200),
    ) {
        let (assets, mut model, mut gone) = (cache(), Vec::<Cached>::new(), Vec::new());
        for (serial, (kind, key, len)) in (0..).zip(calls) {
            let contents = pattern(serial, len);
            let was_cached = model.iter().any(|cached| cached.key == key);
            let (reloads, reads) = (kind < 2, kind < 2 || kind < 5 && !was_cached);
            let fits = !reads || make_room(&mut model, len, key, &mut gone);
            let asset = match kind {
                _ if reloads => assets.reload(key, len, &contents[..]).ok(),
                ..5 => assets.load(key, len, &contents[..]).ok(),
                _ => assets.get(&key),
            };
            assert_eq!(asset.is_some(), if reads { fits } else { was_cached });

            let place = model.iter().position(|cached| cached.key == key);
            let earlier = place.map(|place| model.remove(place));
            match (asset, earlier) {
                (Some(asset), earlier) => {
                    assert!(earlier.iter().all(|cached| cached.weak.upgrade().as_ref() == Some(&asset)));
                    let contents = if reads { contents } else { earlier.unwrap().contents };
                    let (weak, held) = (asset.downgrade(), (len % 4 == 0).then_some(asset));
                    model.push(Cached { key, contents, held, weak });
                }
                (None, earlier) => model.extend(earlier),
            }
            assets.defrag(Budget::bytes(len));

            assets.check().unwrap();
            assert_eq!((assets.len(), assets.stats().blocks), (model.len(), model.len()));
            assert!(gone.iter().all(|weak| weak.is_gone() && weak.upgrade().is_none()));
            // Using them all in the model's order keeps that order.
            for cached in &model {
                assert!(*cached.weak.upgrade().unwrap().read() == cached.contents);
            }
        }
    }
}

#[test]
fn least_recently_used_goes_first_and_asking_is_no_use() {
    let assets = cache();
    let held = [0, 1, 2, 3].map(|key| load(&assets, key, 4000));
    let weak = held.each_ref().map(Asset::downgrade);
    let [first, second, third, _still_held] = held;
    drop((third, first, second));
    drop(assets.get(&0));
    let mut newcomers = Vec::new();
    for (key, victim) in [(10, 2), (11, 1), (12, 0)] {
        assert!(!weak[victim].is_gone());
        newcomers.push(load(&assets, key, 4000));
        assert!(weak[victim].is_gone());
    }
    assert_eq!(assets.stats().refusals, 0);
}

#[test]
fn load_moves_before_it_evicts() {
    let assets = cache();
    let mut held: Vec<_> = (0..8).map(|key| load(&assets, key, 2000)).collect();
    held.retain(|asset| {
        [1, 3, 5, 7]
            .iter()
            .any(|key| assets.get(key).as_ref() == Some(asset))
    });
    assert_eq!(assets.evict_unused(), 4);
    drop(held);
    load(&assets, 9, 8000);
    assert!(assets.len() == 5 && assets.stats().bytes_moved > 0);
}

#[test]
fn hopeless_load_evicts_nothing() {
    let assets = cache();
    let middle = [0, 1, 2].map(|key| load(&assets, key, 5000))[1].clone();
    let is_refused = |len| matches!(assets.load(9, len, io::repeat(0)), Err(LoadError::Heap(_)));
    assert!(
        [11_000, CAPACITY + 1, usize::MAX]
            .into_iter()
            .all(is_refused)
    );
    let reading = middle.read();
    assert!(is_refused(7000));
    assert_eq!(assets.len(), 3);
    drop(reading);
    assert!(!is_refused(7000));
}

#[test]
fn full_table_evicts_too() {
    let assets = Assets::new(Heap::builder(4096).max_blocks(2).build().unwrap()).unwrap();
    (0..5).for_each(|key| drop(load(&assets, key, 10)));
    assert_eq!(
        (
            assets.len(),
            assets.get(&4).is_some(),
            assets.stats().refusals
        ),
        (2, true, 0)
    );
}

#[test]
fn failed_short_or_panicking_read_leaves_nothing_and_keeps_old_contents() {
    let assets = cache();
    let old = load(&assets, 1, 100);
    for key in [1, 2] {
        let short = assets.reload(key, 500, &[0; 499][..]).unwrap_err();
        assert!(matches!(
            short,
            LoadError::Short {
                expected: 500,
                read: 499,
                ..
            }
        ));
        let broken = [0; 9].chain(Reading(|_: &mut [u8]| Err(io::Error::other("bad sector"))));
        assert!(
            assets
                .reload(key, 500, broken)
                .unwrap_err()
                .to_string()
                .contains("bad sector")
        );
        panic_message(|| assets.reload(key, 500, Reading(|_: &mut [u8]| panic!("reader"))));
    }
    assert_eq!((assets.len(), assets.stats().used_bytes), (1, 112));
    assert_eq!(*old.read(), pattern(1, 100));
}

#[test]
fn reader_writes_straight_into_the_block_and_may_be_interrupted() {
    let (assets, mut addresses) = (cache(), Vec::new());
    let reader = Reading(|buffer: &mut [u8]| {
        addresses.push(buffer.as_ptr());
        if addresses.len() == 1 {
            Err(io::ErrorKind::Interrupted.into())
        } else {
            Ok(buffer.len())
        }
    });
    let asset = assets.load(1, 300, reader).unwrap();
    assert_eq!(addresses, [asset.read().as_ptr(); 2]);
}

#[test]
fn reload_spares_a_read_under_way_and_assets_outlive_their_cache() {
    let assets = cache();
    let asset = load(&assets, 1, 100);
    let old = asset.read();
    assets.reload(1, 3, &b"new"[..]).unwrap();
    assert_eq!((&*old, &*asset.read()), (&pattern(1, 100)[..], &b"new"[..]));
    drop(old);
    assert_eq!(assets.stats().used_bytes, 16);
    let weak = asset.downgrade();
    drop(assets);
    assert_eq!(*asset.read(), *b"new");
    drop(asset);
    assert!(weak.is_gone());
}

#[test]
fn loader_thread_in_the_middle_of_io_blocks_nobody() {
    let assets = &cache();
    let ((started, has_started), (go_on, may_go_on)) = (mpsc::channel(), mpsc::channel());
    thread::scope(|scope| {
        let slow = Reading(move |buffer: &mut [u8]| {
            started.send(()).unwrap();
            may_go_on
                .recv()
                .map(|()| buffer.len())
                .map_err(io::Error::other)
        });
        let loader = scope.spawn(move || assets.load(1, 100, slow).unwrap());
        has_started.recv().unwrap();
        let winner = load(assets, 1, 200);
        assets.defrag(Budget::UNLIMITED);
        go_on.send(()).unwrap();
        assert_eq!(loader.join().unwrap(), winner);
    });
    assert_eq!(assets.stats().blocks, 1);
}

#[test]
fn threads_load_reload_read_and_drop_while_one_ticks() {
    let assets = &Assets::new(Heap::new(256 << 10).unwrap()).unwrap();
    let (hand_over, handed_over) = mpsc::sync_channel::<Asset>(4);
    thread::scope(|scope| {
        for seed in 0..6 {
            let hand_over = hand_over.clone();
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                for _ in 0..1000 {
                    let (key, len) = (random.u8(..), random.usize(..6000));
                    let read = if random.bool() {
                        Assets::load
                    } else {
                        Assets::reload
                    };
                    let contents = io::Cursor::new(pattern(len as u64, len));
                    let asset = read(assets, key, len, contents).unwrap();
                    let bytes = asset.read();
                    assert!(*bytes == pattern(bytes.len() as u64, bytes.len()));
                    hand_over.send(asset.clone()).unwrap();
                }
            });
        }
        drop(hand_over);
        handed_over
            .into_iter()
            .for_each(|_| _ = assets.defrag(Budget::bytes(4096)));
    });
    assert!(assets.evict_unused() > 0 && assets.stats().blocks_moved > 0);
    assert_eq!(assets.stats().blocks, 0);
    assets.check().unwrap();
}
