//! Threads that allocate and free small blocks on one `SharedHeap`, beside mimalloc.
//!
//! `cargo bench --bench threads -- [FILTER]`

mod support;

use std::alloc::Layout;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Sender, channel, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

use reloc_heap::{Budget, Handle, Heap, SharedHeap};
use support::compare::Comparison;

/// The blocks of each thread.
const LIVE: usize = 2000;
const SIZES: [f64; 2] = [16.0, 1024.0];
/// Too many for a branch predictor to learn.
const DRAWS: usize = 1 << 18;
/// A producer sends so many blocks at a time, so that the queue costs little.
const PARCEL: usize = 256;
const TICK: Budget = Budget::bytes(64 << 10);
const FRAME: Duration = Duration::from_millis(1);

static CONTENTS: [u8; 1024] = [7; 1024];

trait Allocator: Send + Sync + 'static {
    const NAME: &'static str;
    type Block: Copy + Send;

    fn new() -> Self;
    /// Allocates a block, and writes all of it.
    fn add(&self, contents: &[u8]) -> Self::Block;
    fn free(&self, block: Self::Block);
    fn tick(&self) {}
}

/// It may give `ZEROED` blocks, as `alloc` does.
struct Mimalloc<const ZEROED: bool>;

#[derive(Clone, Copy)]
struct Address(NonNull<u8>);

// SAFETY: mimalloc frees a block on any thread.
unsafe impl Send for Address {}

impl<const ZEROED: bool> Allocator for Mimalloc<ZEROED> {
    const NAME: &'static str = match ZEROED {
        true => "mi_zalloc and write",
        false => "mimalloc",
    };
    type Block = Address;

    fn new() -> Self {
        Self
    }

    #[inline]
    fn add(&self, contents: &[u8]) -> Address {
        // SAFETY: any size may be asked for, and the new block holds that many bytes.
        unsafe {
            let size = contents.len().next_multiple_of(16);
            let block = match ZEROED {
                true => libmimalloc_sys::mi_zalloc(size),
                false => libmimalloc_sys::mi_malloc(size),
            };
            let block = NonNull::new(block.cast::<u8>()).expect("the memory is there");
            (block.as_ptr()).copy_from_nonoverlapping(contents.as_ptr(), contents.len());
            Address(block)
        }
    }

    #[inline]
    fn free(&self, block: Address) {
        // SAFETY: the benchmarks free each block once.
        unsafe { libmimalloc_sys::mi_free(block.0.as_ptr().cast()) }
    }
}

/// It fills a block either in the call that makes it, or `THROUGH_GUARD`.
struct Ours<const THROUGH_GUARD: bool>(SharedHeap);

impl<const THROUGH_GUARD: bool> Allocator for Ours<THROUGH_GUARD> {
    const NAME: &'static str = match THROUGH_GUARD {
        true => "alloc and write",
        false => "insert_slice",
    };
    type Block = Handle<[u8]>;

    fn new() -> Self {
        let heap = Heap::elastic().build().expect("the memory is there");
        Self(SharedHeap::new(heap).expect("the memory is there"))
    }

    #[inline]
    fn add(&self, contents: &[u8]) -> Handle<[u8]> {
        if !THROUGH_GUARD {
            return self.0.insert_slice(contents).expect("there is room");
        }
        let block = (self.0.alloc(Layout::for_value(contents))).expect("there is room");
        (self.0.write(block).expect("it is live")).copy_from_slice(contents);
        block
    }

    #[inline]
    fn free(&self, block: Handle<[u8]>) {
        self.0.free(block).expect("it is live");
    }

    fn tick(&self) {
        self.0.defrag(TICK);
    }
}

/// A counter that shares no cache line with what another thread reads.
#[repr(align(128))]
struct Counter(usize);

impl Counter {
    fn next(&mut self) -> usize {
        self.0 += 1;
        self.0
    }
}

/// Which block to replace, and contents of a log-uniform size, without end.
fn draws(seed: u64) -> impl FnMut() -> (usize, &'static [u8]) {
    let ([least, most], mut random) = (SIZES, fastrand::Rng::with_seed(seed));
    let draw = |_| {
        let size = least * (most / least).powf(random.f64());
        (random.u16(..LIVE as u16), size as u16)
    };
    let (draws, mut drawn) = ((0..DRAWS).map(draw).collect::<Vec<_>>(), Counter(0));
    move || {
        let (index, size) = draws[drawn.next() % DRAWS];
        (index.into(), &CONTENTS[..size.into()])
    }
}

