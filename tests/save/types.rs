//! Plain data, as a game would declare it.

use bytemuck_derive::{CheckedBitPattern, NoUninit, Pod, Zeroable};
use reloc_heap::{Handle, HeapBuilder};

/// What bytemuck exports with its `derive` feature. `CheckedBitPattern` looks for another macro in it.
pub mod with_derives {
    pub use bytemuck::*;
    pub use bytemuck_derive::AnyBitPattern;
}

#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Ship {
    pub position: [f32; 3],
    pub target: Option<Handle<Ship>>,
}

#[derive(Clone, Copy, Debug, PartialEq, NoUninit, CheckedBitPattern)]
#[repr(u8)]
pub enum Rank {
    Cook = 1,
    Captain = 7,
}

#[derive(Clone, Copy, Debug, PartialEq, NoUninit, CheckedBitPattern)]
#[bytemuck(crate = "with_derives")]
#[repr(C)]
pub struct Sailor {
    pub name: Handle<str>,
    pub initial: char,
    pub age: u16,
    pub rank: Rank,
    pub is_awake: bool,
}

pub fn with_types(builder: HeapBuilder) -> HeapBuilder {
    builder
        .register::<Ship>("ship")
        .register::<Sailor>("sailor")
}
