//! Names a file that is in none of the command's formats.

use file_format::{FileFormat, Kind};

use crate::error::CommandError;

const DECOMPRESS: &str = "decompress it first, since only one layer of gzip or zstd is read";
const EXPORT: &str = "unpack it, or save the sheet as CSV";
const RECORD: &str = "run it under heaptrack, and give the recording";
const FORMATS: &str = "give a trace, lifetimes as CSV, or a recording of mtrace or heaptrack";

/// How this crate's own saved files start.
const SAVED_HEAP: &[u8] = b"\x89RLHEAP\n";

/// `head` is the start of the file, and `head_text` the same as text. `has_header` says that the
/// text has the header of a known format.
pub fn refuse(head: &[u8], head_text: &str, has_header: bool) -> Result<(), CommandError> {
    // Without a zero byte it is no UTF-16, and what does not decode may be letters of a code page.
    let must_decode = !has_header && head.contains(&0);
    let is_binary = |&c: &char| match c {
        char::REPLACEMENT_CHARACTER => must_decode,
        _ => c.is_ascii_control() && !c.is_whitespace() && c != '\x1B',
    };
    let uncommented = head_text.lines().filter(|line| !line.starts_with('#'));
    let controls = uncommented.flat_map(str::chars).filter(is_binary).count();
    // Some signatures are two letters, with which a table's title may start.
    if has_header && controls == 0 {
        return Ok(());
    }
    if let Some((kind, advice)) = identify(head) {
        return Err(
            format!("the file is binary or of another format: it is {kind}; {advice}").into(),
        );
    }
    // A ninth of random bytes are control characters. Text has a stray one at most, or colours.
    match controls * 100 > head_text.chars().count() {
        true => Err(format!("the file is binary or compressed, and not text; {FORMATS}").into()),
        false => Ok(()),
    }
}

/// What the file is, and what to do about it.
fn identify(head: &[u8]) -> Option<(String, &'static str)> {
    let format = FileFormat::from_bytes(head);
    let name = format.name();
    Some(match (format, format.kind()) {
        _ if head.starts_with(SAVED_HEAP) => ("a saved heap".into(), FORMATS),
        (FileFormat::ArbitraryBinaryData | FileFormat::Empty, _) => return None,
        (FileFormat::Gzip | FileFormat::Zstandard, _) => ("compressed twice".into(), DECOMPRESS),
        (FileFormat::ExecutableAndLinkableFormat, _) => ("an ELF program".into(), RECORD),
        (FileFormat::Zip, _) => ("a compressed zip archive or workbook".into(), EXPORT),
        (FileFormat::CompoundFileBinary, _) => ("an Office file".into(), "save it as CSV"),
        (_, Kind::Compressed) => (
            format!("compressed with {}", name.to_lowercase()),
            DECOMPRESS,
        ),
        (_, Kind::Archive) => (format!("an archive ({name})"), "unpack it first"),
        _ => (format!("in the format {name}"), FORMATS),
    })
}
