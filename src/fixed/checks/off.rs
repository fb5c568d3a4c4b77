//! The debug checks in a build without them. `on` says what each call is for.

use core::alloc::Layout;
use core::ops::Range;

use crate::check::CheckError;
use crate::fixed::backing::{Address, Records};

#[derive(Clone)]
pub(in crate::fixed) enum BackingChecks {}

impl BackingChecks {
    pub(in crate::fixed) fn guarded(&self, _: Layout) -> Option<Layout> {
        match *self {}
    }

    pub(in crate::fixed) fn hand_out<F>(
        &self,
        _: Records<'_>,
        _: Layout,
        _: &str,
        _: F,
    ) -> Option<Address> {
        match *self {}
    }

    pub(in crate::fixed) fn size_of(&self, _: Address) -> Option<usize> {
        match *self {}
    }

    pub(in crate::fixed) fn extent_of(&self, _: Address) -> Option<Range<Address>> {
        match *self {}
    }

    pub(in crate::fixed) fn take_back(&self, _: Records<'_>, _: Address) -> Option<Address> {
        match *self {}
    }

    pub(in crate::fixed) fn take_back_all(&self, _: Records<'_>, _: Range<Address>) {}

    pub(in crate::fixed) fn note_record<T>(&self, _: Records<'_>, _: Address, _: T) {}

    pub(in crate::fixed) fn vouch_for<T>(&self, _: Records<'_>, _: Address, _: T) -> T {
        match *self {}
    }

    pub(in crate::fixed) fn unlock_and_report<G>(&self, _: G) {}

    pub(in crate::fixed) fn check(
        &self,
        _: Records<'_>,
        _: Range<Address>,
    ) -> Result<(), CheckError> {
        match *self {}
    }
}
