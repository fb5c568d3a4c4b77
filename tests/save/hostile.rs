//! Files with right checksums that no heap wrote. They are built here from the format's page.

use std::collections::HashSet;

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::TestRunner;
use reloc_heap::{Error, Handle, Heap, RestoreError};

use super::any_input::{mend_checksums, restore_and_use};
use super::counting::asked_by;
use super::fixture::{VERSION_1, settings};
use crate::common::seeded;
use crate::saved;

/// A file of one type.
#[derive(Clone)]
struct File {
    /// The first, the last and the fresh one.
    generations: [u32; 3],
    origin_and_form: [u8; 2],
    element_bytes: u64,
    name: &'static [u8],
    slots: Vec<u32>,
    blocks: Vec<Block>,
    contents: Vec<u8>,
}

#[derive(Clone, Copy)]
struct Block {
    slot: u32,
    type_index: u16,
    align_log2: u8,
    region: u8,
    count: u64,
}

impl File {
    /// One slice of a built-in type.
    fn of(name: &'static str, element_bytes: u64, contents: &[u8]) -> Self {
        let count = (contents.len() as u64)
            .checked_div(element_bytes)
            .unwrap_or(1);
        Self {
            generations: [1, 99, 1],
            origin_and_form: [0, 1],
            element_bytes,
            name: name.as_bytes(),
            slots: vec![1],
            blocks: vec![Block {
                slot: 1,
                type_index: 0,
                align_log2: 4,
                region: 0,
                count,
            }],
            contents: contents.into(),
        }
    }

    fn bytes(&self) -> Vec<u8> {
        let mut file = b"\x89RLHEAP\n\x01\0\0\0".to_vec();
        file.extend(0x0102_0304_u32.to_ne_bytes());
        let counts = [self.slots.len() as u32, self.blocks.len() as u32];
        file.extend(
            self.generations
                .iter()
                .chain(&counts)
                .flat_map(|n| n.to_le_bytes()),
        );
        file.extend((18 + self.name.len() as u64).to_le_bytes());
        file.extend([0; 4]);

        file.extend(self.origin_and_form);
        file.extend(self.element_bytes.to_le_bytes());
        file.extend((self.name.len() as u64).to_le_bytes());
        file.extend(self.name);
        file.extend(
            self.slots
                .iter()
                .flat_map(|generation| generation.to_le_bytes()),
        );
        for block in &self.blocks {
            file.extend(block.slot.to_le_bytes());
            file.extend(block.type_index.to_le_bytes());
            file.extend([block.align_log2, block.region]);
            file.extend(block.count.to_le_bytes());
        }
        file.extend([0; 4]);

        file.extend(&self.contents);
        file.extend([0; 4]);
        mend_checksums(&mut file);
        file
    }

    fn restore(&self) -> Result<Heap, RestoreError> {
        settings().restore(&self.bytes()[..])
    }
}

const FIRST: u64 = 1 << 32 | 1;

#[test]
fn a_file_built_from_the_formats_page_is_what_a_heap_writes() {
    let file = File::of("str", 1, b"ahoy");
    let heap = file.restore().unwrap();
    assert_eq!(&heap[Handle::<str>::from_bits(FIRST)], "ahoy");
    assert_eq!(saved(&heap), file.bytes());
}

#[test]
fn bytes_that_are_no_value_of_their_type_are_refused() {
    let sailor = |spoil: fn(&mut [u8; 16])| {
        let mut bytes = [1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 7, 1];
        spoil(&mut bytes);
        File {
            origin_and_form: [1, 0],
            ..File::of("sailor", 16, &bytes)
        }
    };
    sailor(|_| {}).restore().unwrap();
    for file in [
        File::of("str", 1, b"caf\xC3"),
        File::of("bool", 1, &[1, 0, 2]),
        File::of("char", 4, &0xD800_u32.to_ne_bytes()),
        File::of("char", 4, &0x11_0000_u32.to_ne_bytes()),
        sailor(|bytes| bytes[..8].fill(0)),
        sailor(|bytes| bytes[14] = 2),
        sailor(|bytes| bytes[15] = 2),
    ] {
        let refusal = file.restore().unwrap_err();
        let is_right = matches!(&refusal, RestoreError::InvalidValue { name, .. } if name.as_bytes() == file.name);
        assert!(is_right, "{refusal}");
    }
}

