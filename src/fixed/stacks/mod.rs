//! The allocators that free in the reverse order of allocation, all on one [`bump::Bump`].

mod bump;
mod double_buffered;
mod double_ended;
mod fill;
mod freeable;
mod gaps;
mod markers;
mod methods;
mod scope;
mod side;
mod stack;

pub use double_buffered::{DoubleBuffered, Ticket};
pub use double_ended::{DoubleStack, StackEnd};
pub use markers::Marker;
pub use scope::Scope;
pub use stack::{Frame, Stack};
