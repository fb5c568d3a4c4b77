//! Reading a trace, however it was saved or typed.

use std::io::{self, Read};

use reloc_heap::trace::{MAX_LINE_LEN, Reader};

use crate::read;

const CLEAN: &str = "a 10 100\na 11 4096 256\nt\nr 10 5000\nf 11\na 11 0\nt\n";

fn utf16(text: &str, bytes_of: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes_of).collect()
}

/// Gives one byte at a time, and is interrupted before each.
struct Trickle<'a>(&'a [u8], bool);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1 = !self.1;
        match self.1 {
            true => Err(io::ErrorKind::Interrupted.into()),
            false => (&mut self.0).take(1).read(buffer),
        }
    }
}

#[test]
fn stored_version_1_trace_reads_whole() {
    let expected = [
        "a 0 100 16",
        "a 1 4096 256",
        "a 2 0 16",
        "Tick",
        "r 0 5000",
        "f 1",
        "Tick",
        "f 0",
        "a 0 17 16",
        "r 2 33",
        "Tick",
    ];
    let stored = include_bytes!("../fixtures/version-1.trace");
    assert_eq!(read(&stored[..]).unwrap(), expected);
}

#[test]
fn every_spelling_in_every_encoding_reads_as_the_clean_file() {
    let with_ids = |first, second| {
        (CLEAN.replace(" 10 ", &format!(" {first} "))).replace(" 11", &format!(" {second}"))
    };
    let spellings = [
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace(' ', " \t  "),
        CLEAN.replace('\n', "  \n\n\t"),
        CLEAN.replace('\n', " # größe ਊ 🎮\n# f 10\n"),
        CLEAN.replace("4096 256", "0x1000 0X100"),
        CLEAN.replace("f 11", "f 0xb"),
        CLEAN.replace("\nr", "\n\u{feff}r"),
        CLEAN.replace(' ', ","),
        CLEAN.replace(' ', " ; "),
        CLEAN.replace(' ', ", ").replace("a,", "a"),
        format!("Op,ID,Size,Align\n{}", CLEAN.replace(' ', ",")).replace('\n', ",,\n,,,\n"),
        format!("\"{}", CLEAN.replace(' ', "\";\"").replace('\n', "\"\n\"")),
        CLEAN.replace(
            "t\n",
            "t\nf 0x0\nf (nil)\nF NULL\nf 0000000000000000\na (nil) 8\n",
        ),
        format!("```csv\nsep=;\n{}```\n", CLEAN.replace(' ', ";")),
        CLEAN.replace("10 ", "10.0 ").replace("4096", "4096.0"),
        CLEAN.to_uppercase(),
        CLEAN.trim_end().into(),
        with_ids("0x7ffc1a2b3c40", "18446744073709551615"),
        with_ids("00000010", "0000000A"),
    ];
    let clean = read(CLEAN.as_bytes());
    assert_eq!(clean.as_ref().map(Vec::len), Ok(7));
    for text in spellings
        .iter()
        .flat_map(|text| [text.clone(), format!("\u{feff}{text}")])
    {
        let [little, big] = [u16::to_le_bytes, u16::to_be_bytes].map(|order| utf16(&text, order));
        for bytes in [text.as_bytes(), &little, &big] {
            assert_eq!(read(bytes), clean, "{text:?}");
            assert_eq!(read(Trickle(bytes, false)), clean, "{text:?}");
        }
    }
}

#[test]
fn header_may_order_the_columns_and_add_others() {
    let table = "When,Align,Size,Note,ID,Op\n\
                 1 May,64,4096,,7,a\n1 May,,128,\"x, y\",8,a\n,,,,,t\n2 May,64,4096,,7,f\n";
    let expected = ["a 0 4096 64", "a 1 128 16", "Tick", "f 0"];
    for separator in [",", ";", "\t"] {
        let table = table.replace(',', separator);
        assert_eq!(read(table.as_bytes()).unwrap(), expected, "{table}");
    }
    let swapped = read(&b"op id align size\na 1 64 4096"[..]);
    assert_eq!(swapped.unwrap(), ["a 0 4096 64"]);
    for header in ["op,id,size", "op,id", "Operation,ID,length"] {
        let table = format!("{header}\na,1,4096,64");
        assert_eq!(read(table.as_bytes()).unwrap(), ["a 0 4096 64"]);
    }
    let unquoted_thousands = read(&b"op,id,size,frame\na,1,8,128,3"[..]).unwrap_err();
    assert!(unquoted_thousands.starts_with("line 2: unexpected \"3\""));
}

#[test]
fn null_frees_a_block_only_if_one_has_that_id() {
    let ops = read(&b"a 0 8\nf (nil)\nt\nf 0x0\nf 0x0"[..]);
    assert_eq!(ops.unwrap(), ["a 0 8 16", "Tick", "f 0"]);
}

#[test]
fn comment_in_a_legacy_code_page_is_skipped() {
    assert_eq!(read(&b"# gr\xF6\xDFe\nt"[..]).unwrap(), ["Tick"]);
}

