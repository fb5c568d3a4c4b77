//! An asset cache with no limit of its own, under `ulimit -d`.

use std::io;

use reloc_heap::storage::{Asset, Assets, LoadError};
use reloc_heap::{Error, Heap};

use super::limits::{Limit, allow};
use super::probe::alone;
use crate::MIB;

fn elastic_cache() -> Assets<usize> {
    Assets::new(Heap::elastic().build().unwrap()).unwrap()
}

fn load(assets: &Assets<usize>, key: usize, len: usize) -> Result<Asset, LoadError> {
    assets.load(key, len, io::repeat(key as u8))
}

fn is_refusal(error: &LoadError) -> bool {
    matches!(error, LoadError::Heap(Error::SystemMemory { .. }))
}

#[test]
fn idle_assets_make_way_for_as_long_as_loads_come() {
    alone(|| {
        let (assets, mut random) = (elastic_cache(), fastrand::Rng::with_seed(1));
        let held = load(&assets, 1, MIB).unwrap();
        allow(Limit::Data, 24 * MIB);
        let failure = (2..1500).find_map(|key| load(&assets, key, random.usize(..200_000)).err());
        let kept = assets.stats().used_bytes;
        let hopeless = load(&assets, 0, 200 * MIB).unwrap_err();
        allow(Limit::Data, 64 * MIB);
        assert!(failure.is_none() && is_refusal(&hopeless), "{failure:?}");
        assert!(kept > 12 * MIB, "{kept}");
        assert_eq!(assets.stats().used_bytes, kept);
        assert!(held.read().iter().all(|&byte| byte == 1));
    });
}

#[test]
fn small_assets_are_refused_only_while_all_are_held() {
    alone(|| {
        let (assets, mut held) = (elastic_cache(), Vec::with_capacity(MIB));
        allow(Limit::Data, 8 * MIB);
        let refusal =
            (0..MIB).find_map(|key| load(&assets, key, 100).map(|it| held.push(it)).err());
        let is_whole = (held.iter().enumerate()).all(|(key, it)| *it.read() == [key as u8; 100]);
        let count = held.len();
        held.clear();
        let failure = (count..3 * count).find_map(|key| load(&assets, key, 100).err());
        drop(assets);
        allow(Limit::Data, 64 * MIB);
        assert!(is_refusal(&refusal.unwrap()) && is_whole && count > 1000);
        assert!(failure.is_none(), "{failure:?}");
    });
}
