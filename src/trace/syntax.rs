//! What one line says, before its id is looked up.

use core::alloc::Layout;
use core::fmt;
use std::string::String;

use super::error::Cause;
use super::{HEADER, VERSION};
use crate::Heap;

/// The alignment of a block whose line gives none.
pub(super) const DEFAULT_ALIGN: usize = 16;

/// How much of a bad field an error repeats.
const QUOTED_BYTES: usize = 40;

pub(super) enum Statement {
    Alloc(Id, Layout),
    Resize(Id, usize),
    Free(Id),
    Tick,
}

/// A block's name in a file.
#[derive(Clone, Copy, Debug)]
pub(super) struct Id {
    value: u64,
    spelling: Spelling,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Spelling {
    Decimal,
    Prefixed,
    /// Hexadecimal with no `0x`, as Windows prints a pointer.
    Bare,
}

/// Equal for the ids that name one block.
pub(super) type IdKey = (u64, bool);

impl Id {
    /// A bare pointer with no letter in it reads as decimal, so `0010` must differ from `000A`.
    pub(super) fn key(self) -> IdKey {
        (self.value, self.spelling == Spelling::Bare)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.spelling {
            Spelling::Decimal => write!(f, "{}", self.value),
            Spelling::Prefixed => write!(f, "{:#x}", self.value),
            Spelling::Bare => write!(f, "{:X}", self.value),
        }
    }
}

/// `None` for a line that holds only space and a comment.
pub(super) fn parse(line: &[u8]) -> Result<Option<Statement>, Cause> {
    let comment = line.iter().position(|&byte| byte == b'#');
    let (code, comment) = line.split_at(comment.unwrap_or(line.len()));
    let mut words = code
        .split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty());
    let Some(operation) = words.next() else {
        return check_version(comment).map(|()| None);
    };
    let mut fields = Fields { words, form: "t" };
    let statement = match operation {
        b"a" | b"A" => {
            fields.form = "a ID SIZE [ALIGN]";
            Statement::Alloc(fields.id()?, fields.layout()?)
        }
        b"r" | b"R" => {
            fields.form = "r ID SIZE";
            Statement::Resize(fields.id()?, fields.size()?)
        }
        b"f" | b"F" => {
            fields.form = "f ID";
            Statement::Free(fields.id()?)
        }
        b"t" | b"T" => Statement::Tick,
        _ => return Err(Cause::UnknownOperation(quote(operation))),
    };
    fields.end().map(|()| Some(statement))
}

fn check_version(comment: &[u8]) -> Result<(), Cause> {
    let stated = comment
        .split_at_checked(HEADER.len())
        .filter(|(start, _)| start.eq_ignore_ascii_case(HEADER.as_bytes()))
        .and_then(|(_, version)| digits(version.trim_ascii(), 10));
    match stated {
        Some(version) if version > VERSION => Err(Cause::NewerVersion(version)),
        _ => Ok(()),
    }
}

struct Fields<W> {
    words: W,
    form: &'static str,
}

impl<'a, W: Iterator<Item = &'a [u8]>> Fields<W> {
    fn required(&mut self, field: &'static str) -> Result<&'a [u8], Cause> {
        let form = self.form;
        self.words.next().ok_or(Cause::Missing { field, form })
    }

    fn id(&mut self) -> Result<Id, Cause> {
        let word = self.required("id")?;
        let is_bare =
            word.iter().all(u8::is_ascii_hexdigit) && !word.iter().all(u8::is_ascii_digit);
        let (value, spelling) = match is_bare.then(|| digits(word, 16)).flatten() {
            Some(value) => (value, Spelling::Bare),
            None => number("id", word)?,
        };
        Ok(Id { value, spelling })
    }

    fn size(&mut self) -> Result<usize, Cause> {
        let (size, _) = number("size", self.required("size")?)?;
        usize::try_from(size)
            .ok()
            .filter(|&size| size <= Heap::MAX_CAPACITY)
            .ok_or(Cause::HugeSize(size))
    }

    fn layout(&mut self) -> Result<Layout, Cause> {
        let size = self.size()?;
        let align = match self.words.next() {
            Some(word) => number("alignment", word)?.0,
            None => DEFAULT_ALIGN as u64,
        };
        usize::try_from(align)
            .ok()
            .filter(|&align| align <= Heap::MAX_ALIGN)
            .and_then(|align| Layout::from_size_align(size, align).ok())
            .ok_or(Cause::BadAlignment(align))
    }

    fn end(mut self) -> Result<(), Cause> {
        self.words.next().map_or(Ok(()), |word| {
            let (text, form) = (quote(word), self.form);
            Err(Cause::Surplus { text, form })
        })
    }
}

fn number(field: &'static str, word: &[u8]) -> Result<(u64, Spelling), Cause> {
    let parsed = match word {
        [b'0', b'x' | b'X', rest @ ..] => digits(rest, 16).zip(Some(Spelling::Prefixed)),
        _ => digits(word, 10).zip(Some(Spelling::Decimal)),
    };
    parsed.ok_or_else(|| {
        let text = quote(word);
        Cause::NotANumber { field, text }
    })
}

fn digits(word: &[u8], radix: u32) -> Option<u64> {
    u64::from_str_radix(str::from_utf8(word).ok()?, radix).ok()
}

fn quote(word: &[u8]) -> String {
    String::from_utf8_lossy(&word[..word.len().min(QUOTED_BYTES)]).into_owned()
}
