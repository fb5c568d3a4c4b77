//! An asset's typed parts and its metadata.

use std::io::{self, Write};
use std::thread;

use bytemuck_derive::{Pod, Zeroable};
use reloc_heap::Budget;
use reloc_heap::storage::{AssetBytes, AssetWriter};

use super::support::{KIB, cache, load};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Topology {
    Strip { triangles: usize },
}

fn write_strip(out: &mut AssetWriter<'_>, triangles: usize) -> io::Result<()> {
    out.zeroed_part(triangles + 2)?.fill([triangles as f32; 3]);
    out.zeroed_part(3 * triangles)?.fill(triangles as u16);
    Ok(out.set_metadata(Topology::Strip { triangles })?)
}

/// Returns the number of triangles.
#[track_caller]
fn check_strip(mesh: &AssetBytes<'_>) -> usize {
    let Topology::Strip { triangles } = mesh.metadata().unwrap();
    assert_eq!(
        mesh.part::<[f32; 3]>(0).unwrap(),
        vec![[triangles as f32; 3]; triangles + 2]
    );
    assert_eq!(
        mesh.part::<u16>(1).unwrap(),
        vec![triangles as u16; 3 * triangles]
    );
    triangles
}

#[test]
fn part_is_found_only_by_its_own_number_and_type() {
    let assets = cache(KIB);
    let mesh = assets.get_or_load(1, |out| write_strip(out, 2)).unwrap();
    let mesh = mesh.read();
    assert_eq!(check_strip(&mesh), 2);
    assert!(mesh.part::<i16>(1).is_none() && mesh.part::<u16>(0).is_none());
    assert!(mesh.part::<u16>(2).is_none() && mesh.metadata::<usize>().is_none());
}

#[test]
fn parts_are_aligned_among_other_bytes_and_may_be_empty() {
    #[derive(Clone, Copy, Pod, Zeroable)]
    #[repr(C, align(64))]
    struct Line([u8; 64]);

    let assets = cache(4 * KIB);
    load(&assets, 0, 16);
    let empty = assets.get_or_load(1, |out| Ok(out.zeroed_part::<Line>(0).map(drop)?));
    assert!(empty.unwrap().read().part::<Line>(0).unwrap().is_empty());

    let mut load = assets.begin_reload(2);
    load.set_align(64).unwrap();
    load.write_all(b"odd").unwrap();
    load.zeroed::<u16>(1).unwrap();
    load.zeroed_part::<Line>(1).unwrap()[0].0[63] = 9;
    assert!(load.zeroed_part::<u8>(8 * KIB).is_err());
    load.zeroed_part::<u64>(1).unwrap()[0] = 7;
    (1..=2).for_each(|value: u8| load.set_metadata(value).unwrap());
    let asset = load.finish().unwrap();
    assets.evict_unused();
    assets.compact();
    let contents = asset.read();
    assert_eq!(contents.part::<Line>(0).unwrap()[0].0[63], 9);
    assert_eq!(
        (contents.part(1), contents.metadata()),
        (Some(&[7_u64][..]), Some(2_u8))
    );
    assert!(contents.starts_with(b"odd") && contents.len() == 64 + 64 + 8);
}

#[test]
fn read_under_way_keeps_its_parts_and_later_contents_inherit_none() {
    let assets = cache(KIB);
    let mesh = assets.get_or_load(1, |out| write_strip(out, 2)).unwrap();
    let old = mesh.read();
    assets.reload_with(1, |out| write_strip(out, 5)).unwrap();
    assert_eq!((check_strip(&old), check_strip(&mesh.read())), (2, 5));
    drop(old);
    for _ in 0..4 {
        let plain = assets.reload(1, 64, io::repeat(0)).unwrap();
        assert!(plain.read().part::<u16>(1).is_none());
        assert_eq!(plain.read().metadata::<Topology>(), None);
    }
}

#[test]
fn reader_thread_gets_all_parts_and_the_version_of_one_reload() {
    let assets = &cache(256 * KIB);
    let mesh = assets.get_or_load(1, |out| write_strip(out, 0)).unwrap();
    let first = mesh.version();
    thread::scope(|scope| {
        let reloader = scope.spawn(|| {
            for triangles in 1..500 {
                assets
                    .reload_with(1, |out| write_strip(out, triangles))
                    .unwrap();
                assets.defrag(Budget::bytes(16 * KIB));
            }
        });
        while !reloader.is_finished() {
            let (announced, contents) = (mesh.version(), mesh.read());
            assert_eq!(contents.version(), first + check_strip(&contents) as u64);
            assert!(contents.version() >= announced);
        }
    });
    assert_eq!(check_strip(&mesh.read()), 499);
}
