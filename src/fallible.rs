//! Tables on the global allocator, where a refusal by the system is an error and not an abort.

#![forbid(unsafe_code)]

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::string::String;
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
    try_reserve(table, 1)
}

pub(crate) fn try_reserve<T>(table: &mut Vec<T>, more: usize) -> Result<(), Error> {
    (table.try_reserve(more)).map_err(|_| refused_growth::<T>(table.len(), more))
}

/// Makes room for `len` entries in all.
pub(crate) fn try_reserve_for<T>(table: &mut Vec<T>, len: usize) -> Result<(), Error> {
    try_reserve(table, len.saturating_sub(table.len()))
}

pub(crate) fn try_push<T>(table: &mut Vec<T>, entry: T) -> Result<(), Error> {
    try_grow(table)?;
    table.push(entry);
    Ok(())
}

/// Empties a buffer that is about to get `len` entries. If it must grow, it gets an eighth more, for
/// a length that drifts.
pub(crate) fn try_clear_for<T>(buffer: &mut Vec<T>, len: usize) -> Result<(), Error> {
    buffer.clear();
    if buffer.capacity() < len {
        *buffer = Vec::new();
        *buffer = try_vec(len.saturating_add(len / 8))?;
    }
    Ok(())
}

#[inline]
pub(crate) fn try_reserve_queue<T>(queue: &mut VecDeque<T>, more: usize) -> Result<(), Error> {
    if more <= queue.capacity() - queue.len() {
        return Ok(());
    }
    (queue.try_reserve(more)).map_err(|_| refused_growth::<T>(queue.len(), more))
}

fn refused_growth<T>(len: usize, more: usize) -> Error {
    let requested = (len.saturating_add(more)).saturating_mul(2 * size_of::<T>());
    Error::SystemMemory { requested }
}

#[cfg_attr(not(feature = "std"), allow(dead_code, reason = "only files need it"))]
pub(crate) fn try_string(text: &str) -> Result<String, Error> {
    let (mut string, requested) = (String::new(), text.len());
    (string.try_reserve_exact(requested)).map_err(|_| Error::SystemMemory { requested })?;
    string.push_str(text);
    Ok(string)
}

#[cfg(feature = "sync")]
pub(crate) fn try_collect<T>(entries: impl IntoIterator<Item = T>) -> Result<Vec<T>, Error> {
    let mut table = Vec::new();
    for entry in entries {
        try_grow(&mut table)?;
        table.push(entry);
    }
    Ok(table)
}

/// Leaves room for so many more entries. Where `Vec::shrink_to` would abort, the table stays as it is.
pub(crate) fn shrink<T>(table: &mut Vec<T>, additional: usize) {
    let capacity = table.len() + additional;
    if capacity < table.capacity()
        && let Ok(mut smaller) = try_vec(capacity)
    {
        smaller.append(table);
        *table = smaller;
    }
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

#[cfg(feature = "std")]
pub(crate) fn try_map<T, U>(
    items: &[T],
    map: impl Fn(&T) -> Result<U, Error>,
) -> Result<Vec<U>, Error> {
    let mut mapped = try_vec(items.len())?;
    for item in items {
        mapped.push(map(item)?);
    }
    Ok(mapped)
}
