//! Loads of one key that meet.

use std::io::{self, Read, Write};
use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use reloc_heap::storage::{Asset, LoadError};

use super::support::{Cache, MIB, cache, load, pause};

/// Long enough for other threads to start waiting. No result depends on whether they do.
const A_WHILE: Duration = Duration::from_millis(30);

#[test]
fn threads_that_ask_for_one_key_share_one_load_where_two_would_not_fit() {
    struct Counted<'a>(&'a AtomicUsize);
    impl Read for Counted<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.fetch_add(1, Relaxed);
            thread::sleep(A_WHILE);
            buffer.fill(7);
            Ok(buffer.len())
        }
    }
    for loads_in_four in 0..=4 {
        let (assets, runs, start) = (&cache(10 * MIB), &AtomicUsize::new(0), &Barrier::new(4));
        let ask = move |number| {
            start.wait();
            match number < loads_in_four {
                true => assets.load(1, 6 * MIB, Counted(runs)),
                false => {
                    assets.get_or_load(1, |out| Counted(runs).read_exact(out.zeroed(6 * MIB)?))
                }
            }
        };
        let got = thread::scope(|scope| {
            let askers = [0, 1, 2, 3].map(|number| scope.spawn(move || ask(number)));
            askers.map(|asker| asker.join().unwrap().unwrap())
        });
        assert!(
            got.iter()
                .all(|asset| *asset == got[0] && asset.read()[6 * MIB - 1] == 7)
        );
        let stats = assets.cache_stats();
        assert_eq!((runs.load(Relaxed), stats.misses, stats.hits), (1, 1, 3));
    }
}

#[test]
fn one_waiting_thread_takes_over_from_a_load_that_fails_or_panics() {
    for panics in [false, true] {
        let (assets, runs, (pause, remote)) = (&cache(1000), &AtomicUsize::new(0), pause());
        thread::scope(|scope| {
            let first = scope.spawn(move || {
                assets.get_or_load(1, |out| {
                    out.write_all(&[1; 900])?;
                    pause.here();
                    assert!(!panics, "the decoder panics");
                    Err(io::Error::other("bad header"))
                })
            });
            remote.await_arrival();
            let waiters = [(); 3].map(|()| {
                scope.spawn(|| {
                    assets.get_or_load(1, |out| {
                        runs.fetch_add(1, Relaxed);
                        out.write_all(&[2; 800])
                    })
                })
            });
            thread::sleep(A_WHILE);
            remote.resume();
            match first.join() {
                Ok(outcome) => assert!(outcome.unwrap_err().to_string().contains("bad header")),
                Err(_) => assert!(panics),
            }
            for waiter in waiters {
                assert_eq!(*waiter.join().unwrap().unwrap().read(), [2; 800]);
            }
        });
        assert_eq!((runs.load(Relaxed), assets.stats().used_bytes), (1, 800));
    }
}

/// Each key includes the next, and the last of `keys` includes key 0.
fn load_in_circle(
    caches: &[Cache],
    key: usize,
    keys: usize,
    begun: &dyn Fn(usize),
) -> Result<Asset, LoadError> {
    caches[key % caches.len()].get_or_load(key, |out| {
        out.write_all(b"header")?;
        begun(key);
        let next = load_in_circle(caches, (key + 1) % keys, keys, &drop)?;
        out.write_all(&next.read())
    })
}

#[test]
fn circle_of_keys_is_an_error_on_any_number_of_threads_and_caches() {
    for (keys, threads, caches) in [
        (1, 1, 1),
        (5, 1, 1),
        (2, 2, 1),
        (4, 4, 1),
        (6, 3, 2),
        (2, 2, 2),
    ] {
        let caches: &Vec<_> = &(0..caches).map(|_| cache(4096)).collect();
        let all_begun = &Barrier::new(threads);
        thread::scope(|scope| {
            for key in 0..threads {
                scope.spawn(move || {
                    let outcome = load_in_circle(caches, key, keys, &|_| _ = all_begun.wait());
                    assert!(matches!(outcome, Err(LoadError::Circle)), "{outcome:?}");
                });
            }
        });
        assert!(
            caches
                .iter()
                .all(|it| it.is_empty() && it.stats().blocks == 0)
        );
        load(&caches[0], 0, 100);
    }
}

