//! Several stores of one heap, changed at once.

use reloc_heap::Budget;
use reloc_heap::storage::{Components, StillHeap, join};

use super::{elastic, entities, map_of};
use crate::common::layout;

#[test]
fn threads_change_several_stores_at_once_between_small_ticks() {
    let (mut heap, keys) = (elastic(), entities(3000));
    let below = heap.alloc(layout(200 << 10, 16)).unwrap();
    let [mut a, mut b, step] =
        [0, 0, 1].map(|n| map_of(&mut heap, keys.iter().map(|&key| (key, n))));
    let mut stores = [Components::new(), Components::new()];
    for store in &mut stores {
        (0..3000).for_each(|_| _ = store.insert(&mut heap, 0).unwrap());
    }
    heap.free(below).unwrap();
    for _ in 0..40 {
        heap.defrag(Budget::bytes(3000));
        let still = &StillHeap::new(&mut heap);
        std::thread::scope(|scope| {
            let step = step.view(still);
            for map in [&mut a, &mut b] {
                scope.spawn(move || {
                    join((map.view_mut(still), step)).for_each(|(_, (n, step))| *n += step)
                });
            }
            for store in &mut stores {
                scope.spawn(move || store.view_mut(still).values_mut().for_each(|n| *n += 1));
            }
        });
    }
    assert!(a.values(&heap).chain(b.values(&heap)).all(|&n| n == 40));
    assert!(
        stores
            .iter()
            .flat_map(|store| store.values(&heap))
            .all(|&n| n == 40)
    );
}

#[test]
#[cfg(feature = "rayon")]
fn parallel_iteration_visits_each_value_once() {
    use rayon::prelude::*;
    let (mut heap, keys) = (elastic(), entities(20_000));
    let mut map = map_of(&mut heap, keys.iter().map(|&key| (key, 0)));
    let sparse = map_of(&mut heap, keys.iter().step_by(7).map(|&key| (key, 10)));
    let mut store = Components::new();
    let ids: Vec<_> = keys
        .iter()
        .map(|_| store.insert(&mut heap, 0).unwrap())
        .collect();

    let mut view = map.view_mut(&heap);
    view.par_iter_mut().for_each(|(_, n)| *n += 1);
    reloc_heap::storage::par_join((&mut view, sparse.view(&heap)))
        .for_each(|(_, (n, more))| *n += more);
    let found: Vec<_> = view
        .as_view()
        .par_iter()
        .map(|(key, &n)| (key, n))
        .collect();
    assert!(
        found.into_iter().eq(keys
            .into_iter()
            .zip([11, 1, 1, 1, 1, 1, 1].into_iter().cycle()))
    );

    let mut view = store.view_mut(&mut heap);
    view.par_iter_mut().for_each(|(_, n)| *n += 1);
    view.par_values_mut().for_each(|n| *n += 1);
    assert!(view.as_view().par_values().all(|&n| n == 2));
    assert_eq!(
        view.as_view()
            .par_iter()
            .map(|(id, _)| id)
            .collect::<Vec<_>>(),
        ids
    );
}
