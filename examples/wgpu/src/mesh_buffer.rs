//! One wgpu buffer of meshes that compacts itself. This file stands alone, so an engine can copy it.
//!
//! In each frame:
//! 1. [`insert`](MeshBuffer::insert), [`write`](MeshBuffer::write) and
//!    [`remove`](MeshBuffer::remove) meshes, in any order.
//! 2. Call [`submit`](MeshBuffer::submit).
//! 3. Patch the ranges that you keep, from [`take_moved`](MeshBuffer::take_moved).
//! 4. Record the draws, and submit them before you call `submit` again.
//!
//! Moves and uploads share one encoder, so they run in the order of the calls. `Queue::write_buffer`
//! would not do: it takes effect before the moves of the same submit. The encoder is the buffer's
//! own, since one that is dropped or has an invalid command loses its copies.
//!
//! wgpu refuses a copy within one buffer, so each move goes out to a scratch buffer and back, a long one
//! in pieces and in `memmove`'s order. Each piece is back before the next leaves, since a block may move
//! twice. Offsets count vertices, whose size must be a multiple of 4. A capacity past the device's limit
//! is an error.

use std::marker::PhantomData;
use std::ops::Range;

use bytemuck::Pod;
use reloc_heap::{Budget, Goal, OffsetCopy, OffsetHandle, OffsetHeap, OffsetStats, Report};
use wgpu::util::StagingBelt;
use wgpu::{Buffer, BufferSize, BufferUsages, CommandEncoder, Device, Queue};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Heap(#[from] reloc_heap::Error),
    #[error("a buffer of {vertices} vertices is past the device's limit of {limit}")]
    TooLarge { vertices: u64, limit: u64 },
    #[error("cannot write up to vertex {end} of a mesh that has {len}")]
    OutOfBounds { end: u64, len: u64 },
}

/// Every offset, size and budget counts vertices of the type `V`.
pub struct MeshBuffer<V> {
    space: OffsetHeap,
    buffer: Buffer,
    /// wgpu refuses a copy within one buffer, so each move goes out to this one and back.
    scratch: Buffer,
    belt: StagingBelt,
    encoder: CommandEncoder,
    device: Device,
    queue: Queue,
    vertex: PhantomData<V>,
}

impl<V: Pod> MeshBuffer<V> {
    const STRIDE: u64 = {
        let stride = size_of::<V>() as u64;
        assert!(stride > 0 && stride.is_multiple_of(wgpu::COPY_BUFFER_ALIGNMENT));
        stride
    };

    /// A move that is longer than `scratch_len` is made in pieces, so a tick's budget is a good length.
    pub fn new(
        device: &Device,
        queue: &Queue,
        capacity: u64,
        scratch_len: u64,
    ) -> Result<Self, Error> {
        let scratch = Self::create_buffer(device, scratch_len.max(1))?;
        Ok(Self {
            // wgpu's queue runs in order, so the heap needs no frames in flight.
            space: OffsetHeap::builder(capacity).goal(Goal::Headroom).build()?,
            buffer: Self::create_buffer(device, capacity)?,
            belt: StagingBelt::new(device.clone(), scratch.size()),
            scratch,
            encoder: device.create_command_encoder(&Default::default()),
            device: device.clone(),
            queue: queue.clone(),
            vertex: PhantomData,
        })
    }

    /// The buffer to draw from. [`set_capacity`](Self::set_capacity) replaces it.
    pub fn buffer(&self) -> &Buffer {
        &self.buffer
    }

    pub fn stats(&self) -> OffsetStats {
        self.space.stats()
    }

    /// The mesh's vertices, as `RenderPass::draw` takes them.
    pub fn range(&self, mesh: OffsetHandle) -> Option<Range<u32>> {
        self.space.range(mesh).map(narrow)
    }

    /// The meshes that have moved since the last call, with their new ranges.
    pub fn take_moved(&mut self) -> impl Iterator<Item = (OffsetHandle, Range<u32>)> {
        (self.space.take_moved()).map(|(mesh, range)| (mesh, narrow(range)))
    }

