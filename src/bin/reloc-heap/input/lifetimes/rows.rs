//! Tells a table's buffers from its comments, units and totals, and checks their values.

use std::hash::{BuildHasher, RandomState};

use csv::ByteRecord;

use super::header::TableHeader;
use super::numbers::{NumberFormat, ParsedNumber};
use crate::error::{CommandError, at_line, out_of_memory, push};
use crate::input::builder::{DEFAULT_ALIGN, WorkloadBuilder};

/// How the label of a row of totals, or one of its words, starts.
const TOTAL_WORDS: [&str; 4] = ["total", "subtotal", "sum", "gesamt"];

pub struct Lifetime {
    /// A hash, since the id serves only to notice a buffer that is listed twice.
    pub id: u64,
    pub lower: i64,
    pub upper: i64,
    pub size: u64,
    pub align: u64,
    pub line: u64,
}

/// A row whose numbers have no values yet.
struct ParsedRow {
    id: u64,
    /// `None` for a row of totals.
    times: Option<[ParsedNumber; 2]>,
    size: ParsedNumber,
    align: ParsedNumber,
    line: u64,
}

pub struct RowParser<'a> {
    header: &'a TableHeader,
    format: NumberFormat,
    ids: RandomState,
    rows: Vec<ParsedRow>,
}

impl<'a> RowParser<'a> {
    pub fn new(header: &'a TableHeader) -> Self {
        Self {
            header,
            format: NumberFormat::new(header.separator),
            ids: RandomState::new(),
            rows: Vec::new(),
        }
    }

    pub fn add(&mut self, row: &ByteRecord, line: u64) -> Result<(), CommandError> {
        let cell = |column| String::from_utf8_lossy(row.get(column).unwrap_or_default());
        let cells = self.header.columns.map(cell);
        let [id, lower, upper, size] = cells.each_ref().map(|cell| cell.trim().trim_matches('"'));
        let has_no_times = !(lower.chars().chain(upper.chars())).any(char::is_numeric);
        // A spreadsheet's `#N/A` starts as a comment does.
        let is_comment = cell(0).starts_with(['#', '`'])
            && has_no_times
            && self.format.parse("size", size).is_err();
        let is_blank = [id, lower, upper, size] == [""; 4];
        let is_units = self.rows.is_empty() && has_no_times && is_unit_of_bytes(size);
        if is_blank || is_comment || is_units {
            return Ok(());
        }
        if self.header.has_split_number(row) {
            return Err(
                "the row has more cells than the header; is a separator within a number? \
                        Save the numbers with none"
                    .into(),
            );
        }
        let mut number = |name, cell| self.format.parse(name, cell);
        let size = number("size", size)?;
        let times = match (number("lower", lower), number("upper", upper)) {
            (Ok(lower), Ok(upper)) => Some([lower, upper]),
            _ if names_a_total(id) && (has_no_times || lower.is_empty() || upper.is_empty()) => {
                None
            }
            (Err(cause), _) | (_, Err(cause)) => return Err(cause.into()),
        };
        let align = self
            .header
            .align_column
            .filter(|_| times.is_some())
            .map(cell);
        let align = match align.as_deref().map_or("", str::trim) {
            "" => ParsedNumber::Exact(DEFAULT_ALIGN as i64),
            align => number("alignment", align)?,
        };
        let id = self
            .ids
            .hash_one(if id.is_empty() { Err(line) } else { Ok(id) });
        push(
            &mut self.rows,
            ParsedRow {
                id,
                times,
                size,
                align,
                line,
            },
        )
    }

    pub fn finish(self, builder: &mut WorkloadBuilder) -> Result<Vec<Lifetime>, CommandError> {
        let mut lifetimes = Vec::new();
        (lifetimes.try_reserve_exact(self.rows.len())).map_err(out_of_memory)?;
        let mut total_size = 0;
        for row in &self.rows {
            let (line, is_last) = (
                row.line,
                self.rows.last().is_some_and(|last| last.line == row.line),
            );
            let size = (self.unsigned("size", row.size)).map_err(|cause| at_line(line, cause))?;
            let is_sum = u128::from(size) == total_size;
            let Some(times) = row.times else {
                if !is_sum {
                    let cause = format!(
                        "a buffer needs a lower and an upper, and a row of totals the size {total_size}"
                    );
                    return Err(at_line(line, cause));
                }
                builder.note(format!("Line {line} is a row of totals, and is left out."));
                continue;
            };
            if is_sum && is_last && lifetimes.len() > 1 {
                builder.note(format!(
                    "Line {line} has times, so it counts as a buffer. Its size is the sum of the \
                     others: delete it if it is a row of totals."
                ));
            }
            total_size += u128::from(size);
            lifetimes
                .push((self.lifetime(row, times, size)).map_err(|cause| at_line(line, cause))?);
        }
        self.note_rounding(builder);
        Ok(lifetimes)
    }

    fn lifetime(
        &self,
        row: &ParsedRow,
        times: [ParsedNumber; 2],
        size: u64,
    ) -> Result<Lifetime, String> {
        let lower = self.format.value("lower", times[0])?;
        let upper = self.format.value("upper", times[1])?;
        if upper < lower {
            return Err(format!("upper, {upper}, is below lower, {lower}"));
        }
        let (id, align, line) = (row.id, self.unsigned("alignment", row.align)?, row.line);
        Ok(Lifetime {
            id,
            lower,
            upper,
            size,
            align,
            line,
        })
    }

    fn unsigned(&self, name: &str, number: ParsedNumber) -> Result<u64, String> {
        let value = self.format.value(name, number)?;
        u64::try_from(value).map_err(|_| format!("the {name} {value} is negative"))
    }

    fn note_rounding(&self, builder: &mut WorkloadBuilder) {
        let first = self.rows.iter().find_map(|row| {
            let mut numbers = row.times.into_iter().flatten().chain([row.size]);
            numbers.find_map(|number| match number {
                ParsedNumber::MaybeRounded(value) => Some((row.line, value)),
                _ => None,
            })
        });
        if let Some((line, value)) = first {
            builder.note(format!(
                "Line {line} has {value:e}, which is read as {value}. If a spreadsheet rounded it, \
                 save the numbers with all their digits."
            ));
        }
    }
}

fn is_unit_of_bytes(cell: &str) -> bool {
    let unit = cell.trim_matches(['(', ')', '[', ']']).to_lowercase();
    ["-", "b", "byte", "bytes"].contains(&&*unit)
}

fn names_a_total(id: &str) -> bool {
    let is_total = |word: &str| TOTAL_WORDS.iter().any(|start| word.starts_with(start));
    id.is_empty()
        || id
            .to_lowercase()
            .split(|c: char| !c.is_alphabetic())
            .any(is_total)
}
