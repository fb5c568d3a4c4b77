//! Waits for another caller's load without blocking a thread.

#![forbid(unsafe_code)]

use core::fmt;
use core::pin::Pin;
use core::task::{Context, Poll, ready};

use super::broadcast::Subscription;
use super::reference::Asset;
use super::single_flight::SingleFlight;
use crate::memory::Arc;

/// A future of the asset that someone else is loading, from [`Begin::Loading`](super::Begin::Loading).
///
/// It gives `None` if that load failed or was dropped, or its key was removed. Call
/// [`begin`](super::Assets::begin) again then. It works on any executor, does not borrow the cache, and
/// may be dropped at any time.
///
/// # Panics
/// If it is polled again after it was ready.
#[must_use = "futures do nothing unless they are polled"]
pub struct PendingAsset {
    /// A load holds its asset, so it is let go as soon as it has given that.
    single_flight: Option<Arc<SingleFlight>>,
    subscription: Subscription,
}

impl PendingAsset {
    pub(super) fn new(single_flight: Arc<SingleFlight>) -> Self {
        Self {
            single_flight: Some(single_flight),
            subscription: Subscription::default(),
        }
    }

    fn leave(&mut self) {
        if let Some(single_flight) = self.single_flight.take() {
            single_flight.outcome.unsubscribe(&mut self.subscription);
        }
    }
}

impl Future for PendingAsset {
    type Output = Option<Asset>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Asset>> {
        let Self {
            single_flight,
            subscription,
        } = &mut *self;
        let single_flight = single_flight
            .as_ref()
            .expect("the PendingAsset was polled after it was ready");
        let asset = ready!(single_flight.outcome.poll(subscription, context.waker()));
        self.leave();
        Poll::Ready(asset.inspect(|asset| asset.0.note_shared_load()))
    }
}

impl Drop for PendingAsset {
    fn drop(&mut self) {
        self.leave();
    }
}

impl fmt::Debug for PendingAsset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PendingAsset").finish_non_exhaustive()
    }
}
