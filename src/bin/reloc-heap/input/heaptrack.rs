//! Reads heaptrack's recordings, both the usual ones and those of `heaptrack --raw`.
//!
//! Each line is a letter or sign and then hexadecimal numbers. A raw recording has
//! `+ SIZE STACK ADDRESS` and `- ADDRESS`. The usual one has no addresses: `a SIZE STACK` declares
//! a kind of block, and `+ KIND` and `- KIND` count the kinds from 0. Both have `c MILLISECONDS`
//! about every 10 ms.

use std::io::BufRead;

use super::lines::{Line, each_line, hexadecimal};
use super::pointers::Pointers;
use super::script::{Script, USUAL_ALIGN};
use crate::failure::{Failure, push};
use crate::workload::Block;

const NEWEST_FORMAT: u64 = 3;

/// The lines about call stacks, modules, strings and the process.
const IGNORED: [&str; 10] = ["t", "i", "s", "m", "x", "X", "I", "R", "S", "A"];

/// The blocks of one size from one call stack.
struct Kind {
    size: u64,
    live: Vec<Block>,
}

#[derive(Default)]
struct Recording {
    kinds: Vec<Kind>,
    pointers: Pointers,
    /// The last line freed a displaced block here. If a `+` is next, the two are a late `realloc`.
    late_free: Option<u64>,
    guessed_frees: u64,
}

pub fn starts_with(line: &str) -> bool {
    let mut words = line.split_whitespace();
    words.next() == Some("v") && matches!(numbers(words), Some((_, 1 | 2)))
}

pub fn read(input: impl BufRead, script: &mut Script) -> Result<(), Failure> {
    let mut recording = Recording::default();
    let ending = each_line(input, |line| recording.read_line(line, script))?;
    recording.apply_late_free(script)?;
    recording.pointers.finish(script);
    script.note_count(
        "Without `heaptrack --raw`, a free may fit several blocks, and then the newest is taken",
        recording.guessed_frees,
    );
    script.note_ending(ending);
    Ok(())
}

impl Recording {
    fn apply_late_free(&mut self, script: &mut Script) -> Result<(), Failure> {
        (self.late_free.take()).map_or(Ok(()), |address| self.pointers.free(address, script))
    }

    fn read_line(&mut self, line: &str, script: &mut Script) -> Result<Line, Failure> {
        let mut words = line.split_whitespace();
        let sign = words.next().unwrap_or_default();
        if IGNORED.contains(&sign) {
            return Ok(Line::Understood);
        }
        let (numbers, count) = numbers(words).unwrap_or_default();
        if (sign, count) != ("+", 3) {
            self.apply_late_free(script)?;
        }
        match (sign, &numbers[..count]) {
            ("v", &[_, format]) if format > NEWEST_FORMAT => {
                let known = format!("this release reads up to {NEWEST_FORMAT}; upgrade reloc-heap");
                return Err(
                    format!("heaptrack's file format is version {format}, and {known}").into(),
                );
            }
            ("v", [_] | [_, _]) => {}
            ("c", [_]) => script.end_frame()?,
            ("a", &[size, _]) => {
                let live = Vec::new();
                push(&mut self.kinds, Kind { size, live })?;
            }
            ("+", &[size, _, address]) => {
                let old = self.late_free.take().unwrap_or(0);
                self.pointers.realloc(old, address, size, script)?;
            }
            ("-", &[address]) if self.pointers.has_displaced(address) => {
                self.late_free = Some(address)
            }
            ("-", &[address]) if self.kinds.is_empty() => self.pointers.free(address, script)?,
            ("+", &[kind]) if kind < self.kinds.len() as u64 => {
                let kind = &mut self.kinds[kind as usize];
                push(&mut kind.live, script.alloc(kind.size, USUAL_ALIGN)?)?;
            }
            ("-", &[kind]) => {
                let kind = usize::try_from(kind)
                    .ok()
                    .and_then(|kind| self.kinds.get_mut(kind));
                let Some((block, others)) =
                    kind.and_then(|kind| Some((kind.live.pop()?, kind.live.len())))
                else {
                    return Ok(Line::Malformed("heaptrack's free of a live block"));
                };
                self.guessed_frees += u64::from(others > 0);
                script.free(block)?;
            }
            ("+", [_]) => return Ok(Line::Malformed("heaptrack's allocation of a declared size")),
            // The program's arguments come first, and may hold line ends.
            _ if !script.has_allocated() && self.kinds.is_empty() => {}
            _ => return Ok(Line::Malformed("a line of heaptrack's recording")),
        }
        Ok(Line::Understood)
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
