//! Writes an offset heap's calls as a trace.

use std::boxed::Box;
use std::io::{self, Write};

use super::recording::{Recording, Sink};
use crate::offsets::OffsetHeap;

/// Recording an [`OffsetHeap`].
impl<W: Write + Send + 'static> Recording<W> {
    /// As [`start`](Self::start). The trace states the heap's granule and frames in flight, so that
    /// the `reloc-heap` command sizes a buffer like it.
    ///
    /// ```
    /// use reloc_heap::{OffsetHeap, trace::Recording};
    ///
    /// let mut space = OffsetHeap::builder(1 << 20).frames_in_flight(2).build()?;
    /// let recording = Recording::start_offsets(&mut space, Vec::new());
    /// space.alloc(36, 4)?;
    /// let trace = String::from_utf8(recording.finish_offsets(&mut space)?)?;
    /// assert!(trace.ends_with("# offset heap: granule 1, frames in flight 2\na 1 36 4\n"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn start_offsets(space: &mut OffsetHeap, out: W) -> Self {
        let sink = Sink::open(out, true);
        let (granule, frames, is_disjoint) = space.recorded_settings();
        let copies = if is_disjoint && frames == 0 {
            ", disjoint copies"
        } else {
            ""
        };
        let settings = format_args!("granule {granule}, frames in flight {frames}{copies}");
        sink.write(|out| writeln!(out, "# offset heap: {settings}"));
        space.replace_journal(Some(Box::new(sink.share())));
        Self(sink)
    }

    /// As [`finish`](Self::finish), for a recording from [`start_offsets`](Self::start_offsets).
    ///
    /// # Errors
    /// The first error of the writer. The trace is then incomplete.
    pub fn finish_offsets(self, space: &mut OffsetHeap) -> io::Result<W> {
        if self.has_journal(space.journal()) {
            space.replace_journal(None);
        }
        self.close()
    }
}
