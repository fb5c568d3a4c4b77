//! What a loader's closure can do with its writer.

use std::io::{self, Write};

use bytemuck_derive::{Pod, Zeroable};
use reloc_heap::storage::{AssetWriter, LoadError};
use reloc_heap::{Budget, Error, Heap};

use super::support::{KIB, MIB, cache, cache_on, is_whole, load, load_in_pieces};
use crate::common::{panic_message, pattern};

#[test]
fn contents_of_unknown_length_take_only_their_own_bytes_up_to_the_whole_cache() {
    for capacity in [4 * KIB, 5 * MIB] {
        for len in [0, 1, 17, capacity / 2 + 1, capacity - 16, capacity] {
            for piece in [capacity / 300, capacity / 3, capacity] {
                let assets = cache(capacity);
                (10..18).for_each(|key| drop(load(&assets, key, capacity / 8)));
                let asset = load_in_pieces(&assets, 1, len, piece).unwrap();
                assert!(asset.read().len() == len && is_whole(&asset, 1));
                assert_eq!(assets.cache_stats().held_bytes, len.next_multiple_of(16));
                assert_eq!(assets.stats().refusals, 0);
                assets.check().unwrap();
            }
        }
    }
}

#[test]
fn room_to_grow_into_evicts_nothing_and_keeps_no_other_load_out() {
    for capacity in [64 * KIB, 8 * MIB] {
        let (assets, eighth) = (cache(capacity), capacity / 8);
        load(&assets, 0, 2 * eighth);
        let outer = assets.get_or_load(1, |out| {
            let bytes = pattern(1, 3 * eighth);
            bytes
                .chunks(eighth / 4)
                .try_for_each(|piece| out.write_all(piece))?;
            load_in_pieces(&assets, 2, 3 * eighth, eighth / 4)?;
            Ok(())
        });
        assert!(is_whole(&outer.unwrap(), 1) && is_whole(&assets.get(&2).unwrap(), 2));
        assert_eq!((assets.len(), assets.stats().free_bytes), (3, 0));
    }
}

#[test]
fn zeroed_values_are_zero_in_used_memory_and_are_the_assets_own_bytes() {
    let assets = cache(4096);
    assets.load(0, 4096, io::repeat(0xff)).unwrap();
    let mut address = std::ptr::null();
    let asset = assets.get_or_load(1, |out| {
        out.write_all(&[9])?;
        let values = out.zeroed::<u32>(1000)?;
        assert_eq!(values, [0; 1000]);
        (values[999], address) = (5, values.as_ptr());
        Ok(())
    });
    let asset = asset.unwrap();
    let bytes = asset.read();
    let values = bytes.cast::<u32>().unwrap();
    assert_eq!(
        (&bytes[..4], values.len(), values[1000]),
        (&[9, 0, 0, 0][..], 1001, 5)
    );
    assert_eq!(values[1..].as_ptr(), address);
}

#[test]
fn chosen_alignment_survives_growth_and_moves() {
    #[derive(Clone, Copy, Pod, Zeroable)]
    #[repr(C, align(256))]
    struct Uniform([u8; 256]);

    for align in (0..=21).map(|power| 1 << power) {
        let assets = cache(8 * MIB);
        load(&assets, 0, 2 * MIB + 16);
        let grown = assets.get_or_load(1, |out| {
            out.set_align(align)?;
            pattern(1, 9000)
                .chunks(1000)
                .try_for_each(|piece| out.write_all(piece))
        });
        let typed = assets.get_or_load(2, |out| Ok(out.zeroed::<Uniform>(3).map(drop)?));
        let empty = assets.get_or_load(3, |out| Ok(out.set_align(align)?));
        let (grown, typed, empty) = (grown.unwrap(), typed.unwrap(), empty.unwrap());
        let before = grown.read().as_ptr();
        assets.remove(&0);
        assets.compact();
        let after = grown.read().as_ptr();
        assert!(before != after && is_whole(&grown, 1));
        assert!(
            [before, after, empty.read().as_ptr()]
                .iter()
                .all(|it| it.addr() % align == 0)
        );
        assert_eq!(typed.read().cast::<Uniform>().unwrap().len(), 3);
    }
}

#[test]
fn bad_alignment_or_length_is_an_error_that_evicts_and_leaves_nothing() {
    type Fill = fn(&mut AssetWriter<'_>) -> Result<(), LoadError>;
    let assets = cache(4096);
    load(&assets, 0, 1000);
    let cases: [(Fill, &str); 8] = [
        (|out| out.set_align(0), "power of two"),
        (|out| out.set_align(48), "power of two"),
        (|out| out.set_align(2 * Heap::MAX_ALIGN), "past the limit"),
        (
            |out| out.reserve(1).and_then(|()| out.set_align(64)),
            "before anything",
        ),
        (|out| out.reserve(4097), "cannot fit"),
        (|out| out.reserve(isize::MAX as usize - 15), "cannot fit"),
        (
            |out| out.zeroed::<u64>(usize::MAX / 8 + 2).map(drop),
            "cannot fit",
        ),
        (
            |out| {
                out.zeroed::<u8>(1)
                    .map(drop)
                    .and_then(|()| out.reserve(usize::MAX))
            },
            "cannot fit",
        ),
    ];
    for (fill, cause) in cases {
        let error = assets.get_or_load(1, |out| Ok(fill(out)?)).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
        assert_eq!((assets.len(), assets.stats().blocks), (1, 1));
    }
}

#[test]
fn write_that_found_no_room_fails_the_load_even_if_its_error_is_lost() {
    let assets = cache(1024);
    let outcome = assets.get_or_load(1, |out| {
        // A `BufWriter` ignores the error of the write that it makes when it is dropped.
        io::BufWriter::new(out).write_all(&[1; 2000])
    });
    assert!(matches!(
        outcome,
        Err(LoadError::Heap(Error::OutOfMemory { .. }))
    ));
    assert_eq!(assets.stats().blocks, 0);
}

#[test]
fn loader_can_fall_back_to_less_and_what_it_left_unwritten_comes_back() {
    let assets = cache(1024);
    let asset = assets.get_or_load(1, |out| {
        out.write_all(b"mip")?;
        out.reserve(4096).or_else(|_| out.reserve(1000))?;
        out.write_all(b" 2")
    });
    assert_eq!(*asset.unwrap().read(), *b"mip 2");
    assert_eq!(assets.stats().used_bytes, 16);
}

#[test]
fn panic_while_values_are_lent_leaves_nothing() {
    let assets = cache(1024);
    let fill = |out: &mut AssetWriter<'_>| panic!("{} bytes", out.zeroed::<u8>(1024)?.len());
    assert_eq!(panic_message(|| assets.get_or_load(1, fill)), "1024 bytes");
    assert_eq!(
        (assets.stats().blocks, assets.stats().pinned_blocks),
        (0, 0)
    );
    load(&assets, 1, 1024);
}

#[test]
fn contents_move_between_two_writes() {
    let assets = cache_on(Heap::builder(4096).alloc_budget(Budget::ZERO));
    load(&assets, 0, 1024);
    let asset = assets.get_or_load(1, |out| {
        let bytes = pattern(1, 4096);
        out.write_all(&bytes[..1000])?;
        assets.remove(&0);
        assert_eq!(assets.compact().blocks_moved, 1);
        out.write_all(&bytes[1000..])
    });
    assert!(is_whole(&asset.unwrap(), 1));
}
