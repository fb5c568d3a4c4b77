//! The asset cache, whose keys and records are on the global allocator.

use std::io::{self, Write};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};

use reloc_heap::storage::{Asset, AssetWriter, Assets, Begin, Eviction, LoadError};
use reloc_heap::{Budget, Heap};

use super::allocator::refusing;
use super::driver::{assert_system_memory, at_each_refusal, without_allocating};

/// Enough for each table to grow more than once.
const KEYS: usize = 70;
const LEN: usize = 96;
const ORDERS: [Eviction; 2] = [Eviction::LeastRecentlyUsed, Eviction::ScanResistant];

type Loader = fn(&Assets<usize>, usize) -> Result<Asset, LoadError>;

/// Each gives a key `LEN` bytes of its own number.
const LOADERS: [Loader; 7] = [
    |assets, key| assets.load(key, LEN, io::repeat(key as u8)),
    |assets, key| assets.reload(key, LEN, io::repeat(key as u8)),
    |assets, key| assets.get_or_load(key, |out| write_in_pieces(out, key)),
    |assets, key| assets.reload_with(key, |out| write_in_pieces(out, key)),
    |assets, key| {
        assets.get_or_load(key, |out| {
            out.set_align(32)?;
            out.reserve(LEN / 2)?;
            out.zeroed::<u8>(LEN)?.fill(key as u8);
            Ok(())
        })
    },
    |assets, key| match assets.begin(key) {
        Begin::Yours(load) => load.finish_with(|out| write_in_pieces(out, key)),
        _ => panic!("a refused load has left its key behind"),
    },
    |assets, key| {
        let mut load = assets.begin_reload(key);
        load.set_metadata(key)?;
        (0..2).try_for_each(|_| load.zeroed_part(LEN / 2).map(|part| part.fill(key as u8)))?;
        let asset = load.finish()?;
        assert_eq!(asset.read().metadata(), Some(key));
        assert_eq!(asset.read().part(1), Some(&[key as u8; LEN / 2][..]));
        Ok(asset)
    },
];

fn write_in_pieces(out: &mut AssetWriter<'_>, key: usize) -> io::Result<()> {
    (0..3).try_for_each(|_| out.write_all(&[key as u8; LEN / 3]))
}

fn cache(capacity: usize) -> Assets<usize> {
    Assets::new(Heap::new(capacity).unwrap()).unwrap()
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T, LoadError>) {
    match outcome.map(drop) {
        Err(LoadError::Heap(error)) => assert_system_memory(error),
        other => panic!("{other:?}"),
    }
}

/// A cache, with the assets of the keys from zero on.
struct Level {
    assets: Assets<usize>,
    held: Vec<Asset>,
}

impl Level {
    fn empty() -> Self {
        let (assets, held) = (cache(KEYS * LEN * 4), Vec::with_capacity(KEYS));
        Self { assets, held }
    }

    fn full() -> Self {
        let mut level = Self::empty();
        level.fill(LOADERS[0]).unwrap();
        level
    }

    /// Goes on from where it was refused.
    fn fill(&mut self, load: Loader) -> Result<(), LoadError> {
        (self.held.len()..KEYS).try_for_each(|key| {
            self.held.push(load(&self.assets, key)?);
            Ok(())
        })
    }

    #[track_caller]
    fn assert_whole(&self) {
        for (key, asset) in self.held.iter().enumerate() {
            assert_eq!(*asset.read(), [key as u8; LEN]);
            assert_eq!(self.assets.get(&key).as_ref(), Some(asset));
        }
        let counts = [self.assets.len(), self.assets.stats().blocks];
        assert_eq!(counts, [self.held.len(); 2]);
        self.assets.check().unwrap();
    }
}

