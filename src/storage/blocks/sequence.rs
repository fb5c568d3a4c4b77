//! Reads a list through serde, where a refusal by the system is an error and not an abort.

#![forbid(unsafe_code)]

use alloc::vec::Vec;
use core::fmt;

use serde::de::{Deserialize, Deserializer, Error, SeqAccess, Visitor};

use crate::fallible::try_grow;

/// It has the format of a `Vec`. Its memory follows the items, whatever length the input claims.
pub(in crate::storage) struct Sequence<T>(pub(in crate::storage) Vec<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Sequence<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self(Vec::new()))
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for Sequence<T> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a sequence")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(item) = items.next_element()? {
            if let Err(refusal) = try_grow(&mut self.0) {
                // The format may need memory for its error.
                drop(self);
                return Err(A::Error::custom(refusal));
            }
            self.0.push(item);
        }
        Ok(self)
    }
}
