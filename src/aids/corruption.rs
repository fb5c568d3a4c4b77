//! The report of damaged memory.

use core::fmt;
use core::panic::Location;

/// What kind of misuse was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Damage {
    /// A guard byte before a block was overwritten.
    Underrun,
    /// A guard byte after a block was overwritten.
    Overrun,
    /// Memory was written after it was freed, or after its block moved away.
    WriteAfterFree,
    /// A block was freed twice.
    DoubleFree,
    /// A pointer was freed that this allocator did not hand out.
    ForeignFree,
}

/// Misuse that an aid found: what, where, and whose block.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Corruption {
    /// What happened.
    pub damage: Damage,
    /// The first damaged byte, or the pointer that was wrongly freed.
    pub address: usize,
    /// The bits of the block's handle, if it has one.
    pub handle_bits: Option<u64>,
    /// The block's type, if the block is known.
    pub type_name: Option<&'static str>,
    /// The source line that allocated the block, if the block is known.
    pub allocated_at: Option<&'static Location<'static>>,
}

impl Corruption {
    /// Damage to memory that belongs to no known block.
    pub(crate) fn at(damage: Damage, address: usize) -> Self {
        Self {
            damage,
            address,
            handle_bits: None,
            type_name: None,
            allocated_at: None,
        }
    }
}

impl fmt::Display for Corruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = match self.damage {
            Damage::Underrun => "write before the start of a block",
            Damage::Overrun => "write past the end of a block",
            Damage::WriteAfterFree => "write to memory that was freed or moved away from",
            Damage::DoubleFree => "double free",
            Damage::ForeignFree => "free of a pointer that this allocator did not hand out",
        };
        write!(f, "{what}, at {:#x}", self.address)?;
        if let Some(bits) = self.handle_bits {
            write!(f, ", handle {bits:#x}")?;
        }
        if let Some(name) = self.type_name {
            write!(f, ", type {name}")?;
        }
        if let Some(line) = self.allocated_at {
            write!(f, ", allocated at {line}")?;
        }
        Ok(())
    }
}

impl core::error::Error for Corruption {}
