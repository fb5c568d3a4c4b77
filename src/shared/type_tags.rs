//! A copy of the heap's table of types, which threads read without its lock.

#![forbid(unsafe_code)]

use core::any::TypeId;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU16};
use std::boxed::Box;
use std::sync::OnceLock;

use super::segments::Segments;
use crate::error::Error;
use crate::heap::{BYTES, RawBlock, hash_of};
use crate::space::Tag;

const BUCKETS: usize = 512;
/// A type that finds no bucket among so many is allocated under the lock.
const PROBES: usize = 8;

#[derive(Default)]
struct KnownType {
    id: OnceLock<TypeId>,
    is_plain: AtomicBool,
}

pub(super) struct TypeTags {
    by_tag: Segments<Box<[KnownType]>>,
    /// An open-addressing index. Zero is no tag.
    by_hash: [AtomicU16; BUCKETS],
}

impl TypeTags {
    pub(super) fn new() -> Self {
        Self {
            by_tag: Segments::new(),
            by_hash: [const { AtomicU16::new(0) }; _],
        }
    }

    /// For bytes it compiles to one comparison.
    #[inline]
    pub(super) fn is(&self, tag: Tag, id: TypeId) -> bool {
        match id == TypeId::of::<[u8]>() {
            true => tag == BYTES,
            false => (self.by_tag.get(tag.0.into())).is_some_and(|it| it.id.get() == Some(&id)),
        }
    }

    /// The tag of a type of which a block was published.
    #[inline]
    pub(super) fn tag_of(&self, id: TypeId) -> Option<Tag> {
        if id == TypeId::of::<[u8]>() {
            return Some(BYTES);
        }
        let mut tags = self.buckets(id).map(|bucket| Tag(bucket.load(Relaxed)));
        tags.find(|&tag| self.is(tag, id))
    }

    /// Whether a shared reference cannot change such a block.
    #[inline]
    pub(super) fn is_plain(&self, tag: Tag) -> bool {
        tag == BYTES || (self.by_tag.get(tag.0.into())).is_some_and(|it| it.is_plain.load(Relaxed))
    }

    /// For the holder of the heap's lock.
    #[inline]
    pub(super) fn learn(&self, block: &RawBlock) -> Result<(), Error> {
        if block.tag != BYTES {
            let known = self.by_tag.get_or_grow(block.tag.0.into())?;
            if known.is_plain.load(Relaxed) != block.is_plain {
                known.is_plain.store(block.is_plain, Relaxed);
            }
            known.id.get_or_init(|| {
                let vacant = self.buckets(block.type_id).find(|it| it.load(Relaxed) == 0);
                vacant.inspect(|bucket| bucket.store(block.tag.0, Relaxed));
                block.type_id
            });
        }
        Ok(())
    }

    #[inline]
    fn buckets(&self, id: TypeId) -> impl Iterator<Item = &AtomicU16> {
        (0..PROBES).map(move |probe| &self.by_hash[hash_of(id).wrapping_add(probe) % BUCKETS])
    }
}
