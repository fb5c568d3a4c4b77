//! Decodes PNG images and OBJ meshes into typed parts.

use std::io::{self, Cursor};

use reloc_heap::storage::AssetWriter;

/// An image has one part, its pixels.
pub const PIXELS: usize = 0;
/// A mesh has two.
pub const POSITIONS: usize = 0;
pub const TRIANGLES: usize = 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Image {
    pub width: u32,
    pub height: u32,
    pub format: png::ColorType,
}

pub fn decode(file: &[u8], out: &mut AssetWriter<'_>) -> io::Result<()> {
    match file.starts_with(b"\x89PNG") {
        true => decode_png(file, out),
        false => decode_obj(str::from_utf8(file).map_err(io::Error::other)?, out),
    }
}

fn decode_png(file: &[u8], out: &mut AssetWriter<'_>) -> io::Result<()> {
    let mut decoder = png::Decoder::new(Cursor::new(file));
    decoder.set_transformations(png::Transformations::normalize_to_color8());
    let mut decoder = decoder.read_info()?;
    let len = decoder.output_buffer_size();
    let pixels = out.zeroed_part::<u8>(len.ok_or(io::ErrorKind::FileTooLarge)?)?;
    let frame = decoder.next_frame(pixels)?;
    Ok(out.set_metadata(Image {
        width: frame.width,
        height: frame.height,
        format: frame.color_type,
    })?)
}

/// It reads only positions, and faces of three corners.
fn decode_obj(text: &str, out: &mut AssetWriter<'_>) -> io::Result<()> {
    let rows = |tag| text.lines().filter_map(move |line| line.strip_prefix(tag));
    let (positions, faces) = (rows("v "), rows("f "));
    let count = positions.clone().count();
    for (position, row) in out.zeroed_part(count)?.iter_mut().zip(positions) {
        *position = three(row, |word| word.parse::<f32>().ok())?;
    }
    let corner = |word: &str| {
        let number: u32 = word.split('/').next()?.parse().ok()?;
        (number.checked_sub(1)).filter(|&index| (index as usize) < count)
    };
    let triangles = out.zeroed_part(faces.clone().count())?;
    for (triangle, row) in triangles.iter_mut().zip(faces) {
        *triangle = three(row, corner)?;
    }
    Ok(())
}

fn three<T>(row: &str, parse: impl Fn(&str) -> Option<T>) -> io::Result<[T; 3]> {
    let values: Option<Vec<T>> = row.split_whitespace().map(parse).collect();
    let message = || format!("'{row}' is neither three coordinates nor three vertices of the mesh");
    (values.and_then(|values| values.try_into().ok())).ok_or_else(|| io::Error::other(message()))
}
