//! The ring.

use std::thread;

use reloc_heap::fixed::Ring;

use crate::common::{layout, panic_message, pattern};

fn pass_blocks_between_threads(ring: Ring<'_>, blocks: u64) {
    let message = |number: u64| pattern(number, fastrand::Rng::with_seed(number).usize(..900));
    let (mut producer, mut consumer) = ring.split();
    thread::scope(|threads| {
        let producing = threads.spawn(|| {
            for bytes in (0..blocks).map(message) {
                while producer.push(&bytes).is_err() {
                    thread::yield_now();
                }
            }
        });
        for bytes in (0..blocks).map(message) {
            while consumer.front().is_none() {
                thread::yield_now();
            }
            assert!(consumer.front().unwrap() == bytes);
            assert!(consumer.pop());
        }
        // ThreadSanitizer sees this join, and not the scope's own.
        producing.join().unwrap();
    });
    assert!(!consumer.pop());
    assert_eq!(consumer.stats().used_bytes, 0);
}

#[test]
fn blocks_cross_threads_whole_and_in_order() {
    pass_blocks_between_threads(Ring::new(1024).unwrap(), 10_000);
    pass_blocks_between_threads(Ring::new(16 << 10).unwrap(), 30_000);
}

#[cfg(feature = "debug")]
#[test]
fn aids_raise_no_alarm_across_threads() {
    let aids = reloc_heap::aids::Aids::NONE.guards(true).fill(true);
    pass_blocks_between_threads(Ring::new(4096).unwrap().with_aids(aids), 2000);
}

/// Under AddressSanitizer, each look at a header lifts its poison for a moment.
#[test]
fn two_threads_read_the_front_at_once() {
    let (mut producer, consumer) = Ring::new(128).unwrap().split();
    producer.push(b"draw").unwrap();
    let read = || (0..300_000).all(|_| consumer.front() == Some(b"draw"));
    thread::scope(|threads| {
        let other = threads.spawn(read);
        assert!(read() & other.join().unwrap());
    });
}

#[cfg(feature = "debug")]
#[test]
fn check_passes_while_another_thread_pops() {
    let aids = reloc_heap::aids::Aids::NONE.guards(true).fill(true);
    let (mut producer, mut consumer) = Ring::new(512).unwrap().with_aids(aids).split();
    thread::scope(|threads| {
        let popping = threads.spawn(move || {
            for _ in 0..500 {
                while !consumer.pop() {
                    thread::yield_now();
                }
            }
        });
        while !popping.is_finished() {
            _ = producer.push(b"draw");
            producer.check().unwrap();
            thread::yield_now();
        }
        popping.join().unwrap();
    });
}

#[test]
fn empty_ring_takes_its_largest_block_wherever_the_last_one_ended() {
    let (mut producer, mut consumer) = Ring::new(1024).unwrap().split();
    for size in [500, 992, 1, 992] {
        producer.push(&vec![7; size]).unwrap();
        assert_eq!(consumer.front().unwrap().len(), size);
        consumer.pop();
    }
}

#[test]
fn panic_while_filling_publishes_nothing() {
    let (mut producer, consumer) = Ring::new(128).unwrap().split();
    panic_message(|| producer.push_with(layout(90, 1), |bytes| bytes[100] = 1));
    assert_eq!(consumer.front(), None);
    producer
        .push_with(layout(90, 1), |bytes| assert_eq!(bytes, [0; 90]))
        .unwrap();
}

#[test]
fn blocks_outlive_the_producer() {
    let (mut producer, consumer) = Ring::new(128).unwrap().split();
    producer.push(b"last").unwrap();
    drop(producer);
    assert_eq!(consumer.front(), Some(&b"last"[..]));
}
