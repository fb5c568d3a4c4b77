//! Slots that are lent to the caches of threads. Here they count as live blocks.

use super::state::Placement;
use crate::space::{Key, Tag, Units};

/// Each does what the space's call of that name does.
impl Placement {
    #[inline]
    pub(crate) fn rename(&mut self, key: Key, tag: Tag, size: u32) {
        self.space.rename(key, tag, size);
    }

    #[inline]
    pub(crate) fn set_lent(&mut self, slots: u32) {
        self.space.set_lent(slots);
    }

    pub(crate) fn limit_peak(&mut self, peak: Units) {
        self.space.limit_peak(peak);
    }
}
