//! Builds a heap from a file.

use core::alloc::Layout;
use std::io::Read;
use std::vec::Vec;

use super::buffered::Buffered;
use super::checksum::Summed;
use super::directory::{FileDirectory, SavedBlock, SavedType};
use super::error::RestoreError;
use super::format::CONTENTS;
use super::words::{Narrow, saved_element_bytes};
use crate::error::Error;
use crate::fallible::{try_string, try_vec};
use crate::heap::{Heap, HeapBuilder, Origin, Restoring, TypeInfo};
use crate::placement::arrange;
use crate::space::{Grain, Tag, UNIT};

/// The pinned region keeps blocks up to this size in pages of their own.
const SMALL_BYTES: usize = 256;

/// Restoring.
impl HeapBuilder {
    /// Builds a heap with these settings, and the blocks that [`Heap::save`] wrote.
    ///
    /// Every handle that was live names the same contents, at the same alignment, and every stale
    /// one stays stale. The blocks come back packed, so any capacity that holds them will do. Those
    /// of the pinned region need [a share of it](Self::share_capacity), or a `pinned_capacity`. For the same calls,
    /// it gives the same handles as the heap that was saved.
    ///
    /// The settings are the builder's, but for these:
    ///
    /// | setting | what a restore needs |
    /// |---|---|
    /// | capacity, or [`limit`](Self::limit) | The saved heap's `stats().used_bytes` is enough if no block is aligned to more than 16. Otherwise padding counts too, and the old capacity is enough. A lent buffer at another address may need the largest alignment on top. |
    /// | [`pinned_capacity`](Self::pinned_capacity) | If it covers the bytes of the pinned region's blocks but not their padding and records, it is raised, to at most twice as much. That cannot be done in a lent buffer. |
    /// | [`max_blocks`](Self::max_blocks) | If you set it, at least the number of blocks. It is raised if the saved handles name higher slots. |
    /// | [`handle_seed`](Self::handle_seed) | Nothing, since the file takes its place. So a restored heap cannot tell its own handles from those of the heap that was saved. |
    ///
    /// Any input is safe. Each `str`, `bool`, `char` and registered value is checked, and memory is taken
    /// only as the bytes arrive. The checksums find accidents, but do not show who wrote a file. The reader
    /// needs no buffer of its own, and is left just past the saved heap.
    ///
    /// ```
    /// use reloc_heap::Heap;
    ///
    /// let mut heap = Heap::builder(1 << 20).register::<[f32; 3]>("vertex").build()?;
    /// let mesh = heap.insert_slice(&[[0.5_f32; 3]; 100])?;
    /// let mut file = Vec::new();
    /// heap.save(&mut file)?;
    ///
    /// let heap = Heap::elastic().register::<[f32; 3]>("vertex").restore(&file[..])?;
    /// assert_eq!(heap[mesh].len(), 100);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// A [`RestoreError`] that names the cause.
    pub fn restore(self, mut reader: impl Read) -> Result<Heap, RestoreError> {
        restore(self, &mut reader)
    }
}

fn restore(builder: HeapBuilder, reader: &mut dyn Read) -> Result<Heap, RestoreError> {
    let mut input = Summed::new(reader);
    let directory = FileDirectory::read(&mut input)?;
    let mut job = place_blocks(builder, &directory)?;

    let contents = input.by_ref().take(directory.contents_bytes);
    let too_wide = job.fill(Buffered::new(contents))?;
    input.verify_part(CONTENTS)?;
    too_wide.map_or(Ok(()), Err)?;
    job.give_types()?;
    let Job { heap, .. } = job;
    Ok(heap.finish(directory.stores, directory.salts)?)
}

