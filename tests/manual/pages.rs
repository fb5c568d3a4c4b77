//! The pages of the manual that are no module's documentation.

#[cfg(all(doctest, feature = "snippets"))]
#[doc = include_str!("../../README.md")]
#[doc = include_str!("../../docs/debugging.md")]
#[doc = include_str!("../../docs/game-loop.md")]
#[doc = include_str!("../../docs/gpu.md")]
#[doc = include_str!("../../docs/migrating.md")]
#[doc = include_str!("../../docs/saving.md")]
#[doc = include_str!("../../docs/systems.md")]
struct Pages;
