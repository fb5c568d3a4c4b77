//! Containers that keep their values in a heap's blocks: the two stores of components, which this page
//! describes, and with the `sync` feature `Assets`, a cache that loads and evicts on any thread.
//!
#![doc = include_str!("../../docs/components.md")]

#[cfg(feature = "sync")]
mod assets;
mod blocks;
mod components;
mod map;
mod registration;

pub use crate::heap::OpenError;
#[cfg(feature = "sync")]
pub use assets::*;
pub use blocks::{AsHeap, StillHeap, StoreSnapshot, StoreSnapshotError};
#[cfg(feature = "serde")]
pub use components::SavedComponents;
pub use components::{Components, ComponentsView, ComponentsViewMut, Id};
#[cfg(feature = "serde")]
pub use map::SavedMap;
#[cfg(feature = "rayon")]
pub use map::par_join;
pub use map::{
    ComponentMap, Join, MapView, MapViewMut, Member, Optional, Without, join, optional, without,
};
