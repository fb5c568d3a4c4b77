//! Reads a file of any known format as a workload. The format is told from the contents.

mod binary;
mod compression;
mod heaptrack;
mod lifetimes;
mod limits;
mod lines;
mod mtrace;
mod pointers;
mod script;

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use reloc_heap::trace::{Op, Reader};

use crate::arguments::Source;
use crate::block_limits::{BlockLimits, offset_heap_settings};
use crate::decoding::TextDecoder;
use crate::failure::{Failure, at_line, push, quote};
use crate::progress;
use crate::workload::{Buffer, Workload};
use limits::Limits;
use script::Script;

/// How much of the start decides the format.
const HEAD_BYTES: u64 = 64 << 10;

enum Format {
    Trace,
    Mtrace,
    Heaptrack,
    Lifetimes(lifetimes::TableHeader),
}

pub fn read(source: &Source) -> Result<Workload, Failure> {
    let name = match source.trace.as_os_str() == "-" {
        true => "standard input".into(),
        false => source.trace.display().to_string(),
    };
    let workload = open(&source.trace)
        .and_then(|(input, limits)| parse(input, limits, source))
        .map_err(|cause| format!("{name}: {cause}"))?;
    Ok(Workload { name, ..workload })
}

fn open(path: &Path) -> Result<(Box<dyn Read>, Limits), Failure> {
    if path == "-" {
        // A file that the shell redirected has an end, like any other.
        let limits = match Path::new("/dev/stdin").is_file() {
            true => Limits::FILE,
            false => Limits::STREAM,
        };
        return Ok((Box::new(io::stdin().lock()), limits));
    }
    let file = File::open(path).map_err(|error| format!("cannot open: {error}"))?;
    Ok(match file.metadata() {
        Ok(metadata) if metadata.is_file() => {
            let bar = progress::bar("reading", metadata.len());
            (Box::new(bar.wrap_read(file)), Limits::FILE)
        }
        _ => (Box::new(file), Limits::STREAM),
    })
}

fn parse(input: Box<dyn Read>, limits: Limits, source: &Source) -> Result<Workload, Failure> {
    let mut input = limits.guard(compression::undo(input)?);
    let mut head = Vec::new();
    (&mut input).take(HEAD_BYTES).read_to_end(&mut head)?;
    let head_text = decode_head(&head);
    let input = Cursor::new(&head).chain(input);
    let recorded = recorded_buffer(&head_text)?;
    let is_buffer =
        recorded.is_some() || source.frames_in_flight.is_some() || source.disjoint_copies;
    let block_limits = match is_buffer {
        true => BlockLimits::OFFSET_HEAP,
        false => BlockLimits::HEAP,
    };
    let mut script = Script::new(limits, block_limits, source.frame_every);
    let format = match Format::of(&head, &head_text)? {
        Format::Trace => read_trace(input, &mut script).map(|()| "trace"),
        Format::Mtrace => mtrace::read(TextDecoder::new(input), &mut script).map(|()| "mtrace"),
        Format::Heaptrack => {
            heaptrack::read(TextDecoder::new(input), &mut script).map(|()| "heaptrack")
        }
        Format::Lifetimes(header) => {
            lifetimes::read(TextDecoder::new(input), &header, &mut script).map(|()| "lifetimes")
        }
    }?;
    let mut workload = script.finish(format)?;
    workload.buffer = recorded;
    if let Some(frames) = source.frames_in_flight {
        workload.buffer_mut().frames_in_flight = frames;
    }
    if source.disjoint_copies {
        workload.buffer_mut().disjoint_copies = true;
    }
    workload.measured()
}

/// As much of it as can be decoded, with no byte-order marks.
fn decode_head(head: &[u8]) -> String {
    let mut decoded = Vec::new();
    // The one possible error is a character that the end of `head` cuts in two.
    _ = TextDecoder::new(head).read_to_end(&mut decoded);
    String::from_utf8_lossy(&decoded).replace('\u{feff}', "")
}

/// The settings in the comment that starts a recording of an `OffsetHeap`.
fn recorded_buffer(head: &str) -> Result<Option<Buffer>, Failure> {
    let mut lines = (1..).zip(head.lines());
    let comment =
        lines.find_map(|(line, text)| Some((line, text, offset_heap_settings(text.as_bytes())?)));
    let Some((line, text, words)) = comment else {
        return Ok(None);
    };
    let words: Vec<_> = words.map(String::from_utf8_lossy).collect();
    let buffer = parse_buffer(&words.join(" ").to_lowercase()).ok_or_else(|| {
        let form =
            "`# offset heap: granule 1, frames in flight 2`, where the granule is a power of two";
        at_line(line, format!("cannot read {} as {form}", quote(text)))
    })?;
    Ok(Some(buffer))
}

fn parse_buffer(settings: &str) -> Option<Buffer> {
    let shorter = settings.strip_suffix(" disjoint copies");
    let (granule, frames) = shorter
        .unwrap_or(settings)
        .split_once(" frames in flight ")?;
    Some(Buffer {
        granule: granule
            .parse::<u32>()
            .ok()
            .filter(|granule| granule.is_power_of_two())? as usize,
        frames_in_flight: frames.parse().ok()?,
        disjoint_copies: shorter.is_some(),
    })
}

impl Format {
    fn of(head: &[u8], head_text: &str) -> Result<Self, Failure> {
        // Whatever starts as a trace is one, whatever its comments hold.
        if matches!(Reader::new(head).next(), Some(Ok(_))) {
            return Ok(Self::Trace);
        }
        let mut lines = head_text.lines().map(str::trim);
        let first = lines.find(|line| !lines::is_remark(line));
        if first.is_some_and(mtrace::starts_with) {
            mtrace::refuse_gap(head_text)?;
        }
        let by_header = match first {
            None => Ok(None),
            Some(line) if mtrace::starts_with(line) => Ok(Some(Self::Mtrace)),
            Some(line) if heaptrack::starts_with(line) => Ok(Some(Self::Heaptrack)),
            Some(_) => {
                lifetimes::TableHeader::find(head_text).map(|found| found.map(Self::Lifetimes))
            }
        };
        if first.is_some() {
            binary::refuse(head, head_text, matches!(by_header, Ok(Some(_))))?;
        }
        Ok(by_header?.unwrap_or(Self::Trace))
    }
}

fn read_trace(input: impl Read, script: &mut Script) -> Result<(), Failure> {
    let mut blocks = Vec::new();
    for op in Reader::new(input) {
        let op = op.map_err(|error| match error.io_error() {
            Some(cause) => cause.to_string(),
            None => error.to_string(),
        })?;
        match op {
            Op::Alloc { block, layout, .. } => {
                let ours = script.alloc(layout.size() as u64, layout.align() as u64)?;
                match blocks.get_mut(block) {
                    Some(earlier) => *earlier = ours,
                    None => push(&mut blocks, ours)?,
                }
            }
            Op::Resize { block, size, .. } => script.resize(blocks[block], size as u64)?,
            Op::Free { block, .. } => script.free(blocks[block])?,
            Op::Tick => script.end_frame()?,
            _ => unreachable!("the command is built with the reader that it uses"),
        }
    }
    Ok(())
}
