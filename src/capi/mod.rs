//! The C interface. It has no policy of its own: each call checks its arguments and makes one call in Rust.
//!
//! cbindgen writes `include/reloc_heap.h` from these files, so the names and the comments are those of C.
//!
//! Invariants, which the header asks of its caller and on which every `unsafe` block here rests:
//! - A pointer is null, or is valid for what its type says. One to an object came from its `_new` call, and
//!   was not destroyed since.
//! - A call that takes an object by a pointer to non-`const` has it to itself, apart from its own callbacks.
//!   A `RefCell` refuses those.
//!
//! C may leave bytes uninitialised and keeps pointers to them, so no reference to a block is ever made.

#![allow(non_camel_case_types, unreachable_pub)]

mod blocks;
mod budget;
mod call;
mod error;
mod heap;
mod offsets;
mod region;
mod stats;
mod trace;
