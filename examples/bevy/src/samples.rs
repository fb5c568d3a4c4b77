//! Files to stream when no folder is given.

use std::fmt::Write;
use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};

/// It is deleted when it is dropped.
pub struct Folder(PathBuf);

impl Folder {
    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        _ = fs::remove_dir_all(&self.0);
    }
}

pub fn folder() -> io::Result<Folder> {
    let name = format!("reloc-heap-bevy-{:x}", RandomState::new().hash_one(()));
    let path = std::env::temp_dir().join(name);
    let folder = fs::create_dir(&path).map(|()| Folder(path))?;
    for number in 0..30 {
        let path = folder.path().join(format!("{number:02}"));
        paint(&path.with_extension("png"), 16 + 4 * number)?;
        write_strip(&path.with_extension("obj"), 10 + 20 * number)?;
    }
    Ok(folder)
}

/// A square, whose pixels all have its side as their value.
pub fn paint(path: &Path, side: u32) -> io::Result<()> {
    let mut writer = png::Encoder::new(File::create(path)?, side, side).write_header()?;
    writer.write_image_data(&vec![side as u8; (side * side) as usize])?;
    Ok(writer.finish()?)
}

pub fn write_strip(path: &Path, triangles: u32) -> io::Result<()> {
    let mut text = String::new();
    (0..triangles + 2).for_each(|n| _ = writeln!(text, "v {} {} 0", n / 2, n % 2));
    (1..=triangles).for_each(|n| _ = writeln!(text, "f {n} {} {}", n + 1, n + 2));
    fs::write(path, text)
}
