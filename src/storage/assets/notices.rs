//! The keys of evicted assets, on their way out from under the heap's lock.
//!
//! An eviction must work while the system refuses memory. So the list always has room for the key of
//! every cached asset. Most of that room is never touched.

#![forbid(unsafe_code)]

use core::ops::Range;
use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::error::Error;
use crate::fallible::try_reserve_queue;

pub(super) struct Notices<T>(Mutex<NoticeList<T>>);

struct NoticeList<T> {
    /// Threads take theirs at their own pace, and so leave gaps.
    places: VecDeque<Option<T>>,
    /// The number of the first place. A place keeps its number.
    first: u64,
}

/// The notices of one call, in order. Those that are not taken are dropped with it.
pub(super) struct NoticeBatch<'list, T> {
    notices: &'list Notices<T>,
    numbers: Range<u64>,
}

impl<T> Notices<T> {
    pub(super) fn new() -> Self {
        let places = VecDeque::new();
        Self(Mutex::new(NoticeList { places, first: 0 }))
    }

    /// Makes room for the notices of so many assets.
    pub(super) fn reserve(&self, assets: usize) -> Result<(), Error> {
        try_reserve_queue(&mut self.0.lock().places, assets)
    }

    pub(super) fn shrink_to(&self, assets: usize) {
        let (places, mut smaller) = (&mut self.0.lock().places, VecDeque::new());
        let len = places.len() + assets;
        if len < places.capacity() && smaller.try_reserve_exact(len).is_ok() {
            smaller.append(places);
            *places = smaller;
        }
    }

    pub(super) fn batch(&self) -> NoticeBatch<'_, T> {
        NoticeBatch {
            notices: self,
            numbers: 0..0,
        }
    }
}

impl<T> NoticeBatch<'_, T> {
    /// Only under one hold of the heap's lock, so that a batch's places follow each other.
    pub(super) fn push(&mut self, notice: T) {
        let mut list = self.notices.0.lock();
        let number = list.first + list.places.len() as u64;
        list.places.push_back(Some(notice));
        if self.numbers.is_empty() {
            self.numbers.start = number;
        }
        self.numbers.end = number + 1;
    }
}

impl<T> Iterator for NoticeBatch<'_, T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        let number = self.numbers.next()?;
        let NoticeList { places, first } = &mut *self.notices.0.lock();
        let notice = places[(number - *first) as usize].take();
        while places.pop_front_if(|place| place.is_none()).is_some() {
            *first += 1;
        }
        if places.is_empty() {
            // Or the ring would go on through all of its pages.
            places.clear();
        }
        notice
    }
}

impl<T> Drop for NoticeBatch<'_, T> {
    fn drop(&mut self) {
        self.for_each(drop);
    }
}