#[test]
fn cache_that_is_refused_its_tables_gives_the_heap_back() {
    let setup = || {
        let mut heap = Heap::new(4096).unwrap();
        (heap.insert(7).unwrap(), Some(heap))
    };
    let share = |(_, heap): &mut (_, Option<Heap>)| {
        Assets::<u8>::new(heap.take().unwrap()).map_err(|refused| {
            *heap = Some(refused.value);
            refused.error
        })
    };
    let errors = at_each_refusal(setup, share, |(block, heap), outcome| match outcome {
        Ok(assets) => assert_eq!(assets.stats().blocks, 1),
        Err(error) => {
            assert_system_memory(error);
            assert_eq!(heap.unwrap()[block], 7);
        }
    });
    assert!(errors > 0);
}

#[test]
fn refused_load_leaves_nothing_and_can_be_tried_again() {
    for load in LOADERS {
        let check = |mut level: Level, outcome: Result<(), _>| {
            if outcome.is_err() {
                assert_refused(outcome);
            }
            level.assert_whole();
            level.fill(load).unwrap();
            level.assert_whole();
        };
        assert!(at_each_refusal(Level::empty, |level| level.fill(load), check) > KEYS);
    }
}

#[test]
fn refused_reload_keeps_the_old_contents() {
    let reload = |level: &mut Level| {
        (0..KEYS).try_for_each(|key| LOADERS[1 + key % 2 * 2](&level.assets, key).map(drop))
    };
    let errors = at_each_refusal(Level::full, reload, |level, outcome| {
        if outcome.is_err() {
            assert_refused(outcome);
        }
        level.assert_whole();
    });
    assert!(errors > KEYS);
}

#[test]
fn refusal_inside_a_nested_load_reaches_the_outer_caller() {
    let nested = |assets: &mut Assets<usize>| {
        let mut inner = None;
        assets.get_or_load(0, |out| {
            out.write_all(&inner.insert(LOADERS[0](assets, 1)?).read())
        })
    };
    let check = |_, outcome: Result<Asset, _>| match outcome {
        Ok(asset) => assert_eq!(*asset.read(), [1; LEN]),
        refused => assert_refused(refused),
    };
    assert!(at_each_refusal(|| cache(4096), nested, check) > 0);
}

#[test]
fn full_cache_tells_its_listener_of_each_eviction_whatever_is_refused() {
    for (eviction, load) in ORDERS
        .into_iter()
        .zip([LOADERS[0], LOADERS[4]].into_iter().cycle())
    {
        let setup = || {
            let (mut assets, heard) = (cache(20 * LEN), Arc::<AtomicUsize>::default());
            let count = Arc::clone(&heard);
            assets.on_evict(move |_| _ = count.fetch_add(1, Relaxed));
            let held = LOADERS[0](&assets, 255).unwrap();
            (assets.with_eviction(eviction), heard, held)
        };
        let stream = |(assets, ..): &mut (Assets<usize>, _, _)| {
            (0..KEYS).try_for_each(|key| load(assets, key % 30).map(drop))
        };
        let errors = at_each_refusal(setup, stream, |(assets, heard, held), outcome| {
            if outcome.is_err() {
                assert_refused(outcome);
                assert_eq!(assets.len(), 1, "an idle asset was kept");
            }
            assert_eq!(heard.load(Relaxed) as u64, assets.cache_stats().evictions);
            assert_eq!(*held.read(), [255; LEN]);
            assets.check().unwrap();
        });
        assert!(errors > 0);
    }
}

#[test]
fn load_that_has_to_go_around_a_read_ends_in_an_asset_or_an_error() {
    const BIG: usize = 256 << 10;
    let setup = || {
        let assets = cache(20 * BIG);
        let load = |key| assets.load(key, BIG, io::repeat(key as u8)).unwrap();
        let held: Vec<_> = (0..21).map(load).step_by(3).collect();
        (assets, held)
    };
    let load = |(assets, held): &mut (Assets<usize>, Vec<Asset>)| {
        let _read = held[3].read();
        assets.load(100, 5 * BIG, io::repeat(100))
    };
    let errors = at_each_refusal(setup, load, |(assets, held), outcome| {
        match outcome {
            Ok(asset) => assert_eq!(asset.read()[5 * BIG - 1], 100),
            refused => assert_refused(refused),
        }
        assert!((0..).zip(&held).all(|(n, it)| it.read()[BIG - 1] == 3 * n));
        assets.check().unwrap();
    });
    assert!(errors > 0);
}

