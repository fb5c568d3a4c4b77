//! Writes a heap's calls as a trace.

use core::any::Any;
use core::fmt;
use std::boxed::Box;
use std::io::{self, BufWriter, Write};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::format::{DEFAULT_ALIGN, HEADER, VERSION};
use crate::heap::{Heap, Hook};
use crate::placement::{Event, Journal};

/// Writes a heap's allocations, resizes, frees and ticks as a trace, until it is finished.
///
/// It starts with the blocks that are already live. Refused calls and the pinned region are left
/// out. A heap that is not being recorded pays nothing.
///
/// ```
/// use reloc_heap::{Budget, Heap, trace::Recording};
///
/// let mut heap = Heap::new(1 << 20)?;
/// let recording = Recording::start(&mut heap, Vec::new());
/// let name = heap.insert_str("teapot")?;
/// heap.defrag(Budget::ZERO);
/// heap.free(name)?;
/// let trace = String::from_utf8(recording.finish(&mut heap)?)?;
/// assert_eq!(trace, "# reloc-heap trace version 1\na 1 6\nt\nf 1\n");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "only `finish` reports a failed write"]
pub struct Recording<W: Write>(pub(super) Sink<W>);

impl<W: Write + Send + 'static> Recording<W> {
    /// Starts to record `heap`, and ends any earlier recording of it. The output is buffered.
    ///
    /// A failed write ends the recording and leaves the heap working. This call aborts if the system
    /// refuses its buffer of 8 KiB. From then on, only `out` may allocate.
    pub fn start(heap: &mut Heap, out: W) -> Self {
        let (recording, journal) = Self::with_journal(out);
        heap.set_hook(Hook::Journal(Some(journal)));
        recording
    }

    /// A recording, and the journal that a heap must be given for it.
    pub(crate) fn with_journal(out: W) -> (Self, Box<dyn Journal>) {
        let sink = Sink::open(out, false);
        let journal = Box::new(sink.share());
        (Self(sink), journal)
    }

    pub(crate) fn has_journal(&self, journal: Option<&dyn Journal>) -> bool {
        let sink = journal.and_then(|journal| (journal as &dyn Any).downcast_ref::<Sink<W>>());
        sink.is_some_and(|sink| Arc::ptr_eq(&sink.out, &self.0.out))
    }

    /// Like [`finish`](Self::finish), once no heap has its journal.
    pub(crate) fn close(self) -> io::Result<W> {
        self.0.close()
    }

    /// Stops recording `heap`, flushes, and gives the writer back.
    ///
    /// Without this call, the recording goes on until the heap is dropped.
    ///
    /// # Errors
    /// The first error of the writer. The trace is then incomplete.
    pub fn finish(self, heap: &mut Heap) -> io::Result<W> {
        if self.has_journal(heap.journal()) {
            heap.set_hook(Hook::Journal(None));
        }
        self.close()
    }
}

impl<W: Write> fmt::Debug for Recording<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recording").finish_non_exhaustive()
    }
}

/// The writer, or the error that ended it.
pub(super) struct Sink<W: Write> {
    out: Arc<Mutex<io::Result<BufWriter<W>>>>,
    /// Alignments below the default matter to an `OffsetHeap`, and not to a `Heap`.
    writes_small_alignments: bool,
}

impl<W: Write> Sink<W> {
    pub(super) fn open(out: W, writes_small_alignments: bool) -> Self {
        let out = Arc::new(Mutex::new(Ok(BufWriter::new(out))));
        let sink = Self {
            out,
            writes_small_alignments,
        };
        sink.write(|out| writeln!(out, "{HEADER}{VERSION}"));
        sink
    }

    pub(super) fn share(&self) -> Self {
        let out = Arc::clone(&self.out);
        Self { out, ..*self }
    }

    fn close(self) -> io::Result<W> {
        let finished = Err(io::ErrorKind::BrokenPipe.into());
        let mut out = std::mem::replace(&mut *self.lock(), finished)?;
        out.flush()?;
        Ok(out.into_inner()?)
    }

    fn lock(&self) -> MutexGuard<'_, io::Result<BufWriter<W>>> {
        self.out.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn write(&self, line: impl FnOnce(&mut BufWriter<W>) -> io::Result<()>) {
        let mut state = self.lock();
        if let Ok(out) = &mut *state
            && let Err(error) = line(out)
        {
            // A dropped `BufWriter` would write again, and leave a gap in the middle of the trace.
            if let Ok(out) = std::mem::replace(&mut *state, Err(error)) {
                drop(out.into_parts());
            }
        }
    }
}

impl<W: Write + Send + 'static> Journal for Sink<W> {
    fn note(&mut self, event: Event) {
        let is_written =
            |align| align > DEFAULT_ALIGN || align < DEFAULT_ALIGN && self.writes_small_alignments;
        self.write(|out| match event {
            Event::Alloc { id, size, align } if is_written(align) => {
                writeln!(out, "a {} {size} {align}", id.0)
            }
            Event::Alloc { id, size, .. } => writeln!(out, "a {} {size}", id.0),
            Event::Resize { id, size } => writeln!(out, "r {} {size}", id.0),
            Event::Free { id } => writeln!(out, "f {}", id.0),
            Event::Tick => writeln!(out, "t"),
        });
    }

    fn note_panic(&mut self) {
        self.write(|_| Err(io::Error::other("the trace's writer panicked")));
    }
}
