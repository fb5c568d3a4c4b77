//! Our heap and its peers behind one interface. Each peer sits behind a slotmap, as a user who
//! wanted handles would build it, and every arena gets huge pages, as mimalloc takes by itself.

use std::alloc::{GlobalAlloc, Layout, System};
use std::convert::identity;
use std::mem::MaybeUninit;
use std::ptr::NonNull;

use generational_arena::{Arena, Index};
use memmap2::MmapMut;
use reloc_heap::{Budget, Goal, Handle, Heap};
use slotmap::{DefaultKey, SlotMap};

const ALIGN: usize = 16;

pub trait Store: 'static {
    const NAME: &'static str;
    /// The bytes outside the capacity, for each block that can be live.
    const RECORD_BYTES: usize;
    type Key: Copy + Default;

    fn new(capacity: usize, blocks: usize) -> Self;
    /// `size` is not zero.
    fn alloc(&mut self, size: usize) -> Option<Self::Key>;
    fn free(&mut self, key: Self::Key);
    fn get(&self, key: Self::Key) -> Option<&[MaybeUninit<u8>]>;
    fn get_mut(&mut self, key: Self::Key) -> Option<&mut [MaybeUninit<u8>]>;
    /// Ends a frame. Only our heap has anything to do.
    fn tick(&mut self) {}
}

#[inline]
pub fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, ALIGN).expect("the size is modest")
}

impl Store for Heap {
    const NAME: &'static str = "reloc-heap";
    const RECORD_BYTES: usize = 24;
    type Key = Handle<[MaybeUninit<u8>]>;

    fn new(capacity: usize, blocks: usize) -> Self {
        let builder = Heap::builder(capacity).max_blocks(blocks).huge_pages(true);
        let builder = builder.goal(Goal::Headroom);
        builder.build().expect("the memory is there")
    }

    #[inline]
    fn alloc(&mut self, size: usize) -> Option<Self::Key> {
        self.alloc_uninit(layout(size)).ok()
    }

    #[inline]
    fn free(&mut self, key: Self::Key) {
        Heap::free(self, key).expect("the key is live");
    }

    #[inline]
    fn get(&self, key: Self::Key) -> Option<&[MaybeUninit<u8>]> {
        Heap::get(self, key)
    }

    #[inline]
    fn get_mut(&mut self, key: Self::Key) -> Option<&mut [MaybeUninit<u8>]> {
        Heap::get_mut(self, key)
    }

    #[inline]
    fn tick(&mut self) {
        self.defrag(Budget::bytes(64 << 10));
    }
}

/// An allocator that hands out pointers.
pub trait Peer: 'static {
    const NAME: &'static str;
    const RECORD_BYTES: usize = 0;
    /// What `free` needs besides the pointer and the size.
    type Receipt: Copy;

    fn new(capacity: usize, blocks: usize) -> Self;
    fn alloc(&mut self, size: usize) -> Option<(NonNull<u8>, Self::Receipt)>;
    /// # Safety
    /// `alloc` gave this block, which is live.
    unsafe fn free(&mut self, block: NonNull<u8>, size: usize, receipt: Self::Receipt);
}

/// Packed, so that a slot takes 16 bytes as ours does.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Entry<R: Copy> {
    start: NonNull<u8>,
    size: u32,
    receipt: R,
}

pub struct Handled<P: Peer> {
    table: SlotMap<DefaultKey, Entry<P::Receipt>>,
    peer: P,
}

impl<P: Peer> Handled<P> {
    #[inline]
    fn block(&self, key: DefaultKey) -> Option<NonNull<[MaybeUninit<u8>]>> {
        let entry = self.table.get(key)?;
        Some(NonNull::slice_from_raw_parts(
            entry.start.cast(),
            entry.size as usize,
        ))
    }
}

impl<P: Peer> Store for Handled<P> {
    const NAME: &'static str = P::NAME;
    const RECORD_BYTES: usize = size_of::<Entry<P::Receipt>>() + size_of::<u32>() + P::RECORD_BYTES;
    type Key = DefaultKey;

