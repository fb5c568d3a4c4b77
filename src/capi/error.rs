//! Error codes, and the message of each thread's last failure.

use core::cell::RefCell;
use core::ffi::c_char;
use core::fmt;
use std::boxed::Box;
use std::io::{self, Write};
use std::string::String;

use crate::check::CheckError;
use crate::error::Error;

/// Why a call failed. `rh_error_message` says what was asked, what was there and what to change.
#[repr(C)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum rh_error {
    RH_OK = 0,
    /// A pointer that the call needs is null.
    RH_ERROR_NULL = 1,
    /// An argument or a setting is not allowed, or is past a limit.
    RH_ERROR_ARGUMENT = 2,
    /// The handle is 0, stale or of another heap.
    RH_ERROR_INVALID_HANDLE = 3,
    /// The bytes are not free.
    RH_ERROR_OUT_OF_MEMORY = 4,
    /// The bytes are free, but the budget, pins or alignment keep them apart.
    RH_ERROR_FRAGMENTED = 5,
    /// `max_blocks` blocks are live.
    RH_ERROR_TOO_MANY_BLOCKS = 6,
    /// The block holds a pin, or is to be resized in the pinned region.
    RH_ERROR_PINNED = 7,
    RH_ERROR_NOT_PINNED = 8,
    /// The system refused memory or addresses.
    RH_ERROR_SYSTEM_MEMORY = 9,
    /// An offset heap needs a range that a frame in flight may still read.
    RH_ERROR_IN_FLIGHT = 10,
    /// An offset heap cannot do this until its copies have been taken.
    RH_ERROR_UNTAKEN_COPIES = 11,
    /// A check found damage.
    RH_ERROR_DAMAGED = 12,
    /// A trace could not be written.
    RH_ERROR_IO = 13,
    /// The call came from one of the heap's own callbacks.
    RH_ERROR_REENTERED = 14,
    /// A debug check found a stray write, or the library has a fault. The call may have been carried out.
    RH_ERROR_PANIC = 15,
}

pub(super) enum Failure {
    Refused(Error),
    /// The name of the argument.
    Null(&'static str),
    Argument(&'static str),
    Alignment(u64),
    Damaged(CheckError),
    Io(io::Error),
    Reentered,
    Panic(Box<dyn core::any::Any + Send>),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl Failure {
    fn code(&self) -> rh_error {
        match self {
            Self::Refused(error) => match error {
                Error::InvalidHandle => rh_error::RH_ERROR_INVALID_HANDLE,
                Error::OutOfMemory { .. } => rh_error::RH_ERROR_OUT_OF_MEMORY,
                Error::Fragmented { .. } | Error::NoRange { .. } => rh_error::RH_ERROR_FRAGMENTED,
                Error::TooManyBlocks { .. } => rh_error::RH_ERROR_TOO_MANY_BLOCKS,
                Error::Pinned => rh_error::RH_ERROR_PINNED,
                Error::NotPinned => rh_error::RH_ERROR_NOT_PINNED,
                Error::SystemMemory { .. } | Error::NoVirtualMemory => {
                    rh_error::RH_ERROR_SYSTEM_MEMORY
                }
                Error::InFlight { .. } => rh_error::RH_ERROR_IN_FLIGHT,
                Error::UntakenCopies { .. } => rh_error::RH_ERROR_UNTAKEN_COPIES,
                _ => rh_error::RH_ERROR_ARGUMENT,
            },
            Self::Null(_) => rh_error::RH_ERROR_NULL,
            Self::Argument(_) | Self::Alignment(_) => rh_error::RH_ERROR_ARGUMENT,
            Self::Damaged(_) => rh_error::RH_ERROR_DAMAGED,
            Self::Io(_) => rh_error::RH_ERROR_IO,
            Self::Reentered => rh_error::RH_ERROR_REENTERED,
            Self::Panic(_) => rh_error::RH_ERROR_PANIC,
        }
    }

    /// Keeps the message for this thread, and returns the code.
    #[cold]
    pub(super) fn report(self) -> rh_error {
        MESSAGE.with_borrow_mut(|message| {
            message.fill(0);
            // A message that is too long is cut short of the last zero.
            _ = write!(&mut message[..MESSAGE_BYTES - 1], "{self}");
        });
        self.code()
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(Error::InvalidHandle) => {
                f.write_str("invalid handle: it is 0, or its block was freed or belongs to another heap")
            }
            Self::Refused(Error::Pinned) => f.write_str(
                "the block is pinned; first unpin it once for each pin, and resize no block of the pinned region",
            ),
            Self::Refused(error) => error.fmt(f),
            Self::Null(name) => write!(f, "the argument `{name}` is null"),
            Self::Argument(fault) => f.write_str(fault),
            Self::Alignment(align) => write!(f, "an alignment of {align} is not a power of two"),
            Self::Damaged(error) => error.fmt(f),
            Self::Io(error) => write!(f, "cannot write the trace: {error}"),
            Self::Reentered => {
                f.write_str("a callback called its own heap; make the call once the callback has returned")
            }
            Self::Panic(payload) => {
                let text = payload.downcast_ref::<String>().map(String::as_str);
                f.write_str(text.or(payload.downcast_ref().copied()).unwrap_or("the library panicked"))
            }
        }
    }
}

const MESSAGE_BYTES: usize = 512;

std::thread_local! {
    /// Not a `String`, since the failure may be that the system has no memory.
    static MESSAGE: RefCell<[u8; MESSAGE_BYTES]> = const { RefCell::new([0; MESSAGE_BYTES]) };
}

/// The message of the last call that failed on this thread, or "". The next failure overwrites it.
#[unsafe(no_mangle)]
pub extern "C" fn rh_error_message() -> *const c_char {
    MESSAGE.with(|message| message.as_ptr().cast_const().cast())
}
