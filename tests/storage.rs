//! The asset cache and the component stores.

#![cfg(feature = "std")]

mod common;

mod storage {
    mod assets;
    mod components;
}
