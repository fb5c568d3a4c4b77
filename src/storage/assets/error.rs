//! Why an asset was not loaded.

#![forbid(unsafe_code)]
#![allow(
    clippy::missing_const_for_thread_local,
    reason = "on Android, clippy overlooks the `const` that is there"
)]

use core::cell::Cell;
use core::fmt;
use std::io;

use crate::error::{Error, InsertError};

std::thread_local! {
    /// The refusal that this thread last turned into a bare [`io::Error`].
    static REFUSAL: Cell<Option<Error>> = const { Cell::new(None) };
}

/// Why an asset was not loaded. It left nothing behind.
///
/// It converts into an [`io::Error`], so `?` works on a load inside another load's closure. The
/// outer load then returns it as it was. [`Error::SystemMemory`] becomes a bare
/// [`io::ErrorKind::OutOfMemory`], which needs no memory. The others are boxed, which aborts if the
/// system refuses those few bytes.
#[derive(Debug)]
#[non_exhaustive]
pub enum LoadError {
    /// It does not fit beside the assets that are held, or the system refused memory.
    Heap(Error),

    /// The reader or the closure failed.
    Io(io::Error),

    /// The reader ended early.
    #[non_exhaustive]
    Short {
        /// The length that was asked for, in bytes.
        expected: usize,
        /// The bytes that the reader had.
        read: usize,
    },

    /// The asset is being loaded, and that load is itself waiting for this one. On a work-stealing pool
    /// that also happens without a circle of keys, when a loader that waits for its own jobs is handed
    /// one that asks for its key. [`begin`](super::Assets::begin) does not wait, and so cannot fail so.
    Circle,
}

impl fmt::Display for LoadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Heap(error @ Error::OutOfMemory { .. }) => {
                write!(f, "{error} (an asset is not evicted until every Asset that holds it is dropped)")
            }
            Self::Heap(error) => fmt::Display::fmt(error, f),
            Self::Io(error) => write!(f, "cannot read the asset: {error}"),
            Self::Short { expected, read } => write!(
                f,
                "the asset ended after {read} of {expected} bytes; its file is cut short, or that length is wrong"
            ),
            Self::Circle => f.write_str(
                "the asset's load is waiting for this one: either the asset needs itself, directly or through other assets, \
                 or work stealing ran this job inside that load; break the circle of keys, or load with begin, which does not wait",
            ),
        }
    }
}

impl core::error::Error for LoadError {
    fn source(&self) -> Option<&(dyn core::error::Error + 'static)> {
        match self {
            Self::Io(error) => Some(error),
            _ => None,
        }
    }
}

impl From<Error> for LoadError {
    fn from(error: Error) -> Self {
        Self::Heap(error)
    }
}

impl From<io::Error> for LoadError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl LoadError {
    /// Undoes the conversion into an [`io::Error`].
    pub(super) fn from_closure(error: io::Error) -> Self {
        let is_bare = error.get_ref().is_none() && error.raw_os_error().is_none();
        match REFUSAL.take() {
            Some(refusal) if is_bare && error.kind() == io::ErrorKind::OutOfMemory => {
                refusal.into()
            }
            _ => error.downcast().unwrap_or_else(Self::Io),
        }
    }
}

impl<T> From<InsertError<T>> for LoadError {
    fn from(refused: InsertError<T>) -> Self {
        Self::Heap(refused.error)
    }
}

impl From<LoadError> for io::Error {
    fn from(error: LoadError) -> Self {
        let kind = match error {
            LoadError::Io(error) => return error,
            LoadError::Heap(refusal @ Error::SystemMemory { .. }) => {
                REFUSAL.set(Some(refusal));
                return io::ErrorKind::OutOfMemory.into();
            }
            LoadError::Heap(_) => io::ErrorKind::OutOfMemory,
            LoadError::Short { .. } => io::ErrorKind::UnexpectedEof,
            LoadError::Circle => io::ErrorKind::Deadlock,
        };
        Self::new(kind, error)
    }
}
