//! Single flight: a load that is under way, and the threads and futures that wait for it.

#![forbid(unsafe_code)]

use std::sync::OnceLock;
use std::thread::{self, ThreadId};
use std::time::Duration;
use std::vec::Vec;

use parking_lot::{Condvar, Mutex};

use super::broadcast::Broadcast;
use super::error::LoadError;
use super::reference::Asset;
use crate::error::Error;
use crate::fallible::try_grow;
use crate::memory::Arc;

/// Which thread waits for which load. There is one list for all caches, since a circle can run
/// through several.
static WAITS: Mutex<Vec<(ThreadId, Arc<SingleFlight>)>> = Mutex::new(Vec::new());

pub(super) struct SingleFlight {
    /// Known only while a closure writes the asset. An open load may go from thread to thread.
    loader: OnceLock<ThreadId>,
    /// The asset that the key got, from this load or a newer one. The load holds it for its waiters.
    pub(super) outcome: Broadcast<Option<Asset>>,
    ended: Condvar,
}

impl SingleFlight {
    pub(super) fn new() -> Result<Arc<Self>, Error> {
        Arc::try_new(Self {
            loader: OnceLock::new(),
            outcome: Broadcast::new(),
            ended: Condvar::new(),
        })
    }

    /// The load goes on on this thread to its end.
    pub(super) fn bind_to_this_thread(&self) {
        self.loader.get_or_init(|| thread::current().id());
    }

    pub(super) fn asset(&self) -> Option<Asset> {
        self.outcome.get()?
    }

    pub(super) fn has_ended(&self) -> bool {
        self.outcome.is_set()
    }

    /// Without an asset, the waiters start again. [`wake`](Self::wake) has to follow.
    pub(super) fn end(&self, asset: Option<&Asset>) {
        self.outcome.set(|| asset.cloned());
    }

    /// It runs wakers, so the caller holds no lock.
    pub(super) fn wake(&self) {
        drop(WAITS.lock());
        self.ended.notify_all();
        self.outcome.wake();
    }

    /// Returns when the load has ended, or after `patience`.
    pub(super) fn wait(this: &Arc<Self>, patience: Option<Duration>) -> Result<(), LoadError> {
        let (mut waits, us) = (WAITS.lock(), thread::current().id());
        let awaited_by_loader = |single_flight: &&Arc<Self>| {
            let loader = single_flight.loader.get()?;
            let wait = waits.iter().find(|(thread, _)| thread == loader);
            wait.map(|(_, awaited)| awaited)
        };
        let is_circle = core::iter::successors(Some(this), awaited_by_loader)
            .take_while(|single_flight| !single_flight.has_ended())
            .any(|single_flight| single_flight.loader.get() == Some(&us));
        if is_circle {
            return Err(LoadError::Circle);
        }

        try_grow(&mut waits)?;
        waits.push((us, Arc::clone(this)));
        let goes_on = |_: &mut Vec<_>| !this.has_ended();
        match patience {
            Some(time) => _ = this.ended.wait_while_for(&mut waits, goes_on, time),
            None => this.ended.wait_while(&mut waits, goes_on),
        }
        waits.retain(|(thread, _)| *thread != us);
        Ok(())
    }
}
