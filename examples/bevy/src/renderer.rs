//! Stands in for a renderer, which keeps a copy of each asset on the GPU.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use bevy_ecs::prelude::*;
use reloc_heap::storage::AssetBytes;

use crate::formats::{Image, PIXELS, POSITIONS, TRIANGLES};
use crate::glue::{Key, Loaded};

#[derive(Component)]
pub struct Shows(pub Key);

#[derive(Debug, PartialEq)]
pub enum Upload {
    Texture(Image, Vec<u8>),
    Mesh(Vec<[f32; 3]>, Vec<[u32; 3]>),
}

#[derive(Resource, Default)]
pub struct Gpu {
    /// Each with the version that it was made from.
    pub copies: HashMap<Key, (u64, Upload)>,
    pub uploads: usize,
    /// Filled by the cache's listener, on whichever thread evicts.
    pub evicted: Arc<Mutex<Vec<(Key, u64)>>>,
}

pub fn upload(mut gpu: ResMut<Gpu>, shown: Query<(&Shows, &Loaded)>) {
    for (Shows(key), Loaded(outcome)) in shown {
        let uploaded = gpu.copies.get(key).map_or(0, |(version, _)| *version);
        if let Some(asset) = outcome.as_ref().ok().filter(|it| it.version() > uploaded) {
            let contents = asset.read();
            let copy = copy_of(&contents).expect("the decoders write these parts");
            gpu.copies.insert(key.clone(), (contents.version(), copy));
            gpu.uploads += 1;
        }
    }
}

fn copy_of(contents: &AssetBytes<'_>) -> Option<Upload> {
    Some(match contents.metadata::<Image>() {
        Some(image) => Upload::Texture(image, contents.part(PIXELS)?.to_vec()),
        None => Upload::Mesh(
            contents.part(POSITIONS)?.to_vec(),
            contents.part(TRIANGLES)?.to_vec(),
        ),
    })
}

pub fn free_evicted(mut gpu: ResMut<Gpu>) {
    let notices = std::mem::take(&mut *gpu.evicted.lock().unwrap());
    for (key, evicted) in notices {
        // A greater version is from a later load of the key.
        if (gpu.copies.get(&key)).is_some_and(|(version, _)| *version <= evicted) {
            gpu.copies.remove(&key);
        }
    }
}
