//! What a loader's closure writes to.

#![forbid(unsafe_code)]

use core::fmt;
use std::io::{self, Read};

use bytemuck::Pod;

use super::error::LoadError;
use super::staging::{Host, Staging};
#[cfg(doc)]
use crate::error::Error;

/// Where the closure of [`get_or_load`](super::Assets::get_or_load) puts an asset's contents.
///
/// Whatever it is given goes straight into the heap. As an [`io::Write`] it grows as needed; if you
/// know the length, [`reserve`](Self::reserve) it first. A write that finds no room fails the load,
/// even if the closure ignores its error.
pub struct AssetWriter<'cache> {
    pub(super) host: &'cache dyn Host,
    pub(super) staging: Staging<'cache>,
}

impl AssetWriter<'_> {
    /// The bytes written so far.
    #[must_use]
    pub fn len(&self) -> usize {
        self.staging.len()
    }

    /// Whether nothing was written yet.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Aligns the contents to at least `align`, wherever they move. The default is 16.
    ///
    /// # Errors
    /// - [`Error::LimitExceeded`] past [`Heap::MAX_ALIGN`](crate::Heap::MAX_ALIGN).
    /// - [`io::ErrorKind::InvalidInput`] if it is no power of two, or if it is raised after bytes were
    ///   written or reserved. That error's message aborts if the system refuses memory for it.
    pub fn set_align(&mut self, align: usize) -> Result<(), LoadError> {
        self.staging.set_align(align)
    }

    /// Makes room for `additional` more bytes, and evicts what that takes. Bytes that stay unwritten
    /// are given back when the load ends.
    ///
    /// # Errors
    /// [`LoadError::Heap`], as for [`load`](super::Assets::load). Nothing written is lost.
    pub fn reserve(&mut self, additional: usize) -> Result<(), LoadError> {
        self.staging.reserve(self.host, additional)
    }

    /// Adds `count` zeroed values to the contents, for you to fill in. Zero bytes pad what was written
    /// before to the alignment of `T`.
    ///
    /// The contents cannot move from now until the next write, `reserve` or `flush`.
    ///
    /// ```
    /// use reloc_heap::{Heap, storage::Assets};
    /// use std::io::Read;
    ///
    /// let assets = Assets::new(Heap::new(1 << 20)?)?;
    /// let mut file = &[2_u8, 10, 20, 30, 40, 50, 60, 70, 80][..];
    /// let image = assets.get_or_load("icon", |out| {
    ///     let mut width = [0];
    ///     file.read_exact(&mut width)?;
    ///     let pixels = out.zeroed::<[u8; 4]>(width[0].into())?;
    ///     file.read_exact(pixels.as_flattened_mut())
    /// })?;
    /// assert_eq!(image.read().cast::<[u8; 4]>().unwrap()[1], [50, 60, 70, 80]);
    /// # Ok::<(), reloc_heap::storage::LoadError>(())
    /// ```
    ///
    /// # Errors
    /// Those of [`reserve`](Self::reserve), and of [`set_align`](Self::set_align) for `T`.
    pub fn zeroed<T: Pod>(&mut self, count: usize) -> Result<&mut [T], LoadError> {
        self.staging.zeroed(self.host, count)
    }

    /// Like [`zeroed`](Self::zeroed), and makes the values the asset's next *part*. A reader gets them
    /// from [`AssetBytes::part`](super::AssetBytes::part). Parts are numbered from zero.
    ///
    /// ```
    /// use reloc_heap::{Heap, storage::Assets};
    ///
    /// let assets = Assets::new(Heap::new(1 << 20)?)?;
    /// let mesh = assets.get_or_load("triangle", |out| {
    ///     out.zeroed_part::<[f32; 3]>(3)?[1] = [1.0, 0.0, 0.0];
    ///     out.zeroed_part::<u16>(3)?.copy_from_slice(&[0, 1, 2]);
    ///     Ok(())
    /// })?;
    /// assert_eq!(mesh.read().part::<u16>(1), Some(&[0, 1, 2][..]));
    /// assert_eq!(mesh.read().part::<u16>(0), None);
    /// # Ok::<(), reloc_heap::storage::LoadError>(())
    /// ```
    ///
    /// # Errors
    /// Those of `zeroed`. No part is added then.
    pub fn zeroed_part<T: Pod>(&mut self, count: usize) -> Result<&mut [T], LoadError> {
        self.staging.zeroed_part(self.host, count)
    }

    /// Gives the contents a small value that describes them, in place of any earlier one. A reader gets
    /// it from [`AssetBytes::metadata`](super::AssetBytes::metadata).
    ///
    /// It is kept on the global allocator and not among the bytes, so it need not be plain data.
    ///
    /// # Errors
    /// [`LoadError::Heap`] with [`Error::SystemMemory`] if the system refuses its bytes.
    pub fn set_metadata<T: Copy + Send + Sync + 'static>(
        &mut self,
        value: T,
    ) -> Result<(), LoadError> {
        self.staging.set_metadata(self.host, value)
    }

    pub(super) fn read_from(
        &mut self,
        expected: usize,
        mut reader: impl Read,
    ) -> Result<(), LoadError> {
        let (contents, mut read) = (self.zeroed::<u8>(expected)?, 0);
        while read < expected {
            match reader.read(&mut contents[read..]) {
                Ok(0) => return Err(LoadError::Short { expected, read }),
                Ok(more) => read += more,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

impl io::Write for AssetWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.staging.write(self.host, bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.staging.release();
        Ok(())
    }
}

impl Drop for AssetWriter<'_> {
    fn drop(&mut self) {
        self.staging.discard(self.host);
    }
}

impl fmt::Debug for AssetWriter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AssetWriter")
            .field("len", &self.len())
            .field("align", &self.staging.align())
            .finish_non_exhaustive()
    }
}