/// A thread's work: so many iterations. Its threads last, since mimalloc keeps a heap for each.
type Job = Box<dyn FnOnce() -> Box<dyn FnMut(u64)> + Send>;

/// Times a number of iterations on each of the jobs' threads.
fn on_threads(jobs: Vec<Job>) -> impl FnMut(u64) -> Duration {
    let (done, is_done) = channel();
    let spawn = |job: Job| {
        let ((order, orders), done) = (channel(), done.clone());
        thread::spawn(move || {
            let mut run = job();
            for iterations in orders {
                run(iterations);
                done.send(()).expect("the timer waits");
            }
        });
        order
    };
    let threads: Vec<Sender<u64>> = jobs.into_iter().map(spawn).collect();
    let time = move |iterations| {
        let start = Instant::now();
        (threads.iter()).for_each(|thread| thread.send(iterations).expect("the thread waits"));
        is_done.iter().take(threads.len()).for_each(drop);
        start.elapsed()
    };
    time(DRAWS as u64);
    time
}

fn churn<A: Allocator>(allocator: &Arc<A>, seed: u64) -> Job {
    let allocator = Arc::clone(allocator);
    Box::new(move || {
        let mut draw = draws(seed);
        let mut blocks: Vec<_> = (0..LIVE).map(|_| allocator.add(draw().1)).collect();
        Box::new(move |iterations| {
            for _ in 0..iterations {
                let (index, contents) = draw();
                allocator.free(blocks[index]);
                blocks[index] = allocator.add(contents);
            }
        })
    })
}

fn churners<A: Allocator>(threads: u64) -> impl FnMut(u64) -> Duration {
    let allocator = Arc::new(A::new());
    on_threads((0..threads).map(|seed| churn(&allocator, seed)).collect())
}

fn churner_and_ticks<A: Allocator>() -> impl FnMut(u64) -> Duration {
    let allocator = Arc::new(A::new());
    let mut time = on_threads(vec![churn(&allocator, 0)]);
    move |iterations| {
        let has_ended = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| {
                while !has_ended.load(Relaxed) {
                    thread::sleep(FRAME);
                    allocator.tick();
                }
            });
            let time = time(iterations);
            has_ended.store(true, Relaxed);
            time
        })
    }
}

fn producer_and_consumer<A: Allocator>() -> impl FnMut(u64) -> Duration {
    let (maker, (send, receive)) = (Arc::new(A::new()), sync_channel(LIVE / PARCEL));
    let (freer, parcels) = (Arc::clone(&maker), |blocks: u64| {
        0..blocks.div_ceil(PARCEL as u64)
    });
    let producer: Job = Box::new(move || {
        let mut draw = draws(0);
        Box::new(move |blocks| {
            for _ in parcels(blocks) {
                let parcel: [_; PARCEL] = std::array::from_fn(|_| maker.add(draw().1));
                send.send(parcel).expect("the consumer waits");
            }
        })
    });
    let consumer: Job = Box::new(move || {
        Box::new(move |blocks| {
            for _ in parcels(blocks) {
                let parcel = receive.recv().expect("the producer sends");
                parcel.into_iter().for_each(|block| freer.free(block));
            }
        })
    });
    on_threads(vec![producer, consumer])
}

fn main() {
    let mut comparison = Comparison::from_args();
    macro_rules! row {
        ($job:literal, $run:ident($($argument:expr)?)) => {
            row!($job, $run($($argument)?), Mimalloc<false>);
            row!($job, $run($($argument)?), Ours<false>);
            row!($job, $run($($argument)?), Mimalloc<true>);
            row!($job, $run($($argument)?), Ours<true>);
        };
        ($job:literal, $run:ident($($argument:expr)?), $way:ty) => {
            comparison.case($job, <$way>::NAME, || $run::<$way>($($argument)?))
        };
    }
    row!("one thread", churners(1));
    row!("two threads", churners(2));
    row!("eight threads", churners(8));
    row!("a producer and a consumer", producer_and_consumer());
    row!("one thread, and one that ticks", churner_and_ticks());
    comparison.print();
}
