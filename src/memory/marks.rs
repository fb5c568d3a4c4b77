//! Writes and checks the marks of the debug checks: guard bytes in the *red zones* around a block, and a
//! fill byte in new and in freed memory, as in the Microsoft C runtime's debug heap.
//!
//! Every allocator goes by this. They differ only in how they know where their blocks and free ranges lie.

use core::ops::Range;
use core::ptr::NonNull;

use super::region::Region;
use crate::aids::{Aids, Corruption, Damage, FREED_BYTE, FRESH_BYTE, GUARD_BYTE};

type Addresses = Range<usize>;

/// What lies around a block's contents are its two red zones.
#[derive(Clone)]
pub(crate) struct GuardedBlock {
    pub(crate) whole: Addresses,
    pub(crate) contents: Addresses,
}

impl GuardedBlock {
    fn red_zones(&self, aids: Aids) -> impl Iterator<Item = (Damage, Addresses)> {
        let zones = [
            (Damage::Underrun, self.whole.start..self.contents.start),
            (Damage::Overrun, self.contents.end..self.whole.end),
        ];
        zones.into_iter().filter(move |_| aids.guards)
    }
}

/// Whether AddressSanitizer forbids some bytes, before a call and after it. It does so for all freed memory.
#[derive(Clone, Copy)]
pub(crate) enum Shadow {
    Poisoned,
    Addressable,
}

/// The right to mark a region.
#[derive(Clone, Copy)]
pub(crate) struct Marks<'a> {
    region: &'a Region<'a>,
    /// That of red zones, and of a block that is not handed out yet.
    of_blocks: Shadow,
}

impl<'a> Marks<'a> {
    /// # Safety
    /// The holder names only committed bytes of the region that hold no contents and that no other thread is
    /// writing. It checks only bytes that it wrote.
    pub(crate) unsafe fn new(region: &'a Region<'a>, of_blocks: Shadow) -> Self {
        Self { region, of_blocks }
    }

    /// With the aid `fill`, the block has no contents yet.
    pub(crate) fn mark_block(self, block: &GuardedBlock, aids: Aids) {
        for (_, zone) in block.red_zones(aids) {
            self.write(zone, GUARD_BYTE, self.of_blocks);
        }
        if aids.fill {
            self.write(block.contents.clone(), FRESH_BYTE, self.of_blocks);
        }
    }

    pub(crate) fn check_block(self, block: &GuardedBlock, aids: Aids) -> Result<(), Corruption> {
        (block.red_zones(aids))
            .try_for_each(|(damage, zone)| self.check(zone, GUARD_BYTE, self.of_blocks, damage))
    }

    pub(crate) fn mark_freed(self, range: Addresses) {
        self.write(range, FREED_BYTE, Shadow::Poisoned);
    }

    /// `byte` is [`FREED_BYTE`], unless the allocator has since written a record there.
    pub(crate) fn check_freed(self, range: Addresses, byte: u8) -> Result<(), Corruption> {
        self.check(range, byte, Shadow::Poisoned, Damage::WriteAfterFree)
    }

    fn write(self, range: Addresses, byte: u8, shadow: Shadow) {
        // SAFETY: whoever made `self` promised that these bytes hold no contents.
        self.with_bytes(range, shadow, |start, len| unsafe {
            start.write_bytes(byte, len)
        });
    }

    fn check(
        self,
        range: Addresses,
        byte: u8,
        shadow: Shadow,
        damage: Damage,
    ) -> Result<(), Corruption> {
        let search = |start, len| {
            // SAFETY: whoever made `self` promised that these bytes were written.
            let bytes: &[u8] = unsafe { NonNull::slice_from_raw_parts(start, len).as_ref() };
            // The fold has no early exit, so it is vectorised.
            let differs = bytes.iter().fold(0, |differs, &it| differs | (it ^ byte)) != 0;
            differs.then(|| bytes.iter().position(|&it| it != byte))?
        };
        match self.with_bytes(range.clone(), shadow, search) {
            Some(index) => Err(Corruption::at(damage, range.start + index)),
            None => Ok(()),
        }
    }

    fn with_bytes<R: Default>(
        self,
        range: Addresses,
        shadow: Shadow,
        access: impl FnOnce(NonNull<u8>, usize) -> R,
    ) -> R {
        let (start, len) = (
            self.region.base().as_ptr().with_addr(range.start),
            range.len(),
        );
        // An empty block lies anywhere.
        match (NonNull::new(start).filter(|_| len > 0), shadow) {
            (Some(start), Shadow::Poisoned) => {
                self.region.behind_poison(start, len, || access(start, len))
            }
            (Some(start), Shadow::Addressable) => access(start, len),
            (None, _) => R::default(),
        }
    }
}
