//! A value that is set once, for any number of futures.
//!
//! A waker may run any code, even its task. So setting and waking are two steps, the first of which is
//! safe under the cache's locks, and no waker is cloned, woken or dropped under the lock here.

#![forbid(unsafe_code)]

use core::task::{Poll, Waker};
use std::vec::Vec;

#[cfg(all(test, loom))]
use loom::sync::{Mutex, MutexGuard};
#[cfg(not(all(test, loom)))]
use parking_lot::{Mutex, MutexGuard};

pub(super) struct Broadcast<T>(Mutex<BroadcastState<T>>);

struct BroadcastState<T> {
    value: Option<T>,
    wakers: Vec<Option<Waker>>,
    /// No place below this is vacant.
    first_vacant: usize,
}

/// Where one future's waker is.
#[derive(Default)]
pub(super) struct Subscription(Option<usize>);

impl<T: Clone> Broadcast<T> {
    pub(super) fn new() -> Self {
        Self(Mutex::new(BroadcastState {
            value: None,
            wakers: Vec::new(),
            first_vacant: 0,
        }))
    }

    pub(super) fn get(&self) -> Option<T> {
        self.lock().value.clone()
    }

    pub(super) fn is_set(&self) -> bool {
        self.lock().value.is_some()
    }

    /// The first value stays. [`wake`](Self::wake) has to follow.
    pub(super) fn set(&self, value: impl FnOnce() -> T) {
        self.lock().value.get_or_insert_with(value);
    }

    /// The value is set.
    pub(super) fn wake(&self) {
        let wakers = core::mem::take(&mut self.lock().wakers);
        wakers.into_iter().flatten().for_each(Waker::wake);
    }

    pub(super) fn poll(&self, subscription: &mut Subscription, waker: &Waker) -> Poll<T> {
        let mut ours = Some(waker.clone());
        let mut state = self.lock();
        if let Some(value) = &state.value {
            return Poll::Ready(value.clone());
        }
        subscription.0 = subscription.0.or_else(|| state.take_vacant());
        match subscription.0 {
            Some(place) => core::mem::swap(&mut state.wakers[place], &mut ours),
            None => {
                // The system has no memory for the waker, so the task has to come back by itself.
                drop(state);
                waker.wake_by_ref();
            }
        }
        Poll::Pending
    }

    pub(super) fn unsubscribe(&self, subscription: &mut Subscription) {
        let _waker_to_drop = subscription.0.take().and_then(|place| {
            let mut state = self.lock();
            state.first_vacant = state.first_vacant.min(place);
            state.wakers.get_mut(place)?.take()
        });
    }

    fn lock(&self) -> MutexGuard<'_, BroadcastState<T>> {
        let state = self.0.lock();
        #[cfg(all(test, loom))]
        let state = state.unwrap();
        state
    }
}

impl<T> BroadcastState<T> {
    fn take_vacant(&mut self) -> Option<usize> {
        let taken = self.wakers[self.first_vacant..].iter();
        let place = self.first_vacant + taken.take_while(|waker| waker.is_some()).count();
        if place == self.wakers.len() {
            self.wakers.try_reserve(1).ok()?;
            self.wakers.push(None);
        }
        self.first_vacant = place + 1;
        Some(place)
    }
}

/// A thread that is never woken fails a test.
#[cfg(all(test, loom))]
mod loom_models {
    use std::sync::Arc;
    use std::task::Wake;

    use loom::sync::Condvar;
    use loom::thread;

    use super::*;

    #[derive(Default)]
    struct Parker {
        is_woken: Mutex<bool>,
        woken: Condvar,
    }

    impl Wake for Parker {
        fn wake(self: Arc<Self>) {
            *self.is_woken.lock().unwrap() = true;
            self.woken.notify_one();
        }
    }

    fn block_on(broadcast: &Broadcast<u8>, mut subscription: Subscription) -> u8 {
        let parker = Arc::new(Parker::default());
        loop {
            let waker = Arc::clone(&parker).into();
            if let Poll::Ready(value) = broadcast.poll(&mut subscription, &waker) {
                broadcast.unsubscribe(&mut subscription);
                return value;
            }
            let mut is_woken = parker.is_woken.lock().unwrap();
            while !core::mem::take(&mut *is_woken) {
                is_woken = parker.woken.wait(is_woken).unwrap();
            }
        }
    }

    fn spawn<R: 'static>(
        broadcast: &Arc<Broadcast<u8>>,
        work: impl FnOnce(&Broadcast<u8>) -> R + 'static,
    ) -> thread::JoinHandle<R> {
        let broadcast = Arc::clone(broadcast);
        thread::spawn(move || work(&broadcast))
    }

    fn end(broadcast: &Broadcast<u8>, value: u8) {
        broadcast.set(|| value);
        broadcast.wake();
    }

    #[test]
    fn future_is_woken_through_its_newest_waker_with_the_first_of_two_values() {
        loom::model(|| {
            let broadcast = Arc::new(Broadcast::new());
            let enders = [1, 2].map(|value| spawn(&broadcast, move |it| end(it, value)));
            let mut subscription = Subscription::default();
            _ = broadcast.poll(&mut subscription, Waker::noop());
            let value = block_on(&broadcast, subscription);
            enders.into_iter().for_each(|ender| ender.join().unwrap());
            assert_eq!(broadcast.get(), Some(value));
        });
    }

    #[test]
    fn future_that_is_dropped_takes_no_other_futures_waker_along() {
        loom::model(|| {
            let broadcast = Arc::new(Broadcast::new());
            let waiter = spawn(&broadcast, |it| block_on(it, Subscription::default()));
            let ender = spawn(&broadcast, |it| end(it, 7));
            for _ in 0..2 {
                let mut subscription = Subscription::default();
                _ = broadcast.poll(&mut subscription, Waker::noop());
                broadcast.unsubscribe(&mut subscription);
            }
            ender.join().unwrap();
            assert_eq!(waiter.join().unwrap(), 7);
        });
    }
}
