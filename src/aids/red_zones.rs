//! Red zones and fill: which bytes of a block the debug checks write, and what a change to them means.
//! The heap and the fixed allocators both go by this.

use core::ops::Range;

use super::{Aids, Damage, FRESH_BYTE, GUARD_BYTE};

/// The addresses of a block. What lies around its contents are its two *red zones*.
#[derive(Clone)]
pub(crate) struct GuardedBlock {
    pub(crate) whole: Range<usize>,
    pub(crate) contents: Range<usize>,
}

impl GuardedBlock {
    fn red_zones(&self, aids: Aids) -> impl Iterator<Item = (Damage, Range<usize>)> {
        let zones = [
            (Damage::Underrun, self.whole.start..self.contents.start),
            (Damage::Overrun, self.contents.end..self.whole.end),
        ];
        zones.into_iter().filter(move |_| aids.guards)
    }

    /// The ranges that `aids` fill in a new block, each with its byte.
    pub(crate) fn fills(&self, aids: Aids) -> impl Iterator<Item = (Range<usize>, u8)> {
        let guards = self.red_zones(aids).map(|(_, zone)| (zone, GUARD_BYTE));
        guards.chain(aids.fill.then(|| (self.contents.clone(), FRESH_BYTE)))
    }

    /// The first guard byte that has changed. `search` finds another byte than the given one in a range.
    pub(crate) fn find_damage(
        &self,
        aids: Aids,
        search: impl Fn(Range<usize>, u8) -> Option<usize>,
    ) -> Option<(Damage, usize)> {
        (self.red_zones(aids)).find_map(|(damage, zone)| Some((damage, search(zone, GUARD_BYTE)?)))
    }
}
