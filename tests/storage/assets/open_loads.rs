//! Loads that `begin` opens, and the futures that wait for them.

use std::io::{self, Write};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;

use reloc_heap::storage::{Asset, Assets, Begin, Load, LoadError, PendingAsset};
use reloc_heap::{Budget, Error, Heap, Status};

use super::support::{Cache, KIB, cache, is_whole, load, pause, settle};

#[track_caller]
fn open<'a>(assets: &'a Cache, key: usize, contents: &[u8]) -> Load<'a, usize> {
    let Begin::Yours(mut load) = assets.begin(key) else {
        panic!("the key is cached or being loaded");
    };
    load.write_all(contents).unwrap();
    load
}

fn open_reload<'a>(assets: &'a Cache, key: usize, contents: &[u8]) -> Load<'a, usize> {
    let mut reload = assets.begin_reload(key);
    reload.write_all(contents).unwrap();
    reload
}

struct OnWake<F>(F);

impl<F: Fn()> Wake for OnWake<F> {
    fn wake(self: Arc<Self>) {
        self.0();
    }
}

/// A future that has been polled once.
struct Waiter {
    pending: PendingAsset,
    wakes: Arc<AtomicUsize>,
}

impl Waiter {
    #[track_caller]
    fn on(assets: &Cache, key: usize) -> Self {
        let Begin::Loading(pending) = assets.begin(key) else {
            panic!("the key is not being loaded");
        };
        let wakes = Arc::<AtomicUsize>::default();
        let mut waiter = Self { pending, wakes };
        let wakes = Arc::clone(&waiter.wakes);
        assert!(
            waiter
                .poll_with(move || _ = wakes.fetch_add(1, Relaxed))
                .is_pending()
        );
        waiter
    }

    fn poll_with(&mut self, wake: impl Fn() + Send + Sync + 'static) -> Poll<Option<Asset>> {
        let waker = Waker::from(Arc::new(OnWake(wake)));
        Pin::new(&mut self.pending).poll(&mut Context::from_waker(&waker))
    }

    #[track_caller]
    fn outcome(&mut self) -> Option<Asset> {
        assert_eq!(self.wakes.load(Relaxed), 1);
        match self.poll_with(|| ()) {
            Poll::Ready(outcome) => outcome,
            Poll::Pending => panic!("the future was woken too soon"),
        }
    }
}

#[test]
fn load_ends_on_another_thread_and_every_waiter_gets_its_asset() {
    let assets = cache(KIB);
    let mut load = open(&assets, 1, b"sent ");
    let mut waiters = [(); 3].map(|()| Waiter::on(&assets, 1));
    let finish = move || load.write_all(b"on").map(|()| load.finish().unwrap());
    let asset = thread::scope(|scope| scope.spawn(finish).join().unwrap().unwrap());
    assert_eq!(*asset.read(), *b"sent on");
    assert!(waiters.iter_mut().all(|it| it.outcome().unwrap() == asset));
    drop(asset);
    let stats = assets.cache_stats();
    assert_eq!((stats.misses, stats.hits, stats.held_bytes), (1, 3, 0));
}

#[test]
fn asset_is_held_for_a_waiter_that_has_not_been_polled_yet() {
    let assets = cache(KIB);
    let load = open(&assets, 1, b"kept");
    let mut waiter = Waiter::on(&assets, 1);
    load.finish().unwrap();
    assert_eq!(assets.evict_unused(), 0);
    assert_eq!(*waiter.outcome().unwrap().read(), *b"kept");
    assert_eq!(assets.evict_unused(), 1);
}

