//! Reads heaptrack's recordings, both the usual ones and those of `heaptrack --raw`.
//!
//! Each line is a letter or sign and then hexadecimal numbers. A raw recording has
//! `+ SIZE STACK ADDRESS` and `- ADDRESS`. The usual one has no addresses: `a SIZE STACK` declares
//! an allocation site, and `+ SITE` and `- SITE` count those from 0. Both have
//! `c MILLISECONDS` about every 10 ms.

use std::io::BufRead;

use super::addresses::AddressMap;
use super::builder::{DEFAULT_ALIGN, WorkloadBuilder};
use super::lines::{LineStatus, each_line, hexadecimal};
use crate::error::{CommandError, push};
use crate::workload::BlockNumber;

const NEWEST_FORMAT: u64 = 3;

/// The lines about call stacks, modules, strings and the process.
const IGNORED: [&str; 10] = ["t", "i", "s", "m", "x", "X", "I", "R", "S", "A"];

/// The blocks of one size from one call stack.
struct AllocationSite {
    size: u64,
    live: Vec<BlockNumber>,
}

#[derive(Default)]
struct HeaptrackParser {
    sites: Vec<AllocationSite>,
    addresses: AddressMap,
    /// The last line freed a displaced block here. If a `+` is next, the two are a late `realloc`.
    late_free: Option<u64>,
    guessed_frees: u64,
}

pub fn starts_with(line: &str) -> bool {
    let mut words = line.split_whitespace();
    words.next() == Some("v") && matches!(numbers(words), Some((_, 1 | 2)))
}

pub fn read(input: impl BufRead, builder: &mut WorkloadBuilder) -> Result<(), CommandError> {
    let mut parser = HeaptrackParser::default();
    let ending = each_line(input, |line| parser.read_line(line, builder))?;
    parser.apply_late_free(builder)?;
    parser.addresses.finish(builder);
    builder.note_count(
        "Without `heaptrack --raw`, a free may fit several blocks, and then the newest is taken",
        parser.guessed_frees,
    );
    builder.note_ending(ending);
    Ok(())
}

impl HeaptrackParser {
    fn apply_late_free(&mut self, builder: &mut WorkloadBuilder) -> Result<(), CommandError> {
        (self.late_free.take()).map_or(Ok(()), |address| self.addresses.free(address, builder))
    }

    fn read_line(
        &mut self,
        line: &str,
        builder: &mut WorkloadBuilder,
    ) -> Result<LineStatus, CommandError> {
        let mut words = line.split_whitespace();
        let sign = words.next().unwrap_or_default();
        if IGNORED.contains(&sign) {
            return Ok(LineStatus::Understood);
        }
        let (numbers, count) = numbers(words).unwrap_or_default();
        if (sign, count) != ("+", 3) {
            self.apply_late_free(builder)?;
        }
        match (sign, &numbers[..count]) {
            ("v", &[_, format]) if format > NEWEST_FORMAT => {
                let known = format!("this release reads up to {NEWEST_FORMAT}; upgrade reloc-heap");
                return Err(
                    format!("heaptrack's file format is version {format}, and {known}").into(),
                );
            }
            ("v", [_] | [_, _]) => {}
            ("c", [_]) => builder.end_frame()?,
            ("a", &[size, _]) => {
                let live = Vec::new();
                push(&mut self.sites, AllocationSite { size, live })?;
            }
            ("+", &[size, _, address]) => {
                let old = self.late_free.take().unwrap_or(0);
                self.addresses.realloc(old, address, size, builder)?;
            }
            ("-", &[address]) if self.addresses.has_displaced(address) => {
                self.late_free = Some(address)
            }
            ("-", &[address]) if self.sites.is_empty() => self.addresses.free(address, builder)?,
            ("+", &[site]) if site < self.sites.len() as u64 => {
                let site = &mut self.sites[site as usize];
                push(&mut site.live, builder.alloc(site.size, DEFAULT_ALIGN)?)?;
            }
            ("-", &[site]) => {
                let site = usize::try_from(site)
                    .ok()
                    .and_then(|site| self.sites.get_mut(site));
                let Some((block, others)) =
                    site.and_then(|site| Some((site.live.pop()?, site.live.len())))
                else {
                    return Ok(LineStatus::Malformed("heaptrack's free of a live block"));
                };
                self.guessed_frees += u64::from(others > 0);
                builder.free(block)?;
            }
            ("+", [_]) => {
                return Ok(LineStatus::Malformed(
                    "heaptrack's allocation of a declared size",
                ));
            }
            // The program's arguments come first, and may hold line ends.
            _ if !builder.has_allocated() && self.sites.is_empty() => {}
            _ => return Ok(LineStatus::Malformed("a line of heaptrack's recording")),
        }
        Ok(LineStatus::Understood)
    }
}

/// Up to three numbers, and how many there are.
fn numbers<'a>(words: impl Iterator<Item = &'a str>) -> Option<([u64; 3], usize)> {
    let (mut numbers, mut count) = ([0; 3], 0);
    for word in words {
        *numbers.get_mut(count)? = hexadecimal(word)?;
        count += 1;
    }
    Some((numbers, count))
}
