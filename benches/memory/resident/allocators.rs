//! The elastic heap and its peers. Unless its name says so, a peer pays for no table of handles.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::ptr::{NonNull, null_mut};

use libmimalloc_sys::{mi_collect, mi_free, mi_malloc};
use reloc_heap::{Budget, Handle, Heap};

use crate::support::peers::{Handled, Store, SystemPeer, layout};

const JEMALLOC: (&str, &str) = ("LD_PRELOAD", "libjemalloc.so.2");

#[derive(Clone, Copy)]
pub struct Contender {
    pub name: &'static str,
    pub kind: Kind,
    pub environment: &'static [(&'static str, &'static str)],
}

#[derive(Clone, Copy)]
pub enum Kind {
    Elastic { alloc_budget: Budget },
    Malloc(Malloc),
    GlibcBehindTable,
}

impl Contender {
    pub const GLIBC: Self = Self::peer("glibc", Malloc::GLIBC, &[]);
    pub const GLIBC_BEHIND_TABLE: Self = Self {
        name: "glibc-table",
        kind: Kind::GlibcBehindTable,
        environment: &[],
    };
    pub const ELASTIC: Self = Self::elastic("elastic", Budget::UNLIMITED);
    pub const TICKS_ALONE: Self = Self::elastic("elastic-ticks-alone", Budget::ZERO);
    /// A tuned peer gives back every page as soon as it can.
    pub const ALL: [Self; 7] = [
        Self::GLIBC,
        Self::ELASTIC,
        Self::peer("mimalloc", Malloc::MIMALLOC, &[]),
        Self::peer("jemalloc", Malloc::JEMALLOC, &[JEMALLOC]),
        Self::peer("glibc-tuned", Malloc::GLIBC.trimmed_each_frame(), &[]),
        Self::peer(
            "mimalloc-tuned",
            Malloc::MIMALLOC,
            &[("MIMALLOC_PURGE_DELAY", "0"), ("MIMALLOC_ALLOW_THP", "0")],
        ),
        Self::peer(
            "jemalloc-tuned",
            Malloc::JEMALLOC,
            &[
                JEMALLOC,
                ("MALLOC_CONF", "dirty_decay_ms:0,muzzy_decay_ms:0"),
            ],
        ),
    ];

    const fn elastic(name: &'static str, alloc_budget: Budget) -> Self {
        Self {
            name,
            kind: Kind::Elastic { alloc_budget },
            environment: &[],
        }
    }

    const fn peer(
        name: &'static str,
        malloc: Malloc,
        environment: &'static [(&'static str, &'static str)],
    ) -> Self {
        Self {
            name,
            kind: Kind::Malloc(malloc),
            environment,
        }
    }

    /// The loader only warns of a library that it cannot preload, and glibc would run in its place.
    pub fn is_present(&self) -> bool {
        let mut probe = std::process::Command::new("true");
        let output = probe.envs(self.environment.iter().copied()).output();
        output.expect("`true` runs").stderr.is_empty()
    }
}

pub trait Allocator {
    type Key: Copy;

    /// Allocates a block and writes all of it.
    fn load(&mut self, size: usize) -> Self::Key;
    /// # Safety
    /// `load` gave the key, and it is freed once.
    unsafe fn free(&mut self, key: Self::Key);
    fn end_frame(&mut self, budget: Budget);
    /// Frees every block, and gives back all that it can.
    ///
    /// # Safety
    /// As for `free`.
    unsafe fn clear(&mut self, live: impl Iterator<Item = Self::Key>);
}

pub fn elastic_heap(alloc_budget: Budget) -> Heap {
    let builder = Heap::elastic().alloc_budget(alloc_budget);
    builder.build().expect("the addresses are there")
}

impl Allocator for Heap {
    type Key = Handle<[MaybeUninit<u8>]>;

    fn load(&mut self, size: usize) -> Self::Key {
        let block = self
            .alloc_uninit(layout(size))
            .expect("the memory is there");
        self[block].fill(MaybeUninit::new(1));
        block
    }

