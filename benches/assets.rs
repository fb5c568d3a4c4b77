//! `Assets` beside quick_cache on the system allocator: a full cache of 256 MiB that streams.
//!
//! `cargo bench -p reloc-heap-benches --bench assets [-- SECTION... [FILE.trace]]`
//!
//! The sections are `moves`, `time`, `hit`, `wait` and `missed`. A trace gives the assets its sizes.

#[path = "../examples/workloads/asset_requests.rs"]
mod asset_requests;

use std::hint::black_box;
use std::io::{Read, Write};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::{Duration, Instant};

use asset_requests::{AssetRequests, Route};
use reloc_heap::storage::{Assets, Eviction};
use reloc_heap::{Budget, Goal, Heap};

const CAPACITY: usize = 256 << 20;
const TURNOVERS: u64 = 10;
const LOADED_PER_TICK: usize = CAPACITY / 256;
const TICK: Budget = Budget::bytes(CAPACITY / 128);
/// What a decoder of unknown length writes at a time.
const PIECE: usize = 32 << 10;
/// A read that takes longer than this has waited, or its thread was not running.
const SLOW_READ: Duration = Duration::from_micros(2);
const ORDERS: [Eviction; 2] = [Eviction::LeastRecentlyUsed, Eviction::ScanResistant];
/// The contender that follows the orders.
const PEER: usize = ORDERS.len();
const WAYS: [Way; 3] = [Way::Read, Way::Write, Way::Pieces];
/// Tells a child process which contender and way to time.
const ONE_RUN: &str = "ASSETS_BENCH_RUN";

#[derive(Clone)]
struct ByLength;

impl quick_cache::Weighter<usize, Arc<Vec<u8>>> for ByLength {
    fn weight(&self, _: &usize, bytes: &Arc<Vec<u8>>) -> u64 {
        bytes.len() as u64
    }
}

impl quick_cache::Weighter<usize, Arc<[u8]>> for ByLength {
    fn weight(&self, _: &usize, bytes: &Arc<[u8]>) -> u64 {
        bytes.len() as u64
    }
}

type Peer<Bytes> = quick_cache::sync::Cache<usize, Arc<Bytes>, ByLength>;

/// How the bytes get into the cache.
#[derive(Clone, Copy, Debug)]
enum Way {
    /// From a reader, at a known length.
    Read,
    /// In one write.
    Write,
    /// In many, at an unknown length.
    Pieces,
}

struct Game {
    requests: AssetRequests,
    keys: Vec<usize>,
    file: Vec<u8>,
    trace: Option<String>,
}

impl Game {
    fn load(&self, assets: &Assets<usize>, key: usize, way: Way) {
        let bytes = &self.file[..self.requests.sizes[key]];
        let loaded = match way {
            Way::Read => assets.load(key, bytes.len(), bytes),
            Way::Write => assets.get_or_load(key, |out| out.write_all(bytes)),
            Way::Pieces => assets.get_or_load(key, |out| {
                bytes.chunks(PIECE).try_for_each(|it| out.write_all(it))
            }),
        };
        black_box(loaded.unwrap().read()[0]);
    }

    /// Runs `load` for each miss, and ticks. Returns the bytes missed.
    fn stream(&self, assets: &Assets<usize>, keys: &[usize], mut load: impl FnMut(usize)) -> usize {
        let (mut missed, mut ticks) = (0, 0);
        for &key in keys {
            match assets.get(&key) {
                Some(asset) => _ = black_box(asset.read()[0]),
                None => {
                    load(key);
                    missed += self.requests.sizes[key];
                }
            }
            while ticks < missed / LOADED_PER_TICK {
                assets.defrag(TICK);
                ticks += 1;
            }
        }
        missed
    }

    fn stream_ours(&self, keys: &[usize], eviction: Eviction, way: Way) -> usize {
        let assets = cache(eviction);
        self.stream(&assets, keys, |key| self.load(&assets, key, way))
    }

