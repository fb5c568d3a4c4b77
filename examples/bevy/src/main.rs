//! Streams PNG images and OBJ meshes on Bevy's task pools, with a cancelled load, a hot reload and a
//! level change. `glue.rs` is the part to copy.
//!
//! `cargo run --manifest-path examples/bevy/Cargo.toml [DIR]`
//!
//! Without a folder, it first writes some files of its own.

mod formats;
mod game;
mod glue;
mod renderer;
mod samples;
#[cfg(test)]
mod tests;

use std::error::Error;
use std::path::Path;
use std::process::ExitCode;
use std::{fs, io};

use game::{Game, stall_disk};
use glue::Key;

fn main() -> ExitCode {
    let outcome = match std::env::args_os().nth(1) {
        Some(folder) => play(Path::new(&folder)),
        None => (samples::folder().map_err(Into::into)).and_then(|folder| play(folder.path())),
    };
    if let Err(error) = &outcome {
        eprintln!("{error}");
    }
    ExitCode::from(u8::from(outcome.is_err()))
}

fn play(folder: &Path) -> Result<(), Box<dyn Error>> {
    let files = list(folder).map_err(|error| format!("{}: {error}", folder.display()))?;
    let [first, .., last] = &files[..] else {
        return Err(format!("{}: fewer than two PNG or OBJ files", folder.display()).into());
    };
    // The levels share the middle third.
    let third = files.len().div_ceil(3);
    let mut game = Game::new()?;

    game.change_level(&files[..files.len() - third]);
    report("the first level", &mut game);

    let stall = stall_disk();
    let passer_by = game.spawn_and_await_begin(last);
    game.world.despawn(passer_by);
    drop(stall);
    game.settle();
    report("a cancelled load", &mut game);

    game.reload(first);
    game.settle();
    report("a hot reload", &mut game);

    game.change_level(&files[third..]);
    report("the second level", &mut game);
    Ok(())
}

fn list(folder: &Path) -> io::Result<Vec<Key>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let extension = path.extension().unwrap_or_default();
        if extension.eq_ignore_ascii_case("png") || extension.eq_ignore_ascii_case("obj") {
            files.push(path.into());
        }
    }
    files.sort();
    Ok(files)
}

fn report(event: &str, game: &mut Game) {
    let (cached, stats, gpu) = (game.assets.len(), game.assets.cache_stats(), game.gpu());
    println!(
        "after {event}: {cached} assets of {} bytes, {} on the GPU; so far {} uploads and {} evictions",
        stats.held_bytes + stats.idle_bytes,
        gpu.copies.len(),
        gpu.uploads,
        stats.evictions,
    );
    game.failures().iter().for_each(|it| eprintln!("  {it}"));
}
