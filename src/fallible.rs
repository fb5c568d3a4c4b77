//! Tables on the global allocator, where a refusal by the system is an error and not an abort.

#![forbid(unsafe_code)]

use alloc::boxed::Box;
use alloc::vec::Vec;

use crate::error::Error;

pub(crate) fn try_vec<T>(capacity: usize) -> Result<Vec<T>, Error> {
    let mut table = Vec::new();
    let requested = capacity.saturating_mul(size_of::<T>());
    table
        .try_reserve_exact(capacity)
        .map_err(|_| Error::SystemMemory { requested })?;
    Ok(table)
}

/// Makes room for one more entry.
pub(crate) fn try_grow<T>(table: &mut Vec<T>) -> Result<(), Error> {
    let requested = (table.len() + 1).saturating_mul(2 * size_of::<T>());
    table
        .try_reserve(1)
        .map_err(|_| Error::SystemMemory { requested })
}

pub(crate) fn try_boxed_slice<T>(len: usize, entry: impl FnMut() -> T) -> Result<Box<[T]>, Error> {
    let mut table = try_vec(len)?;
    table.resize_with(len, entry);
    Ok(table.into_boxed_slice())
}

pub(crate) fn try_boxed_array<T, const N: usize>(
    entry: impl FnMut() -> T,
) -> Result<Box<[T; N]>, Error> {
    let table = try_boxed_slice(N, entry)?;
    Ok(table
        .try_into()
        .unwrap_or_else(|_| unreachable!("the slice has N entries")))
}
