//! A load that is under way, and the threads that wait for it.

#![forbid(unsafe_code)]

use std::sync::OnceLock;
use std::thread::{self, ThreadId};
use std::time::Duration;
use std::vec::Vec;

use parking_lot::{Condvar, Mutex};

use super::error::LoadError;
use super::reference::Asset;
use crate::error::Error;
use crate::fallible::try_grow;
use crate::memory::Arc;

/// Which thread waits for which load. There is one list for all caches, since a circle can run
/// through several.
static WAITS: Mutex<Vec<(ThreadId, Arc<Flight>)>> = Mutex::new(Vec::new());

pub(super) struct Flight {
    loader: ThreadId,
    /// The asset that the key got, from this load or a newer one. The flight holds it for its waiters.
    outcome: OnceLock<Option<Asset>>,
    ended: Condvar,
}

impl Flight {
    pub(super) fn on_this_thread() -> Result<Arc<Self>, Error> {
        Arc::try_new(Self {
            loader: thread::current().id(),
            outcome: OnceLock::new(),
            ended: Condvar::new(),
        })
    }

    pub(super) fn asset(&self) -> Option<Asset> {
        self.outcome.get()?.clone()
    }

    pub(super) fn has_ended(&self) -> bool {
        self.outcome.get().is_some()
    }

    /// Without an asset, the waiters start again.
    pub(super) fn end(&self, asset: Option<&Asset>) {
        self.outcome.get_or_init(|| asset.cloned());
        drop(WAITS.lock());
        self.ended.notify_all();
    }

    /// Returns when the flight has ended, or after `patience`.
    pub(super) fn wait(this: &Arc<Self>, patience: Option<Duration>) -> Result<(), LoadError> {
        let (mut waits, us) = (WAITS.lock(), thread::current().id());
        let awaited_by_loader = |flight: &&Arc<Self>| {
            let wait = waits.iter().find(|(thread, _)| *thread == flight.loader);
            wait.map(|(_, awaited)| awaited)
        };
        let is_circle = core::iter::successors(Some(this), awaited_by_loader)
            .take_while(|flight| !flight.has_ended())
            .any(|flight| flight.loader == us);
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