#[test]
fn dropped_load_frees_its_bytes_before_it_wakes_the_waiter_that_takes_over() {
    let assets = Arc::new(cache(KIB));
    let mut first = open(&assets, 1, &[1; 100]);
    first.zeroed::<u8>(900).unwrap();
    let (mut waiter, inline) = (Waiter::on(&assets, 1), Arc::clone(&assets));
    // An executor may run the task inside the waker.
    assert!(
        waiter
            .poll_with(move || drop(load(&inline, 1, KIB)))
            .is_pending()
    );
    drop(first);
    assert_eq!(waiter.poll_with(|| ()), Poll::Ready(None));
    assert_eq!(
        waiter.wakes.load(Relaxed),
        0,
        "its first waker was replaced"
    );
    assert!(is_whole(&assets.get(&1).unwrap(), 1));
}

#[test]
fn waker_may_use_the_cache_however_the_load_ends() {
    let endings: [fn(&Cache, Load<'_, usize>); 3] = [
        |_, load| drop(load.finish()),
        |assets, _load| _ = assets.remove(&1),
        |assets, _load| drop(assets.reload(1, 1, io::repeat(0))),
    ];
    for end in endings {
        let assets = Arc::new(cache(KIB));
        let first = open(&assets, 1, b"old");
        let (mut waiter, inline) = (Waiter::on(&assets, 1), Arc::clone(&assets));
        _ = waiter.poll_with(move || _ = (inline.contains(&1), load(&inline, 2, 10)));
        end(&assets, first);
        assert!(assets.contains(&2));
    }
}

#[test]
fn dropped_future_lets_go_of_its_waker_and_the_others_are_still_woken() {
    let assets = cache(KIB);
    let load = open(&assets, 1, b"");
    let [first, mut second] = [(); 2].map(|()| Waiter::on(&assets, 1));
    drop(first.pending);
    assert_eq!(Arc::strong_count(&first.wakes), 1);
    let mut third = Waiter::on(&assets, 1);
    assert!(load.finish().unwrap().read().is_empty());
    assert!(second.outcome().is_some() && third.outcome().is_some());
}

#[test]
fn ticks_and_other_loads_go_on_beside_an_open_load_and_move_it() {
    let assets = cache(100 * KIB);
    load(&assets, 0, 30 * KIB);
    let mut middle = open(&assets, 1, b"");
    middle.zeroed(30 * KIB).unwrap().fill(7_u8);
    (2..50).for_each(|key| drop(load(&assets, key, 10 * KIB)));
    assets.evict_unused();
    assert_ne!(settle(&assets, Budget::bytes(64 * KIB)), Status::InProgress);

    middle.flush().unwrap();
    assert!(is_whole(&load(&assets, 2, 70 * KIB), 2));
    assert_eq!(*middle.finish().unwrap().read(), [7; 30 * KIB]);
}

#[test]
fn write_that_found_no_room_fails_the_finish_and_the_waiters_start_again() {
    let assets = cache(KIB);
    let mut load = open(&assets, 1, b"header");
    let mut waiter = Waiter::on(&assets, 1);
    assert!(load.write_all(&[0; 2 * KIB]).is_err());
    assert!(matches!(
        load.finish(),
        Err(LoadError::Heap(Error::OutOfMemory { .. }))
    ));
    assert_eq!((waiter.outcome(), assets.stats().blocks), (None, 0));
}

#[test]
fn removal_wakes_the_waiters_at_once_and_the_open_load_is_not_cached() {
    let assets = cache(KIB);
    let old = open(&assets, 1, b"old");
    let mut waiter = Waiter::on(&assets, 1);
    assert!(!assets.remove(&1) && waiter.outcome().is_none());
    let new = open(&assets, 1, b"new");
    assert_eq!(*old.finish().unwrap().read(), *b"old");
    assert!(!assets.contains(&1));
    assert_eq!(new.finish().ok(), assets.get(&1));
}

#[test]
fn reload_that_began_last_wins_and_serves_those_who_wait_for_the_first_load() {
    let assets = cache(KIB);
    let first = open(&assets, 1, b"first");
    let mut waiter = Waiter::on(&assets, 1);
    let [second, third] = [b"2nd", b"3rd"].map(|contents| open_reload(&assets, 1, contents));
    let asset = third.finish().unwrap();
    assert_eq!(waiter.outcome().unwrap(), asset);
    assert!([second, first].map(|it| it.finish().unwrap()) == [asset.clone(), asset.clone()]);
    assert_eq!((&*asset.read(), assets.stats().blocks), (&b"3rd"[..], 1));
}

#[test]
fn open_reload_keeps_the_old_contents_cached_and_dropping_it_changes_nothing() {
    let assets = cache(KIB);
    let version = load(&assets, 1, 100).version();
    let reload = open_reload(&assets, 1, b"new");
    assert_eq!(assets.evict_unused(), 0);
    drop(reload);
    assert!(
        matches!(assets.begin(1), Begin::Ready(it) if is_whole(&it, 1) && it.version() == version)
    );
    assert_eq!(assets.stats().blocks, 1);
}

#[test]
fn blocking_loads_and_open_ones_wait_for_each_other() {
    let (assets, (pause, remote)) = (&cache(KIB), pause());
    let opened = open(assets, 1, b"one");
    thread::scope(|scope| {
        let blocking = scope.spawn(move || {
            assets.get_or_load(2, |out| {
                pause.here();
                out.write_all(
                    &assets
                        .get_or_load(1, |_| panic!("it is loaded twice"))?
                        .read(),
                )
            })
        });
        remote.await_arrival();
        let mut waiter = Waiter::on(assets, 2);
        remote.resume();
        opened.finish().unwrap();
        blocking.join().unwrap().unwrap();
        assert_eq!(*waiter.outcome().unwrap().read(), *b"one");
    });
}

#[test]
fn closure_that_finishes_a_load_is_told_of_a_circle_and_the_message_points_to_begin() {
    let assets = cache(KIB);
    let error = open(&assets, 1, b"")
        .finish_with(|out| out.write_all(&assets.get_or_load(1, |_| Ok(()))?.read()));
    let message = error.unwrap_err().to_string();
    assert!(message.contains("work stealing") && message.contains("begin"));
}

#[test]
fn keys_that_stay_on_their_thread_can_be_loaded_too() {
    let assets = Assets::<std::rc::Rc<str>>::new(Heap::new(KIB).unwrap()).unwrap();
    assets.begin_reload("local".into()).finish().unwrap();
    assert!(assets.contains("local"));
}

#[cfg(feature = "rayon")]
#[test]
fn jobs_that_decode_in_parallel_on_a_work_stealing_pool_load_each_key_once() {
    use rayon::prelude::*;

    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(4)
        .build()
        .unwrap();
    for _ in 0..10 {
        let assets = cache(1024 * KIB);
        let job = |key: usize| match assets.begin(key) {
            Begin::Ready(asset) => Ok(asset),
            Begin::Loading(pending) => Err(pending),
            Begin::Yours(mut load) => {
                let rows = load.zeroed::<u8>(64 * KIB).unwrap().par_chunks_mut(KIB);
                rows.with_max_len(1).for_each(|row| {
                    row.fill(key as u8);
                    // The thread takes other jobs meanwhile, as it does when it waits for a stolen one.
                    rayon::yield_now();
                });
                Ok(load.finish().unwrap())
            }
        };
        let jobs = (0..40).into_par_iter().with_max_len(1).map(|n| job(n / 4));
        for (n, outcome) in pool
            .install(|| jobs.collect::<Vec<_>>())
            .into_iter()
            .enumerate()
        {
            let asset = outcome.unwrap_or_else(|mut pending| {
                match Pin::new(&mut pending).poll(&mut Context::from_waker(Waker::noop())) {
                    Poll::Ready(Some(asset)) => asset,
                    other => panic!("{other:?}"),
                }
            });
            assert_eq!(*asset.read(), [(n / 4) as u8; 64 * KIB]);
        }
        let stats = assets.cache_stats();
        assert_eq!((stats.misses, stats.hits), (10, 30));
    }
}
