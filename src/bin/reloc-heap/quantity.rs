//! Sizes and budgets as people type and read them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use reloc_heap::Budget;

/// Blocks and capacities round to this many bytes.
pub const GRANULE: usize = 16;

const BYTE_UNITS: [&str; 5] = ["B", "KiB", "MiB", "GiB", "TiB"];

/// A heap's size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Capacity {
    Bytes(usize),
    TimesPeak(f64),
    Elastic,
}

impl Capacity {
    /// `None` if the heap is elastic.
    pub fn bytes(self, peak_bytes: usize) -> Option<usize> {
        match self {
            Self::Bytes(bytes) => Some(bytes),
            Self::TimesPeak(ratio) => Some(multiple_of(peak_bytes, ratio)),
            Self::Elastic => None,
        }
    }
}

/// Rounded up to whole granules.
pub fn multiple_of(bytes: usize, ratio: f64) -> usize {
    let granules = (bytes as f64 * ratio).round() / GRANULE as f64;
    (granules.ceil() as usize).saturating_mul(GRANULE)
}

impl FromStr for Capacity {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.trim().eq_ignore_ascii_case("elastic") {
            return Ok(Self::Elastic);
        }
        let parsed = split(text).and_then(|(number, unit)| match &*unit {
            "x" | "×" => Some(Self::TimesPeak(number)),
            unit => bytes_in(number, unit).map(Self::Bytes),
        });
        parsed.ok_or("give a size such as 64MiB, a multiple of the peak such as 1.05x, or elastic")
    }
}

/// `5GiB` or `5GiB/s`.
pub fn parse_bytes_per_second(text: &str) -> Result<f64, &'static str> {
    let bytes = split(text.trim().trim_end_matches("/s"))
        .and_then(|(number, unit)| bytes_in(number, &unit))
        .filter(|&bytes| bytes >= 1 << 20);
    (bytes.map(|bytes| bytes as f64))
        .ok_or("give the bytes copied in a second, from 1MiB up, such as 5GiB")
}

/// A [`Budget`] whose parts can be read back. A part that is `None` sets no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BudgetSpec {
    pub bytes: Option<usize>,
    pub blocks: Option<usize>,
    pub time: Option<Duration>,
}

impl BudgetSpec {
    pub const NONE: Self = Self::bytes(0);
    pub const UNLIMITED: Self = Self {
        bytes: None,
        blocks: None,
        time: None,
    };

    pub const fn bytes(bytes: usize) -> Self {
        Self {
            bytes: Some(bytes),
            ..Self::UNLIMITED
        }
    }

    pub fn is_none(self) -> bool {
        self.bytes == Some(0) || self.blocks == Some(0) || self.time == Some(Duration::ZERO)
    }

    pub fn budget(self) -> Budget {
        let parts = [
            self.is_none().then_some(Budget::ZERO),
            self.bytes.map(Budget::bytes),
            self.blocks.map(Budget::blocks),
            self.time.map(Budget::time),
        ];
        (parts.into_iter().flatten()).fold(Budget::UNLIMITED, Budget::and)
    }

    /// The Rust expression for the budget.
    pub fn code(self) -> String {
        let time_code = |time: Duration| match time.as_nanos() {
            nanos if nanos % 1000 == 0 => format!("from_micros({})", nanos / 1000),
            nanos => format!("from_nanos({nanos})"),
        };
        let parts = [
            (self.bytes).map(|bytes| format!("Budget::bytes({})", bytes_code(bytes))),
            (self.blocks).map(|blocks| format!("Budget::blocks({blocks})")),
            (self.time)
                .map(|time| format!("Budget::time(std::time::Duration::{})", time_code(time))),
        ];
        let joined = (parts.into_iter().flatten()).reduce(|all, part| format!("{all}.and({part})"));
        joined.unwrap_or_else(|| "Budget::UNLIMITED".into())
    }

    /// `None` if the part is not understood, or sets a limit that is already set.
    fn with_part(mut self, part: &str) -> Option<Self> {
        let (number, unit) = split(part)?;
        let units_per_second = match &*unit {
            "block" | "blocks" => {
                let earlier = self.blocks.replace(whole(number)?);
                return earlier.is_none().then_some(self);
            }
            "ns" => 1e9,
            "us" | "µs" | "μs" => 1e6,
            "ms" => 1e3,
            "s" => 1.0,
            unit => {
                let earlier = self.bytes.replace(bytes_in(number, unit)?);
                return earlier.is_none().then_some(self);
            }
        };
        let time = Duration::try_from_secs_f64(number / units_per_second).ok()?;
        self.time.replace(time).is_none().then_some(self)
    }
}

impl FromStr for BudgetSpec {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match &*text.trim().to_lowercase() {
            "unlimited" => Ok(Self::UNLIMITED),
            "none" | "zero" => Ok(Self::NONE),
            parts => (parts.split('+').try_fold(Self::UNLIMITED, Self::with_part)).ok_or(
                "give bytes (2MiB), time (100us), blocks (50blocks), one of each joined by +, 0 or unlimited",
            ),
        }
    }
}

