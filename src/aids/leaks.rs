//! The report of blocks that are still live.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::cmp::Reverse;
use core::fmt;
use core::panic::Location;

use crate::error::ByteSize;

/// The live blocks of one type that one source line allocated.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Leak {
    /// The blocks' type, or that of the values if they belong to a store.
    pub type_name: &'static str,
    /// The line that allocated them. `None` unless an aid was on.
    pub allocated_at: Option<&'static Location<'static>>,
    /// How many are live.
    pub blocks: usize,
    /// The bytes that were asked for, in all.
    pub bytes: usize,
    /// The pins on them that were never released.
    pub pins: usize,
}

/// Every live block, grouped by type and allocating line. It prints one group a line.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LeakReport {
    /// The groups, most bytes first.
    pub leaks: Vec<Leak>,
}

impl LeakReport {
    /// Whether no block is live.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.leaks.is_empty()
    }

    /// Merges the entries that share a type and a line.
    pub(crate) fn grouping(blocks: impl IntoIterator<Item = Leak>) -> Self {
        let mut groups = BTreeMap::new();
        for block in blocks {
            groups
                .entry((block.type_name, block.allocated_at))
                .and_modify(|group: &mut Leak| {
                    group.blocks += block.blocks;
                    group.bytes += block.bytes;
                    group.pins += block.pins;
                })
                .or_insert(block);
        }
        let mut leaks: Vec<Leak> = groups.into_values().collect();
        leaks.sort_by_key(|leak| Reverse(leak.bytes));
        Self { leaks }
    }
}

impl fmt::Display for LeakReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_empty() {
            return writeln!(f, "no live blocks");
        }
        for leak in &self.leaks {
            write!(
                f,
                "{} x {}, {}",
                leak.blocks,
                leak.type_name,
                ByteSize::of(leak.bytes)
            )?;
            if let Some(line) = leak.allocated_at {
                write!(f, ", allocated at {line}")?;
            }
            if leak.pins > 0 {
                write!(f, ", unreleased pins: {}", leak.pins)?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