    fn peer<Bytes: ?Sized>(&self) -> Peer<Bytes>
    where
        ByLength: quick_cache::Weighter<usize, Arc<Bytes>>,
    {
        Peer::with_weighter(self.requests.cached(), CAPACITY as u64, ByLength)
    }

    fn stream_peer(&self, peer: &Peer<Vec<u8>>, keys: &[usize], way: Way) -> usize {
        let mut missed = 0;
        for &key in keys {
            let loaded = peer.get_or_insert_with(&key, || {
                let (mut bytes, mut contents) =
                    (&self.file[..self.requests.sizes[key]], Vec::new());
                missed += bytes.len();
                match way {
                    Way::Read => {
                        contents = vec![0; bytes.len()];
                        bytes.read_exact(&mut contents)?;
                    }
                    Way::Write => contents = bytes.to_vec(),
                    Way::Pieces => {
                        bytes
                            .chunks(PIECE)
                            .try_for_each(|piece| contents.write_all(piece))?;
                        contents.shrink_to_fit();
                    }
                }
                std::io::Result::Ok(Arc::new(contents))
            });
            black_box(loaded.unwrap()[0]);
        }
        missed
    }
}

fn cache(eviction: Eviction) -> Assets<usize> {
    let heap = Heap::builder(CAPACITY).goal(Goal::Headroom).build();
    Assets::new(heap.unwrap()).unwrap().with_eviction(eviction)
}

/// Starts a Markdown table, whose headings have bars between them.
fn table(headings: &str) {
    println!(
        "\n| {headings} |\n|{}",
        "---|".repeat(headings.split('|').count())
    );
}

