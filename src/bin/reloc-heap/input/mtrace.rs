//! Reads the log of glibc's `mtrace`.
//!
//! A line is `@ CALLER SIGN ADDRESS [SIZE]`, or the same without `@ CALLER`. The signs are `+` for
//! an allocation, `-` for a free, `<` and then `>` for a `realloc`, and `!` for one that failed.

use std::collections::VecDeque;
use std::io::BufRead;

use super::addresses::AddressMap;
use super::builder::WorkloadBuilder;
use super::lines::{LineStatus, each_line, hexadecimal};
use crate::error::{CommandError, out_of_memory};

const FORM: &str =
    "a line of mtrace's log, which a forked child garbles unless it calls muntrace()";

enum MtraceLine {
    Alloc { address: u64, size: u64 },
    Free { address: u64 },
    ReallocFrom { address: u64 },
    ReallocTo { address: u64, size: u64 },
    Nothing,
}

pub fn starts_with(line: &str) -> bool {
    line.starts_with(['=', '@']) && parse(line).is_some()
}

/// A program that another starts under `mtrace` empties the log that they share. The first goes on
/// writing where it was, which leaves a gap of zeros.
pub fn refuse_gap(text: &str) -> Result<(), CommandError> {
    let cause = "mtrace's log has a gap of binary zeros, as when a child process starts it anew; \
                 unset MALLOC_TRACE after calling mtrace()";
    match text.contains("\0\0\0\0") {
        true => Err(cause.into()),
        false => Ok(()),
    }
}

pub fn read(input: impl BufRead, builder: &mut WorkloadBuilder) -> Result<(), CommandError> {
    let (mut addresses, mut realloc_from) = (AddressMap::default(), VecDeque::new());
    let ending = each_line(input, |line| {
        match parse(line) {
            Some(MtraceLine::Alloc { address, size }) => addresses.alloc(address, size, builder)?,
            Some(MtraceLine::Free { address }) => addresses.free(address, builder)?,
            Some(MtraceLine::ReallocFrom { address }) => {
                realloc_from.try_reserve(1).map_err(out_of_memory)?;
                realloc_from.push_back(address);
            }
            Some(MtraceLine::ReallocTo { address, size }) => {
                addresses.realloc(
                    realloc_from.pop_front().unwrap_or(0),
                    address,
                    size,
                    builder,
                )?;
            }
            Some(MtraceLine::Nothing) => {}
            None => return refuse_gap(line).map(|()| LineStatus::Malformed(FORM)),
        }
        Ok(LineStatus::Understood)
    })?;
    addresses.finish(builder);
    builder.note_ending(ending);
    Ok(())
}

fn parse(line: &str) -> Option<MtraceLine> {
    // The caller is a path, which may hold spaces, and ends with an address in brackets.
    let call = match line.starts_with('@') {
        true => line.rsplit_once(']')?.1,
        false => line,
    };
    let mut words = call.split_whitespace();
    let (sign, subject) = (words.next()?, words.next()?);
    let address = match (sign, subject) {
        ("=", "Start" | "End") => return Some(MtraceLine::Nothing),
        (_, "(nil)") => 0,
        _ => hexadecimal(subject)?,
    };
    let mut size = || words.next().and_then(hexadecimal);
    let event = match sign {
        "+" => size().map(|size| MtraceLine::Alloc { address, size })?,
        "-" => MtraceLine::Free { address },
        "<" => MtraceLine::ReallocFrom { address },
        ">" => size().map(|size| MtraceLine::ReallocTo { address, size })?,
        "!" => size().map(|_| MtraceLine::Nothing)?,
        _ => return None,
    };
    words.next().is_none().then_some(event)
}