#[test]
fn a_word_is_kept_if_this_machine_can_hold_it() {
    let restored = File::of("usize", 8, &(1_u64 << 40).to_ne_bytes()).restore();
    match usize::try_from(1_u64 << 40) {
        Ok(word) => assert_eq!(
            restored.unwrap()[Handle::<[usize]>::from_bits(FIRST)],
            [word]
        ),
        Err(_) => assert!(matches!(restored, Err(RestoreError::InvalidValue { .. }))),
    }
}

#[test]
fn each_broken_rule_is_named() {
    type Spoil = fn(&mut File);
    let cases: [(&str, Spoil); 16] = [
        ("in no slot", |file| file.blocks[0].slot = 0),
        ("in no slot", |file| file.blocks[0].slot = 2),
        ("in one slot", |file| file.blocks.push(file.blocks[0])),
        ("of no type", |file| file.blocks[0].type_index = 1),
        ("alignment", |file| file.blocks[0].align_log2 = 3),
        ("alignment", |file| file.blocks[0].align_log2 = 22),
        ("in no region", |file| file.blocks[0].region = 2),
        ("store's block", |file| {
            (file.origin_and_form[0], file.blocks[0].region) = (2, 1);
        }),
        ("count", |file| file.blocks[0].count = 1 << 48),
        ("count", |file| file.origin_and_form[1] = 0),
        ("generation", |file| file.slots[0] = 2),
        ("generation", |file| file.slots[0] = 101),
        ("generation", |file| file.generations[2] = 101),
        ("generation", |file| file.generations[0] = 0),
        ("list of types", |file| file.origin_and_form[0] = 3),
        ("list of types", |file| file.name = b"\xFF"),
    ];
    for (words, spoil) in cases {
        let mut file = File::of("u16", 2, &[0; 4]);
        spoil(&mut file);
        let refusal = file.restore().unwrap_err();
        assert!(
            matches!(refusal, RestoreError::Malformed { .. }),
            "{refusal}"
        );
        assert!(refusal.to_string().contains(words), "{refusal}");
    }
}

#[test]
fn a_slot_at_the_end_of_its_generations_retires_and_stays_retired() {
    // The generations wrap on the way.
    let mut file = File::of("u8", 1, &[1]);
    (file.generations, file.slots) = ([u32::MAX - 4, 3, u32::MAX], vec![3, 3, 1]);
    let mut heap = file.restore().unwrap();
    let mut given = HashSet::from([3 << 32 | 1, 3 << 32 | 2]);
    heap.clear().unwrap();
    for _ in 0..30 {
        let block = heap.insert_slice(&[0_u8]).unwrap();
        assert!(given.insert(block.to_bits()) && block.to_bits() as u32 > 2);
        heap.free(block).unwrap();
        heap = settings().restore(&saved(&heap)[..]).unwrap();
    }
}

#[test]
fn retired_slots_outlast_a_trim_and_a_save_however_short_their_life() {
    let builder = || Heap::builder(1 << 20).max_blocks(30_000);
    // An empty block's slot keeps a flag in its generation.
    for (last, contents) in [(1, &[0_u8][..]), (1, &[]), (3, &[0]), (3, &[])] {
        let mut file = File::of("u8", 1, &[1]);
        file.generations = [1, last, 1];
        let mut heap = builder().restore(&file.bytes()[..]).unwrap();
        let mut given = HashSet::from([FIRST]);
        for round in 0..4 {
            for _ in 0..5000 {
                let block = heap.insert_slice(contents).unwrap();
                assert!(given.insert(block.to_bits()), "{last}, {contents:?}");
            }
            heap.clear().unwrap();
            match round {
                ..2 => _ = heap.trim(),
                _ => heap = builder().restore(&saved(&heap)[..]).unwrap(),
            }
        }
    }
}

