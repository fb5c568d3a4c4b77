//! A heap's debug checks in a build without them. `on` says what each call is for.

use crate::check::CheckError;
use crate::defrag::Report;
use crate::error::Error;
use crate::heap::bytes::Bytes;
use crate::heap::types::Types;
use crate::placement::Placement;
use crate::space::{Key, Space, Table};

pub(in crate::heap) type Choice = ();

pub(in crate::heap) type Finding = core::convert::Infallible;

pub(in crate::heap) struct Stopwatch;

#[derive(Default)]
pub(in crate::heap) struct Lines(());

pub(in crate::heap) struct DebugChecks;

impl DebugChecks {
    pub(in crate::heap) fn new((): Choice, _: usize, _: &mut Bytes) -> Result<Self, Error> {
        Ok(Self)
    }

    pub(in crate::heap) fn any(&self) -> bool {
        false
    }

    pub(in crate::heap) fn start_stopwatch(&self) -> Stopwatch {
        Stopwatch
    }

    pub(in crate::heap) fn count_tick(&mut self, _: Stopwatch) {}

    pub(in crate::heap) fn scrambler<M>(&self) -> Option<fn(&mut Placement, &mut M) -> Report> {
        None
    }

    pub(in crate::heap) fn has_red_zones(&self) -> bool {
        false
    }

    pub(in crate::heap) fn copy_lines(&self, _: &mut Lines) -> Result<(), Error> {
        Ok(())
    }

    pub(in crate::heap) fn restore_lines(&mut self, _: &Lines) {}

    pub(in crate::heap) fn prepare(&mut self, _: &Bytes, _: &Table, _: Key, _: Stopwatch) -> bool {
        true
    }

    pub(in crate::heap) fn write_red_zones(&self, _: &Bytes, _: &Table, _: Key) {}

    pub(in crate::heap) fn note_damage(&mut self, _: &Bytes, _: &Types, _: &Table, _: Key) {}

    pub(in crate::heap) fn report_damage(&mut self, _: &mut Bytes) {}

    pub(in crate::heap) fn check(&self, _: &Bytes, _: &Types, _: &Space) -> Result<(), CheckError> {
        Ok(())
    }

    #[cfg(feature = "sync")]
    pub(in crate::heap) fn hold_reports(&mut self, _: bool) {}

    pub(in crate::heap) fn set_line(&mut self, _: Key, _: &core::panic::Location<'_>) {}

    pub(in crate::heap) fn take_damage(&mut self, _: &mut Bytes) -> Option<Finding> {
        None
    }
}
