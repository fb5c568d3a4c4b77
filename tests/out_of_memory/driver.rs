//! Runs a call once for each way in which the global allocator can refuse it.

use std::fmt::Debug;

use reloc_heap::Error;

use super::allocator::{asked_by, refusing};

/// Runs `call` on a new `setup()` with its nth request refused, for every n: once with only that one
/// refused, and once with all from there on. Returns how many of those runs gave an error.
///
/// `check` then gets the state and the outcome, with memory to spare. An abort ends the test binary,
/// and `RUST_BACKTRACE=1` shows where.
pub fn at_each_refusal<S, T, E: Debug>(
    setup: impl Fn() -> S,
    call: impl Fn(&mut S) -> Result<T, E>,
    check: impl Fn(S, Result<T, E>),
) -> usize {
    let mut errors = 0;
    for nth in 0.. {
        for end in [nth + 1, usize::MAX] {
            let mut state = setup();
            let (outcome, asked) = refusing(nth..end, || call(&mut state));
            if asked.calls <= nth {
                check(state, Ok(outcome.expect("nothing was refused")));
                return errors;
            }
            errors += usize::from(outcome.is_err());
            check(state, outcome);
        }
    }
    unreachable!("a call makes only so many requests")
}

#[track_caller]
pub fn assert_system_memory(error: impl Into<Error>) {
    let error = error.into();
    assert!(matches!(error, Error::SystemMemory { .. }), "{error:?}");
}

/// Runs `work`, which must not ask the global allocator for memory.
#[track_caller]
pub fn without_allocating<R>(work: impl FnOnce() -> R) -> R {
    let (result, asked) = asked_by(work);
    assert_eq!(asked.calls, 0, "it asked for {} B", asked.bytes);
    result
}
