//! The C calls of the pinned region, in any order.

#![no_main]

use std::ffi::c_void;

use reloc_heap::fixed::PinnedRegion;

/// Every byte of it is `mark`.
struct Block {
    start: *mut c_void,
    len: usize,
    mark: u8,
}

impl Block {
    fn assert_holds(&self, len: usize, mark: u8) {
        // SAFETY: the block is live, and so many of its bytes were written.
        let bytes = unsafe { std::slice::from_raw_parts(self.start.cast::<u8>(), len) };
        assert!(bytes.iter().all(|&byte| byte == mark) && self.start.addr().is_multiple_of(16));
    }

    fn marked(start: *mut c_void, len: usize, mark: u8) -> Self {
        // SAFETY: the block is live and has this length.
        unsafe { start.cast::<u8>().write_bytes(mark, len) };
        Self { start, len, mark }
    }

    fn free(self, region: &PinnedRegion<'_>) {
        self.assert_holds(self.len, self.mark);
        // SAFETY: the block is live, and is consumed.
        unsafe { region.free(self.start) };
    }
}

fn run(capacity: usize, calls: &[[u8; 4]]) {
    let region = PinnedRegion::new(capacity).unwrap();
    let mut live: Vec<Block> = Vec::new();
    for (serial, &[kind, pick, low, high]) in calls.iter().enumerate() {
        let len = 1 + (usize::from(u16::from_le_bytes([low, high])) >> (kind / 16));
        let (index, mark) = (usize::from(pick) % live.len().max(1), serial as u8);
        match kind % 8 {
            0..4 => {
                let is_zeroed = kind % 8 == 0;
                let start = if is_zeroed {
                    region.calloc(1, len)
                } else {
                    region.malloc(len)
                };
                if !start.is_null() {
                    Block { start, len, mark }.assert_holds(usize::from(is_zeroed) * len, 0);
                    live.push(Block::marked(start, len, mark));
                }
            }
            _ if live.is_empty() => {}
            4 | 5 => {
                let old = &mut live[index];
                // SAFETY: the block is live, and is replaced on success.
                let start = unsafe { region.realloc(old.start, len) };
                if !start.is_null() {
                    Block { start, len, mark }.assert_holds(len.min(old.len), old.mark);
                    *old = Block::marked(start, len, mark);
                }
            }
            _ => live.swap_remove(index).free(&region),
        }
        region.check().unwrap();
    }
    live.into_iter().for_each(|block| block.free(&region));
    assert_eq!(region.stats().used_bytes, 0);
    let nearly_all = capacity.checked_sub(capacity / 512 + 96);
    assert!(nearly_all.is_none_or(|len| !region.malloc(len).is_null()));
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some((&[low, high, scale, _], calls)) = bytes.as_chunks().0.split_first() {
        run(
            usize::from(u16::from_le_bytes([low, high])) << (scale % 5),
            calls,
        );
    }
});
