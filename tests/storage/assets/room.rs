//! What one load evicts, and when it is refused.

use std::thread;
use std::time::Duration;

use proptest::prelude::*;
use reloc_heap::storage::{Asset, LoadError};
use reloc_heap::{Budget, Error, Heap, Status};

use super::support::{
    Cache, KIB, MIB, cache, cache_on, cache_without_moves, is_whole, load, settle, try_load,
};
use crate::common::layout;
use crate::common::seeded;

const NEW: usize = 1000;

/// Loads assets of these lengths, from the bottom of the heap up.
fn lay_out<const N: usize>(assets: &Cache, lens: [usize; N]) -> [Asset; N] {
    std::array::from_fn(|key| load(assets, key, lens[key]))
}

/// Asks once a frame, for at most so many.
fn load_within(assets: &Cache, len: usize, tick: Budget, frames: usize) -> Option<Asset> {
    (0..frames).find_map(|_| {
        try_load(assets, NEW, len)
            .inspect_err(|_| _ = assets.defrag(tick))
            .ok()
    })
}

#[test]
fn idle_assets_that_no_tick_can_move_are_evicted_when_they_are_in_the_way() {
    for unit in [KIB, 64 * KIB, MIB] {
        let assets = cache_without_moves(6 * unit);
        lay_out(&assets, [1, 2, 1, 2].map(|units| units * unit));
        [1, 3].iter().for_each(|key| drop(assets.get(key)));
        let asset = load_within(&assets, 2 * unit, Budget::bytes(unit / 4), 10);
        assert!(is_whole(&asset.unwrap(), NEW) && assets.contains(&3));
    }
}

#[test]
fn load_that_a_read_keeps_out_evicts_nothing() {
    let assets = cache(112);
    let [_held, idle, read, _also_held, also_idle] = lay_out(&assets, [32, 16, 16, 32, 16]);
    drop((idle, also_idle));
    let reading = read.read();
    assert!(matches!(
        try_load(&assets, NEW, 32),
        Err(LoadError::Heap(_))
    ));
    assert_eq!(assets.len(), 5);
    drop(reading);
    load(&assets, NEW, 32);
}

#[test]
fn load_that_needs_longer_ticks_evicts_only_when_they_come() {
    let assets = cache_without_moves(6 * KIB);
    let [idle, _held, also_idle, _also_held] = lay_out(&assets, [1, 2, 1, 2].map(|it| it * KIB));
    drop((idle, also_idle));
    assert!(load_within(&assets, 2 * KIB, Budget::bytes(256), 100).is_none());
    assert_eq!(assets.len(), 4);
    let error = try_load(&assets, NEW, 2 * KIB).unwrap_err();
    assert!(matches!(error, LoadError::Heap(Error::Fragmented { .. })));
    assert!(load_within(&assets, 2 * KIB, Budget::bytes(2 * KIB), 5).is_some());
}

#[test]
fn first_tick_evicts_nothing_for_loads_that_succeeded() {
    for (lens, kept) in [(&[1, 1, 1, 1, 1][..], 4), (&[2, 2, 4], 1)] {
        let assets = cache_without_moves(4 * KIB);
        for (key, len) in lens.iter().enumerate() {
            load(&assets, key, len * KIB);
        }
        assets.defrag(Budget::bytes(KIB));
        assert_eq!(assets.len(), kept);
    }
}

#[test]
fn load_that_was_left_to_longer_ticks_and_then_succeeds_is_not_evicted_for_again() {
    let assets = cache_without_moves(6 * KIB);
    let [idle, held, also_idle, _also_held] = lay_out(&assets, [1, 2, 1, 2].map(|it| it * KIB));
    drop((idle, also_idle));
    assert!(try_load(&assets, NEW, 2 * KIB).is_err());
    drop(held);
    assets.remove(&1);
    load(&assets, NEW, 2 * KIB);
    assets.defrag(Budget::bytes(2 * KIB));
    assert_eq!(assets.len(), 4);
}

#[test]
fn load_waits_for_another_threads_short_read() {
    // A thread that the system holds up may read for longer than a load waits.
    let succeeds = |_| {
        let assets = cache(10 * MIB);
        let middle = lay_out(&assets, [5 * MIB, 16, 4 * MIB])[1].clone();
        let reading = middle.read();
        thread::scope(|scope| {
            let loader = scope.spawn(|| assets.load(NEW, 6 * MIB, std::io::repeat(1)));
            thread::sleep(Duration::from_millis(5));
            drop(reading);
            loader.join().unwrap().is_ok()
        })
    };
    assert!((0..5).map(succeeds).filter(|&has| has).count() >= 3);
}

