//! What a replay puts in its blocks.

use std::alloc::Layout;
use std::mem::MaybeUninit;

use reloc_heap::{Error, Handle, Heap};

/// A live block of a replay.
pub trait Contents: Copy {
    /// `serial` differs for every block of a run.
    fn alloc(heap: &mut Heap, layout: Layout, serial: usize) -> Result<Self, Error>;
    fn resize(self, heap: &mut Heap, size: usize) -> Result<(), Error>;
    fn free(self, heap: &mut Heap) -> Result<(), Error>;
    fn is_intact(self, heap: &Heap) -> bool;
}

/// A block whose every byte follows from its seed and its place in the block.
#[derive(Clone, Copy)]
pub struct Verified {
    handle: Handle<[u8]>,
    seed: u64,
    align: usize,
}

impl Verified {
    fn word(self, index: usize) -> [u8; 8] {
        let step = (index as u64).wrapping_mul(0x0101_0101_0101_0103);
        self.seed.wrapping_add(step).to_le_bytes()
    }

    fn fill_from(self, heap: &mut Heap, start: usize) {
        let bytes = &mut heap[self.handle];
        let (first_word, words_end) = (start.div_ceil(8), bytes.len() / 8);
        for (index, word) in bytes
            .as_chunks_mut()
            .0
            .iter_mut()
            .enumerate()
            .skip(first_word)
        {
            *word = self.word(index);
        }
        let head = start..bytes.len().min(first_word * 8);
        for index in head.chain(start.max(words_end * 8)..bytes.len()) {
            bytes[index] = self.word(index / 8)[index % 8];
        }
    }
}

impl Contents for Verified {
    fn alloc(heap: &mut Heap, layout: Layout, serial: usize) -> Result<Self, Error> {
        let block = Self {
            handle: heap.alloc(layout)?,
            seed: (serial as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15),
            align: layout.align(),
        };
        block.fill_from(heap, 0);
        Ok(block)
    }

    fn resize(self, heap: &mut Heap, size: usize) -> Result<(), Error> {
        let old_size = heap[self.handle].len();
        heap.resize(self.handle, size, 0)?;
        self.fill_from(heap, old_size);
        Ok(())
    }

    fn free(self, heap: &mut Heap) -> Result<(), Error> {
        heap.free(self.handle)
    }

    fn is_intact(self, heap: &Heap) -> bool {
        let bytes = &heap[self.handle];
        let (words, tail) = bytes.as_chunks();
        let words_match = (words.iter().enumerate()).fold(true, |so_far, (index, word)| {
            so_far & (*word == self.word(index))
        });
        words_match
            && self.word(words.len()).starts_with(tail)
            && bytes.as_ptr().addr().is_multiple_of(self.align)
    }
}

/// A block that is never read or written.
#[derive(Clone, Copy)]
pub struct Blank(Handle<[MaybeUninit<u8>]>);

impl Contents for Blank {
    fn alloc(heap: &mut Heap, layout: Layout, _serial: usize) -> Result<Self, Error> {
        heap.alloc_uninit(layout).map(Self)
    }

    fn resize(self, heap: &mut Heap, size: usize) -> Result<(), Error> {
        heap.resize(self.0, size, MaybeUninit::uninit())
    }

    fn free(self, heap: &mut Heap) -> Result<(), Error> {
        heap.free(self.0)
    }

    fn is_intact(self, heap: &Heap) -> bool {
        heap.contains(self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn change_to_any_byte_is_noticed_even_after_growth() {
        let mut heap = Heap::new(4096).unwrap();
        for (index, grown) in (0..21).flat_map(|index| (21..40).map(move |grown| (index, grown))) {
            let block = Verified::alloc(&mut heap, Layout::new::<[u8; 21]>(), 7).unwrap();
            heap[block.handle][index] ^= 1;
            block.resize(&mut heap, grown).unwrap();
            assert!(!block.is_intact(&heap), "{index} of {grown}");
            heap[block.handle][index] ^= 1;
            assert!(block.is_intact(&heap));
            block.free(&mut heap).unwrap();
        }
    }
}
