//! What the files of this suite share.

use std::io::{self, Read, Write};
use std::sync::mpsc::{self, Receiver, Sender};

use reloc_heap::storage::{Asset, Assets, LoadError};
use reloc_heap::{Budget, Heap, HeapBuilder, Status};

use crate::common::pattern;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

pub type Cache = Assets<usize>;

pub fn cache(capacity: usize) -> Cache {
    cache_on(Heap::builder(capacity))
}

pub fn cache_on(heap: HeapBuilder) -> Cache {
    Assets::new(heap.build().unwrap()).unwrap()
}

/// A cache whose loads leave every move to the ticks.
pub fn cache_without_moves(capacity: usize) -> Cache {
    cache_on(Heap::builder(capacity).alloc_budget(Budget::ZERO))
}

pub fn try_load(assets: &Cache, key: usize, len: usize) -> Result<Asset, LoadError> {
    assets.load(key, len, &pattern(key as u64, len)[..])
}

#[track_caller]
pub fn load(assets: &Cache, key: usize, len: usize) -> Asset {
    try_load(assets, key, len).unwrap()
}

/// Loads at a length that the cache learns only at the end.
pub fn load_in_pieces(
    assets: &Cache,
    key: usize,
    len: usize,
    piece: usize,
) -> Result<Asset, LoadError> {
    assets.get_or_load(key, |out| {
        (pattern(key as u64, len).chunks(piece)).try_for_each(|piece| out.write_all(piece))
    })
}

pub fn is_whole(asset: &Asset, key: usize) -> bool {
    let bytes = asset.read();
    *bytes == pattern(key as u64, bytes.len())
}

#[track_caller]
pub fn settle(assets: &Cache, tick: Budget) -> Status {
    let mut statuses = (0..10_000).map(|_| assets.defrag(tick).status);
    (statuses.find(|&status| status != Status::InProgress)).expect("the ticks come to an end")
}

/// Stops a load in the middle.
pub struct Pause {
    arrived: Sender<()>,
    go_on: Receiver<()>,
}

pub struct Remote {
    arrived: Receiver<()>,
    go_on: Sender<()>,
}

pub fn pause() -> (Pause, Remote) {
    let ((arrived, has_arrived), (go_on, may_go_on)) = (mpsc::channel(), mpsc::channel());
    (
        Pause {
            arrived,
            go_on: may_go_on,
        },
        Remote {
            arrived: has_arrived,
            go_on,
        },
    )
}

impl Pause {
    /// Returns once the remote is dropped.
    pub fn here(&self) {
        _ = self.arrived.send(());
        _ = self.go_on.recv();
    }
}

/// It is a reader of no bytes, to chain before another.
impl Read for Pause {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.here();
        Ok(0)
    }
}

impl Remote {
    pub fn await_arrival(&self) {
        self.arrived.recv().unwrap();
    }

    pub fn resume(self) {
        drop(self.go_on);
    }
}
