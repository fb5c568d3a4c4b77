//! The allocators that free in the reverse order of allocation, all on one [`bump::Bump`].

mod bump;
mod direction;
mod double_buffered;
mod double_ended;
mod freeable;
mod insert;
mod markers;
mod methods;
mod padding;
mod scope;
mod stack;

pub use double_buffered::{DoubleBuffered, Ticket};
pub use double_ended::{DoubleStack, StackEnd};
pub use markers::Marker;
pub use scope::Scope;
pub use stack::{Frame, Stack};
