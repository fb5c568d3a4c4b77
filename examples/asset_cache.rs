//! Streams the files of a folder through a cache smaller than the folder, and checks them against
//! the disk.
//!
//! `cargo run --release --example asset_cache [DIR]`

use std::collections::VecDeque;
use std::error::Error;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use reloc_heap::storage::{Asset, Assets, LoadError};
use reloc_heap::{Budget, Heap};

const LARGEST_CACHE: usize = 256 << 20;
const HELD_ASSETS: usize = 4;

fn main() -> ExitCode {
    let folder = std::env::args_os()
        .nth(1)
        .unwrap_or(env!("CARGO_MANIFEST_DIR").into());
    match stream(Path::new(&folder)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{}: {error}", folder.display());
            ExitCode::FAILURE
        }
    }
}

fn stream(folder: &Path) -> Result<(), Box<dyn Error>> {
    let mut files = Vec::new();
    list_files(folder, &mut files)?;
    files.sort();
    let folder_bytes: usize = files.iter().map(|(_, len)| len).sum();
    let capacity = (folder_bytes / 3).min(LARGEST_CACHE);
    println!(
        "{} files of {folder_bytes} bytes, through a cache of {capacity}",
        files.len()
    );

    let assets: Assets<&Path> = Assets::new(Heap::new(capacity)?)?;
    let mut held: VecDeque<Asset> = VecDeque::new();
    let mut random = fastrand::Rng::with_seed(1);
    let (mut hits, mut loads, mut too_large) = (0, 0, 0);
    for newest in 0..files.len() {
        // Each frame wants a new file, and two that it wanted lately.
        for back in [0, random.usize(..8), random.usize(..64)] {
            let (path, len) = &files[newest.saturating_sub(back)];
            let asset = match assets.get(&path.as_path()) {
                Some(cached) => Some(cached).inspect(|_| hits += 1),
                None => load(&assets, path, *len, &mut held)?.inspect(|_| loads += 1),
            };
            let Some(asset) = asset else {
                too_large += usize::from(back == 0);
                continue;
            };
            if *asset.read() != fs::read(path)? {
                return Err(format!("{} differs from the disk", path.display()).into());
            }
            held.truncate(HELD_ASSETS - 1);
            held.push_front(asset);
        }
        assets.defrag(Budget::bytes(capacity / 64));
    }

    let (stats, evictions) = (assets.stats(), loads - assets.len());
    println!("{hits} hits, {loads} loads and {evictions} evictions; every read matched the disk");
    println!(
        "{} bytes at the peak, and {} moved",
        stats.peak_used_bytes, stats.bytes_moved
    );
    if too_large > 0 {
        println!("{too_large} requests were for files larger than the cache, and were skipped");
    }
    Ok(())
}

/// Lets go of held assets until the file fits. `None` if it never does.
fn load<'a>(
    assets: &Assets<&'a Path>,
    path: &'a Path,
    len: usize,
    held: &mut VecDeque<Asset>,
) -> Result<Option<Asset>, Box<dyn Error>> {
    loop {
        match assets.load(path, len, File::open(path)?) {
            Ok(asset) => return Ok(Some(asset)),
            Err(LoadError::Heap(_)) if held.pop_back().is_some() => {}
            Err(LoadError::Heap(_)) => return Ok(None),
            Err(error) => return Err(format!("{}: {error}", path.display()).into()),
        }
    }
}

/// Leaves out links, dot files, Cargo's output and what cannot be opened.
fn list_files(folder: &Path, files: &mut Vec<(PathBuf, usize)>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let (path, metadata) = (entry.path(), entry.metadata()?);
        let is_hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
        if is_hidden || path.join("CACHEDIR.TAG").exists() {
            continue;
        }
        let listed = if metadata.is_dir() {
            list_files(&path, files)
        } else if metadata.is_file() {
            File::open(&path).map(|_| files.push((path.clone(), metadata.len() as usize)))
        } else {
            Ok(())
        };
        if let Err(error) = listed {
            eprintln!("skipping {}: {error}", path.display());
        }
    }
    Ok(())
}
