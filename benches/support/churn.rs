//! Stores in which random blocks are replaced or read.

use std::mem::MaybeUninit;

use super::peers::Store;

/// Too many for a branch predictor to learn, and a power of two.
const DRAWS: usize = 1 << 20;

/// So many live blocks, of log-uniform sizes.
#[derive(Clone, Copy)]
pub struct Population {
    pub name: &'static str,
    live: usize,
    sizes: [f64; 2],
}

pub const POPULATIONS: [Population; 4] = [
    Population {
        name: "1,000 of 16-256 B",
        live: 1000,
        sizes: [16.0, 256.0],
    },
    Population {
        name: "10,000 of 16 B-1 KiB",
        live: 10_000,
        sizes: [16.0, 1024.0],
    },
    Population {
        name: "100,000 of 16 B-4 KiB",
        live: 100_000,
        sizes: [16.0, 4096.0],
    },
    Population {
        name: "10,000 of 1-256 KiB",
        live: 10_000,
        sizes: [1024.0, 262_144.0],
    },
];

/// A store in the steady state of its churn.
pub struct Churn<S: Store> {
    store: S,
    keys: Vec<S::Key>,
    /// Which block to free, and the size that replaces it.
    draws: Box<[(u32, u32); DRAWS]>,
    drawn: usize,
}

impl<S: Store> Churn<S> {
    pub fn new(
        Population {
            live,
            sizes: [least, most],
            ..
        }: Population,
    ) -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let draw = |_| {
            (
                random.u32(..live as u32),
                (least * (most / least).powf(random.f64())) as u32,
            )
        };
        let draws: Box<[_]> = (0..DRAWS).map(draw).collect();
        let first_sizes = draws[..live].iter().map(|&(_, size)| size as usize);
        let mut store = S::new(2 * first_sizes.clone().sum::<usize>() + (1 << 20), 2 * live);
        let keys = first_sizes.map(|size| add(&mut store, size)).collect();
        let draws = draws.try_into().expect("there are so many");
        let mut churn = Self {
            store,
            keys,
            draws,
            drawn: 0,
        };
        (0..DRAWS).for_each(|_| churn.replace_one());
        churn
    }

    #[inline]
    fn draw(&mut self) -> (usize, usize) {
        self.drawn += 1;
        let (index, size) = self.draws[self.drawn % DRAWS];
        (index as usize, size as usize)
    }

    #[inline]
    pub fn replace_one(&mut self) {
        let (index, size) = self.draw();
        self.store.free(self.keys[index]);
        self.keys[index] = add(&mut self.store, size);
    }

    #[inline]
    pub fn read_one(&mut self) -> MaybeUninit<u8> {
        let (index, _) = self.draw();
        self.store.get(self.keys[index]).expect("the key is live")[0]
    }
}

#[inline]
fn add<S: Store>(store: &mut S, size: usize) -> S::Key {
    let key = store.alloc(size).expect("there is room");
    store.get_mut(key).expect("the key is live")[0].write(1);
    key
}
