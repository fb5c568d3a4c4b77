//! Tells a listener of the calls that succeeded, so that they can be written as a trace.

#[cfg(feature = "std")]
use alloc::boxed::Box;

use crate::space::SlotIndex;

/// A call that succeeded on the movable blocks. Sizes are what the user asked for.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "std"), expect(dead_code))]
pub(crate) enum Event {
    Alloc {
        id: SlotIndex,
        size: usize,
        align: usize,
    },
    Resize {
        id: SlotIndex,
        size: usize,
    },
    Free {
        id: SlotIndex,
    },
    Tick,
}

/// Hears of every [`Event`].
#[cfg(feature = "std")]
pub(crate) trait Journal: core::any::Any + Send + Sync {
    fn note(&mut self, event: Event);

    /// `note` panicked. The heap caught that, since a block may have been waiting for its contents.
    fn note_panic(&mut self);
}

/// A [`Journal`], or none.
#[derive(Default)]
pub(crate) struct Journaling(#[cfg(feature = "std")] Option<Box<dyn Journal>>);

#[cfg(feature = "std")]
impl Journaling {
    pub(crate) fn is_on(&self) -> bool {
        self.0.is_some()
    }

    pub(crate) fn get(&self) -> Option<&dyn Journal> {
        self.0.as_deref()
    }

    pub(crate) fn replace(
        &mut self,
        journal: Option<Box<dyn Journal>>,
    ) -> Option<Box<dyn Journal>> {
        core::mem::replace(&mut self.0, journal)
    }

    #[inline]
    pub(crate) fn note(&mut self, event: Event) {
        #[cold]
        fn note_caught(journal: &mut dyn Journal, event: Event) {
            if panics(|| journal.note(event)) {
                // This drops the user's writer, which may panic too.
                panics(|| journal.note_panic());
            }
        }
        if let Some(journal) = &mut self.0 {
            note_caught(journal.as_mut(), event);
        }
    }
}

/// Runs `work`, and lets no panic out.
#[cfg(feature = "std")]
fn panics(work: impl FnOnce()) -> bool {
    use std::panic::{AssertUnwindSafe, catch_unwind};
    let Err(payload) = catch_unwind(AssertUnwindSafe(work)) else {
        return false;
    };
    // Dropping the payload could panic again, and so could dropping that one's.
    core::mem::forget(catch_unwind(AssertUnwindSafe(|| drop(payload))));
    true
}

#[cfg(not(feature = "std"))]
impl Journaling {
    pub(crate) fn is_on(&self) -> bool {
        false
    }

    pub(crate) fn note(&mut self, _event: Event) {}
}
