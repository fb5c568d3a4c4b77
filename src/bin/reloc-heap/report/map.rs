//! The heap's addresses against time, as an image.

use std::ops::Range;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::error::CommandError;

pub const ROWS: usize = 360;

pub const BLOCK_COLOUR: [u8; 3] = [0x1F, 0x3F, 0x6E];
pub const FREE_COLOUR: [u8; 3] = [0xFF, 0xE9, 0xB0];

/// How many colours lie between those two. Few enough for the image to compress well.
const SHADES: u8 = 16;

/// The two colours after the shades, with their places in the palette.
const MARGIN: (u8, [u8; 3]) = (SHADES + 1, [0xFF; 3]);
const REFUSAL: (u8, [u8; 3]) = (SHADES + 2, [0xD9, 0x2B, 0x2B]);

/// A shade for each band of addresses, lowest first: 0 where all is taken.
pub type Occupancy = [u8; ROWS];

pub fn occupancy(free: impl Iterator<Item = Range<usize>>, capacity: usize) -> Occupancy {
    let rows_per_byte = ROWS as f64 / capacity.max(1) as f64;
    let mut free_share = [0.0_f64; ROWS];
    for range in free {
        let low = range.start as f64 * rows_per_byte;
        let high = range.end as f64 * rows_per_byte;
        let rows = free_share.iter_mut().enumerate().take(high.ceil() as usize);
        for (row, share) in rows.skip(low as usize) {
            *share += high.min(row as f64 + 1.0) - low.max(row as f64);
        }
    }
    free_share.map(|share| (share.min(1.0) * f64::from(SHADES)).round() as u8)
}

/// A PNG with one column for each of `maps`, of which there is at least one, as a `data:` URL.
pub fn image_url(maps: &[Occupancy]) -> Result<String, CommandError> {
    let file = encode(maps.len(), ROWS, |x, y| maps[x][ROWS - 1 - y])?;
    Ok(format!(
        "data:image/png;base64,{}",
        BASE64_STANDARD.encode(file)
    ))
}

/// A PNG of the maps of two runs, with a mark in the margin above each column that is flagged.
pub fn side_by_side(runs: [Vec<(&Occupancy, bool)>; 2]) -> Result<Vec<u8>, CommandError> {
    const MAP_WIDTH: usize = 500;
    const GAP: usize = 12;
    encode(2 * MAP_WIDTH + 3 * GAP, ROWS + 2 * GAP, |x, y| {
        let across = |x: usize| (&runs[x / (MAP_WIDTH + GAP)], x % (MAP_WIDTH + GAP));
        let column = (x.checked_sub(GAP).map(across))
            .and_then(|(columns, x)| columns.get(x * columns.len() / MAP_WIDTH));
        match (column, y.checked_sub(GAP)) {
            (Some((_, true)), None) => REFUSAL.0,
            (Some((map, _)), Some(y @ ..ROWS)) => map[ROWS - 1 - y],
            _ => MARGIN.0,
        }
    })
}

/// `colour_at` takes a pixel's distances from the left and from the top.
fn encode(
    width: usize,
    height: usize,
    colour_at: impl Fn(usize, usize) -> u8,
) -> Result<Vec<u8>, CommandError> {
    let blend = |shade: u8, channel: usize| {
        let [taken, free] = [BLOCK_COLOUR, FREE_COLOUR].map(|colour| f64::from(colour[channel]));
        (taken + (free - taken) * f64::from(shade) / f64::from(SHADES)) as u8
    };
    let shades = (0..=SHADES).map(|shade| [0, 1, 2].map(|channel| blend(shade, channel)));
    let palette: Vec<u8> = shades.chain([MARGIN.1, REFUSAL.1]).flatten().collect();
    let pixels = (0..width * height).map(|index| colour_at(index % width, index / width));

    let mut file = Vec::new();
    let mut encoder = png::Encoder::new(&mut file, width as u32, height as u32);
    encoder.set_color(png::ColorType::Indexed);
    encoder.set_palette(palette);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&pixels.collect::<Vec<u8>>())?;
    writer.finish()?;
    Ok(file)
}