    /// Adds a mesh, and moves others if no hole is long enough.
    pub fn insert(&mut self, vertices: &[V]) -> Result<OffsetHandle, Error> {
        let mesh = self.space.alloc(vertices.len() as u64, 1);
        // The new range may be one that another mesh has yet to leave.
        self.record_moves();
        let mesh = mesh?;
        self.write(mesh, 0, vertices)?;
        Ok(mesh)
    }

    /// Replaces the mesh's vertices from `first` on.
    pub fn write(&mut self, mesh: OffsetHandle, first: u64, vertices: &[V]) -> Result<(), Error> {
        let range = (self.space.range(mesh)).ok_or(reloc_heap::Error::InvalidHandle)?;
        let (end, len) = (
            first.saturating_add(vertices.len() as u64),
            range.end - range.start,
        );
        if end > len {
            return Err(Error::OutOfBounds { end, len });
        }
        // If the mesh is half copied, the pieces so far are out of date.
        self.space.mark_written(mesh)?;
        let bytes: &[u8] = bytemuck::cast_slice(vertices);
        if let Some(size) = BufferSize::new(bytes.len() as u64) {
            let offset = (range.start + first) * Self::STRIDE;
            let mut staged =
                (self.belt).write_buffer(&mut self.encoder, &self.buffer, offset, size);
            staged.copy_from_slice(bytes);
        }
        Ok(())
    }

    pub fn remove(&mut self, mesh: OffsetHandle) -> Result<(), Error> {
        Ok(self.space.free(mesh)?)
    }

    /// Moves the meshes to a larger or a smaller buffer.
    pub fn set_capacity(&mut self, capacity: u64) -> Result<(), Error> {
        let buffer = Self::create_buffer(&self.device, capacity)?;
        for copy in self.space.set_capacity(capacity)? {
            let [from, to, len] = Self::in_bytes(copy);
            (self.encoder).copy_buffer_to_buffer(&self.buffer, from, &buffer, to, len);
        }
        // wgpu keeps the old buffer for as long as a command uses it.
        self.buffer = buffer;
        Ok(())
    }

    /// Compacts within the budget, and submits everything since the last call.
    pub fn submit(&mut self, budget: Budget) -> Report {
        let report = self.space.defrag(budget);
        self.record_moves();
        let next = self.device.create_command_encoder(&Default::default());
        let encoder = std::mem::replace(&mut self.encoder, next);
        self.belt.finish();
        self.queue.submit([encoder.finish()]);
        self.belt.recall();
        report
    }

    /// Each piece is back before the next one leaves, since a copy may read what the last one wrote.
    fn record_moves(&mut self) {
        let (buffer, scratch) = (&self.buffer, &self.scratch);
        for copy in self.space.take_copies() {
            let [from, to, len] = Self::in_bytes(copy);
            let mut done = 0;
            while done < len {
                let piece = scratch.size().min(len - done);
                // As in `memmove`, a move upward starts at its end.
                let at = if to > from { len - done - piece } else { done };
                (self.encoder).copy_buffer_to_buffer(buffer, from + at, scratch, 0, piece);
                (self.encoder).copy_buffer_to_buffer(scratch, 0, buffer, to + at, piece);
                done += piece;
            }
        }
    }

    fn in_bytes(OffsetCopy { from, to, len }: OffsetCopy) -> [u64; 3] {
        [from, to, len].map(|vertices| vertices * Self::STRIDE)
    }

    fn create_buffer(device: &Device, vertices: u64) -> Result<Buffer, Error> {
        let limit = (device.limits().max_buffer_size / Self::STRIDE).min(i32::MAX as u64);
        if vertices > limit {
            return Err(Error::TooLarge { vertices, limit });
        }
        Ok(device.create_buffer(&wgpu::BufferDescriptor {
            label: Some("mesh buffer"),
            size: vertices * Self::STRIDE,
            usage: BufferUsages::VERTEX | BufferUsages::COPY_SRC | BufferUsages::COPY_DST,
            mapped_at_creation: false,
        }))
    }
}

/// No buffer has more vertices than a draw can name.
fn narrow(range: Range<u64>) -> Range<u32> {
    range.start as u32..range.end as u32
}
