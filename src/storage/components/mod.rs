//! A dense slot map: many small values of one type, packed in chunks on a heap, under ids of the store's own.

mod chunks;
mod id;
#[cfg(feature = "serde")]
mod saved;
mod sizing;
mod slot_page;
mod slots;
mod store;
mod tables;
mod values;
mod view;

pub(super) use chunks::Chunk;
pub use id::Id;
#[cfg(feature = "serde")]
pub use saved::SavedComponents;
pub(super) use slots::IdPage;
pub use store::Components;
pub(super) use tables::ComponentsState;
pub use view::{ComponentsView, ComponentsViewMut};
