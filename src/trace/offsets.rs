//! Writes an offset heap's calls as a trace.

use core::any::Any;
use std::boxed::Box;
use std::io::{self, Write};

use super::format::DEFAULT_ALIGN;
use super::recording::{Recording, Sink};
use crate::offsets::OffsetHeap;
use crate::placement::{Event, Journal};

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
        let sink = Sink::open(out);
        let (granule, frames, is_disjoint) = space.recorded_settings();
        let copies = if is_disjoint && frames == 0 {
            ", disjoint copies"
        } else {
            ""
        };
        let settings = format_args!("granule {granule}, frames in flight {frames}{copies}");
        sink.write(|out| writeln!(out, "# offset heap: {settings}"));
        space.replace_journal(Some(Box::new(OffsetSink(sink.share()))));
        Self(sink)
    }

    /// As [`finish`](Self::finish), for a recording from [`start_offsets`](Self::start_offsets).
    ///
    /// # Errors
    /// The first error of the writer. The trace is then incomplete.
    pub fn finish_offsets(self, space: &mut OffsetHeap) -> io::Result<W> {
        let journal = space.journal().map(|journal| journal as &dyn Any);
        let sink = journal.and_then(|journal| journal.downcast_ref::<OffsetSink<W>>());
        if sink.is_some_and(|sink| sink.0.is(&self.0)) {
            space.replace_journal(None);
        }
        self.0.close()
    }
}

/// It also writes the alignments below the default, which make no difference to a `Heap`.
struct OffsetSink<W: Write>(Sink<W>);

impl<W: Write + Send + 'static> Journal for OffsetSink<W> {
    fn note(&mut self, event: Event) {
        match event {
            Event::Alloc { id, size, align } if align < DEFAULT_ALIGN => {
                (self.0).write(|out| writeln!(out, "a {} {size} {align}", id.0));
            }
            event => self.0.note(event),
        }
    }

    fn note_panic(&mut self) {
        self.0.note_panic();
    }
}
