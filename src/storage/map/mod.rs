//! Components by entity, as a paged sparse set with a bitmap for each page, and the joins over them.
//!
//! The invariants of the `unsafe` code stand at the top of [`page`], [`view`] and [`join`].

mod column;
mod join;
mod member;
mod page;
mod pages;
#[cfg(feature = "serde")]
mod saved;
mod shape;
mod store;
mod view;

#[cfg(feature = "rayon")]
pub use join::par_join;
pub use join::{Join, join};
pub use member::{Member, Optional, Without, optional, without};
pub(super) use page::MapPage;
pub(super) use pages::MapState;
#[cfg(feature = "serde")]
pub use saved::SavedMap;
pub use store::ComponentMap;
pub use view::{MapView, MapViewMut};
