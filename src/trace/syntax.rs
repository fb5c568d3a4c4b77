//! Parses one line into a statement, whose id is not yet looked up.

use core::alloc::Layout;
use std::string::String;

use super::columns::{ColumnLayout, LineFields};
use super::error::ReadErrorKind;
use super::fields::{is_one_of, without_padding};
use super::format::{DEFAULT_ALIGN, HEADER, VERSION};
use super::id::{Notation, TraceId};
use super::limits::{BlockLimits, offset_heap_settings};

/// How much of a bad field an error repeats.
const QUOTED_BYTES: usize = 40;

/// How C libraries and people print a null pointer in words.
const NULL_WORDS: [&str; 4] = ["(nil)", "(null)", "null", "nullptr"];

/// How the lines start that Markdown and Excel put around a table.
const WRAPPERS: [&[u8]; 2] = [b"```", b"sep="];

pub(super) enum Statement {
    Alloc(TraceId, Layout),
    Resize(TraceId, usize),
    Free(TraceId),
    Tick,
}

/// What a header or a comment has said about the lines after it.
#[derive(Clone, Copy)]
pub(super) struct Dialect {
    columns: ColumnLayout,
    limits: BlockLimits,
}

impl Dialect {
    pub(super) const DEFAULT: Self = Self {
        columns: ColumnLayout::Default,
        limits: BlockLimits::HEAP,
    };
}

/// `None` for a line that asks nothing of a heap.
pub(super) fn parse(
    line: &[u8],
    dialect: &mut Dialect,
) -> Result<Option<Statement>, ReadErrorKind> {
    let comment = line.iter().position(|&byte| byte == b'#');
    let (code, comment) = line.split_at(comment.unwrap_or(line.len()));
    if without_padding(code).is_empty() {
        if offset_heap_settings(comment).is_some() {
            dialect.limits = BlockLimits::OFFSET_HEAP;
        }
        return check_version(comment).map(|()| None);
    }
    statement(dialect.columns.row(code), *dialect).or_else(|cause| {
        if let Some(named) = ColumnLayout::of_header(code) {
            dialect.columns = named;
        } else if !is_text(code) {
            return Err(ReadErrorKind::NotText);
        } else if !WRAPPERS.iter().any(|start| code.starts_with(start)) {
            // The decoder puts U+FFFD in place of broken UTF-16.
            let is_broken = str::from_utf8(code).is_ok_and(|text| text.contains('\u{fffd}'));
            return Err(if is_broken {
                ReadErrorKind::NotText
            } else {
                cause
            });
        }
        Ok(None)
    })
}

fn statement<'a>(
    row: LineFields<'a>,
    dialect: Dialect,
) -> Result<Option<Statement>, ReadErrorKind> {
    let Dialect { columns, limits } = dialect;
    let [operation, id_word, size_word, align_word] = row.fields;
    let (form, taken) = match operation {
        b"a" | b"A" => ("a ID SIZE [ALIGN]", 4),
        b"r" | b"R" => ("r ID SIZE", 3),
        b"f" | b"F" => ("f ID", 2),
        b"t" | b"T" => ("t", 1),
        _ => return Err(ReadErrorKind::UnknownOperation(quote(operation))),
    };
    let required = |field, word: &'a [u8]| match word {
        [] => Err(ReadErrorKind::Missing { field, form }),
        word => Ok(word),
    };
    let block = || id_or_null(required("id", id_word)?);
    let bytes = || size(required("size", size_word)?, limits);
    let statement = match operation[0].to_ascii_lowercase() {
        b'a' => {
            let (id, layout) = (block()?, layout(bytes()?, align_word, limits)?);
            id.map(|id| Statement::Alloc(id, layout))
        }
        b'r' => Some(Statement::Resize(id(required("id", id_word)?)?, bytes()?)),
        b'f' => block()?.map(Statement::Free),
        _ => Some(Statement::Tick),
    };
    // A table with columns of its own may fill every cell, such as the size of a freed block.
    let unused = match columns {
        ColumnLayout::Default => &row.fields[taken..],
        ColumnLayout::Named { .. } => &[],
    };
    match (unused.iter().copied().find(|word| !word.is_empty())).or(row.surplus) {
        Some(word) => Err(ReadErrorKind::Surplus {
            text: quote(word),
            form,
        }),
        None => Ok(statement),
    }
}

fn check_version(comment: &[u8]) -> Result<(), ReadErrorKind> {
    let stated = comment
        .split_at_checked(HEADER.len())
        .filter(|(start, _)| start.eq_ignore_ascii_case(HEADER.as_bytes()))
        .and_then(|(_, version)| digits(without_padding(version).trim_ascii(), 10));
    match stated {
        Some(version) if version > VERSION => Err(ReadErrorKind::NewerVersion(version)),
        _ => Ok(()),
    }
}

fn id_or_null(word: &[u8]) -> Result<Option<TraceId>, ReadErrorKind> {
    match is_one_of(word, &NULL_WORDS) {
        true => Ok(None),
        false => id(word).map(Some),
    }
}

fn size(word: &[u8], limits: BlockLimits) -> Result<usize, ReadErrorKind> {
    let size = number("size", word)?;
    limits.size(size).ok_or(ReadErrorKind::HugeSize {
        size,
        limit: limits.size,
    })
}

fn layout(size: usize, align_word: &[u8], limits: BlockLimits) -> Result<Layout, ReadErrorKind> {
    let align = match align_word {
        [] => DEFAULT_ALIGN as u64,
        [b'0', b'0'..=b'9', _] if (1..1000).contains(&size) => {
            return Err(ReadErrorKind::SplitSize(size, quote(align_word)));
        }
        word => number("alignment", word)?,
    };
    (limits.layout(size, align)).ok_or(ReadErrorKind::BadAlignment {
        align,
        limit: limits.align,
    })
}

/// An escape counts as text, since a terminal's colours start with one.
fn is_text(code: &[u8]) -> bool {
    let is_binary = |c: char| c.is_control() && !c.is_whitespace() && c != '\x1B';
    str::from_utf8(code).is_ok_and(|text| !text.contains(is_binary))
}

fn id(word: &[u8]) -> Result<TraceId, ReadErrorKind> {
    let is_bare = word.iter().all(u8::is_ascii_hexdigit) && !word.iter().all(u8::is_ascii_digit);
    if let Some(value) = is_bare.then(|| digits(word, 16)).flatten() {
        let notation = Notation::Bare;
        return Ok(TraceId { value, notation });
    }
    let notation = match word {
        [b'0', b'x' | b'X', ..] => Notation::Prefixed,
        [b'0', ..] if matches!(word.len(), 8 | 16) => Notation::Padded,
        _ => Notation::Decimal,
    };
    number("id", word).map(|value| TraceId { value, notation })
}

fn number(field: &'static str, word: &[u8]) -> Result<u64, ReadErrorKind> {
    let parsed = match word {
        [b'0', b'x' | b'X', rest @ ..] => digits(rest, 16),
        // This is how pandas writes a column that has empty cells.
        [whole @ .., b'.', b'0'] => digits(whole, 10),
        _ => digits(word, 10),
    };
    parsed.ok_or_else(|| {
        let text = quote(word);
        ReadErrorKind::NotANumber { field, text }
    })
}

fn digits(word: &[u8], radix: u32) -> Option<u64> {
    u64::from_str_radix(str::from_utf8(word).ok()?, radix).ok()
}

fn quote(word: &[u8]) -> String {
    String::from_utf8_lossy(&word[..word.len().min(QUOTED_BYTES)]).into_owned()
}
