//! The allocators that never move, on 1,000 allocations of 32 bytes and their release.

#[path = "support/compare.rs"]
mod compare;

use std::hint::black_box;

use bumpalo::Bump;
use compare::{Comparison, timed};
use reloc_heap::fixed::{Frame, FreeList, PinnedRegion, Pool, SmallObjects, Stack};

const COUNT: usize = 1000;
const CAPACITY: usize = 1 << 20;
const VALUE: [u64; 4] = [1, 2, 3, 4];

/// Keeps `COUNT` results of `$insert`, and then drops them in order.
macro_rules! held_and_dropped {
    ($comparison:ident, $name:literal, $allocator:ident = $new:expr, $insert:expr) => {
        $comparison.case("any order", $name, || {
            let $allocator = &*Box::leak(Box::new($new));
            let mut held = Vec::with_capacity(COUNT);
            timed(move || {
                held.extend((0..COUNT).map(|_| $insert));
                black_box(&mut held).clear();
            })
        });
    };
}

/// Makes `COUNT` results of `$insert`, and releases them all with `$reset`.
macro_rules! bumped_and_reset {
    ($comparison:ident, $name:literal, $allocator:ident = $new:expr, $insert:expr, $reset:expr) => {
        $comparison.case("all at once", $name, || {
            let mut $allocator = $new;
            timed(move || {
                for _ in 0..COUNT {
                    black_box($insert);
                }
                $reset
            })
        });
    };
}

fn main() {
    let mut comparison = Comparison::from_args();
    bumped_and_reset!(
        comparison,
        "frame",
        it = Frame::new(CAPACITY).unwrap(),
        it.insert(VALUE).unwrap(),
        it.reset()
    );
    bumped_and_reset!(
        comparison,
        "stack",
        it = Stack::new(CAPACITY).unwrap(),
        it.insert(VALUE).unwrap(),
        it.clear()
    );
    bumped_and_reset!(
        comparison,
        "bumpalo",
        it = Bump::with_capacity(CAPACITY),
        it.alloc(VALUE),
        it.reset()
    );
    held_and_dropped!(comparison, "system", _system = (), Box::new(VALUE));
    held_and_dropped!(
        comparison,
        "pool",
        it = Pool::new(COUNT).unwrap(),
        it.insert(VALUE).unwrap()
    );
    held_and_dropped!(
        comparison,
        "small objects",
        it = SmallObjects::new(CAPACITY).unwrap(),
        it.insert(VALUE).unwrap()
    );
    held_and_dropped!(
        comparison,
        "free list",
        it = FreeList::new(CAPACITY).unwrap(),
        it.insert(VALUE).unwrap()
    );
    held_and_dropped!(
        comparison,
        "pinned region",
        it = PinnedRegion::new(CAPACITY).unwrap(),
        it.insert(VALUE).unwrap()
    );
    comparison.print();
}
