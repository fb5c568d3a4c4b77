//! Finds the header of a table of lifetimes, and the columns that it names.

use std::io::Read;

use csv::{ByteRecord, ReaderBuilder};

use super::numbers::NumberFormat;
use crate::error::{CommandError, at_line, quote};

const NAMES: [&str; 4] = ["id", "lower", "upper", "size"];
const SEPARATORS: [u8; 4] = *b",;\t|";

/// How many lines of titles may stand above the header.
const MOST_TITLE_LINES: usize = 100;

const NEEDED: &str = "lifetimes need one each of the columns id, lower, upper and size, \
                      and a trace with a header needs op, id and size";

pub struct TableHeader {
    pub line: u64,
    pub separator: u8,
    /// The columns of [`NAMES`].
    pub columns: [usize; 4],
    pub align_column: Option<usize>,
    /// In lower case.
    names: Vec<String>,
}

impl TableHeader {
    /// Takes the row that has the most of the names. `None` if `head` should be read as a trace.
    pub fn find(head: &str) -> Result<Option<Self>, CommandError> {
        let lines = (1..).zip(head.lines().take(MOST_TITLE_LINES + 1));
        // NumPy writes its header as a comment, but a trace's comment may name an id and a size.
        let lines = lines
            .filter(|(_, text)| !text.starts_with('#') || text.to_lowercase().contains("upper"));
        let rows = lines.clone().flat_map(|(line, text)| {
            SEPARATORS.map(|separator| (line, text, separator, names_in(text, separator)))
        });
        let best = rows
            .filter(|(.., names)| missing(names).len() <= 2 || is_row_of_a_table(names))
            .min_by_key(|(.., names)| missing(names).len());
        let Some((line, text, separator, names)) = best else {
            return refuse_spaces(lines).map(|()| None);
        };
        let column = |name: &str| names.iter().position(|own| own == name);
        let missing = missing(&names);
        let is_of_a_trace = column("op").or(column("operation")).is_some()
            || (missing.len() > 2
                && matches!(
                    names[0].split_whitespace().next(),
                    Some("a" | "r" | "f" | "t")
                ));
        if is_of_a_trace && missing.len() >= 2 {
            return Ok(None);
        }
        let [Some(id), Some(lower), Some(upper), Some(size)] = NAMES.map(column) else {
            let (missing, text) = (missing.join("` or `"), quote(text));
            let cause = format!("there is no column `{missing}` in {text}; {NEEDED}");
            return Err(at_line(line, cause));
        };
        let is_repeated = |name: &&str| names.iter().filter(|own| own == name).count() > 1;
        if let Some(name) = NAMES
            .into_iter()
            .chain(["alignment", "align"])
            .find(is_repeated)
        {
            let cause = format!("two columns are called `{name}`; rename one");
            return Err(at_line(line, cause));
        }
        let header = Self {
            line,
            separator,
            columns: [id, lower, upper, size],
            align_column: column("alignment").or(column("align")),
            names,
        };
        match lines
            .take_while(|&(above, _)| above < line)
            .find(|(_, text)| header.is_buffer(text))
        {
            Some((above, _)) => {
                let cause = format!("a buffer stands above the header; move line {line} up");
                Err(at_line(above, cause))
            }
            None => Ok(Some(header)),
        }
    }

    /// Whether the row is too long, in the way that `1,024` makes it without its quotes.
    pub fn has_split_number(&self, row: &ByteRecord) -> bool {
        let cell = |column| row.get(column).unwrap_or_default().trim_ascii();
        let is_digits = |column| cell(column).iter().all(u8::is_ascii_digit);
        let may_be_split = |column| {
            matches!([cell(column).len(), cell(column + 1).len()], [1..=3, 3])
                && is_digits(column)
                && is_digits(column + 1)
        };
        let width = self.names.len();
        let last_named = (self.names.iter().rposition(|name| !name.is_empty())).unwrap_or(0);
        // A last column that may be empty hides the shift.
        let is_shifted = (last_named + 1..row.len()).any(|column| !cell(column).is_empty())
            || (row.len() > width && !self.columns.contains(&last_named));
        let mut numeric = self.columns[1..].iter().copied().chain(self.align_column);
        (width..row.len()).any(|column| cell(column).first().is_some_and(u8::is_ascii_digit))
            || (self.separator == b',' && is_shifted && numeric.any(may_be_split))
    }

    fn is_buffer(&self, line: &str) -> bool {
        let (cells, mut format) = (
            names_in(line, self.separator),
            NumberFormat::new(self.separator),
        );
        let mut is_number = |cell: &String| format.parse("", cell).is_ok();
        (self.columns[1..].iter()).all(|&column| cells.get(column).is_some_and(&mut is_number))
    }
}

pub fn csv_reader<R: Read>(input: R, separator: u8) -> csv::Reader<R> {
    ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(input)
}

fn names_in(line: &str, separator: u8) -> Vec<String> {
    let row = csv_reader(line.as_bytes(), separator).into_records().next();
    let row = row.and_then(Result::ok).unwrap_or_default();
    let name = |cell: &str| cell.trim().trim_matches(['#', ' ', '"']).to_lowercase();
    row.iter().map(name).collect()
}

fn missing(names: &[String]) -> Vec<&'static str> {
    let is_missing = |name: &&str| !names.iter().any(|own| own == name);
    NAMES.into_iter().filter(is_missing).collect()
}

/// A shorter line that holds a number is more likely a trace's, with a misspelt operation.
fn is_row_of_a_table(cells: &[String]) -> bool {
    let filled = cells.iter().filter(|cell| !cell.is_empty()).count();
    filled >= 4 || (filled == 3 && cells.iter().all(|cell| !cell.starts_with(char::is_numeric)))
}

/// With spaces between the cells, an empty one or an id of two words would shift the rest.
fn refuse_spaces<'a>(mut lines: impl Iterator<Item = (u64, &'a str)>) -> Result<(), CommandError> {
    match lines.find(|(_, text)| missing(&names_in(text, b' ')).len() <= 1) {
        Some((line, _)) => Err(at_line(
            line,
            "separate the columns id, lower, upper and size with commas, semicolons, tabs or |",
        )),
        None => Ok(()),
    }
}
