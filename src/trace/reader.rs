//! Reads operations, and checks each against the blocks that are live.

use core::alloc::Layout;
use core::fmt;
use core::iter::FusedIterator;
use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::io::Read;
use std::vec::Vec;

use super::error::{ReadError, ReadErrorKind};
use super::format::MAX_LIVE_BLOCKS;
use super::id::{IdKey, TraceId};
use super::lines::LineReader;
use super::syntax::{Dialect, Statement, parse};

/// How many frees are kept, to tell a double free from an id that never was.
const REMEMBERED_FREES: usize = 1 << 14;

/// One line of a trace.
///
/// `block` stands for the file's id. It is below the most blocks that were ever live at once, so it
/// can index a `Vec`, and it is used again after a free.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Op {
    /// A new block.
    #[non_exhaustive]
    Alloc {
        /// The block, which was not live.
        block: usize,
        /// Its size and alignment.
        layout: Layout,
    },
    /// A new size for a block, which keeps its contents.
    #[non_exhaustive]
    Resize {
        /// The block, which is live.
        block: usize,
        /// Its new size in bytes.
        size: usize,
    },
    /// The end of a block.
    #[non_exhaustive]
    Free {
        /// The block, which was live.
        block: usize,
    },
    /// The end of a frame.
    Tick,
}

/// The operations of a trace. It buffers its input, and ends after the first error.
///
/// Its memory grows with the number of live blocks, however large the ids are. If the system refuses
/// that memory, the next item is an error. It aborts only if it is refused the 40 KiB of buffers in
/// [`new`](Self::new), or the few bytes with which an error quotes a faulty line.
///
/// ```
/// use reloc_heap::trace::{Op, Reader};
///
/// let mut ops = Reader::new("a 0x7f00 100\nf 0x7f00\nf 0x7f00".as_bytes());
/// assert!(matches!(ops.next(), Some(Ok(Op::Alloc { block: 0, .. }))));
/// let error = ops.find_map(Result::err).unwrap();
/// assert_eq!(error.to_string(), "line 3: double free of id 0x7f00: line 2 already freed it");
/// ```
pub struct Reader<R> {
    lines: LineReader<R>,
    line: u64,
    dialect: Dialect,
    blocks: LiveBlocks,
    ended: bool,
}

impl<R: Read> Reader<R> {
    /// Reads nothing until the first operation is asked for.
    pub fn new(input: R) -> Self {
        Self {
            lines: LineReader::new(input),
            line: 0,
            dialect: Dialect::DEFAULT,
            blocks: LiveBlocks::with_limit(MAX_LIVE_BLOCKS),
            ended: false,
        }
    }

    fn next_op(&mut self) -> Result<Option<Op>, ReadErrorKind> {
        loop {
            self.line += 1;
            let Some(text) = self.lines.next()? else {
                return Ok(None);
            };
            if let Some(statement) = parse(text, &mut self.dialect)?
                && !self.blocks.is_free_of_null(&statement)
            {
                return self.blocks.apply(statement, self.line).map(Some);
            }
        }
    }
}

impl<R: Read> Iterator for Reader<R> {
    type Item = Result<Op, ReadError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.ended {
            return None;
        }
        let (next, line) = (self.next_op(), self.line);
        self.ended = !matches!(next, Ok(Some(_)));
        next.map_err(|cause| ReadError { line, cause }).transpose()
    }
}

impl<R: Read> FusedIterator for Reader<R> {}

impl<R> fmt::Debug for Reader<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader")
            .field("line", &self.line)
            .finish_non_exhaustive()
    }
}

struct LiveBlock {
    block: usize,
    since_line: u64,
}

struct LiveBlocks {
    by_id: HashMap<IdKey, LiveBlock>,
    vacant: Vec<usize>,
    /// Each with its line, newest first.
    freed: VecDeque<(IdKey, u64)>,
    limit: usize,
}

impl LiveBlocks {
    fn with_limit(limit: usize) -> Self {
        Self {
            by_id: HashMap::new(),
            vacant: Vec::new(),
            freed: VecDeque::new(),
            limit,
        }
    }

    fn is_free_of_null(&self, statement: &Statement) -> bool {
        matches!(statement, Statement::Free(id)
            if id.is_null_pointer() && !self.by_id.contains_key(&id.key()))
    }

    fn apply(&mut self, statement: Statement, line: u64) -> Result<Op, ReadErrorKind> {
        Ok(match statement {
            Statement::Alloc(id, layout) => {
                let block = self.add(id, line)?;
                Op::Alloc { block, layout }
            }
            Statement::Resize(id, size) => {
                let live = self.by_id.get(&id.key());
                let block = live.ok_or_else(|| self.not_live("resize", id))?.block;
                Op::Resize { block, size }
            }
            Statement::Free(id) => {
                let live = self.by_id.remove(&id.key());
                let block = live.ok_or_else(|| self.not_live("double free", id))?.block;
                self.vacant.push(block);
                self.freed.truncate(REMEMBERED_FREES - 1);
                // It serves only a better message, so it can do without.
                if self.freed.try_reserve(1).is_ok() {
                    self.freed.push_front((id.key(), line));
                }
                Op::Free { block }
            }
            Statement::Tick => Op::Tick,
        })
    }

    fn add(&mut self, id: TraceId, since_line: u64) -> Result<usize, ReadErrorKind> {
        let live = self.by_id.len();
        if live == self.limit {
            return Err(ReadErrorKind::TooManyBlocks(self.limit));
        }
        // With room for every block to be vacant, a free never has to ask for memory.
        let reserved = (self.by_id.try_reserve(1)).and_then(|()| self.vacant.try_reserve(live + 1));
        reserved.map_err(|_| ReadErrorKind::OutOfMemory(live))?;
        match self.by_id.entry(id.key()) {
            Entry::Occupied(taken) => {
                let since = taken.get().since_line;
                Err(ReadErrorKind::AlreadyLive { id, since })
            }
            Entry::Vacant(entry) => {
                let block = self.vacant.pop().unwrap_or(live);
                Ok(entry.insert(LiveBlock { block, since_line }).block)
            }
        }
    }

    fn not_live(&self, misuse: &'static str, id: TraceId) -> ReadErrorKind {
        match self.freed.iter().find(|(key, _)| *key == id.key()) {
            Some(&(_, freed)) => ReadErrorKind::AlreadyFreed { misuse, id, freed },
            None => ReadErrorKind::UnknownId(id),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::string::ToString;

    use super::*;

    #[test]
    fn first_block_past_the_limit_is_refused() {
        let mut reader = Reader::new("a 1 8\na 2 8\nf 1\na 3 8\na 4 8\nt".as_bytes());
        reader.blocks.limit = 2;
        let error = reader.find_map(Result::err).unwrap().to_string();
        assert_eq!(error, "line 5: more than the limit of 2 blocks are live");
        assert!(reader.next().is_none());
    }
}
