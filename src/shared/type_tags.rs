//! The tags of the types that have had a block, which threads read without the heap's lock.

#![forbid(unsafe_code)]

use core::any::TypeId;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU16};
use std::boxed::Box;
use std::sync::OnceLock;

use crate::error::Error;
use crate::fallible::try_boxed_slice;
use crate::heap::{BYTES, RawBlock, hash_of};
use crate::space::Tag;

#[derive(Default)]
struct KnownType {
    id: OnceLock<TypeId>,
    is_plain: AtomicBool,
}

pub(super) struct TypeTags {
    by_tag: Box<[KnownType]>,
    /// An open-addressing index that is never full. Zero is no tag.
    by_hash: Box<[AtomicU16]>,
}

impl TypeTags {
    /// For tags below `bound`.
    pub(super) fn new(bound: usize) -> Result<Self, Error> {
        Ok(Self {
            by_tag: try_boxed_slice(bound, KnownType::default)?,
            by_hash: try_boxed_slice(bound.next_power_of_two(), AtomicU16::default)?,
        })
    }

    /// For bytes it compiles to one comparison.
    #[inline]
    pub(super) fn is(&self, tag: Tag, id: TypeId) -> bool {
        match id == TypeId::of::<[u8]>() {
            true => tag == BYTES,
            false => self.known(tag).is_some_and(|it| it.id.get() == Some(&id)),
        }
    }

    #[inline]
    pub(super) fn tag_of(&self, id: TypeId) -> Option<Tag> {
        if id == TypeId::of::<[u8]>() {
            return Some(BYTES);
        }
        let tags = self.buckets(id).map(|bucket| Tag(bucket.load(Relaxed)));
        (tags.take_while(|tag| tag.0 != 0)).find(|&tag| self.is(tag, id))
    }

    /// Whether a shared reference cannot change such a block.
    #[inline]
    pub(super) fn is_plain(&self, tag: Tag) -> bool {
        tag == BYTES || self.known(tag).is_some_and(|it| it.is_plain.load(Relaxed))
    }

    /// For the holder of the heap's lock.
    #[inline]
    pub(super) fn learn(&self, block: &RawBlock) {
        if block.tag != BYTES {
            let known = &self.by_tag[usize::from(block.tag.0)];
            if known.is_plain.load(Relaxed) != block.is_plain {
                known.is_plain.store(block.is_plain, Relaxed);
            }
            known.id.get_or_init(|| {
                let vacant = self.buckets(block.type_id).find(|it| it.load(Relaxed) == 0);
                vacant.inspect(|bucket| bucket.store(block.tag.0, Relaxed));
                block.type_id
            });
        }
    }

    pub(super) fn footprint_bytes(&self) -> usize {
        size_of_val(&*self.by_tag) + size_of_val(&*self.by_hash)
    }

    #[inline]
    fn known(&self, tag: Tag) -> Option<&KnownType> {
        self.by_tag.get(usize::from(tag.0))
    }

    #[inline]
    fn buckets(&self, id: TypeId) -> impl Iterator<Item = &AtomicU16> {
        let len = self.by_hash.len();
        (0..len).map(move |probe| &self.by_hash[hash_of(id).wrapping_add(probe) & (len - 1)])
    }
}