    unsafe fn free(&mut self, key: Self::Key) {
        Heap::free(self, key).expect("the key is live");
    }

    fn end_frame(&mut self, budget: Budget) {
        self.defrag(budget);
    }

    unsafe fn clear(&mut self, _live: impl Iterator<Item = Self::Key>) {
        Heap::clear(self).expect("nothing is pinned");
        self.trim();
    }
}

/// The table has 16 bytes a block.
impl Allocator for Handled<SystemPeer> {
    type Key = slotmap::DefaultKey;

    fn load(&mut self, size: usize) -> Self::Key {
        let key = self.alloc(size).expect("the memory is there");
        let block = self.get_mut(key).expect("the key is live");
        block.fill(MaybeUninit::new(1));
        key
    }

    unsafe fn free(&mut self, key: Self::Key) {
        Store::free(self, key);
    }

    fn end_frame(&mut self, _budget: Budget) {}

    unsafe fn clear(&mut self, _live: impl Iterator<Item = Self::Key>) {
        *self = Self::new(0, 0);
        (Malloc::GLIBC.trim)();
    }
}

#[derive(Clone, Copy)]
pub struct Malloc {
    malloc: unsafe extern "C" fn(usize) -> *mut c_void,
    free: unsafe extern "C" fn(*mut c_void),
    trim: fn(),
    trims_each_frame: bool,
}

impl Malloc {
    const GLIBC: Self = Self {
        malloc: libc::malloc,
        free: libc::free,
        // SAFETY: it has no preconditions.
        trim: || _ = unsafe { libc::malloc_trim(0) },
        trims_each_frame: false,
    };
    const MIMALLOC: Self = Self {
        malloc: mi_malloc,
        free: mi_free,
        // SAFETY: it has no preconditions.
        trim: || unsafe { mi_collect(true) },
        trims_each_frame: false,
    };
    /// Preloaded, it takes the place of glibc's calls.
    const JEMALLOC: Self = Self {
        trim: purge_jemalloc,
        ..Self::GLIBC
    };

    const fn trimmed_each_frame(self) -> Self {
        Self {
            trims_each_frame: true,
            ..self
        }
    }
}

fn purge_jemalloc() {
    type Mallctl = unsafe extern "C" fn(
        *const libc::c_char,
        *mut c_void,
        *mut usize,
        *mut c_void,
        usize,
    ) -> i32;
    // SAFETY: that is the signature of `mallctl`, and these two commands take no values.
    unsafe {
        let found = libc::dlsym(libc::RTLD_DEFAULT, c"mallctl".as_ptr());
        let mallctl: Option<Mallctl> = std::mem::transmute(found);
        let mallctl = mallctl.expect("jemalloc is loaded");
        // Arena 4096 stands for all of them.
        for command in [c"thread.tcache.flush", c"arena.4096.purge"] {
            let status = mallctl(command.as_ptr(), null_mut(), null_mut(), null_mut(), 0);
            assert_eq!(status, 0, "{command:?}");
        }
    }
}

impl Allocator for Malloc {
    type Key = NonNull<c_void>;

    fn load(&mut self, size: usize) -> Self::Key {
        // SAFETY: any size may be asked for.
        let block = NonNull::new(unsafe { (self.malloc)(size) }).expect("the memory is there");
        // SAFETY: the block holds `size` bytes.
        unsafe { block.cast::<u8>().write_bytes(1, size) };
        block
    }

    unsafe fn free(&mut self, key: Self::Key) {
        // SAFETY: the caller's promise.
        unsafe { (self.free)(key.as_ptr()) }
    }

    fn end_frame(&mut self, _budget: Budget) {
        if self.trims_each_frame {
            (self.trim)();
        }
    }

    unsafe fn clear(&mut self, live: impl Iterator<Item = Self::Key>) {
        // SAFETY: the caller's promise.
        live.for_each(|key| unsafe { self.free(key) });
        (self.trim)();
    }
}