/// Budgets with commas between them.
#[derive(Clone)]
pub struct BudgetList(pub Vec<BudgetSpec>);

impl FromStr for BudgetList {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let items: Vec<&str> = text.split(',').collect();
        let digits = |item: &str| item.bytes().take_while(u8::is_ascii_digit).count();
        // As in `65,536` and `1,5MiB`.
        let may_be_one_number = |pair: &[&str]| {
            let is_bare = digits(pair[0]) == pair[0].len() && pair[0] != "0";
            is_bare && matches!([pair[0].len(), digits(pair[1])], [1..=3, 1..=3])
        };
        if items.windows(2).any(may_be_one_number) {
            return Err(
                "a comma separates budgets; write one number as 65536 or 1.5MiB, \
                        and two with their units, as 256B,512B",
            );
        }
        items
            .into_iter()
            .map(str::parse)
            .collect::<Result<_, _>>()
            .map(Self)
    }
}

impl fmt::Display for BudgetSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            self.bytes.map(|bytes| show_bytes(bytes as u64)),
            self.blocks.map(|blocks| format!("{blocks} blocks")),
            self.time.map(|time| format!("{time:?}")),
        ];
        let parts: Vec<String> = parts.into_iter().flatten().collect();
        match (self.is_none(), parts.is_empty()) {
            (true, _) => f.pad("0"),
            (_, true) => f.pad("unlimited"),
            _ => f.pad(&parts.join(" + ")),
        }
    }
}

/// A number that is not negative, and the unit after it in lower case.
fn split(text: &str) -> Option<(f64, String)> {
    let text = text.trim();
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.' || c == '_');
    let number = text[..text.len() - unit.len()].replace('_', "");
    let unit = unit.trim().to_lowercase();
    // A count has no decimals, so whoever types `4.000` may mean thousands.
    let is_count = ["", "b", "bytes", "block", "blocks"].contains(&&*unit);
    if is_count
        && number
            .split_once('.')
            .is_some_and(|(_, decimals)| decimals.len() == 3)
    {
        return None;
    }
    Some((number.parse().ok()?, unit))
}

fn whole(number: f64) -> Option<usize> {
    (number.fract() == 0.0).then_some(number as usize)
}

fn bytes_in(number: f64, unit: &str) -> Option<usize> {
    let power = match unit {
        // `1.05` is a multiple that lost its x, never a size.
        "" | "b" | "bytes" => return whole(number),
        "k" | "kb" | "ki" | "kib" => 1,
        "m" | "mb" | "mi" | "mib" => 2,
        "g" | "gb" | "gi" | "gib" => 3,
        "t" | "tb" | "ti" | "tib" => 4,
        _ => return None,
    };
    Some((number * 1024_f64.powi(power)).round() as usize)
}

/// `48 B`, `2 MiB`, `9.9 MiB`.
pub fn show_bytes(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(BYTE_UNITS.len() as u32 - 1);
    let (scale, unit) = (1_u64 << (10 * power), BYTE_UNITS[power as usize]);
    let decimals = usize::from(!bytes.is_multiple_of(scale));
    format!("{:.decimals$} {unit}", bytes as f64 / scale as f64)
}

/// `0.4 µs`, `85 µs`, `1.25 ms`.
pub fn show_time(time: Duration) -> String {
    match time.as_micros() {
        ..10 => format!("{:.1} µs", time.as_secs_f64() * 1e6),
        micros @ ..1000 => format!("{micros} µs"),
        micros @ ..1_000_000 => format!("{:.2} ms", micros as f64 / 1e3),
        _ => format!("{:.2} s", time.as_secs_f64()),
    }
}

/// `2 << 20`, where that is exact.
pub fn bytes_code(bytes: usize) -> String {
    match bytes.trailing_zeros() {
        _ if bytes == 0 => "0".into(),
        20.. => format!("{} << 20", bytes >> 20),
        10.. => format!("{} << 10", bytes >> 10),
        _ => bytes.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_size_is_binary() {
        for text in ["64MiB", "64M", "64 mb", " 64 MIB ", "0.0625g", "67_108_864"] {
            assert_eq!(text.parse(), Ok(Capacity::Bytes(64 << 20)), "{text}");
        }
        assert_eq!("1.05X".parse::<Capacity>().unwrap().bytes(1600), Some(1680));
    }

    #[test]
    fn doubtful_sizes_are_refused() {
        for text in ["", "x", "1.05", "-1M", "1,05x", "nanx", "64 ms", "1.2.3M"] {
            assert!(text.parse::<Capacity>().is_err(), "{text}");
        }
    }

    #[test]
    fn budget_parts_join_once_each() {
        let joined: BudgetSpec = "2MiB + 100µs+5 blocks".parse().unwrap();
        let expected = Budget::bytes(2 << 20)
            .and(Budget::blocks(5))
            .and(Budget::time(Duration::from_micros(100)));
        assert_eq!(joined.budget(), expected);
        assert_eq!(joined.to_string().parse(), Ok(joined));
        assert_eq!("0".parse().map(BudgetSpec::budget), Ok(Budget::ZERO));
        assert!("1M+2M".parse::<BudgetSpec>().is_err());
    }
}
