//! Rust's collections in the fixed allocators.

use allocator_api2::alloc::Allocator;
use allocator_api2::{boxed::Box, vec::Vec};
use hashbrown::HashMap;
use reloc_heap::fixed::{DoubleStack, Frame, FreeList, PinnedRegion, RawPool, SmallObjects, Stack};

use crate::common::layout;

/// Runs the body with `$it` as each type that implements `Allocator`.
macro_rules! on_every_allocator {
    ($capacity:expr, $slot:expr, |$it:ident| $body:expr) => {
        super::collections::on_every_allocator!($capacity, $slot, [], |$it| $body)
    };
    ($capacity:expr, $slot:expr, [$($aids:expr)?], |$it:ident| $body:expr) => {{
        use reloc_heap::fixed::*;
        let $it = &Frame::new($capacity).unwrap()$(.with_aids($aids))?;
        $body;
        let mut stack = Stack::new($capacity).unwrap()$(.with_aids($aids))?;
        stack.scope(|scope| {
            let $it = &scope;
            $body;
        });
        let $it = &stack;
        $body;
        let mut double = DoubleStack::new($capacity).unwrap()$(.with_aids($aids))?;
        let $it = &double.split().0;
        $body;
        double.split().0.clear();
        let $it = &double.split().1;
        $body;
        let $it = &FreeList::new($capacity).unwrap()$(.with_aids($aids))?;
        $body;
        let $it = &SmallObjects::new($capacity).unwrap()$(.with_aids($aids))?;
        $body;
        let $it = &PinnedRegion::new($capacity).unwrap()$(.with_aids($aids))?;
        $body;
        let $it = &RawPool::new($slot, $capacity / $slot.size()).unwrap()$(.with_aids($aids))?;
        $body;
    }};
}
pub(crate) use on_every_allocator;

fn hold_collections(allocator: impl Allocator + Copy, len: u32) {
    let boxed = Box::new_in([7_u64; 4], allocator);
    let (mut alone, mut map) = (Vec::new_in(allocator), HashMap::new_in(allocator));
    (0..len).for_each(|n| alone.push(n));
    let mut interleaved = Vec::new_in(allocator);
    for n in 0..len {
        interleaved.push(n);
        map.insert(n, !n);
    }
    for list in [&mut alone, &mut interleaved] {
        list.truncate(len as usize / 2);
        list.shrink_to_fit();
        assert!(list.try_reserve(1 << 30).is_err());
        assert!(list.iter().copied().eq(0..len / 2));
    }
    assert!((0..len).all(|n| map[&n] == !n));
    assert_eq!(*boxed, [7; 4]);
}

#[test]
fn stacks_hold_collections() {
    let mut stack = Stack::new(1 << 20).unwrap();
    hold_collections(&stack, 1000);
    stack.scope(|scope| hold_collections(&scope, 1000));
    hold_collections(&Frame::new(1 << 20).unwrap(), 1000);
    let mut double = DoubleStack::new(1 << 20).unwrap();
    let (low, high) = double.split();
    hold_collections(&low, 1000);
    hold_collections(&high, 1000);
}

#[test]
fn allocators_that_free_in_any_order_hold_collections_and_get_every_byte_back() {
    let (list, region) = (
        FreeList::new(1 << 20).unwrap(),
        PinnedRegion::new(1 << 20).unwrap(),
    );
    let (small, pool) = (
        SmallObjects::new(1 << 20).unwrap(),
        RawPool::new(layout(256, 16), 8).unwrap(),
    );
    hold_collections(&list, 1000);
    hold_collections(&region, 1000);
    hold_collections(&small, 12);
    hold_collections(&pool, 12);
    for stats in [list.stats(), region.stats(), small.stats(), pool.stats()] {
        assert!(stats.used_bytes == 0 && stats.peak_used_bytes > 0);
    }
    assert!((&pool).allocate(layout(8, 32)).is_err());
}

#[test]
fn newest_vector_on_a_stack_grows_without_leaving_copies() {
    let stack = Stack::new(4096).unwrap();
    let mut bytes = Vec::new_in(&stack);
    (0..4096).for_each(|n| bytes.push(n as u8));
    drop(bytes);
    assert_eq!(stack.stats().used_bytes, 0);
}

#[test]
fn empty_box_takes_and_frees_nothing() {
    on_every_allocator!(4096, layout(64, 8), |it| {
        let before = it.stats();
        drop(Box::new_in((), it));
        let [] = Box::into_inner(Box::new_in([0_u128; 0], it));
        drop(Vec::<u32, _>::new_in(it).into_boxed_slice());
        let empty = it.allocate(layout(0, 1 << 20)).unwrap().cast::<u8>();
        assert!(empty.addr().get().is_multiple_of(1 << 20));
        // SAFETY: the block is live with this layout.
        unsafe { it.deallocate(empty, layout(0, 1 << 20)) };
        assert_eq!(it.stats(), before);
    });
}

#[test]
fn shrinking_to_nothing_frees_the_block() {
    on_every_allocator!(512, layout(64, 8), |it| {
        for _ in 0..100 {
            Vec::<u32, _>::with_capacity_in(4, it).shrink_to_fit();
            drop(Vec::<u32, _>::with_capacity_in(4, it).into_boxed_slice());
            assert_eq!(it.stats().used_bytes, 0);
        }
    });
}

#[test]
fn empty_block_grows_into_a_real_one() {
    on_every_allocator!(512, layout(64, 8), |it| {
        let (empty, full) = (layout(0, 8), layout(64, 8));
        // SAFETY: each block is live with the layout that is passed.
        unsafe {
            let block = it.grow_zeroed(it.allocate(empty).unwrap().cast(), empty, full);
            assert_eq!(block.unwrap().as_ref(), [0; 64]);
            assert!(it.stats().used_bytes >= 64);
            it.deallocate(block.unwrap().cast(), full);
        }
        assert_eq!(it.stats().used_bytes, 0);
    });
}
