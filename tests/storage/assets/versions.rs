//! Telling one load of a key from another.

use std::io;
use std::sync::mpsc;

use super::support::{KIB, cache, load};

#[test]
fn only_new_contents_change_the_version_and_always_upwards() {
    let assets = cache(KIB);
    load(&assets, 0, 100);
    let asset = load(&assets, 1, 100);
    let first = asset.version();
    assets.evict_unused();
    assets.compact();
    assert!(assets.reload(1, 100, io::empty()).is_err());
    assert_eq!(load(&assets, 1, 100).version(), first);

    let old = asset.read();
    assets.reload(1, 100, io::repeat(1)).unwrap();
    assert!(0 < first && old.version() == first && first < asset.version());
    assert_eq!(asset.read().version(), asset.version());
    assets.remove(&1);
    assert!(load(&assets, 1, 100).version() > asset.version());
}

#[test]
fn late_notice_spares_the_copy_of_a_later_load_and_frees_one_that_missed_a_reload() {
    let (mut assets, (sender, notices)) = (cache(KIB), mpsc::channel());
    assets.on_evict_with_version(move |key, version| sender.send((key, version)).unwrap());
    let frees = |uploaded: u64| uploaded <= notices.try_recv().unwrap().1;

    load(&assets, 1, 100);
    assets.evict_unused();
    let uploaded = load(&assets, 1, 100).read().version();
    assert!(!frees(uploaded));

    assets.reload(1, 100, io::repeat(1)).unwrap();
    assets.evict_unused();
    assert!(frees(uploaded));
}