#[test]
fn make_room_evicts_and_moves_ahead_of_a_load_but_not_in_vain() {
    let assets = cache_without_moves(8 * KIB);
    let [idle, _held, also_idle, _also_held] = lay_out(&assets, [3, 1, 3, 1].map(|it| it * KIB));
    drop((idle, also_idle));
    let work = |len| assets.make_room(layout(len, 16), Budget::bytes(KIB)).status;
    assert_eq!(
        (work(7 * KIB), work(usize::MAX / 4), assets.len()),
        (Status::Blocked, Status::Blocked, 4)
    );
    assert!((0..5).any(|_| work(6 * KIB) == Status::Done));
    load(&assets, NEW, 6 * KIB);
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Use {
    Removed,
    Idle,
    Held,
}

fn blocks() -> impl Strategy<Value = Vec<(usize, Use)>> {
    let uses = prop::sample::select(&[Use::Removed, Use::Idle, Use::Idle, Use::Held][..]);
    prop::collection::vec((1..9_usize, uses), 2..12)
}

/// A cache that was just filled by these blocks, and the references to those that are held.
fn filled(make: fn(usize) -> Cache, blocks: &[(usize, Use)], unit: usize) -> (Cache, Vec<Asset>) {
    let assets = make(blocks.iter().map(|(len, _)| len * unit).sum());
    let all = (0..)
        .zip(blocks)
        .map(|(key, &(len, used))| (load(&assets, key, len * unit), used));
    let held = all
        .filter(|(_, used)| *used == Use::Held)
        .map(|(asset, _)| asset)
        .collect();
    (0..blocks.len())
        .filter(|&key| blocks[key].1 == Use::Removed)
        .for_each(|key| _ = assets.remove(&key));
    (assets, held)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn load_left_to_the_ticks_succeeds_if_evicting_can_help_and_else_evicts_nothing(
        blocks in blocks(), len in 1..20_usize, tick in 1..10_usize,
    ) {
        let (assets, _held) = filled(cache_without_moves, &blocks, 64);
        let (cached, budget) = (assets.len(), Budget::bytes(tick * 64));
        settle(&assets, Budget::ZERO);
        // Between the held blocks that no tick moves whole, the others can be slid together.
        let runs = blocks.split(|&(len, used)| used == Use::Held && len > tick);
        let unheld = |run: &[(usize, Use)]| -> usize {
            run.iter().filter(|(_, used)| *used != Use::Held).map(|(len, _)| len).sum()
        };
        let surely_fits = runs.map(unheld).any(|room| room >= len);
        if load_within(&assets, len * 64, budget, 300).is_none() {
            prop_assert!(!surely_fits);
            prop_assert_eq!(assets.len(), cached);
        }
        assets.check().unwrap();
    }
}

proptest! {
    // A refused load waits for the readers first, so the cases run side by side.
    #![proptest_config(ProptestConfig { cases: 4, max_shrink_iters: 0, ..seeded() })]

    #[test]
    fn load_among_reads_succeeds_or_evicts_nothing(
        cases in prop::collection::vec((blocks(), 1..20_usize, any::<u16>()), 100),
    ) {
        let run = |(blocks, len, which_are_read): &(Vec<_>, usize, u16)| {
            let (assets, held) = filled(cache, blocks, 16);
            let read = (0..).zip(&held).filter(|(bit, _)| which_are_read >> bit & 1 == 1);
            let _reading: Vec<_> = read.map(|(_, asset)| asset.read()).collect();
            let cached = assets.len();
            let is_loaded = try_load(&assets, NEW, len * 16).is_ok();
            assert!(is_loaded || assets.len() == cached, "{blocks:?}, {len}, {which_are_read:b}");
        };
        thread::scope(|scope| cases.iter().for_each(|case| _ = scope.spawn(move || run(case))));
    }
}

#[test]
fn load_moves_a_held_asset_past_one_that_is_being_read() {
    use Use::{Held, Idle, Removed};
    let lens = [5, 8, 5, 5, 6, 5, 5, 7];
    let uses = [Held, Held, Removed, Idle, Held, Held, Idle, Idle];
    let (assets, held) = filled(cache, &Vec::from_iter(lens.into_iter().zip(uses)), 16);
    let _reading = [held[1].read(), held[3].read()];
    try_load(&assets, NEW, 13 * 16).unwrap();
}

/// The blocks of a full cache, in units: `i` is idle, `r` removed, `h` held and `g` being read. `@` gives
/// an alignment. Loads `wanted` once a frame, and returns whether it fitted and how many assets went.
fn load_into(picture: &str, wanted: &str, moves: Option<(usize, usize)>) -> (bool, usize) {
    const UNIT: usize = 64;
    let parse = |word: &str| {
        let (len, align) = word.split_once('@').unwrap_or((word, "1"));
        let digits = len.trim_end_matches(char::is_alphabetic);
        let [len, align] = [digits, align].map(|it| it.parse::<usize>().unwrap() * UNIT);
        (len, align, word.chars().find(|it| it.is_alphabetic()))
    };
    let blocks: Vec<_> = picture.split(' ').map(parse).collect();
    let end = |start: usize, &(len, align, _): &(_, _, _)| start.next_multiple_of(align) + len;
    let [alloc_budget, tick] = moves.map_or([Budget::UNLIMITED; 2], |(alloc, tick)| {
        [alloc, tick].map(|units| Budget::bytes(units * UNIT))
    });
    let assets = cache_on(Heap::builder(blocks.iter().fold(0, end)).alloc_budget(alloc_budget));
    let load = |key, (len, align, _)| {
        assets.get_or_load(key, |out| {
            out.set_align(align)?;
            out.zeroed::<u8>(len)?;
            Ok(())
        })
    };
    let all = (0..).zip(&blocks).map(|(key, &it)| (load(key, it), it.2));
    let mut held = Vec::from_iter(all.map(|(asset, role)| (asset.unwrap(), role)));
    held.retain(|(_, role)| matches!(role, Some('h' | 'g')));
    let read = held.iter().filter(|(_, role)| *role == Some('g'));
    let _reading: Vec<_> = read.map(|(asset, _)| asset.read()).collect();
    for key in (0..blocks.len()).filter(|&key| blocks[key].2 == Some('r')) {
        assets.remove(&key);
    }
    let cached = assets.len();
    let is_loaded = (0..moves.map_or(1, |_| 30)).any(|_| {
        let outcome = load(NEW, parse(wanted));
        outcome.inspect_err(|_| _ = assets.defrag(tick)).is_ok()
    });
    assets.check().unwrap();
    (is_loaded, cached + usize::from(is_loaded) - assets.len())
}

#[test]
fn load_that_takes_the_one_right_arrangement_gets_it_or_evicts_nothing() {
    let cases = [
        ("4i 5r 3h 1i 5g 2h 8h 5h 3i 6i", "17", None),
        ("5h 1i 7g 1i 6r 8g 3r 7h 4h 5h 4i 1i 7r", "18", None),
        ("2i 3i 4g 4h 8h 5i 1g 1h 2h 1i 2g 2i 1i 1r 5r", "16", None),
        ("8h 1i 8h@4 5i@4 1r@4 1h 4i", "15", None),
        ("2i 6h 2r 4h 3i 1h 3i 1h@2", "11", Some((0, 9))),
        (
            "2h 4r 1h 8i@4 2i 1i 1h@4 5h 8h 8h 3h 6h",
            "17@4",
            Some((4, 8)),
        ),
        ("2i 4h 7h 4h@4 6i 5h 4i 7h", "15", Some((1, 7))),
    ];
    for (picture, wanted, moves) in cases {
        let (is_loaded, evicted) = load_into(picture, wanted, moves);
        assert!(is_loaded || evicted == 0, "{picture}");
    }
}

#[test]
fn load_that_sliding_can_serve_succeeds_whatever_else_the_moves_could_do() {
    let cases = [
        ("4i 8h 4i 1h", "7@4", None),
        (
            "7i@4 2h 5h@2 4h 1i@2 7h@4 3i 4h 2r@4 2i 1i@2 4r 7i",
            "18",
            None,
        ),
        (
            "2h 1i 7h 4h 4i@2 2h 4i 6h 1h 8h 2h@4 8r 5h@4",
            "17",
            Some((0, 9)),
        ),
    ];
    for (picture, wanted, moves) in cases {
        assert!(load_into(picture, wanted, moves).0, "{picture}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn load_among_aligned_assets_succeeds_or_evicts_nothing(
        picture in "([1-8][riihh](@[24])? ){2,12}", wanted in "1?[1-9](@[24])?",
        tick in prop::option::of(1..10_usize),
    ) {
        let (is_loaded, evicted) = load_into(picture.trim(), &wanted, tick.map(|tick| (0, tick)));
        prop_assert!(is_loaded || evicted == 0);
    }
}