#[test]
fn a_table_of_retired_slots_refuses_blocks_and_stays_whole() {
    let mut file = File::of("u8", 1, &[]);
    (file.slots, file.blocks) = (vec![99; 40], Vec::new());
    let mut heap = settings().max_blocks(1).restore(&file.bytes()[..]).unwrap();
    let refusal = (0..10_000).find_map(|_| heap.insert_str("x").and_then(|x| heap.free(x)).err());
    assert!(matches!(refusal, Some(Error::TooManyBlocks { .. })));
    heap.check().unwrap();
}

#[test]
fn a_huge_count_of_empty_elements_takes_no_time() {
    let mut file = File::of("()", 0, &[]);
    file.blocks[0].count = u32::MAX.into();
    assert_eq!(
        file.restore().unwrap()[Handle::<[()]>::from_bits(FIRST)].len(),
        u32::MAX as usize
    );
}

#[test]
fn no_length_in_the_header_reserves_memory() {
    for field in [28..32, 32..36, 36..44, 36..39] {
        let mut file = VERSION_1.to_vec();
        file[field].fill(0xFF);
        mend_checksums(&mut file);
        let builder = settings();
        let asked = asked_by(|| {
            assert!(matches!(
                builder.restore(&file[..]),
                Err(RestoreError::CutShort { .. })
            ));
        });
        assert!(asked.bytes < 8 * file.len(), "{asked:?}");
    }
}

#[test]
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
fn the_length_of_a_block_commits_no_memory() {
    use std::io::Read;

    fn writable_gib() -> u64 {
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let kib = status
            .split("VmData:")
            .nth(1)
            .unwrap()
            .split_whitespace()
            .next();
        kib.unwrap().parse::<u64>().unwrap() >> 20
    }
    /// Looks when the file has run out.
    struct Probe(Option<u64>);
    impl Read for Probe {
        fn read(&mut self, _: &mut [u8]) -> std::io::Result<usize> {
            self.0 = Some(writable_gib());
            Ok(0)
        }
    }

    let mut file = File::of("u8", 1, &[1; 1 << 20]);
    file.blocks[0].count = 16 << 30;
    let (before, mut probe) = (writable_gib(), Probe(None));
    let refusal = Heap::elastic()
        .restore(file.bytes().chain(&mut probe))
        .unwrap_err();
    assert!(
        matches!(
            refusal,
            RestoreError::CutShort {
                part: "contents",
                ..
            }
        ),
        "{refusal}"
    );
    assert!(probe.0.unwrap() < before + 4);
}

#[test]
fn sizes_that_overflow_do_not_fit() {
    for region in [0, 1] {
        let mut file = File::of("u128", 16, &[]);
        file.slots = vec![1; 5000];
        let huge = Block {
            count: (1 << 48) - 1,
            region,
            ..file.blocks[0]
        };
        file.blocks = (1..=5000).map(|slot| Block { slot, ..huge }).collect();
        assert!(matches!(
            file.restore(),
            Err(RestoreError::DoesNotFit { .. })
        ));
    }
}

#[test]
fn changed_files_with_mended_checksums_are_refused_or_give_a_sound_heap() {
    let byte = prop_oneof![any::<u8>(), 0..8_u8, Just(0xFF)];
    let changes = prop::collection::vec((any::<Index>(), byte), 1..4);
    let (accepted, cases) = (std::cell::Cell::new(0), 10 * seeded().cases);
    // The macro would take its count of cases from the environment alone.
    let mut runner = TestRunner::new(ProptestConfig { cases, ..seeded() });
    let outcome = runner.run(&changes, |changes| {
        let mut file = VERSION_1.to_vec();
        for (place, byte) in changes {
            *place.get_mut(&mut file) = byte;
        }
        mend_checksums(&mut file);
        accepted.set(accepted.get() + u32::from(restore_and_use(&file)));
        Ok(())
    });
    outcome.unwrap();
    assert!(
        (cases / 20..cases / 2).contains(&accepted.get()),
        "{accepted:?}"
    );
}
