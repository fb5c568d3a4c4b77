//! The stack, the double-ended stack, the frame and the double buffer.

use std::fmt;

use reloc_heap::Error;
use reloc_heap::fixed::{DoubleBuffered, DoubleStack, Frame, Marker, Stack};

use crate::common::{Census, Liar, Temper, layout, panic_message};

/// Runs the body on every kind of stack that has markers.
macro_rules! on_every_stack {
    ($capacity:expr, |$stack:ident| $body:block) => {{
        let $stack = &mut Stack::new($capacity).unwrap();
        $body
        let $stack = &mut Frame::new($capacity).unwrap();
        $body
        let mut double = DoubleStack::new($capacity).unwrap();
        let $stack = &mut double.split().0;
        $body
        let mut double = DoubleStack::new($capacity).unwrap();
        let $stack = &mut double.split().1;
        $body
    }};
}

#[test]
fn marker_is_valid_exactly_until_the_stack_is_rewound_past_it() {
    on_every_stack!(1 << 20, |stack| {
        let mut rng = fastrand::Rng::with_seed(3);
        let (mut live, mut stale) = (Vec::<(Marker, usize)>::new(), Vec::new());
        for _ in 0..5000 {
            match rng.u32(..8) {
                0..3 => drop(stack.alloc(layout(rng.usize(..40), 1 << rng.u32(..5)))),
                3..6 => live.push((stack.marker().unwrap(), stack.stats().used_bytes)),
                6 if !live.is_empty() => {
                    let (marker, used_bytes) = live[rng.usize(..live.len())];
                    stack.rewind(marker).unwrap();
                    assert_eq!(stack.stats().used_bytes, used_bytes);
                    stale.extend(live.extract_if(.., |(_, used)| *used > used_bytes));
                }
                _ => {
                    if let Some(&(marker, _)) = rng.choice(&stale) {
                        let before = stack.stats();
                        assert_eq!(stack.rewind(marker), Err(Error::InvalidMarker));
                        assert_eq!(stack.stats(), before);
                    }
                }
            }
        }
        assert!(stale.len() > 100);
    });
}

#[test]
fn marker_of_another_stack_or_end_or_frame_is_refused() {
    let foreign = Stack::new(64).unwrap().marker().unwrap();
    on_every_stack!(64, |stack| {
        stack.marker().unwrap();
        assert_eq!(stack.rewind(foreign), Err(Error::InvalidMarker));
    });

    let mut double = DoubleStack::new(64).unwrap();
    let (low, mut high) = double.split();
    let (of_low, _of_high) = (low.marker().unwrap(), high.marker().unwrap());
    assert_eq!(high.rewind(of_low), Err(Error::InvalidMarker));

    let mut frame = Frame::new(64).unwrap();
    let last_frame = frame.marker().unwrap();
    frame.reset();
    frame.marker().unwrap();
    assert_eq!(frame.rewind(last_frame), Err(Error::InvalidMarker));
}

#[test]
fn marking_and_rewinding_in_a_loop_takes_no_more_room() {
    on_every_stack!(32, |stack| {
        for _ in 0..100 {
            let marker = stack.marker().unwrap();
            stack.insert([0_u8; 16]).unwrap();
            stack.rewind(marker).unwrap();
        }
        assert_eq!(stack.stats().used_bytes, 16);
    });
}

#[test]
fn scope_frees_its_blocks_even_if_it_is_forgotten_or_panics() {
    on_every_stack!(256, |stack| {
        stack.insert(1_u8).unwrap();
        stack.scope(|scope| {
            scope.insert([0_u64; 8]).unwrap();
            let _ = std::mem::ManuallyDrop::new(scope);
        });
        panic_message(|| stack.scope(|scope| scope.insert([0_u8; 1000]).map(drop).unwrap()));
        panic_message(|| stack.scope(|scope| assert_eq!(*scope.insert(1).unwrap(), 2)));
        assert_eq!(stack.stats().used_bytes, 1);
    });
}

#[test]
fn only_an_owned_value_is_dropped() {
    on_every_stack!(256, |stack| {
        let dropped = std::cell::Cell::new(0);
        struct Counts<'a>(&'a std::cell::Cell<u32>);
        impl Drop for Counts<'_> {
            fn drop(&mut self) {
                self.0.update(|count| count + 1);
            }
        }
        drop(stack.insert_owned(Counts(&dropped)));
        assert_eq!((dropped.get(), stack.stats().used_bytes), (1, 0));
        stack.scope(|scope| assert!(scope.insert(Counts(&dropped)).is_ok()));
        assert_eq!(dropped.get(), 1);
    });
}

#[test]
fn panic_in_clone_or_drop_drops_nothing_twice() {
    on_every_stack!(1024, |stack| {
        let census = Census::default();
        let values = [census.value(), census.value_with(Temper::PanicsOnClone)];
        panic_message(|| stack.insert_slice(&values));
        let owned = stack.insert_owned(census.value_with(Temper::PanicsOnDrop));
        panic_message(|| drop(owned));
        assert_eq!(census.alive(), 2);
        assert_eq!(stack.insert_str("usable").unwrap(), "usable");
    });
}

