//! The pool and the object pool.

use std::collections::VecDeque;
use std::mem::MaybeUninit;

use reloc_heap::Error;
use reloc_heap::fixed::{ObjectPool, Pool, RawPool, WhenEmpty};

use crate::common::{Census, Temper, layout, panic_message};

#[test]
fn slots_cost_no_bytes_but_their_own_whatever_the_link() {
    for size in [2, 3, 4, 7, 8, 24] {
        let mut buffer = vec![MaybeUninit::uninit(); 65_535 * size];
        let pool = RawPool::from_buffer(layout(size, 1), &mut buffer);
        for _ in 0..2 {
            let mut slots: Vec<_> = std::iter::from_fn(|| pool.alloc().ok()).collect();
            assert_eq!(slots.len(), 65_535);
            fastrand::Rng::with_seed(1).shuffle(&mut slots);
        }
        pool.check().unwrap();
    }
}

#[test]
fn more_slots_than_the_links_can_count_are_refused() {
    let refusal = Pool::<u16>::new(65_536).unwrap_err();
    assert!(matches!(
        refusal,
        Error::LimitExceeded { limit: 65_535, .. }
    ));
    assert!(matches!(
        Pool::<u64>::new(usize::MAX),
        Err(Error::LimitExceeded { .. })
    ));
}

#[test]
fn creating_a_pool_touches_no_slot() {
    let mut buffer = [MaybeUninit::new(0xA5); 4096];
    drop(Pool::<u64>::from_buffer(&mut buffer));
    // SAFETY: the bytes were initialised.
    let bytes = buffer.map(|byte| unsafe { byte.assume_init() });
    assert!(bytes.iter().all(|&byte| byte == 0xA5));
}

#[test]
fn pooled_value_drops_once_even_in_a_panic_and_a_forgotten_one_only_leaks() {
    let (pool, census) = (Pool::new(2).unwrap(), Census::default());
    panic_message(|| drop(pool.insert(census.value_with(Temper::PanicsOnDrop))));
    assert_eq!((census.alive(), pool.stats().used_bytes), (0, 0));

    let numbers = Pool::new(2).unwrap();
    std::mem::forget(numbers.insert(1_u64));
    let second = numbers.insert(2).unwrap();
    assert_eq!((*second, numbers.insert(3).unwrap_err().value), (2, 3));
}

#[test]
fn zero_size_values_get_slots_of_their_own() {
    let pool = Pool::new(2).unwrap();
    let [a, b] = [[0_u64; 0]; 2].map(|value| pool.insert(value).unwrap());
    assert!(a.as_ptr() != b.as_ptr() && a.as_ptr().is_aligned());
}

#[test]
fn object_pool_follows_a_model_under_each_policy() {
    for policy in [WhenEmpty::Refuse, WhenEmpty::Grow, WhenEmpty::TakeOldest] {
        let census = Census::default();
        let counted = census.clone();
        let create = move || (counted.value(), None);
        let mut pool = ObjectPool::new(5, create, |object| object.1 = None)
            .unwrap()
            .when_empty(policy);
        let (mut live, mut ended, mut most) = (VecDeque::new(), Vec::new(), 5);
        let mut rng = fastrand::Rng::with_seed(5);
        for step in 0..2000 {
            if rng.u32(..5) < 2 && !live.is_empty() {
                let (lease, _) = live.remove(rng.usize(..live.len())).unwrap();
                pool.release(lease).unwrap();
                ended.push(lease);
            } else if live.len() == 5 && policy == WhenEmpty::Refuse {
                assert!(matches!(
                    pool.acquire(),
                    Err(Error::PoolEmpty { objects: 5, .. })
                ));
            } else {
                if live.len() == 5 && policy == WhenEmpty::TakeOldest {
                    ended.push(live.pop_front().unwrap().0);
                }
                let lease = pool.acquire().unwrap();
                assert_eq!(pool.get_mut(lease).unwrap().1.replace(step), None);
                live.push_back((lease, step));
            }
            most = live.len().max(most);
            assert_eq!(
                (census.alive(), pool.iter_mut().count()),
                (most, live.len())
            );
            assert!(
                live.iter()
                    .all(|&(lease, step)| pool.get(lease).unwrap().1 == Some(step))
            );
            if let Some(&lease) = rng.choice(&ended) {
                assert_eq!(pool.release(lease), Err(Error::InvalidLease));
            }
        }
        let stats = pool.stats();
        assert_eq!(stats.peak_used_bytes / most, stats.used_bytes / live.len());
        assert_eq!(stats.refusals > 0, policy == WhenEmpty::Refuse);
        drop(pool);
        assert_eq!(census.alive(), 0);
    }
}

#[test]
fn lease_of_another_pool_is_refused() {
    let [mut a, mut b] = [(); 2].map(|()| ObjectPool::new(1, || 0, |_| ()).unwrap());
    let (of_a, _of_b) = (a.acquire().unwrap(), b.acquire().unwrap());
    assert_eq!((b.get(of_a), a.get(of_a)), (None, Some(&0)));
}

#[test]
fn object_pool_grows_only_to_the_end_of_a_lent_buffer_at_any_address() {
    const EACH: usize = ObjectPool::<u64>::BYTES_PER_OBJECT;
    let mut buffer = [MaybeUninit::uninit(); 3 * EACH + 16];
    for start in 0..9 {
        let pool = ObjectPool::from_buffer(1, || 0_u64, |_| (), &mut buffer[start..]);
        let mut pool = pool.unwrap().when_empty(WhenEmpty::Grow);
        assert_eq!(std::iter::from_fn(|| pool.acquire().ok()).count(), 3);
    }
    let too_small = ObjectPool::from_buffer(1, || 0_u64, |_| (), &mut buffer[1..3]);
    assert!(matches!(too_small, Err(Error::OutOfMemory { .. })));
    assert!(ObjectPool::new(usize::MAX, || 0_u64, |_| ()).is_err());
}

#[test]
fn object_is_reset_again_after_its_reset_panics() {
    let reset = |uses: &mut u32| {
        *uses += 1;
        assert!(*uses != 1, "the first reset panics");
    };
    let mut pool = ObjectPool::new(1, || 0, reset)
        .unwrap()
        .when_empty(WhenEmpty::TakeOldest);
    pool.acquire().unwrap();
    panic_message(|| pool.acquire());
    let lease = pool.acquire().unwrap();
    assert_eq!(pool.get(lease), Some(&2));
}
