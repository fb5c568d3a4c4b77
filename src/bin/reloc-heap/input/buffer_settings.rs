//! Reads the settings in the comment that starts a recording of an `OffsetHeap`.

use crate::block_limits::offset_heap_settings;
use crate::error::{CommandError, at_line, quote};
use crate::workload::BufferSettings;

pub fn find(head: &str) -> Result<Option<BufferSettings>, CommandError> {
    let mut lines = (1..).zip(head.lines());
    let comment =
        lines.find_map(|(line, text)| Some((line, text, offset_heap_settings(text.as_bytes())?)));
    let Some((line, text, words)) = comment else {
        return Ok(None);
    };
    let words: Vec<_> = words.map(String::from_utf8_lossy).collect();
    let buffer = parse(&words.join(" ").to_lowercase()).ok_or_else(|| {
        let form =
            "`# offset heap: granule 1, frames in flight 2`, where the granule is a power of two";
        at_line(line, format!("cannot read {} as {form}", quote(text)))
    })?;
    Ok(Some(buffer))
}

fn parse(settings: &str) -> Option<BufferSettings> {
    let shorter = settings.strip_suffix(" disjoint copies");
    let (granule, frames) = shorter
        .unwrap_or(settings)
        .split_once(" frames in flight ")?;
    let granule: u32 = granule.parse().ok()?;
    Some(BufferSettings {
        granule: granule.is_power_of_two().then_some(granule as usize)?,
        frames_in_flight: frames.parse().ok()?,
        disjoint_copies: shorter.is_some(),
    })
}
