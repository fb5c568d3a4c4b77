//! A map's keys and values through serde, as a sequence of pairs: a key's bits and its value.

#![forbid(unsafe_code)]

use alloc::vec::Vec;

use serde::de::Error as _;
use serde::ser::SerializeSeq;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use slotmap::{Key, KeyData};

use super::pages::RawKey;
use super::store::ComponentMap;
use super::view::{MapView, MapViewMut};
use crate::error::Error;
use crate::fallible::try_vec;
use crate::heap::Heap;
use crate::storage::blocks::Sequence;

/// What a serialized [`MapView`] is read back as: a map's keys and values, not yet on a heap.
///
/// ```
/// use reloc_heap::Heap;
/// use reloc_heap::storage::{ComponentMap, SavedMap};
///
/// let (mut heap, mut names) = (Heap::new(4096)?, ComponentMap::new());
/// let hero = slotmap::SlotMap::new().insert(());
/// names.insert(&mut heap, hero, String::from("Ada"))?;
/// let text = serde_json::to_string(&names.view(&heap))?;
///
/// let mut heap = Heap::new(4096)?;
/// let names = serde_json::from_str::<SavedMap<_, String>>(&text)?.restore(&mut heap)?;
/// assert_eq!(names.view(&heap)[hero], "Ada");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct SavedMap<K, T>(Vec<(K, T)>);

impl<K: Key, T: Send + Sync + 'static> SavedMap<K, T> {
    /// Moves the values into a new map on `heap`, under the keys that they had.
    ///
    /// # Errors
    /// Those of [`ComponentMap::insert`]. The values are dropped, and none stays in the heap.
    pub fn restore(self, heap: &mut Heap) -> Result<ComponentMap<K, T>, Error> {
        let mut map = ComponentMap::new();
        for (key, value) in self.0 {
            if let Err(refused) = map.insert(heap, key, value) {
                map.clear(heap)?;
                return Err(refused.error);
            }
        }
        Ok(map)
    }
}

impl<'de, K: Key, T: Deserialize<'de>> Deserialize<'de> for SavedMap<K, T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let with_key = |(bits, value): (u64, T)| match K::from(KeyData::from_ffi(bits)) {
            key if key.data().as_ffi() == bits && !key.is_null() => Ok((key, value)),
            _ => Err(D::Error::custom(format_args!("{bits} is no key of a slot"))),
        };
        let Sequence(read) = Sequence::deserialize(deserializer)?;
        let mut pairs = try_vec(read.len()).map_err(D::Error::custom)?;
        for pair in read {
            pairs.push(with_key(pair)?);
        }
        let slot = |&(key, _): &(K, T)| RawKey::of(key).index;
        pairs.sort_unstable_by_key(slot);
        match pairs.array_windows().find(|[a, b]| slot(a) == slot(b)) {
            Some([(key, _), _]) => Err(D::Error::custom(format_args!(
                "the slot of {key:?} has two values"
            ))),
            None => Ok(Self(pairs)),
        }
    }
}

/// It is read back as a [`SavedMap`].
impl<K: Key, T: Serialize + Send + Sync + 'static> Serialize for MapView<'_, K, T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut pairs = serializer.serialize_seq(Some(self.len()))?;
        for (key, value) in self {
            pairs.serialize_element(&(key.data().as_ffi(), value))?;
        }
        pairs.end()
    }
}

/// It is read back as a [`SavedMap`].
impl<K: Key, T: Serialize + Send + Sync + 'static> Serialize for MapViewMut<'_, K, T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.as_view().serialize(serializer)
    }
}
