//! The methods that read alike on every fixed allocator.
//!
//! The macros here and in the two `methods.rs` only forward to generic code. They exist because each
//! allocator is a struct of its own, with its own page of documentation, and not an alias of one wrapper.

#![forbid(unsafe_code)]

use super::backing::Backing;
use super::stats::Stats;
#[cfg(feature = "debug")]
use crate::aids::Aids;
use crate::check::CheckError;

/// What a member keeps in its field `core`.
pub(super) trait Core {
    fn stats(&self) -> Stats;

    #[cfg_attr(not(feature = "debug"), expect(dead_code))]
    fn inspect<R>(&self, look: impl FnOnce(&Backing<'_>) -> R) -> R;

    fn check_records(&self) -> Result<(), CheckError>;

    /// Called only while no block is live.
    #[cfg(feature = "debug")]
    fn set_aids(&mut self, aids: Aids);

    fn check(&self) -> Result<(), CheckError> {
        // The aids go first: they name the block, and vouch for the links that the walk follows.
        #[cfg(feature = "debug")]
        self.inspect(|backing| backing.check_aids())?;
        self.check_records()
    }
}

/// `new` and `from_buffer`, for a type with `fn on(Backing) -> Self`.
macro_rules! constructors {
    ($name:ident) => {
        impl $name<'static> {
            /// Runs on `capacity` bytes of its own, which the system commits as they are touched.
            ///
            /// # Errors
            /// `SystemMemory` if the system refuses them.
            pub fn new(capacity: usize) -> Result<Self, $crate::error::Error> {
                $crate::fixed::backing::Backing::reserve(capacity).map(Self::on)
            }
        }

        impl<'buf> $name<'buf> {
            /// Runs on the caller's buffer, of any length and at any address.
            #[must_use]
            pub fn from_buffer(buffer: &'buf mut [core::mem::MaybeUninit<u8>]) -> Self {
                Self::on($crate::fixed::backing::Backing::lent(buffer))
            }
        }
    };
}

/// `stats`, `check` and the reports of the aids.
macro_rules! report_methods {
    () => {
        /// How full the allocator is, and has been, in O(1).
        #[must_use]
        pub fn stats(&self) -> $crate::fixed::stats::Stats {
            use $crate::fixed::family::Core as _;
            self.core.stats()
        }

        /// Walks the allocator's records, and its guards and fill bytes if those aids are on.
        ///
        /// # Errors
        /// The first thing found wrong. Safe code cannot cause one.
        pub fn check(&self) -> Result<(), $crate::check::CheckError> {
            use $crate::fixed::family::Core as _;
            self.core.check()
        }

        /// The live blocks, by type and allocating line. It is empty unless an aid is on.
        #[cfg(feature = "debug")]
        #[must_use]
        pub fn leak_report(&self) -> $crate::aids::LeakReport {
            use $crate::fixed::family::Core as _;
            self.core.inspect(|backing| backing.leak_report())
        }

        /// How long allocations took, under [`Aids::timing`](crate::aids::Aids::timing).
        #[cfg(feature = "debug")]
        #[must_use]
        pub fn alloc_timing(&self) -> $crate::aids::Timing {
            use $crate::fixed::family::Core as _;
            self.core.inspect(|backing| backing.alloc_timing())
        }
    };
}

/// `with_aids`, then the [`report_methods`].
macro_rules! family_methods {
    () => {
        /// Turns debugging aids on. Their records come from the global allocator, from now on and
        /// in each allocation and free. The program aborts if the system refuses them.
        ///
        /// # Panics
        /// If a block is live. Call it straight after the constructor.
        #[cfg(feature = "debug")]
        #[must_use]
        pub fn with_aids(mut self, aids: $crate::aids::Aids) -> Self {
            assert!(
                self.stats().used_bytes == 0,
                "a block is live; call with_aids before the first allocation"
            );
            $crate::fixed::family::Core::set_aids(&mut self.core, aids);
            self
        }

        $crate::fixed::family::report_methods!();
    };
}

/// A `Debug` that shows the type's name and its stats.
macro_rules! debug_as_stats {
    ($name:ident $(, $value:ident)?) => {
        impl<$($value)?> core::fmt::Debug for $name<'_, $($value)?> {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                f.debug_tuple(stringify!($name)).field(&self.stats()).finish()
            }
        }
    };
}

pub(super) use {constructors, debug_as_stats, family_methods, report_methods};
