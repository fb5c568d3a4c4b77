//! The real `Vec`, `Box` and hashbrown containers in every allocator, beside std's as the model.
//!
//! They do not all keep `Allocator`'s contract for empty and zero-size contents, so only running
//! them shows what an allocator has to bear.

use std::any::type_name_of_val;
use std::fmt::Debug;
use std::hash::Hash;

use allocator_api2::alloc::Allocator;
use allocator_api2::{boxed::Box as BoxIn, vec::Vec as VecIn};
use hashbrown::HashSet;
use proptest::prelude::*;

use super::collections::on_every_allocator;
use crate::common::layout;

#[derive(Clone, Copy, Debug)]
enum Step {
    Extend(u8),
    Reserve(u8),
    Truncate(u8),
    ShrinkToFit,
    ThroughBoxedSlice,
    Rebox(u8),
    Unbox,
    Replace,
}

trait Item: Copy + Debug + Eq + Hash + 'static {
    fn of(seed: u8) -> Self;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(align(64))]
struct Aligned<T>(T);

macro_rules! items {
    ($($type:ty: $make:expr),*) => {$(
        impl Item for $type {
            fn of(seed: u8) -> Self {
                $make(seed)
            }
        }
    )*};
}

items!((): |_| (), u8: u8::from, u16: u16::from, u64: u64::from);

impl<T: Item> Item for Aligned<T> {
    fn of(seed: u8) -> Self {
        Self(T::of(seed))
    }
}

/// One of each container, and what they should hold.
struct Containers<T, A: Allocator> {
    list: VecIn<T, A>,
    set: HashSet<T, hashbrown::DefaultHashBuilder, A>,
    boxed: Option<(BoxIn<T, A>, T)>,
    model_list: Vec<T>,
    model_set: std::collections::HashSet<T>,
}

trait Steps {
    fn take(&mut self, step: Step);
    fn assert_whole(&self);
}

impl<T: Item, A: Allocator + Copy> Containers<T, A> {
    fn new(allocator: A) -> Self {
        Self {
            list: VecIn::new_in(allocator),
            set: HashSet::new_in(allocator),
            boxed: None,
            model_list: Vec::new(),
            model_set: std::collections::HashSet::new(),
        }
    }
}

impl<T: Item, A: Allocator + Copy> Steps for Containers<T, A> {
    // A pool and the small objects refuse what is too large for them, hence the `try_` calls.
    fn take(&mut self, step: Step) {
        let allocator = *self.list.allocator();
        match step {
            Step::Extend(count) => {
                for item in (0..count).map(|n| T::of(n ^ count)) {
                    if self.list.try_reserve(1).is_ok() {
                        self.list.push(item);
                        self.model_list.push(item);
                    }
                    if self.set.try_reserve(1).is_ok() {
                        assert_eq!(self.set.insert(item), self.model_set.insert(item));
                    }
                }
            }
            Step::Reserve(count) => {
                _ = self.list.try_reserve_exact(count.into());
                _ = self.set.try_reserve(count.into());
            }
            Step::Truncate(len) => {
                self.list.truncate(len.into());
                self.model_list.truncate(len.into());
                self.set.retain(|item| self.model_list.contains(item));
                self.model_set.retain(|item| self.model_list.contains(item));
            }
            Step::ShrinkToFit => {
                self.list.shrink_to_fit();
                self.set.shrink_to_fit();
            }
            Step::ThroughBoxedSlice => {
                let list = std::mem::replace(&mut self.list, VecIn::new_in(allocator));
                let slice = list.into_boxed_slice();
                self.list = slice.clone().into_vec();
            }
            Step::Rebox(seed) => {
                self.boxed = Some((BoxIn::new_in(T::of(seed), allocator), T::of(seed)));
            }
            Step::Unbox => {
                if let Some((boxed, expected)) = self.boxed.take() {
                    assert_eq!(BoxIn::into_inner(boxed), expected);
                }
            }
            Step::Replace => *self = Self::new(allocator),
        }
    }

    fn assert_whole(&self) {
        assert!(self.list.as_ptr().is_aligned());
        assert_eq!(self.list[..], self.model_list[..]);
        assert_eq!(self.set.len(), self.model_set.len());
        assert!(self.set.iter().all(|item| self.model_set.contains(item)));
        assert!(self.boxed.iter().all(|(boxed, item)| **boxed == *item));
    }
}

const ITEM_TYPES: usize = 6;

/// Takes the allocator as `dyn`, so that the containers are compiled once for all of them.
fn run(allocator: &dyn Allocator, steps: &[(usize, Step)]) {
    let containers: [&mut dyn Steps; ITEM_TYPES] = [
        &mut Containers::<(), _>::new(allocator),
        &mut Containers::<Aligned<()>, _>::new(allocator),
        &mut Containers::<u8, _>::new(allocator),
        &mut Containers::<u16, _>::new(allocator),
        &mut Containers::<u64, _>::new(allocator),
        &mut Containers::<Aligned<u8>, _>::new(allocator),
    ];
    for &(chosen, step) in steps {
        containers[chosen].take(step);
        containers.iter().for_each(|chosen| chosen.assert_whole());
    }
}

fn steps() -> impl Strategy<Value = Vec<(usize, Step)>> {
    let count = || prop_oneof![Just(0), 0..4_u8, 0..40_u8];
    let step = prop_oneof![
        count().prop_map(Step::Extend),
        count().prop_map(Step::Reserve),
        count().prop_map(Step::Truncate),
        Just(Step::ShrinkToFit),
        Just(Step::ThroughBoxedSlice),
        any::<u8>().prop_map(Step::Rebox),
        Just(Step::Unbox),
        Just(Step::Replace),
    ];
    prop::collection::vec((0..ITEM_TYPES, step), 0..80)
}

/// A stack keeps what was freed out of order until it is rewound.
fn frees_in_any_order<A>(allocator: &A) -> bool {
    let name = type_name_of_val(allocator);
    !["Stack", "Frame", "Scope"]
        .iter()
        .any(|stack| name.contains(stack))
}

proptest! {
    #[test]
    fn containers_keep_their_contents_and_give_every_block_back(steps in steps()) {
        on_every_allocator!(1 << 20, layout(256, 64), |it| {
            run(&it, &steps);
            assert!(it.stats().used_bytes == 0 || !frees_in_any_order(it));
        });
    }
}

#[cfg(feature = "debug")]
proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    /// The aids panic at a free of anything that was not allocated, and at a stray write.
    #[test]
    fn containers_raise_no_alarm(steps in steps(), guards: bool) {
        let aids = reloc_heap::aids::Aids::NONE.guards(guards).fill(true);
        on_every_allocator!(1 << 20, layout(256, 64), [aids], |it| {
            run(&it, &steps);
            assert!(it.stats().used_bytes == 0 || !frees_in_any_order(it));
        });
    }
}
