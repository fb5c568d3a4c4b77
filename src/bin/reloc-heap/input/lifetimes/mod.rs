//! Reads a table of buffers, each of `size` bytes and live from `lower` until just before `upper`.

mod header;
mod numbers;
mod rows;

use std::collections::HashMap;
use std::io::{BufRead, Read};

use csv::ByteRecord;

use super::builder::WorkloadBuilder;
use crate::error::{CommandError, at_line, out_of_memory};
use crate::workload::BlockNumber;
pub use header::TableHeader;
use header::csv_reader;
use rows::{Lifetime, RowParser};

/// A quote that is never closed would take in the whole input.
const MOST_ROW_BYTES: u64 = 1 << 20;

/// Follows the input. It ends the last row, and a quote that is left open takes it into its cell.
const SENTINEL: &[u8] = b"\n#\0\n";

pub fn read(
    mut input: impl BufRead,
    header: &TableHeader,
    builder: &mut WorkloadBuilder,
) -> Result<(), CommandError> {
    for _ in 0..header.line {
        input.skip_until(b'\n')?;
    }
    let mut rows = csv_reader(input.chain(SENTINEL).take(0), header.separator);
    let mut parser = RowParser::new(header);
    let mut row = ByteRecord::new();
    loop {
        let next_line = header.line + rows.position().line();
        rows.get_mut().set_limit(MOST_ROW_BYTES);
        let has_row = rows.read_byte_record(&mut row)?;
        if rows.get_ref().limit() == 0 {
            return Err(at_line(
                next_line,
                "the row is past the limit of 1 MiB; is a quote left open?",
            ));
        }
        if !has_row {
            break;
        }
        let line = header.line + rows.position().line() - 1;
        if row.as_slice().ends_with(SENTINEL) {
            return Err(at_line(next_line, "a quote is never closed"));
        }
        (parser.add(&row, line)).map_err(|cause| at_line(line, cause))?;
    }
    add_steps(parser.finish(builder)?, builder)
}

/// Each moment is a frame: first its frees, and then its allocations in the order of the rows.
fn add_steps(
    mut buffers: Vec<Lifetime>,
    builder: &mut WorkloadBuilder,
) -> Result<(), CommandError> {
    let listed = buffers.len();
    buffers.retain(|buffer| buffer.lower < buffer.upper);
    let never_live = (listed - buffers.len()) as u64;
    builder.note_count(
        "Buffers whose lower equals their upper are never live, and are left out",
        never_live,
    );

    let mut events = Vec::new();
    (events.try_reserve_exact(2 * buffers.len())).map_err(out_of_memory)?;
    for (index, buffer) in buffers.iter().enumerate() {
        events.extend([(buffer.lower, true, index), (buffer.upper, false, index)]);
    }
    events.sort_unstable();
    let mut live = HashMap::<u64, (BlockNumber, u64)>::new();
    for moment in events.chunk_by(|one, next| one.0 == next.0) {
        for &(_, starts, index) in moment {
            let Lifetime {
                id,
                size,
                align,
                line,
                ..
            } = buffers[index];
            match (starts, live.remove(&id)) {
                (true, None) => {
                    let block = builder
                        .alloc(size, align)
                        .map_err(|cause| at_line(line, cause))?;
                    live.try_reserve(1).map_err(out_of_memory)?;
                    live.insert(id, (block, line));
                }
                (true, Some((_, other))) => {
                    let twice =
                        format!("line {other} has the same id, and is live at the same time");
                    return Err(at_line(line, twice));
                }
                (false, ended) => builder.free(ended.expect("a buffer starts before it ends").0)?,
            }
        }
        builder.end_frame()?;
    }
    Ok(())
}
