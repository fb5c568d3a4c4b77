//! What every call does at the language boundary: it checks its pointers, and turns failures and panics into codes.

use core::cell::RefCell;
use core::mem::MaybeUninit;
use std::boxed::Box;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::error::{Failure, rh_error};
use crate::memory::try_box;

/// An object that C holds by a pointer.
pub(super) trait Object {
    type State;

    fn state(&self) -> &RefCell<Self::State>;
}

/// A heap is whole after a panic, so the caller may go on.
#[inline]
pub(super) fn call(work: impl FnOnce() -> Result<(), Failure>) -> rh_error {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(Ok(())) => rh_error::RH_OK,
        Ok(Err(failure)) => failure.report(),
        Err(payload) => Failure::Panic(payload).report(),
    }
}

/// # Safety
/// `heap` is null or live, and no other thread is in a call on it.
#[inline]
pub(super) unsafe fn change<O: Object>(
    heap: *mut O,
    work: impl FnOnce(&mut O::State) -> Result<(), Failure>,
) -> rh_error {
    call(|| {
        // SAFETY: the caller's promise.
        let state = unsafe { heap.as_ref() }
            .ok_or(Failure::Null("heap"))?
            .state();
        work(&mut *state.try_borrow_mut().map_err(|_| Failure::Reentered)?)
    })
}

/// It writes nothing to the object, so threads may do this side by side.
///
/// # Safety
/// `heap` is null or live, no other thread changes it, and `work` calls no code of the user.
#[inline]
pub(super) unsafe fn read<O: Object>(
    heap: *const O,
    work: impl FnOnce(&O::State) -> Result<(), Failure>,
) -> rh_error {
    call(|| {
        // SAFETY: the caller's promise.
        let state = unsafe { heap.as_ref() }
            .ok_or(Failure::Null("heap"))?
            .state();
        // SAFETY: the same. Nobody borrows it mutably before `work` returns.
        work(unsafe { state.try_borrow_unguarded() }.map_err(|_| Failure::Reentered)?)
    })
}

/// The state for a fast path, unless the call has to fail. It spares the flag of the borrow two writes.
///
/// # Safety
/// As for [`change`]. No code of the user runs while the result is in use.
#[inline]
pub(super) unsafe fn unguarded<'a, O: Object + 'a>(heap: *mut O) -> Option<&'a mut O::State> {
    // SAFETY: the caller's promise.
    let state = unsafe { heap.as_ref() }?.state();
    // SAFETY: it is not borrowed now, and nobody can borrow it meanwhile.
    state
        .try_borrow_mut()
        .is_ok()
        .then(|| unsafe { &mut *state.as_ptr() })
}

/// A result that the caller must take. It is zero until the call has succeeded.
#[inline]
pub(super) fn output<'a, T: Default>(
    result: Option<&'a mut MaybeUninit<T>>,
    name: &'static str,
) -> Result<&'a mut T, Failure> {
    Ok(result.ok_or(Failure::Null(name))?.write(T::default()))
}

pub(super) fn create<O>(
    result: Option<&mut MaybeUninit<*mut O>>,
    name: &'static str,
    build: impl FnOnce() -> Result<O, Failure>,
) -> rh_error {
    call(|| {
        let result = output(result, name)?;
        *result = Box::into_raw(try_box(build()?)?);
        Ok(())
    })
}

/// # Safety
/// As for [`change`], and `heap` is not used again.
pub(super) unsafe fn destroy<O: Object>(heap: *mut O) -> rh_error {
    call(|| {
        // SAFETY: the caller's promise.
        if let Some(object) = unsafe { heap.as_ref() } {
            drop(
                object
                    .state()
                    .try_borrow_mut()
                    .map_err(|_| Failure::Reentered)?,
            );
            // SAFETY: it came from `create`, and no call on it is under way.
            drop(unsafe { Box::from_raw(heap) });
        }
        Ok(())
    })
}