/// The type of this program for each of the file's.
fn find_types(heap: &mut Restoring, directory: &FileDirectory) -> Result<Vec<Tag>, RestoreError> {
    let mut found = try_vec(directory.types.len())?;
    for saved in &directory.types {
        let name = || try_string(&saved.name.text);
        let Some(tag) = heap.tag_named(&saved.name)? else {
            if saved.name.origin == Origin::Store {
                check_components(heap, directory)?;
            }
            return Err(RestoreError::UnknownType { name: name()? });
        };
        let size = saved_element_bytes(heap.type_info(tag));
        if size != saved.element_bytes {
            return Err(RestoreError::ChangedType {
                name: name()?,
                saved_size: saved.element_bytes,
                size,
            });
        }
        found.push(tag);
    }
    Ok(found)
}

/// Names the component that is to blame for a store's unknown blocks, if the file lists it.
fn check_components(heap: &Restoring, directory: &FileDirectory) -> Result<(), RestoreError> {
    for store in &directory.stores {
        let (name, saved_size) = (try_string(&store.component)?, store.value_bytes);
        match heap.value_bytes_of(store).map(|size| size as u64) {
            None => return Err(RestoreError::UnknownType { name }),
            Some(size) if size != saved_size => {
                return Err(RestoreError::ChangedType {
                    name,
                    saved_size,
                    size,
                });
            }
            Some(_) => {}
        }
    }
    Ok(())
}

/// Where the pinned region's own records and padding go depends on its history, which a file does
/// not have. So a region that holds the blocks' bytes, but not these, grows by up to its own size.
fn place_blocks(builder: HeapBuilder, directory: &FileDirectory) -> Result<Job<'_>, RestoreError> {
    let blocks = &directory.blocks;
    let start = |builder| {
        let heap = Restoring::new(
            builder,
            &directory.slots,
            blocks.iter().map(|block| block.slot),
        )?;
        let mut heap = heap.map_err(|fault| RestoreError::Malformed { fault })?;
        let mut job = Job {
            tags: find_types(&mut heap, directory)?,
            heap,
            blocks,
            types: &directory.types,
        };
        job.place_movable().map(|()| job)
    };
    let pattern = builder.with_more_pinned(0)?;
    let mut job = start(builder)?;
    let (needed, (available, setting)) = (job.bytes_in(true), job.heap.pinned_room());
    let pattern = pattern.filter(|_| needed <= available as u64);
    let mut eighths = 1..=8;
    while !job.place_pinned()? {
        drop(job);
        let roomier = match pattern.as_ref().zip(eighths.next()) {
            Some((pattern, eighths)) => pattern.with_more_pinned(eighths)?,
            None => None,
        };
        job = start(roomier.ok_or(does_not_fit(needed, available, setting))?)?;
    }
    Ok(job)
}

struct Job<'file> {
    heap: Restoring,
    blocks: &'file [SavedBlock],
    types: &'file [SavedType],
    /// The heap's for each of those.
    tags: Vec<Tag>,
}

