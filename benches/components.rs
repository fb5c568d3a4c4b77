//! A million components of 16 bytes, against the usual containers.

#[path = "support/compare.rs"]
mod compare;

use compare::{Comparison, timed};
use generational_arena::Arena;
use reloc_heap::Heap;
use reloc_heap::storage::Components;
use slotmap::DenseSlotMap;

const COUNT: usize = 1_000_000;

type Value = [u32; 4];
const VALUE: Value = [1, 2, 3, 4];

fn step(value: &mut Value) {
    *value = value.map(|part| part.wrapping_add(1));
}

fn filled() -> (Heap, Components<Value>, Vec<reloc_heap::storage::Id<Value>>) {
    let (mut heap, mut store) = (Heap::new(64 << 20).unwrap(), Components::new());
    let ids = (0..COUNT)
        .map(|_| store.insert(&mut heap, VALUE).unwrap())
        .collect();
    (heap, store, ids)
}

/// Runs `work` on a random one of `keys` each iteration.
fn at_random<K, T>(mut keys: Vec<K>, mut work: impl FnMut(&mut K) -> T) -> impl FnMut() -> T {
    let mut random = fastrand::Rng::with_seed(1);
    move || work(&mut keys[random.usize(..COUNT)])
}

macro_rules! peer {
    ($comparison:ident, $job:literal, $name:literal, $new:expr, |$store:ident, $key:ident| $work:expr) => {
        $comparison.case($job, $name, || {
            let mut $store = $new;
            let keys = (0..COUNT).map(|_| $store.insert(VALUE)).collect();
            timed(at_random(keys, move |$key| $work))
        });
    };
}

fn main() {
    let mut comparison = Comparison::from_args();
    // The second shows how much of a ratio is the luck of which pages the system gave.
    for name in ["Vec", "another Vec"] {
        comparison.case("iterate", name, || {
            let mut values = vec![VALUE; COUNT];
            timed(move || std::hint::black_box(&mut values).iter_mut().for_each(step))
        });
    }
    comparison.case("iterate", "by value", || {
        let (mut heap, store, _) = filled();
        timed(move || store.values_mut(&mut heap).for_each(step))
    });
    comparison.case("iterate", "by slice", || {
        let (mut heap, store, _) = filled();
        timed(move || {
            for values in store.slices_mut(&mut heap) {
                values.iter_mut().for_each(step);
            }
        })
    });
    comparison.case("iterate", "by value in a for loop", || {
        let (mut heap, store, _) = filled();
        timed(move || {
            for value in store.values_mut(&mut heap) {
                step(value);
            }
        })
    });

    comparison.case("look-up", "Components", || {
        let (heap, store, ids) = filled();
        timed(at_random(ids, move |id| *store.get(&heap, *id).unwrap()))
    });
    peer!(
        comparison,
        "look-up",
        "DenseSlotMap",
        DenseSlotMap::new(),
        |store, key| store[*key]
    );
    peer!(
        comparison,
        "look-up",
        "generational-arena",
        Arena::new(),
        |store, key| store[*key]
    );

    comparison.case("churn", "Components", || {
        let (mut heap, mut store, ids) = filled();
        timed(at_random(ids, move |id| {
            let value = store.remove(&mut heap, *id).unwrap();
            *id = store.insert(&mut heap, value).unwrap();
        }))
    });
    peer!(
        comparison,
        "churn",
        "DenseSlotMap",
        DenseSlotMap::new(),
        |store, key| {
            let value = store.remove(*key).unwrap();
            *key = store.insert(value);
        }
    );
    peer!(
        comparison,
        "churn",
        "generational-arena",
        Arena::new(),
        |store, key| {
            let value = store.remove(*key).unwrap();
            *key = store.insert(value);
        }
    );
    comparison.print();
}
