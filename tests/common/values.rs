//! Contents for blocks, and values that count their drops or panic.

#![allow(dead_code, reason = "each binary uses a part")]

use std::alloc::Layout;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

/// Bytes that differ by seed and by position, so a shifted or partial copy shows.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// The message of the panic that `work` must end in.
#[track_caller]
pub fn panic_message<R>(work: impl FnOnce() -> R) -> String {
    let Err(payload) = catch_unwind(AssertUnwindSafe(work)) else {
        panic!("it did not panic");
    };
    match payload.downcast::<String>() {
        Ok(message) => *message,
        Err(payload) => (*payload.downcast::<&str>().unwrap()).to_owned(),
    }
}

/// Counts the [`Tracked`] values that were made and dropped.
#[derive(Clone, Debug, Default)]
pub struct Census(Arc<[AtomicUsize; 2]>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Temper {
    Calm,
    PanicsOnClone,
    PanicsOnDrop,
}

#[derive(Debug)]
pub struct Tracked {
    census: Census,
    temper: Temper,
}

impl Census {
    pub fn value(&self) -> Tracked {
        self.value_with(Temper::Calm)
    }

    pub fn value_with(&self, temper: Temper) -> Tracked {
        self.0[0].fetch_add(1, Relaxed);
        let census = self.clone();
        Tracked { census, temper }
    }

    /// Panics if more values were dropped than made.
    pub fn alive(&self) -> usize {
        let [made, dropped] = &*self.0;
        (made.load(Relaxed).checked_sub(dropped.load(Relaxed))).expect("a double drop")
    }
}

impl Clone for Tracked {
    fn clone(&self) -> Self {
        assert!(self.temper != Temper::PanicsOnClone, "clone panics");
        self.census.value()
    }
}

impl Drop for Tracked {
    fn drop(&mut self) {
        self.census.0[1].fetch_add(1, Relaxed);
        assert!(self.temper != Temper::PanicsOnDrop, "drop panics");
    }
}

/// An iterator whose `len` is whatever it is told.
pub struct Liar<I> {
    pub items: I,
    pub claims: usize,
}

impl<I: Iterator> Iterator for Liar<I> {
    type Item = I::Item;

    fn next(&mut self) -> Option<I::Item> {
        self.items.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.claims, Some(self.claims))
    }
}

impl<I: Iterator> ExactSizeIterator for Liar<I> {}
