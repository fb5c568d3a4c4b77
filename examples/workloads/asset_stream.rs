//! A seeded model of a game that streams assets: most are small, and most bytes are in a few.

use std::collections::VecDeque;

#[derive(Clone, Copy, Debug)]
pub enum Event {
    /// Assets are numbered from 0, in the order of their loads.
    Load {
        asset: usize,
        size: usize,
    },
    Evict {
        asset: usize,
    },
    EndFrame,
}

#[derive(Clone, Copy, Debug)]
pub struct AssetStream {
    /// Assets are evicted to stay within this.
    pub resident_bytes: usize,
    pub largest_asset: usize,
    pub loaded_bytes_per_frame: usize,
    pub frames: usize,
    pub seed: u64,
}

impl AssetStream {
    pub fn events(self) -> Vec<Event> {
        let mut random = fastrand::Rng::with_seed(self.seed);
        let mut events = Vec::new();
        let mut resident: VecDeque<(usize, usize)> = VecDeque::new();
        let (mut resident_bytes, mut loaded_bytes, mut asset) = (0, 0, 0);
        for frame in 1..=self.frames {
            while loaded_bytes < frame * self.loaded_bytes_per_frame {
                let size = self.asset_size(&mut random);
                while resident_bytes + size > self.resident_bytes {
                    // Older assets are likelier to go, but any may.
                    let age_rank = random
                        .usize(..resident.len())
                        .min(random.usize(..resident.len()));
                    let (asset, size) = resident.remove(age_rank).expect("it is in range");
                    resident_bytes -= size;
                    events.push(Event::Evict { asset });
                }
                events.push(Event::Load { asset, size });
                resident.push_back((asset, size));
                (resident_bytes, loaded_bytes) = (resident_bytes + size, loaded_bytes + size);
                asset += 1;
            }
            events.push(Event::EndFrame);
        }
        events
    }

    /// Log-normal around 12 KiB, in multiples of 16.
    fn asset_size(self, random: &mut fastrand::Rng) -> usize {
        loop {
            let normal = (0..12).map(|_| random.f64()).sum::<f64>() - 6.0;
            let size = (12288.0 * (2.3 * normal).exp()) as usize;
            if (1..=self.largest_asset).contains(&size) {
                return size.next_multiple_of(16);
            }
        }
    }
}
