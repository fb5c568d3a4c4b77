//! The calls that only a build with the debugging aids has.

use crate::aids::{Aids, Leak, LeakReport, Timing};
use crate::heap::types::size_of_contents;
use crate::heap::{Heap, HeapBuilder};

impl HeapBuilder {
    /// Turns debugging aids on for this heap.
    pub fn aids(mut self, aids: Aids) -> Self {
        self.checks = aids;
        self
    }
}

/// Debugging aids. See [`aids`](crate::aids).
impl Heap {
    /// The live blocks, by type and by the line that allocated them. Lines need an aid to be on.
    ///
    /// ```
    /// use reloc_heap::{Heap, aids::Aids};
    ///
    /// let mut heap = Heap::builder(1024).aids(Aids::NONE.leaks(true)).build()?;
    /// heap.insert_str("forgotten")?;
    /// let report = heap.leak_report();
    /// assert_eq!((report.leaks[0].type_name, report.leaks[0].bytes), ("str", 9));
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    #[must_use]
    pub fn leak_report(&self) -> LeakReport {
        let (table, contents) = (self.table(), &self.contents);
        LeakReport::grouping(table.iter().map(|(key, block)| Leak {
            type_name: (contents.types[block.header.tag].name)(),
            allocated_at: contents.hooks.checks.line_of(key),
            blocks: 1,
            bytes: size_of_contents(block),
            pins: table.pins(key.index).into(),
        }))
    }

    /// How long allocations took to find or make their room, under [`Aids::timing`].
    #[must_use]
    pub fn alloc_timing(&self) -> Timing {
        self.contents.hooks.checks.allocations
    }

    /// How long [`defrag`](Self::defrag) calls took, under [`Aids::timing`].
    #[must_use]
    pub fn defrag_timing(&self) -> Timing {
        self.contents.hooks.checks.ticks
    }
}