#[test]
fn oldest_idle_asset_makes_way_for_a_load_that_was_refused_once() {
    let setup = || Level::full().assets;
    let load = |assets: &mut Assets<usize>| LOADERS[0](assets, KEYS);
    at_each_refusal(setup, load, |assets, outcome| match outcome {
        Ok(_) => assert!((1..=KEYS).all(|key| assets.contains(&key))),
        Err(_) => assert!(assets.is_empty()),
    });
    let assets = setup();
    let (outcome, _) = refusing(0..1, || LOADERS[0](&assets, KEYS));
    assert!(outcome.is_ok() && !assets.contains(&0));
}

#[test]
fn hits_reads_evictions_and_drops_need_no_memory() {
    let Level { assets, mut held } = Level::full();
    // The order sets the held assets aside, and hears of them when they are let go.
    assets.set_limit(0);
    let weak = held[0].downgrade();
    without_allocating(|| {
        assert!((0..KEYS).all(|key| LOADERS[0](&assets, key).unwrap().read()[0] == key as u8));
        held.truncate(KEYS / 2);
        assert!(assets.remove(&1));
        assert_eq!(assets.evict_unused(), KEYS / 2);
        assert!(weak.upgrade().unwrap().read().cast::<u32>().is_ok());
        drop(assets);
        drop((held, weak));
    });
}

#[test]
fn writer_that_is_given_up_needs_no_memory() {
    let give_up = |assets: &mut Assets<usize>| {
        assets.get_or_load(0, |out| {
            write_in_pieces(out, 0)?;
            Err(io::ErrorKind::InvalidData.into())
        })
    };
    let call = |assets: &mut _| match give_up(assets) {
        Err(LoadError::Io(_)) => Ok(()),
        other => other.map(|_| panic!("the load was given up")),
    };
    let check = |assets: Assets<usize>, _| assert_eq!(assets.stats().blocks, 0);
    assert!(at_each_refusal(|| cache(4096), call, check) > 0);
}

#[test]
fn future_that_cannot_leave_its_waker_asks_to_be_polled_again() {
    #[derive(Default)]
    struct Wakes(AtomicUsize);
    impl Wake for Wakes {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }
    let (assets, wakes) = (cache(4096), Arc::<Wakes>::default());
    let (Begin::Yours(mut load), Begin::Loading(mut pending)) = (assets.begin(0), assets.begin(0))
    else {
        panic!("the first caller loads and the second waits");
    };
    let waker = Waker::from(Arc::clone(&wakes));
    let mut poll = || Pin::new(&mut pending).poll(&mut Context::from_waker(&waker));
    assert!(refusing(0..usize::MAX, &mut poll).0.is_pending() && poll().is_pending());
    assert_eq!(wakes.0.load(Relaxed), 1);

    load.write_all(b"given up").unwrap();
    without_allocating(|| drop(load));
    assert_eq!((poll(), wakes.0.load(Relaxed)), (Poll::Ready(None), 2));
}

#[test]
fn upkeep_goes_on_while_all_memory_is_refused() {
    let mut level = Level::full();
    level.held.truncate(3);
    let assets = &level.assets;
    let (checked, _) = refusing(0..usize::MAX, || {
        assets.set_limit(10 * LEN);
        assets.evict_unused_later();
        assets.defrag(Budget::bytes(1000));
        assets.evict_unused();
        assets.compact();
        assets.trim();
        assets.check()
    });
    checked.unwrap();
    level.assert_whole();
}

#[test]
fn recording_is_finished_whatever_is_refused() {
    let setup = || {
        let assets = cache(4096);
        let recording = assets.start_recording(Vec::with_capacity(4096));
        LOADERS[0](&assets, 0).unwrap();
        (assets, Some(recording))
    };
    let finish = |(assets, recording): &mut (Assets<usize>, Option<_>)| {
        assets.finish_recording(recording.take().unwrap())
    };
    at_each_refusal(setup, finish, |_, trace| {
        assert!(String::from_utf8(trace.unwrap()).unwrap().contains(" 96"));
    });
}
