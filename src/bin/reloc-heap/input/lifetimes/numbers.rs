//! Reads whole numbers as spreadsheets write them.
//!
//! `4.000` is four in one country and four thousand in another. So a file's cells are all parsed
//! first, and such a number gets a value only if the others show what its mark means.

use crate::error::quote;

/// Each is a decimal mark in some countries, and stands between thousands in others.
const MARKS: [char; 2] = ['.', ','];

/// These only ever stand between thousands. The last is a no-break space in a legacy code page.
const SPACERS: [char; 7] = [' ', '\u{a0}', '\u{202f}', '\'', '’', '_', '\u{fffd}'];

#[derive(Clone, Copy)]
pub enum ParsedNumber {
    Exact(i64),
    /// Written with fewer digits than it has, as in `1.05E+06`.
    MaybeRounded(i64),
    /// One of [`MARKS`], by its index, stands before the last three of the digits.
    Ambiguous {
        digits: i64,
        mark: u8,
    },
}

/// How the unambiguous cells of a file use one of [`MARKS`].
#[derive(Clone, Copy, Default)]
struct MarkUses {
    thousands: bool,
    decimals: bool,
    /// As in `4096.000`. That a file has `30.0` says little about its `4.000`.
    three_decimals: bool,
}

/// What the cells of one file have shown about their notation.
pub struct NumberFormat {
    uses: [MarkUses; 2],
    has_commas_between_cells: bool,
}

impl NumberFormat {
    pub fn new(separator: u8) -> Self {
        Self {
            uses: Default::default(),
            has_commas_between_cells: separator == b',',
        }
    }

    /// `name` is that of the cell's column.
    pub fn parse(&mut self, name: &str, cell: &str) -> Result<ParsedNumber, String> {
        if cell.is_empty() {
            return Err(format!("the cell for {name} is empty"));
        }
        let sign = if cell.starts_with('-') { -1 } else { 1 };
        let unsigned = cell.strip_prefix(['-', '+']).unwrap_or(cell);
        let fault = |what| format!("the {name} {} is {what}", quote(cell));
        let signed = |magnitude: u64| match i64::try_from(magnitude) {
            Ok(magnitude) => Ok(sign * magnitude),
            Err(_) => Err(fault("too large")),
        };
        if let Some(magnitude) = plain(unsigned) {
            return signed(magnitude).map(ParsedNumber::Exact);
        }
        if let Some((magnitude, ambiguous_mark)) = self.grouped(unsigned) {
            let digits = signed(magnitude)?;
            return Ok(match ambiguous_mark {
                Some(mark) => ParsedNumber::Ambiguous { digits, mark },
                None => ParsedNumber::Exact(digits),
            });
        }
        match self.decimal(unsigned) {
            Some((magnitude, true)) => signed(magnitude).map(ParsedNumber::MaybeRounded),
            Some((magnitude, false)) => signed(magnitude).map(ParsedNumber::Exact),
            None => Err(fault("not a whole number")),
        }
    }

    /// Call it once every cell is parsed.
    pub fn value(&self, name: &str, number: ParsedNumber) -> Result<i64, String> {
        let (digits, mark) = match number {
            ParsedNumber::Exact(value) | ParsedNumber::MaybeRounded(value) => return Ok(value),
            ParsedNumber::Ambiguous { digits, mark } => (digits, usize::from(mark)),
        };
        let (uses, whole, rest) = (self.uses[mark], digits / 1000, digits.abs() % 1000);
        let cell = || format!("\"{whole}{}{rest:03}\"", MARKS[mark]);
        match (uses.thousands, uses.decimals, uses.three_decimals) {
            (true, false, _) => Ok(digits),
            (false, _, true) if rest == 0 => Ok(whole),
            (false, _, true) => Err(format!("the {name} {} is not a whole number", cell())),
            _ => Err(format!(
                "{} may have decimals or a thousands separator, so the {name} is ambiguous; \
                 save the numbers with no separator or decimals",
                cell()
            )),
        }
    }

