//! Reads a file of any known format as a workload. The format is told from the contents.

mod addresses;
mod binary;
mod buffer_settings;
mod builder;
mod compression;
mod heaptrack;
mod lifetimes;
mod limits;
mod lines;
mod mtrace;

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use reloc_heap::trace::{Op, Reader};

use crate::arguments::InputArguments;
use crate::block_limits::BlockLimits;
use crate::decoding::decode;
use crate::error::{CommandError, push};
use crate::progress;
use crate::workload::Workload;
use builder::WorkloadBuilder;
use limits::InputLimits;

/// How much of the start decides the format.
const HEAD_BYTES: u64 = 64 << 10;

enum InputFormat {
    Trace,
    Mtrace,
    Heaptrack,
    Lifetimes(lifetimes::TableHeader),
}

pub fn read(source: &InputArguments) -> Result<Workload, CommandError> {
    let name = match source.trace.as_os_str() == "-" {
        true => "standard input".into(),
        false => source.trace.display().to_string(),
    };
    let workload = open(&source.trace)
        .and_then(|(input, limits)| parse(input, limits, source))
        .map_err(|cause| format!("{name}: {cause}"))?;
    Ok(Workload { name, ..workload })
}

fn open(path: &Path) -> Result<(Box<dyn Read>, InputLimits), CommandError> {
    if path == "-" {
        // A file that the shell redirected has an end, like any other.
        let limits = match Path::new("/dev/stdin").is_file() {
            true => InputLimits::FILE,
            false => InputLimits::STREAM,
        };
        return Ok((Box::new(io::stdin().lock()), limits));
    }
    let file = File::open(path).map_err(|error| format!("cannot open: {error}"))?;
    Ok(match file.metadata() {
        Ok(metadata) if metadata.is_file() => {
            let bar = progress::bar("reading", metadata.len());
            (Box::new(bar.wrap_read(file)), InputLimits::FILE)
        }
        _ => (Box::new(file), InputLimits::STREAM),
    })
}

fn parse(
    input: Box<dyn Read>,
    limits: InputLimits,
    source: &InputArguments,
) -> Result<Workload, CommandError> {
    let mut input = limits.limit(compression::decompress(input)?);
    let mut head = Vec::new();
    (&mut input).take(HEAD_BYTES).read_to_end(&mut head)?;
    let head_text = decode_head(&head);
    let input = Cursor::new(&head).chain(input);
    let recorded = buffer_settings::find(&head_text)?;
    let is_buffer =
        recorded.is_some() || source.frames_in_flight.is_some() || source.disjoint_copies;
    let block_limits = match is_buffer {
        true => BlockLimits::OFFSET_HEAP,
        false => BlockLimits::HEAP,
    };
    let mut builder = WorkloadBuilder::new(limits, block_limits, source.frame_every);
    let format = match InputFormat::of(&head, &head_text)? {
        InputFormat::Trace => read_trace(input, &mut builder).map(|()| "trace"),
        InputFormat::Mtrace => mtrace::read(decode(input), &mut builder).map(|()| "mtrace"),
        InputFormat::Heaptrack => {
            heaptrack::read(decode(input), &mut builder).map(|()| "heaptrack")
        }
        InputFormat::Lifetimes(header) => {
            lifetimes::read(decode(input), &header, &mut builder).map(|()| "lifetimes")
        }
    }?;
    let mut workload = builder.finish(format)?;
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
    _ = decode(head).read_to_end(&mut decoded);
    String::from_utf8_lossy(&decoded).replace('\u{feff}', "")
}

impl InputFormat {
    fn of(head: &[u8], head_text: &str) -> Result<Self, CommandError> {
        // Whatever starts as a trace is one, whatever its comments hold.
        if matches!(Reader::new(head).next(), Some(Ok(_))) {
            return Ok(Self::Trace);
        }
        let mut lines = head_text.lines().map(str::trim);
        let first = lines.find(|line| !lines::is_comment(line));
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

fn read_trace(input: impl Read, builder: &mut WorkloadBuilder) -> Result<(), CommandError> {
    let mut blocks = Vec::new();
    for op in Reader::new(input) {
        let op = op.map_err(|error| match error.io_error() {
            Some(cause) => cause.to_string(),
            None => error.to_string(),
        })?;
        match op {
            Op::Alloc { block, layout, .. } => {
                let ours = builder.alloc(layout.size() as u64, layout.align() as u64)?;
                match blocks.get_mut(block) {
                    Some(earlier) => *earlier = ours,
                    None => push(&mut blocks, ours)?,
                }
            }
            Op::Resize { block, size, .. } => builder.resize(blocks[block], size as u64)?,
            Op::Free { block, .. } => builder.free(blocks[block])?,
            Op::Tick => builder.end_frame()?,
            _ => unreachable!("the command is built with the reader that it uses"),
        }
    }
    Ok(())
}
