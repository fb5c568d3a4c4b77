//! The fixed allocators. Only two kinds of constructor ask the global allocator for anything.

use std::mem::MaybeUninit;

use reloc_heap::Error;
use reloc_heap::fixed::{
    DoubleBuffered, DoubleStack, Frame, FreeList, ObjectPool, PinnedRegion, Pool, RawPool, Ring,
    SmallObjects, Stack, WhenEmpty, alloc_aligned, free_aligned,
};

use super::allocator::refusing;
use super::driver::{assert_system_memory, at_each_refusal, without_allocating};
use crate::common::{Census, layout};

const CAPACITY: usize = 128 << 10;

/// Where there is virtual memory, the constructor maps its bytes and no call is refused.
fn builds_then<A>(new: impl Fn() -> Result<A, Error>, work: impl Fn(&mut A) -> Result<(), Error>) {
    let check = |(), built: Result<A, Error>| match built {
        Ok(mut built) => without_allocating(|| work(&mut built).map(|()| drop(built))).unwrap(),
        Err(error) => assert_system_memory(error),
    };
    at_each_refusal(|| (), |()| new(), check);
}

macro_rules! insert_in_every_way {
    ($it:expr) => {{
        $it.alloc(layout(9000, 64))?;
        $it.insert(1_u64)?;
        $it.insert_slice(&[1, 2])?;
        $it.insert_iter(0..9)?;
        $it.insert_str("text")?;
        $it.insert_fmt(format_args!("{:?}", [7; 40]))?;
    }};
}

macro_rules! use_stack {
    ($it:expr) => {{
        let marker = $it.marker()?;
        insert_in_every_way!($it);
        $it.alloc_uninit(layout(3, 1))?;
        drop($it.insert_owned(1_u64)?);
        $it.scope(|scope| {
            insert_in_every_way!(scope);
            scope.alloc_uninit(layout(3, 1))?;
            Ok::<_, Error>(drop(scope.insert_owned(1_u64)?))
        })?;
        assert!($it.alloc(layout(CAPACITY, 1)).is_err());
        $it.rewind(marker)
    }};
}

#[test]
fn stacks_and_the_ring_ask_for_nothing_once_built() {
    builds_then(
        || Stack::new(CAPACITY),
        |it| use_stack!(it).inspect(|()| it.check().unwrap()),
    );
    builds_then(
        || Frame::new(CAPACITY),
        |it| use_stack!(it).inspect(|()| it.check().unwrap()),
    );
    builds_then(
        || DoubleStack::new(CAPACITY),
        |it| {
            let (mut low, mut high) = it.split();
            (use_stack!(low).and(use_stack!(high))).inspect(|()| it.check().unwrap())
        },
    );
    builds_then(
        || DoubleBuffered::new(CAPACITY),
        |it| {
            insert_in_every_way!(it);
            it.check().unwrap();
            Ok(())
        },
    );
    builds_then(
        || Ring::new(CAPACITY),
        |it| {
            it.check().unwrap();
            Ok(())
        },
    );
    let (mut producer, mut consumer) = Ring::new(CAPACITY).unwrap().split();
    without_allocating(|| {
        producer.push(b"draw").unwrap();
        producer.push_with(layout(9, 8), |_| ()).unwrap();
        producer.check().unwrap();
        assert!(consumer.pop());
        drop((producer, consumer));
    });
}

#[test]
fn pools_and_free_lists_ask_for_nothing_once_built() {
    macro_rules! in_any_order {
        ($($name:ident),*) => {$(
            builds_then(|| $name::new(CAPACITY), |it| {
                drop((it.alloc(layout(200, 8))?, it.insert(1)?, it.insert_slice(&[1, 2])?));
                // SAFETY: each block is live when it is passed.
                unsafe { it.free_raw(it.realloc_raw(it.alloc_raw(layout(8, 8))?, layout(256, 64))?) };
                assert!(it.alloc(layout(CAPACITY, 1)).is_err());
                it.check().unwrap();
                Ok(())
            });
        )*};
    }
    in_any_order!(FreeList, SmallObjects, PinnedRegion);
    builds_then(
        || Pool::new(100),
        |it| {
            drop(it.insert(1_u64)?);
            it.check().unwrap();
            Ok(())
        },
    );
    builds_then(
        || RawPool::new(layout(24, 8), 100),
        |it| {
            drop((it.alloc()?, it.alloc_raw()?));
            it.check().unwrap();
            Ok(())
        },
    );
}

#[test]
fn capacity_that_no_system_has_is_refused() {
    let huge = isize::MAX as usize - (1 << 20);
    let (refusals, _) = refusing(0..usize::MAX, || {
        [
            Stack::new(huge).err(),
            Frame::new(huge).err(),
            DoubleStack::new(huge).err(),
            DoubleBuffered::new(huge).err(),
            Ring::new(huge).err(),
            Pool::<u64>::new(huge / 8).err(),
            RawPool::new(layout(8, 8), huge / 8).err(),
            ObjectPool::new(huge, || 0, |_| ()).err(),
            FreeList::new(huge).err(),
            SmallObjects::new(huge).err(),
            PinnedRegion::new(huge).err(),
        ]
    });
    // A 32-bit process may well have that many addresses.
    for refusal in refusals.into_iter().filter(|_| usize::BITS == 64) {
        assert_system_memory(refusal.unwrap());
    }
}

#[test]
fn object_pool_reports_a_refusal_and_drops_what_its_closures_hold() {
    for is_lent in [false, true] {
        let errors = at_each_refusal(
            Census::default,
            |census| {
                let (maker, held) = (census.clone(), census.value());
                let (create, reset) = (move || maker.value(), move |_: &mut _| _ = &held);
                let mut buffer = [MaybeUninit::uninit(); 4096];
                let pool = match is_lent {
                    true => ObjectPool::from_buffer(2, create, reset, &mut buffer)?,
                    false => ObjectPool::new(2, create, reset)?,
                };
                let mut pool = pool.when_empty(WhenEmpty::Grow);
                (0..20).try_for_each(|_| pool.acquire().map(drop))?;
                let lease = pool.acquire()?;
                pool.release(lease)
            },
            |census, outcome| {
                outcome.unwrap_or_else(assert_system_memory);
                assert_eq!(census.alive(), 0);
            },
        );
        assert!(errors >= 2);
    }
}

#[test]
fn aligned_allocation_reports_a_refusal() {
    let errors = at_each_refusal(
        || (),
        |()| alloc_aligned(layout(100, 4096)),
        |(), outcome| match outcome {
            // SAFETY: the block is live.
            Ok(block) => without_allocating(|| unsafe { free_aligned(block) }),
            Err(error) => assert_system_memory(error),
        },
    );
    assert_eq!(errors, 2);
}
