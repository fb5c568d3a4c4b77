//! What is known of each asset's block besides its bytes: its version and its typed parts.
//!
//! It goes by the block's slot, which a reader's guard keeps from being reused. So a reader gets the
//! version and the parts of the very bytes that it has, whatever is reloaded meanwhile.

#![forbid(unsafe_code)]

use core::any::{Any, TypeId};
use core::ops::Range;
use core::panic::RefUnwindSafe;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::boxed::Box;
use std::vec::Vec;

use parking_lot::{Mutex, MutexGuard};

use crate::error::Error;
use crate::memory::Segments;
use crate::space::SlotIndex;

pub(super) struct Part {
    pub(super) element: TypeId,
    pub(super) bytes: Range<usize>,
}

#[derive(Default)]
pub(super) struct Parts {
    pub(super) slices: Vec<Part>,
    /// It is `Copy`, so dropping it under the heap's lock runs none of the user's code.
    pub(super) metadata: Option<Box<dyn Any + Send + Sync>>,
}

#[derive(Default)]
pub(super) struct Description {
    pub(super) version: u64,
    pub(super) parts: Option<Box<Parts>>,
}

pub(super) struct Catalog {
    descriptions: Segments<Box<[Mutex<Description>]>>,
    last_version: AtomicU64,
}

/// A description is only ever replaced whole.
impl RefUnwindSafe for Catalog {}

impl Catalog {
    pub(super) fn new() -> Self {
        Self {
            descriptions: Segments::new(),
            last_version: AtomicU64::new(0),
        }
    }

    pub(super) fn reserve(&self, slot: SlotIndex) -> Result<(), Error> {
        self.descriptions.get_or_grow(slot.0).map(drop)
    }

    /// Describes a new block, and returns its version.
    pub(super) fn add(&self, slot: SlotIndex, parts: Option<Box<Parts>>) -> u64 {
        let version = self.last_version.fetch_add(1, Relaxed) + 1;
        *self.get(slot) = Description { version, parts };
        version
    }

    pub(super) fn remove(&self, slot: SlotIndex) {
        self.get(slot).parts = None;
    }

    pub(super) fn get(&self, slot: SlotIndex) -> MutexGuard<'_, Description> {
        let description = self.descriptions.get(slot.0);
        description.expect("the slot was reserved").lock()
    }
}
