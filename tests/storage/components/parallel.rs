//! Every parallel iterator shares even a few jobs among all threads.

use std::sync::{Condvar, Mutex};
use std::time::Duration;

use rayon::prelude::*;
use reloc_heap::storage::{Components, optional, par_join};

use super::far_keys::key_at;
use super::{elastic, map_of};

const THREADS: usize = 4;

/// Gives `iterate` a job that ends only once every thread has one.
#[track_caller]
fn assert_takes_every_thread(iterate: impl FnOnce(&(dyn Fn() + Sync)) + Send) {
    let (arrived, changed) = (Mutex::new(([false; THREADS], false)), Condvar::new());
    let job = || {
        let mut state = arrived.lock().unwrap();
        state.0[rayon::current_thread_index().unwrap()] = true;
        changed.notify_all();
        // The limit only turns a deadlock into a failure.
        let (limit, waits) = (
            Duration::from_secs(60),
            |state: &mut ([bool; THREADS], bool)| state.0.contains(&false) && !state.1,
        );
        let (mut state, wait) = changed.wait_timeout_while(state, limit, waits).unwrap();
        state.1 |= wait.timed_out();
    };
    let pool = rayon::ThreadPoolBuilder::new().num_threads(THREADS);
    pool.build().unwrap().install(|| iterate(&job));
    assert_eq!(*arrived.lock().unwrap(), ([true; THREADS], false));
}

/// Indices of keys. The jobs of those below 20,000 are heavy.
fn spreads() -> [Vec<u32>; 6] {
    [
        (1..=4).collect(),
        (1..=64).collect(),
        (9000..9008).collect(),
        (0..4).map(|n| n * 5000).collect(),
        (0..60)
            .chain([1 << 20, 1 << 24, 1 << 28, 1 << 31])
            .collect(),
        (0..20_000)
            .chain([1 << 20, 1 << 24, 1 << 28, 1 << 31])
            .collect(),
    ]
}

#[test]
fn few_jobs_of_a_map_take_every_thread_wherever_their_keys_lie() {
    for indices in spreads() {
        let mut heap = elastic();
        let mut map = map_of(&mut heap, indices.iter().map(|&at| (key_at(at), at)));
        let all = map_of(&mut heap, (0..20_000).map(|at| (key_at(at), ())));
        let (mut map, all) = (map.view_mut(&heap), all.view(&heap));
        let heavy = |job: &dyn Fn(), at: u32| (at < 20_000).then(job).unwrap_or(());
        assert_takes_every_thread(|job| map.par_iter_mut().for_each(|(_, at)| heavy(job, *at)));
        assert_takes_every_thread(|job| {
            (map.as_view().par_iter()).for_each(|(_, at)| heavy(job, *at));
        });
        assert_takes_every_thread(|job| par_join((all, &map)).for_each(|_| job()));
        assert_takes_every_thread(|job| {
            par_join((&map, optional(all))).for_each(|(_, (at, _))| heavy(job, *at));
        });
    }
}

#[test]
fn few_jobs_of_a_store_take_every_thread() {
    for len in [4, 64, 2000] {
        let (mut heap, mut store) = (elastic(), Components::new());
        (0..len).for_each(|n| _ = store.insert(&mut heap, n).unwrap());
        let mut view = store.view_mut(&mut heap);
        assert_takes_every_thread(|job| view.par_iter_mut().for_each(|_| job()));
        assert_takes_every_thread(|job| view.par_values_mut().for_each(|_| job()));
        assert_takes_every_thread(|job| view.as_view().par_iter().for_each(|_| job()));
        assert_takes_every_thread(|job| view.as_view().par_values().for_each(|_| job()));
    }
}

#[test]
fn join_that_is_cut_inside_its_runs_gives_each_key_once_and_in_order() {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(16);
    let (pool, mut random) = (pool.build().unwrap(), fastrand::Rng::with_seed(1));
    for _ in 0..60 {
        let (mut heap, len, end) = (elastic(), random.usize(..600), 1 << random.u32(..20));
        let mut keys = || [(); 600].map(|()| key_at(random.u32(..end)));
        let small = map_of(&mut heap, keys().map(|key| (key, 0_u8)));
        let wide = keys().into_iter().take(len).map(|key| (key, [0_u8; 2000]));
        let wide = map_of(&mut heap, wide);
        let (small, wide) = (small.view(&heap), wide.view(&heap));
        let keys: Vec<_> = pool.install(|| small.par_iter().map(|(key, _)| key).collect());
        assert!(small.keys().eq(keys));
        let keys: Vec<_> = pool.install(|| par_join((small, wide)).map(|(key, _)| key).collect());
        assert!(small.keys().filter(|&key| wide.contains_key(key)).eq(keys));
    }
}
