//! A `Box` that the system may refuse.

use alloc::boxed::Box;

use crate::error::Error;
use crate::fallible::try_vec;

/// Like `Box::new`, but a refusal by the system is an error.
pub(crate) fn try_box<T>(value: T) -> Result<Box<T>, Error> {
    let mut one = try_vec(1)?;
    one.push(value);
    // SAFETY: a slice of one has the layout of its element.
    Ok(unsafe { Box::from_raw(Box::into_raw(one.into_boxed_slice()).cast()) })
}
