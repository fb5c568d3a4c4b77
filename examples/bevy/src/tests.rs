//! The cache under a real executor.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bevy_tasks::futures_lite::future::yield_now;
use bevy_tasks::{TaskPoolBuilder, block_on};
use reloc_heap::storage::{Assets, Begin};
use reloc_heap::{Budget, Heap};

use crate::game::{Game, stall_disk};
use crate::renderer::Upload;
use crate::{list, samples};

#[test]
fn hundreds_of_tasks_on_two_threads_finish_each_key_once_though_loads_are_given_up() {
    const KEYS: usize = 10;
    let pool = TaskPoolBuilder::new().num_threads(2).build();
    let assets = Arc::new(Assets::new(Heap::new(1 << 20).unwrap()).unwrap());
    let begun = Arc::new([const { AtomicUsize::new(0) }; KEYS]);
    let spawn = |key: usize| {
        let (assets, begun) = (Arc::clone(&assets), Arc::clone(&begun));
        pool.spawn(async move {
            loop {
                match assets.begin(key) {
                    Begin::Ready(asset) => return asset,
                    Begin::Loading(pending) => match pending.await {
                        Some(asset) => return asset,
                        None => continue,
                    },
                    Begin::Yours(mut load) => {
                        for _ in 0..50 {
                            load.write_all(&[key as u8; 100]).unwrap();
                            assets.defrag(Budget::bytes(4096));
                            yield_now().await;
                        }
                        if begun[key].fetch_add(1, Relaxed) == 3 {
                            return load.finish().unwrap();
                        }
                    }
                }
            }
        })
    };
    let tasks: Vec<_> = (0..400).map(|n| (n % KEYS, spawn(n % KEYS))).collect();
    for (key, task) in tasks {
        assert_eq!(*block_on(task).read(), [key as u8; 5000]);
    }
    assert!(begun.iter().all(|count| count.load(Relaxed) == 4));
    assert_eq!(assets.stats().blocks, KEYS);
}

#[test]
fn despawning_cancels_a_load_and_another_entity_takes_it_over() {
    let (folder, mut game) = (samples::folder().unwrap(), Game::new().unwrap());
    let files = list(folder.path()).unwrap();
    let stall = stall_disk();
    let loaders = [0, 1].map(|file| game.spawn_and_await_begin(&files[file]));
    game.spawn(&files[1]);
    assert!(loaders.iter().all(|&loader| game.world.despawn(loader)));
    while game.assets.cache_stats().misses < 3 {
        std::thread::yield_now();
    }
    drop(stall);
    game.settle();
    assert!(game.gpu().copies.keys().eq([&files[1]]));
}

#[test]
fn hot_reload_reaches_the_gpu_and_a_broken_file_keeps_the_old_contents() {
    let (folder, mut game) = (samples::folder().unwrap(), Game::new().unwrap());
    let files = list(folder.path()).unwrap();
    let (mesh, image) = (&files[0], &files[1]);
    game.change_level(&files[..2]);

    samples::paint(image, 5).unwrap();
    samples::write_strip(mesh, 1).unwrap();
    files[..2].iter().for_each(|file| game.reload(file));
    game.settle();
    std::fs::write(mesh, "v 0 0 0\nf 1 2 3").unwrap();
    game.reload(mesh);
    game.settle();

    let corners = vec![[0.0, 0.0, 0.0], [0.0, 1.0, 0.0], [1.0, 0.0, 0.0]];
    let gpu = game.gpu();
    assert_eq!(gpu.copies[mesh].1, Upload::Mesh(corners, vec![[0, 1, 2]]));
    assert!(
        matches!(&gpu.copies[image].1, Upload::Texture(it, pixels) if it.width == 5 && *pixels == [5; 25])
    );
    assert_eq!((gpu.uploads, game.failures().len()), (4, 1));
}

#[test]
fn level_change_keeps_what_the_levels_share_and_frees_the_rest() {
    let (folder, mut game) = (samples::folder().unwrap(), Game::new().unwrap());
    let files = list(folder.path()).unwrap();
    game.change_level(&files[..40]);
    game.change_level(&files[20..]);
    let (stats, gpu) = (game.assets.cache_stats(), game.gpu());
    assert_eq!((stats.misses, stats.evictions, gpu.uploads), (60, 20, 60));
    assert!(gpu.copies.len() == 40 && files[20..].iter().all(|it| gpu.copies.contains_key(it)));
}