#[test]
fn threads_whose_keys_share_parts_load_each_once_and_see_no_circle() {
    fn include(assets: &Cache, key: usize, runs: &AtomicUsize) -> Result<Asset, LoadError> {
        assets.get_or_load(key, |out| {
            runs.fetch_add(1, Relaxed);
            thread::yield_now();
            let mut sum = u64::from(key == 1);
            for part in [1, 2].into_iter().filter(|_| key > 1) {
                sum += include(assets, key - part, runs)?
                    .read()
                    .cast::<u64>()
                    .unwrap()[0];
            }
            out.write_all(&sum.to_ne_bytes())
        })
    }
    for _ in 0..20 {
        let (assets, runs) = (&cache(4096), &AtomicUsize::new(0));
        thread::scope(|scope| {
            (27..=30).for_each(|key| _ = scope.spawn(move || include(assets, key, runs).unwrap()));
        });
        assert_eq!(*assets.get(&30).unwrap().read(), 832_040_u64.to_ne_bytes());
        assert_eq!(runs.load(Relaxed), 31);
    }
}

#[test]
fn reload_that_began_last_wins_in_whatever_order_the_threads_end() {
    let orders = [
        [0, 1, 2],
        [0, 2, 1],
        [1, 0, 2],
        [1, 2, 0],
        [2, 0, 1],
        [2, 1, 0],
    ];
    for order in orders {
        for (was_cached, newest_fails) in [(true, false), (false, false), (true, true)] {
            let assets = &cache(4096);
            let held = was_cached.then(|| load(assets, 1, 50));
            thread::scope(|scope| {
                let mut reloads = [0, 1, 2].map(|version| {
                    let (pause, remote) = pause();
                    let has = if newest_fails && version == 2 {
                        10
                    } else {
                        100
                    };
                    let reader = pause.chain(io::repeat(version).take(has));
                    let reload = scope.spawn(move || assets.reload(1, 100, reader));
                    remote.await_arrival();
                    Some((remote, reload))
                });
                let mut newest = None;
                for version in order {
                    let (remote, reload) = reloads[usize::from(version)].take().unwrap();
                    remote.resume();
                    let outcome = reload.join().unwrap();
                    assert_eq!(outcome.is_err(), newest_fails && version == 2);
                    if let Ok(asset) = outcome {
                        newest = newest.max(Some(version));
                        assert_eq!(Some(asset.read()[0]), newest);
                        assert_eq!(held.as_ref().unwrap_or(&asset), &assets.get(&1).unwrap());
                    }
                }
            });
            assert_eq!(assets.stats().blocks, 1);
        }
    }
}

#[test]
fn first_load_on_another_thread_yields_to_a_reload_and_is_not_cached_after_a_removal() {
    for removes in [false, true] {
        let (assets, (pause, remote)) = (&cache(4096), pause());
        thread::scope(|scope| {
            let first = scope.spawn(|| assets.load(1, 3, pause.chain(&b"old"[..])).unwrap());
            remote.await_arrival();
            match removes {
                true => assert!(!assets.remove(&1)),
                false => drop(assets.reload_with(1, |out| out.write_all(b"new")).unwrap()),
            }
            remote.resume();
            assert_eq!(
                *first.join().unwrap().read(),
                *if removes { b"old" } else { b"new" }
            );
        });
        assert_eq!(
            (assets.contains(&1), assets.stats().blocks),
            (!removes, (!removes).into())
        );
    }
}

#[test]
fn load_that_went_ahead_on_its_thread_and_lost_does_not_undo_a_reload() {
    let assets = &cache(4096);
    let [
        (first, first_remote),
        (second, second_remote),
        (third, third_remote),
    ] = [(); 3].map(|()| pause());
    thread::scope(|scope| {
        let stalled = scope.spawn(|| assets.load(1, 3, first.chain(&b"old"[..])).unwrap());
        first_remote.await_arrival();
        let reload = scope.spawn(|| assets.reload(1, 3, second.chain(&b"new"[..])).unwrap());
        second_remote.await_arrival();
        let impatient = scope.spawn(|| assets.load(1, 3, third.chain(&b"new"[..])).unwrap());
        third_remote.await_arrival();
        for (remote, loader) in [
            (first_remote, stalled),
            (third_remote, impatient),
            (second_remote, reload),
        ] {
            remote.resume();
            loader.join().unwrap();
        }
    });
    assert_eq!(*assets.get(&1).unwrap().read(), *b"new");
}