#[test]
fn empty_and_tiny_files_read() {
    for (text, ops) in [("", 0), ("\u{feff}", 0), ("\n", 0), ("t", 1)] {
        assert_eq!(read(text.as_bytes()).unwrap().len(), ops);
    }
}

#[test]
fn fault_names_its_line_and_cause() {
    let past_the_limit = match usize::BITS {
        32 => "past the limit of 2.0 GiB",
        _ => "past the limit of 63.0 GiB",
    };
    let faults = [
        ("f 2", "double free of id 2: line 3 already freed it"),
        ("r 2 8", "resize of id 2: line 3 already freed it"),
        ("f 0x99", "unknown id 0x99"),
        ("a 1 8", "id 1 is already live: line 1"),
        ("a 3", "missing size"),
        ("r 1", "missing size"),
        ("f", "missing id"),
        ("a 3 -8", "the size \"-8\" is not a whole number"),
        ("a 3 1.000", "the size \"1.000\""),
        ("a 3 1.5", "the size \"1.5\""),
        ("a 3 8,128", "the size \"8,128\""),
        ("a;3;8,128", "the size \"8,128\""),
        ("a,3,\"8,128\",", "the size \"8,128\""),
        ("a,3,,8", "missing size"),
        ("f 0", "unknown id 0"),
        ("r (nil) 8", "the id \"(nil)\""),
        ("\x7FELF\x02\x01", "binary or compressed data"),
        (
            "\"# reloc-heap trace version 2\",,",
            "the trace is version 2",
        ),
        ("a 3 ff", "the size \"ff\""),
        ("a 18446744073709551616 8", "the id"),
        ("a 3 18446744073709551615", past_the_limit),
        ("a 3 8 24", "the alignment 24 is not a power of two"),
        ("a 3 8 0", "the alignment 0"),
        ("a 3 8 4194304", "the alignment 4194304"),
        (
            "a,3,2,064",
            "the alignment 064 may be the end of a size of 2064",
        ),
        ("f 1 8", "unexpected \"8\"; the form is `f ID`"),
        ("alloc 3 8", "unknown operation \"alloc\""),
        ("# reloc-heap trace version 2", "the trace is version 2"),
    ];
    for (line, cause) in faults {
        let text = format!("a 1 8\r\na 2 8\rf 2\n\n{line}\nt\n");
        let error = read(text.as_bytes()).unwrap_err();
        assert!(
            error.starts_with("line 5: ") && error.contains(cause),
            "{error}"
        );
    }
}

#[test]
fn lone_surrogate_is_no_text() {
    let error = read(&b"t\0\0\xD8\n\0"[..]).unwrap_err();
    assert!(
        error.starts_with("line 1: the line holds binary"),
        "{error}"
    );
}

#[test]
fn line_that_is_skipped_may_hold_a_replacement_character() {
    let text = "```\u{fffd}\n# \u{fffd}\nt\n```\n";
    for bytes in [text.into(), utf16(text, u16::to_le_bytes)] {
        assert_eq!(read(&bytes[..]).unwrap(), ["Tick"]);
    }
}

#[test]
fn utf16_cut_inside_a_character_is_refused() {
    let bytes = utf16("t\na 1 80", u16::to_le_bytes);
    let error = read(&bytes[..bytes.len() - 1]).unwrap_err();
    assert!(error.starts_with("line 2: the file is UTF-16"), "{error}");
}

#[test]
fn line_past_the_limit_is_refused_without_reading_on() {
    assert_eq!(read("#".repeat(MAX_LINE_LEN).as_bytes()), Ok(vec![]));
    for endless in [b'#', 0] {
        let error = read(io::repeat(endless)).unwrap_err();
        assert!(error.starts_with("line 1: the line is longer"), "{error}");
    }
}

#[test]
fn line_is_measured_in_code_units_in_either_encoding() {
    let encodings: [fn(&str) -> Vec<u8>; 2] =
        [|text| text.into(), |text| utf16(text, u16::to_le_bytes)];
    for encode in encodings {
        let comment = |units| encode(&format!("#{}\nt", "語".repeat(units - 1)));
        assert_eq!(read(&comment(MAX_LINE_LEN)[..]).unwrap(), ["Tick"]);
        let error = read(&comment(MAX_LINE_LEN + 1)[..]).unwrap_err();
        assert!(error.starts_with("line 1: the line is longer"), "{error}");
    }
}

#[test]
fn byte_order_mark_alone_is_an_empty_trace() {
    for mark in [&b"\xFF\xFE"[..], b"\xFE\xFF", b"\xEF\xBB\xBF"] {
        assert_eq!(read(mark), Ok(vec![]));
    }
}

#[test]
fn failed_read_is_reported_with_its_line() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::ErrorKind::TimedOut.into())
        }
    }
    let error = Reader::new(b"t\nt\n".chain(Broken))
        .find_map(Result::err)
        .unwrap();
    assert_eq!(error.line(), 3);
    assert_eq!(error.io_error().unwrap().kind(), io::ErrorKind::TimedOut);
}