    fn new(capacity: usize, blocks: usize) -> Self {
        let (table, peer) = (SlotMap::with_capacity(blocks), P::new(capacity, blocks));
        Self { table, peer }
    }

    #[inline]
    fn alloc(&mut self, size: usize) -> Option<DefaultKey> {
        let (start, receipt) = self.peer.alloc(size)?;
        Some(self.table.insert(Entry {
            start,
            size: size as u32,
            receipt,
        }))
    }

    #[inline]
    fn free(&mut self, key: DefaultKey) {
        let entry = self.table.remove(key).expect("the key is live");
        // SAFETY: the table held a live block.
        unsafe {
            self.peer
                .free(entry.start, entry.size as usize, entry.receipt)
        }
    }

    #[inline]
    fn get(&self, key: DefaultKey) -> Option<&[MaybeUninit<u8>]> {
        // SAFETY: the block is live while the store is borrowed.
        self.block(key).map(|block| unsafe { block.as_ref() })
    }

    #[inline]
    fn get_mut(&mut self, key: DefaultKey) -> Option<&mut [MaybeUninit<u8>]> {
        // SAFETY: the block is live while the store is borrowed exclusively.
        self.block(key).map(|mut block| unsafe { block.as_mut() })
    }
}

impl<P: Peer> Drop for Handled<P> {
    fn drop(&mut self) {
        let keys: Vec<_> = self.table.keys().collect();
        keys.into_iter().for_each(|key| self.free(key));
    }
}

pub struct SystemPeer;

impl Peer for SystemPeer {
    const NAME: &'static str = "system";
    type Receipt = ();

    fn new(_: usize, _: usize) -> Self {
        Self
    }

    #[inline]
    fn alloc(&mut self, size: usize) -> Option<(NonNull<u8>, ())> {
        // SAFETY: the size is not zero.
        NonNull::new(unsafe { System.alloc(layout(size)) }).zip(Some(()))
    }

    #[inline]
    unsafe fn free(&mut self, block: NonNull<u8>, size: usize, (): ()) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block.as_ptr(), layout(size)) }
    }
}

/// Calls `mi_malloc` itself, which is quicker than the aligned call that `GlobalAlloc` makes. It
/// aligns to 16 every size that is a multiple of 16.
pub struct Mimalloc;

impl Peer for Mimalloc {
    const NAME: &'static str = "mimalloc";
    type Receipt = ();

    fn new(_: usize, _: usize) -> Self {
        Self
    }

    #[inline]
    fn alloc(&mut self, size: usize) -> Option<(NonNull<u8>, ())> {
        // SAFETY: any size may be asked for.
        let block = unsafe { libmimalloc_sys::mi_malloc(size.next_multiple_of(ALIGN)) };
        NonNull::new(block.cast()).zip(Some(()))
    }

    #[inline]
    unsafe fn free(&mut self, block: NonNull<u8>, _: usize, (): ()) {
        // SAFETY: the caller's promise.
        unsafe { libmimalloc_sys::mi_free(block.as_ptr().cast()) }
    }
}

pub fn arena(capacity: usize) -> MmapMut {
    let arena = MmapMut::map_anon(capacity).expect("the memory is there");
    #[cfg(target_os = "linux")]
    let _hint = arena.advise(memmap2::Advice::HugePage);
    arena
}

pub struct Talc(
    talc::base::Talc<talc::source::Manual, talc::DefaultBinning>,
    MmapMut,
);

impl Peer for Talc {
    const NAME: &'static str = "talc";
    type Receipt = ();

    fn new(capacity: usize, _: usize) -> Self {
        let (mut talc, mut arena) = (talc::base::Talc::new(talc::source::Manual), arena(capacity));
        // SAFETY: the arena lives as long as the allocator, and nothing else uses it.
        unsafe { talc.claim(arena.as_mut_ptr(), capacity) }.expect("the arena is large enough");
        Self(talc, arena)
    }

    #[inline]
    fn alloc(&mut self, size: usize) -> Option<(NonNull<u8>, ())> {
        // SAFETY: the size is not zero.
        unsafe { self.0.allocate(layout(size)) }.zip(Some(()))
    }