    /// The digits of `1,048,576.00`, and the mark if it may be a decimal one after all.
    fn grouped(&mut self, cell: &str) -> Option<(u64, Option<u8>)> {
        let mark = cell.chars().find(|c| !c.is_ascii_digit())?;
        let other_mark = |c: char| c != mark && MARKS.contains(&c);
        let (whole, decimals) = cell.split_once(other_mark).unwrap_or((cell, ""));
        let groups: Vec<&str> = whole.split(mark).collect();
        let [first, middle @ .., last] = &groups[..] else {
            return None;
        };
        // India has groups of two before the last.
        let is_grouped = (1..=3).contains(&first.len())
            && !first.starts_with('0')
            && middle.iter().all(|group| matches!(group.len(), 2 | 3))
            && last.len() == 3
            && decimals.bytes().all(|digit| digit == b'0');
        let value = groups.concat().parse().ok().filter(|_| is_grouped)?;
        self.note_decimals(&cell[whole.len()..]);
        let Some(index) = MARKS.iter().position(|&known| known == mark) else {
            return SPACERS.contains(&mark).then_some((value, None));
        };
        // Among commas, `"4,096"` would need both a foreign decimal mark and a fraction of a byte.
        let is_certain = !middle.is_empty()
            || !decimals.is_empty()
            || (mark == ',' && self.has_commas_between_cells && *last != "000");
        self.uses[index].thousands |= is_certain;
        Some((value, (!is_certain).then_some(index as u8)))
    }

    /// `12.0` or `1,5E+03` if it is whole, and whether it may have been rounded.
    fn decimal(&mut self, cell: &str) -> Option<(u64, bool)> {
        let (mantissa, exponent) = cell.split_once(['e', 'E']).unwrap_or((cell, "0"));
        let (whole, decimals) = mantissa.split_once(MARKS).unwrap_or((mantissa, ""));
        let (exponent, significant) = (
            exponent.parse::<u32>().ok()?,
            decimals.trim_end_matches('0'),
        );
        let digits: u64 = format!("{whole}{significant}").parse().ok()?;
        let zeros = exponent.checked_sub(significant.len() as u32)?;
        let value = digits.checked_mul(10_u64.checked_pow(zeros)?)?;
        if exponent == 0 {
            self.note_decimals(&mantissa[whole.len()..]);
        }
        Some((value, (1..exponent as usize).contains(&decimals.len())))
    }

    /// `fraction` is a decimal mark with the digits after it, or is empty.
    fn note_decimals(&mut self, fraction: &str) {
        if let Some(index) = MARKS.iter().position(|&mark| fraction.starts_with(mark)) {
            self.uses[index].decimals = true;
            self.uses[index].three_decimals |= fraction[1..].len() == 3;
        }
    }
}

fn plain(cell: &str) -> Option<u64> {
    match cell.strip_prefix("0x").or(cell.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => cell.parse().ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(separator: u8, cells: &[&str]) -> Option<Vec<i64>> {
        let mut format = NumberFormat::new(separator);
        let parsed: Vec<_> = cells
            .iter()
            .map(|cell| format.parse("size", cell))
            .collect();
        let value = |number: Result<_, _>| format.value("size", number.ok()?).ok();
        parsed.into_iter().map(value).collect()
    }

    #[test]
    fn every_spelling_of_a_whole_number_is_exact() {
        let spellings = [
            "1048576",
            "1048576.0",
            "1048576,00",
            "1.048576E+06",
            "1,048576e6",
            "0x100000",
            "1,048,576",
            "1.048.576,00",
            "10,48,576",
            "1\u{a0}048\u{a0}576",
            "1'048'576",
        ];
        for cell in spellings {
            assert_eq!(read(b';', &[cell]), Some(vec![1 << 20]), "{cell}");
        }
    }

    #[test]
    fn fractions_and_words_are_refused() {
        for cell in [
            "",
            "-",
            ".",
            "1.5",
            "1.2345E+03",
            "NaN",
            "inf",
            "8 KiB",
            "1 2",
            "1e99",
            "1x024",
        ] {
            assert_eq!(read(b';', &[cell]), None, "{cell}");
        }
    }

    #[test]
    fn lone_mark_before_three_digits_needs_the_file_to_settle_it() {
        let cases: [(&[&str], Option<&[i64]>); 10] = [
            (&["5.000"], None),
            (&["5,000"], None),
            (&["+5.000"], None),
            (&["-5.000"], None),
            (&["5.120"], None),
            (&["5.000", "30.0"], None),
            (&["5.000", "1.000.000", "30.0"], None),
            (&["5.120", "0.000"], None),
            (&["5.000", "1.000.000"], Some(&[5000, 1_000_000])),
            (&["-5.000", "4096.000"], Some(&[-5, 4096])),
        ];
        for separator in *b",;" {
            for (cells, values) in cases {
                assert_eq!(read(separator, cells).as_deref(), values, "{cells:?}");
            }
        }
        assert_eq!(read(b',', &["5,000", "4,096"]), Some(vec![5000, 4096]));
    }
}