impl Job<'_> {
    fn place_movable(&mut self) -> Result<(), RestoreError> {
        let (room, setting) = self.heap.room();
        let does_not_fit = |needed| does_not_fit(needed, room.len().bytes(), setting);
        let mut order = try_vec(self.blocks.len())?;
        let numbered = self.blocks.iter().zip(0..);
        for (block, number) in numbered.filter(|(block, _)| !block.is_in_pinned_region) {
            match self.layout_of(block) {
                Some(layout) if layout.size() == 0 && block.grain == Grain::NONE => {
                    self.heap.place(block.slot, layout, Grain::NONE, false)?
                }
                Some(layout) if layout.size() <= Heap::MAX_CAPACITY => {
                    order.push((self.heap.request_for(layout, block.grain)?, number));
                }
                _ => return Err(does_not_fit(self.bytes_in(false))),
            }
        }
        if let Some(units) = arrange(&mut order, room)? {
            return Err(does_not_fit(units.saturating_mul(UNIT as u64)));
        }
        for (_, number) in order {
            let block = &self.blocks[number as usize];
            let layout = self.layout_of(block).expect("it had one above");
            self.heap.place(block.slot, layout, block.grain, false)?;
        }
        Ok(())
    }

    /// Returns whether they fit. The small blocks go last, since they can take whatever is left.
    fn place_pinned(&mut self) -> Result<bool, Error> {
        for small_ones in [false, true] {
            for block in self.blocks.iter().filter(|it| it.is_in_pinned_region) {
                let Some(layout) = self.layout_of(block) else {
                    return Ok(false);
                };
                if small_ones == (layout.size() <= SMALL_BYTES && layout.align() <= UNIT) {
                    match self.heap.place(block.slot, layout, Grain::NONE, true) {
                        Err(
                            Error::OutOfMemory { .. }
                            | Error::NoRange { .. }
                            | Error::Fragmented { .. },
                        ) => return Ok(false),
                        placed => placed?,
                    }
                }
            }
        }
        Ok(true)
    }

    /// Returns the refusal of a number that is too wide for this machine. It waits for the checksum.
    fn fill(&mut self, mut contents: impl Read) -> Result<Option<RestoreError>, RestoreError> {
        let mut read = |bytes: &mut [u8]| {
            (contents.read_exact(bytes)).map_err(RestoreError::reading(CONTENTS))
        };
        let mut too_wide = None;
        for block in self.blocks {
            let Some(narrow) = Narrow::of(self.type_of(block)) else {
                self.heap.fill(block.slot, &mut read)?;
                continue;
            };
            self.heap.fill(block.slot, |piece| {
                for word in piece.as_chunks_mut().0 {
                    let mut wide = [0; _];
                    read(&mut wide)?;
                    match narrow.narrow(wide) {
                        Some(narrowed) => *word = narrowed,
                        None => too_wide = Some(block),
                    }
                }
                Ok::<_, RestoreError>(())
            })?;
        }
        Ok(too_wide.map(|block| self.invalid_value(block)))
    }

    fn give_types(&mut self) -> Result<(), RestoreError> {
        for block in self.blocks {
            let count = usize::try_from(block.count).map_err(|_| self.invalid_value(block))?;
            if !(self.heap).give_type(
                block.slot,
                self.tags[usize::from(block.type_index)],
                count,
            )? {
                return Err(self.invalid_value(block));
            }
        }
        Ok(())
    }

    fn type_of(&self, block: &SavedBlock) -> &TypeInfo {
        self.heap
            .type_info(self.tags[usize::from(block.type_index)])
    }

    fn size_of(&self, block: &SavedBlock) -> u64 {
        (block.count).saturating_mul(self.type_of(block).element_bytes as u64)
    }

    fn invalid_value(&self, block: &SavedBlock) -> RestoreError {
        match try_string(&self.types[usize::from(block.type_index)].name.text) {
            Ok(name) => RestoreError::InvalidValue { name },
            Err(refusal) => refusal.into(),
        }
    }

    /// `None` if no memory could hold the block. A type may have become more aligned since.
    fn layout_of(&self, block: &SavedBlock) -> Option<Layout> {
        let align = 1 << block.align_log2.max(self.type_of(block).element_align_log2);
        let size = usize::try_from(self.size_of(block)).ok()?;
        Layout::from_size_align(size, align).ok()
    }

    /// What the blocks of one region take, without padding.
    fn bytes_in(&self, pinned_region: bool) -> u64 {
        let blocks = self.blocks.iter();
        let blocks = blocks.filter(|block| block.is_in_pinned_region == pinned_region);
        let units = blocks.map(|block| self.size_of(block).div_ceil(UNIT as u64));
        units
            .fold(0, u64::saturating_add)
            .saturating_mul(UNIT as u64)
    }
}

fn does_not_fit(needed: u64, available: usize, setting: &'static str) -> RestoreError {
    RestoreError::DoesNotFit {
        needed,
        available: available as u64,
        setting,
    }
}
