//! Records the calls on a heap of either kind to a file.

use core::cell::RefCell;
use core::ffi::{CStr, c_char};
use std::fs::File;
use std::io;

use super::call::change;
use super::error::{Failure, rh_error};
use super::heap::rh_heap;
use super::offsets::rh_offset_heap;
use crate::trace::Recording;

/// A heap, and its recording if there is one.
pub(super) struct Traced<H> {
    pub(super) heap: H,
    recording: Option<Recording<File>>,
}

impl<H> Traced<H> {
    pub(super) fn new(heap: H) -> RefCell<Self> {
        RefCell::new(Self {
            heap,
            recording: None,
        })
    }

    /// # Safety
    /// `path` is null or a C string.
    unsafe fn start(
        &mut self,
        path: *const c_char,
        start: fn(&mut H, File) -> Recording<File>,
    ) -> Result<(), Failure> {
        if path.is_null() {
            return Err(Failure::Null("path"));
        } else if self.recording.is_some() {
            return Err(Failure::Argument(
                "a trace is being recorded; finish that one first",
            ));
        }
        // SAFETY: the caller's promise.
        let path = unsafe { CStr::from_ptr(path) }.to_str();
        let path = path.map_err(|_| Failure::Argument("the path is not UTF-8"))?;
        let named =
            |error: io::Error| io::Error::new(error.kind(), std::format!("{path}: {error}"));
        let file = File::create(path).map_err(named).map_err(Failure::Io)?;
        self.recording = Some(start(&mut self.heap, file));
        Ok(())
    }

    fn finish(
        &mut self,
        finish: fn(Recording<File>, &mut H) -> io::Result<File>,
    ) -> Result<(), Failure> {
        let recording = self
            .recording
            .take()
            .ok_or(Failure::Argument("no trace is being recorded"))?;
        finish(recording, &mut self.heap)
            .map(drop)
            .map_err(Failure::Io)
    }
}

/// Records the live blocks, and then every allocation, resize, free and tick, for the `reloc-heap` command.
/// The pinned region is left out. The path is in UTF-8.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_trace_start(heap: *mut rh_heap, path: *const c_char) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe { change(heap, |it| it.start(path, Recording::start)) }
}

/// Closes the trace. Destroying the heap does that too, but only this call reports a failed write.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_trace_finish(heap: *mut rh_heap) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe { change(heap, |it| it.finish(Recording::finish)) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_offset_trace_start(
    heap: *mut rh_offset_heap,
    path: *const c_char,
) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe { change(heap, |it| it.start(path, Recording::start_offsets)) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_offset_trace_finish(heap: *mut rh_offset_heap) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe { change(heap, |it| it.finish(Recording::finish_offsets)) }
}