    #[inline]
    unsafe fn free(&mut self, block: NonNull<u8>, size: usize, (): ()) {
        // SAFETY: the caller's promise.
        unsafe { self.0.deallocate(block.as_ptr(), layout(size)) }
    }
}

pub struct Rlsf(Box<rlsf::Tlsf<'static, u32, u32, 28, 32>>, MmapMut);

impl Peer for Rlsf {
    const NAME: &'static str = "rlsf";
    type Receipt = ();

    fn new(capacity: usize, _: usize) -> Self {
        let (mut tlsf, mut arena) = (Box::new(rlsf::Tlsf::new()), arena(capacity));
        // SAFETY: the arena lives as long as the allocator, and nothing else uses it.
        unsafe { tlsf.insert_free_block_ptr(NonNull::from(&mut arena[..])) };
        Self(tlsf, arena)
    }

    #[inline]
    fn alloc(&mut self, size: usize) -> Option<(NonNull<u8>, ())> {
        self.0.allocate(layout(size)).zip(Some(()))
    }

    #[inline]
    unsafe fn free(&mut self, block: NonNull<u8>, _: usize, (): ()) {
        // SAFETY: the caller's promise.
        unsafe { self.0.deallocate(block, ALIGN) }
    }
}

/// Counts in units of 16 bytes.
pub struct OffsetAllocator(offset_allocator::Allocator, MmapMut);

impl Peer for OffsetAllocator {
    const NAME: &'static str = "offset-allocator";
    /// A node of 28 bytes and its place in a list, for a block and for a hole.
    const RECORD_BYTES: usize = 2 * 32;
    type Receipt = offset_allocator::Allocation;

    fn new(capacity: usize, blocks: usize) -> Self {
        let (units, nodes) = ((capacity / ALIGN) as u32, 2 * blocks as u32 + 2);
        Self(
            offset_allocator::Allocator::with_max_allocs(units, nodes),
            arena(capacity),
        )
    }

    #[inline]
    fn alloc(&mut self, size: usize) -> Option<(NonNull<u8>, Self::Receipt)> {
        let receipt = self.0.allocate(size.div_ceil(ALIGN) as u32)?;
        let start = self
            .1
            .as_mut_ptr()
            .wrapping_add(receipt.offset as usize * ALIGN);
        NonNull::new(start).zip(Some(receipt))
    }

    #[inline]
    unsafe fn free(&mut self, _: NonNull<u8>, _: usize, receipt: Self::Receipt) {
        self.0.free(receipt);
    }
}

/// A container of boxed slices, the usual way to get handles.
macro_rules! boxed_store {
    ($store:ident, $name:literal, $container:ty, $key:ty, $wrap:expr, $unwrap:expr) => {
        pub struct $store($container);

        impl Store for $store {
            const NAME: &'static str = $name;
            const RECORD_BYTES: usize = 24;
            type Key = $key;

            fn new(_: usize, blocks: usize) -> Self {
                Self(<$container>::with_capacity(blocks))
            }

            fn alloc(&mut self, size: usize) -> Option<$key> {
                Some($wrap(self.0.insert(Box::new_uninit_slice(size))))
            }

            fn free(&mut self, key: $key) {
                $unwrap(key).and_then(|key| self.0.remove(key));
            }

            #[inline]
            fn get(&self, key: $key) -> Option<&[MaybeUninit<u8>]> {
                self.0.get($unwrap(key)?).map(|block| &**block)
            }

            #[inline]
            fn get_mut(&mut self, key: $key) -> Option<&mut [MaybeUninit<u8>]> {
                self.0.get_mut($unwrap(key)?).map(|block| &mut **block)
            }
        }
    };
}

type Boxed = Box<[MaybeUninit<u8>]>;
boxed_store!(BoxMap, "SlotMap of boxes", SlotMap<DefaultKey, Boxed>, DefaultKey, identity, Some);
boxed_store!(
    BoxArena,
    "generational-arena",
    Arena<Boxed>,
    Option<Index>,
    Some,
    identity
);