#[test]
fn lying_iterator_is_refused_and_its_items_are_dropped() {
    on_every_stack!(1024, |stack| {
        let census = Census::default();
        for claims in [0, 2, 4, usize::MAX] {
            let items = (0..3).map(|_| census.value());
            let refusal = stack.insert_iter(Liar { items, claims }).unwrap_err();
            assert!(matches!(
                refusal,
                Error::WrongLength { .. } | Error::LimitExceeded { .. }
            ));
            assert_eq!((census.alive(), stack.stats().used_bytes), (0, 0));
        }
    });
}

#[test]
fn formatted_string_takes_only_its_bytes_and_may_fill_the_stack() {
    let numbers: Vec<u32> = (0..100).collect();
    let expected = format!("é{numbers:?}");
    on_every_stack!(expected.len(), |stack| {
        let refusal = stack.insert_fmt(format_args!("é{numbers:?}!")).unwrap_err();
        assert!(matches!(refusal, Error::OutOfMemory { .. }));
        assert_eq!(stack.stats().used_bytes, 0);
        assert_eq!(
            *stack.insert_fmt(format_args!("é{numbers:?}")).unwrap(),
            expected
        );
        assert_eq!(stack.stats().used_bytes, expected.len());
    });
}

#[test]
fn display_may_allocate_fail_or_swallow_an_error() {
    on_every_stack!(256, |stack| {
        let inner = std::cell::Cell::new("");
        let reenters = fmt::from_fn(|f| {
            inner.set(stack.insert_str("inner").unwrap());
            f.write_str("middle")
        });
        let outer = stack
            .insert_fmt(format_args!("before {reenters} after"))
            .unwrap();
        assert_eq!((&*outer, inner.get()), ("before middle after", "inner"));

        let fails = fmt::from_fn(|_| Err(fmt::Error));
        assert_eq!(
            stack.insert_fmt(format_args!("{fails}")),
            Err(Error::Format)
        );
        let swallows = fmt::from_fn(|f| f.write_str(&"x".repeat(300)).or(Ok(())));
        assert!(stack.insert_fmt(format_args!("{swallows}")).is_err());
    });
}

#[test]
fn two_ends_share_every_byte_and_rewind_alone() {
    let mut double = DoubleStack::new(100).unwrap();
    let (level, mut scratch) = double.split();
    let kept = level.insert([1_u8; 30]).unwrap();
    for byte in 2..5 {
        scratch.insert([byte as u8; 70]).unwrap();
        assert!(level.insert(0_u8).is_err() && scratch.insert(0_u8).is_err());
        scratch.clear();
    }
    assert_eq!(*kept, [1; 30]);
    assert_eq!(double.stats().used_bytes, 30);
}

#[test]
fn reset_tells_the_peak_of_that_frame_alone() {
    let mut frame = Frame::new(1000).unwrap();
    frame.scope(|scope| drop(scope.insert([0_u8; 700])));
    frame.insert([0_u8; 10]).unwrap();
    assert_eq!(frame.reset(), 700);
    frame.insert([0_u8; 20]).unwrap();
    assert_eq!(frame.reset(), 20);
    assert_eq!(frame.stats().peak_used_bytes, 700);
}

#[test]
fn double_buffered_block_lives_for_exactly_two_frames() {
    let mut buffers = DoubleBuffered::new(2 * 64).unwrap();
    let other = DoubleBuffered::new(64).unwrap();
    let mut tickets = Vec::new();
    for frame in 0..10_u8 {
        let last = tickets.last().map(|&ticket| buffers.get(ticket).unwrap());
        let ticket = buffers.insert([frame; 64]).unwrap();
        assert_eq!(last, frame.checked_sub(1).map(|last| [last; 64]).as_ref());
        assert!(
            tickets
                .iter()
                .rev()
                .skip(1)
                .all(|&old| buffers.get_mut(old).is_none())
        );
        assert!(other.get(ticket).is_none());
        tickets.push(ticket);
        buffers.swap();
    }
}

#[test]
fn double_buffer_holds_slices_and_strings() {
    let mut buffers = DoubleBuffered::new(256).unwrap();
    let slice = buffers.insert_slice(&[1, 2]).unwrap();
    let collected = buffers.insert_iter(3..5).unwrap();
    buffers.swap();
    let text = buffers.insert_str("a").unwrap();
    let formatted = buffers
        .insert_fmt(format_args!("{:?}", buffers.get(slice)))
        .unwrap();
    assert_eq!(buffers.get(collected), Some(&[3, 4][..]));
    assert_eq!(buffers.get(text), Some("a"));
    assert_eq!(buffers.get(formatted), Some("Some([1, 2])"));
}