fn moves(game: &Game) {
    table(
        "once the cache is full | loads move, for each byte loaded | with the ticks | the worst load, beyond twice its size | \
         full on average | at the first percentile",
    );
    for (eviction, way) in ORDERS
        .map(|order| (order, Way::Write))
        .into_iter()
        .chain([(ORDERS[0], Way::Pieces)])
    {
        let assets = cache(eviction);
        let (mut loaded, mut by_loads, mut worst, mut used, mut full_at) =
            (0, 0, 0, Vec::new(), None);
        game.stream(&assets, &game.keys, |key| {
            let (size, before, count) = (
                game.requests.sizes[key] as u64,
                assets.stats(),
                assets.len(),
            );
            game.load(&assets, key, way);
            if full_at.is_some() || assets.len() <= count {
                let after = assets.stats();
                let moved = after.bytes_moved - before.bytes_moved;
                full_at.get_or_insert(before.bytes_moved);
                (loaded, by_loads) = (loaded + size, by_loads + moved);
                worst = worst.max(moved.saturating_sub(2 * size));
                used.push(after.used_bytes);
            }
        });
        let in_all = assets.stats().bytes_moved - full_at.unwrap();
        let percent = |bytes: usize| 100.0 * bytes as f64 / CAPACITY as f64;
        used.sort_unstable();
        println!(
            "| {eviction:?}, {way:?} | {:.2} | {:.2} | {:.1}% of the cache | {:.1}% | {:.1}% |",
            by_loads as f64 / loaded as f64,
            in_all as f64 / loaded as f64,
            percent(worst as usize),
            percent(used.iter().sum::<usize>() / used.len()),
            percent(used[used.len() / 100]),
        );
    }
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn seconds<R>(work: impl FnOnce() -> R) -> f64 {
    let start = Instant::now();
    black_box(work());
    start.elapsed().as_secs_f64()
}

/// Prints the seconds of the whole stream, and of its part after the cache has turned over.
fn time_one(game: &Game, contender: usize, way: Way) {
    let parts = game.keys.split_at(game.keys.len() / 4);
    let [warming, steady] = if let Some(&eviction) = ORDERS.get(contender) {
        let assets = cache(eviction);
        let stream = |keys| game.stream(&assets, keys, |key| game.load(&assets, key, way));
        [parts.0, parts.1].map(|keys| seconds(|| stream(keys)))
    } else {
        let peer = game.peer();
        [parts.0, parts.1].map(|keys| seconds(|| game.stream_peer(&peer, keys, way)))
    };
    println!("{} {steady}", warming + steady);
}

/// Each run has a process of its own, so that none finds memory that an earlier one has touched.
fn time(game: &Game) {
    let run = |contender: usize, way: usize| -> Vec<f64> {
        let mut child = Command::new(std::env::current_exe().unwrap());
        child
            .args(&game.trace)
            .env(ONE_RUN, format!("{contender} {way}"));
        let printed = String::from_utf8(child.output().unwrap().stdout).unwrap();
        printed
            .split_whitespace()
            .map(|figure| figure.parse().unwrap())
            .collect()
    };
    table(
        "the whole stream | quick_cache | LeastRecentlyUsed, over that (its last three quarters) | ScanResistant",
    );
    for (number, way) in WAYS.iter().enumerate() {
        let round = |()| Vec::from_iter((0..=PEER).map(|contender| run(contender, number)));
        let rounds = [(); 11].map(round);
        let peer = median(rounds.iter().map(|round| round[PEER][0]));
        print!("| {way:?} | {peer:.2} s |");
        for contender in 0..ORDERS.len() {
            let [whole, steady] = [0, 1].map(|part| {
                median(
                    rounds
                        .iter()
                        .map(|round| round[contender][part] / round[PEER][part]),
                )
            });
            print!(" {whole:.2} ({steady:.2}) |");
        }
        println!();
    }
}

fn hit(game: &Game) {
    const HITS: usize = 400_000;
    const CACHED: usize = 1000;
    let (assets, peer) = (cache(Eviction::default()), game.peer::<[u8]>());
    let bytes = |key: usize| &game.file[..game.requests.sizes[key].min(64 << 10)];
    // One after the other, so that neither spreads the other's records over the allocator's pages.
    (0..CACHED).for_each(|key| _ = assets.load(key, bytes(key).len(), bytes(key)).unwrap());
    (0..CACHED).for_each(|key| peer.insert(key, bytes(key).into()));
    fn on_threads(threads: u64, hit: impl Fn(usize) -> u8 + Sync) {
        let start = Barrier::new(threads as usize);
        let work = |seed| {
            let mut random = fastrand::Rng::with_seed(seed);
            start.wait();
            (0..HITS).for_each(|_| _ = black_box(hit(random.usize(..CACHED))));
        };
        thread::scope(|scope| (0..threads).for_each(|seed| _ = scope.spawn(move || work(seed))));
    }
    table(&format!(
        "threads that hit {CACHED} assets | Assets | quick_cache | ratio"
    ));
    for threads in [1, 2] {
        let ours = || on_threads(threads, |key| assets.get(&key).unwrap().read()[0]);
        let theirs = || on_threads(threads, |key| peer.get(&key).unwrap()[0]);
        let rounds = [(); 31]
            .map(|()| [seconds(ours), seconds(theirs)].map(|time| time * 1e9 / HITS as f64));
        let [ours, peer] = [0, 1].map(|column| median(rounds.map(|round| round[column])));
        let ratio = median(rounds.map(|[ours, peer]| ours / peer));
        println!("| {threads} | {ours:.1} ns | {peer:.1} ns | {ratio:.2} |");
    }
}

fn wait(game: &Game) {
    let assets = cache(Eviction::default());
    let held = assets.load(usize::MAX, 64 << 10, &game.file[..]).unwrap();
    let slow_share_beside = |work: &(dyn Fn() + Sync)| {
        let (start, is_done) = (Instant::now(), AtomicBool::new(false));
        thread::scope(|scope| {
            scope.spawn(|| {
                work();
                is_done.store(true, Relaxed);
            });
            let (mut slow, mut last) = (Duration::ZERO, start);
            while !is_done.load(Relaxed) {
                black_box(held.read()[0]);
                let took = last.elapsed();
                last += took;
                slow += took * u32::from(took > SLOW_READ);
            }
            100.0 * slow.div_duration_f64(start.elapsed())
        })
    };
    let same = slow_share_beside(&|| {
        _ = game.stream(&assets, &game.keys, |key| {
            game.load(&assets, key, Way::Read)
        })
    });
    let other =
        slow_share_beside(&|| _ = game.stream_ours(&game.keys, Eviction::default(), Way::Read));
    table(&format!(
        "a reader of a held asset | time in reads of over {SLOW_READ:?}"
    ));
    println!("| while its cache streams | {same:.1}% |");
    println!("| while another cache streams | {other:.1}% |");
}

/// Which assets a stream happens to ask for twice changes a ratio by a percent or two, so there are several.
fn missed(game: &Game) {
    const STREAMS: usize = 6;
    table(&format!(
        "bytes missed in {STREAMS} streams, over quick_cache's | LeastRecentlyUsed (least and most of one stream) | ScanResistant"
    ));
    for route in [Route::Anywhere, Route::Nearby] {
        let streams: [_; STREAMS] = std::array::from_fn(|stream| {
            let keys = game.requests.keys(route, TURNOVERS, stream as u64 + 1);
            // Its hasher is seeded at random, which changes its misses by up to a percent.
            let peer = [(); 3].map(|()| game.stream_peer(&game.peer(), &keys, Way::Write) as f64);
            let ours = ORDERS.map(|eviction| game.stream_ours(&keys, eviction, Way::Write) as f64);
            (ours, median(peer))
        });
        print!("| runs that start {route:?} |");
        for order in 0..ORDERS.len() {
            let ours: f64 = streams.iter().map(|(ours, _)| ours[order]).sum();
            let peer: f64 = streams.iter().map(|(_, peer)| peer).sum();
            let mut ratios = streams.map(|(ours, peer)| ours[order] / peer);
            ratios.sort_by(f64::total_cmp);
            let [least, .., most] = ratios;
            print!(" {:.3} ({least:.3} to {most:.3}) |", ours / peer);
        }
        println!();
    }
}

/// The sizes of a trace's allocations, but for the empty ones.
fn sizes_in(trace: &str) -> Vec<usize> {
    let text = std::fs::read_to_string(trace).unwrap_or_else(|error| panic!("{trace}: {error}"));
    let size = |line: &str| line.strip_prefix("a ")?.split(' ').nth(1)?.parse().ok();
    text.lines()
        .filter_map(size)
        .filter(|&size| size > 0)
        .collect()
}

fn main() {
    let words = std::env::args()
        .skip(1)
        .filter(|word| !word.starts_with('-'));
    let (traces, wanted): (Vec<_>, Vec<_>) = words.partition(|word| word.ends_with(".trace"));
    let mut requests = AssetRequests::seeded(CAPACITY);
    if let Some(trace) = traces.first() {
        requests.sizes = sizes_in(trace);
    }
    let game = Game {
        keys: requests.keys(Route::Anywhere, TURNOVERS, 1),
        file: vec![7; requests.sizes.iter().copied().fold(64 << 10, usize::max)],
        requests,
        trace: traces.into_iter().next(),
    };
    if let Ok(run) = std::env::var(ONE_RUN) {
        let (contender, way) = run.split_once(' ').unwrap();
        return time_one(
            &game,
            contender.parse().unwrap(),
            WAYS[way.parse::<usize>().unwrap()],
        );
    }
    let sections = [
        ("moves", moves as fn(&Game)),
        ("time", time),
        ("hit", hit),
        ("wait", wait),
        ("missed", missed),
    ];
    for (name, section) in sections {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            section(&game);
        }
    }
}
