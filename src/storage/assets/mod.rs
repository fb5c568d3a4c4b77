//! A cache of assets by key.
//!
//! A hit takes the lock of one shard of the keys, and a read takes none. Everything that changes the
//! heap runs in a `LockedCache`, under the heap's lock, and may take a shard's lock inside that. No lock is
//! held while a loader, the listener or a waker runs.

mod begin;
mod broadcast;
mod cache;
mod catalog;
mod clock;
mod entry;
mod error;
mod history;
mod keys;
mod loading;
mod locked;
mod notices;
mod order;
mod pending;
mod policy;
mod pressure;
mod publishing;
mod queues;
mod ranges;
mod reference;
mod single_flight;
mod staging;
mod unloading;
mod writer;

pub use begin::{Begin, Load};
pub use cache::{Assets, CacheStats};
pub use error::LoadError;
pub use order::Eviction;
pub use pending::PendingAsset;
pub use reference::{Asset, AssetBytes, WeakAsset};
pub use writer::AssetWriter;
