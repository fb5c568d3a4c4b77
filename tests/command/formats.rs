//! The files that the command reads besides plain traces.

use std::io::Write;
use std::process::{Command, Stdio};

use super::lifetimes::{LIFETIMES, LIFETIMES_AS_TRACE};
use super::running::{assert_refused, figures, replay, run};

const MTRACE: &str = include_str!("../fixtures/recordings/tiny.mtrace");
const HEAPTRACK: &[u8] = include_bytes!("../fixtures/recordings/tiny.heaptrack.zst");
const HEAPTRACK_RAW: &[u8] = include_bytes!("../fixtures/recordings/tiny.heaptrack.raw.zst");

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

fn utf16(text: &str) -> Vec<u8> {
    let units = "\u{feff}".encode_utf16().chain(text.encode_utf16());
    units.flat_map(u16::to_le_bytes).collect()
}

#[test]
fn every_text_format_reads_the_same_in_gzip_utf16_and_other_line_ends() {
    for text in [LIFETIMES_AS_TRACE, LIFETIMES, MTRACE] {
        let (start, end) = text.split_at(20);
        let forms = [
            gzip(text),
            [gzip(start), gzip(end)].concat(),
            gzip(utf16(text)),
            utf16(text)[2..].into(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            utf16(&text.replace('\n', "\r\n")),
            format!("\u{feff}{}", text.trim_end().replace('\n', "\r")).into(),
        ];
        let plain = figures(text);
        for form in forms {
            assert_eq!(figures(form), plain, "{text}");
        }
    }
}

#[test]
fn damaged_compression_is_never_read_as_a_shorter_trace() {
    for (whole, kind) in [(&gzip(MTRACE)[..], "gzip"), (HEAPTRACK, "zstd")] {
        let cause = format!("the {kind} data is damaged or cut short");
        for len in [5, whole.len() / 2, whole.len() - 1] {
            assert_refused(&whole[..len], &cause);
        }
        let mut wrong_checksum = whole.to_vec();
        *wrong_checksum.last_mut().unwrap() ^= 1;
        assert_refused(wrong_checksum, &cause);
    }
}

#[test]
fn whole_zstd_file_that_needs_more_is_not_called_damaged() {
    // One stored block of one line, after the given frame header.
    let frame = |header: &[u8]| [b"\x28\xB5\x2F\xFD", header, b"\x11\0\0t\n"].concat();
    let with_window = |log2: u8| frame(&[0, (log2 - 10) << 3]);
    assert_eq!(replay(with_window(27))["frames"], 1);
    for (file, cause) in [
        (with_window(28), "needs a window of 256 MiB"),
        (
            [with_window(20), with_window(31)].concat(),
            "`zstd -d --long=31`",
        ),
        (frame(&[1, 0, 7]), "needs a dictionary"),
    ] {
        assert_refused(&file, cause);
        assert!(!run(file, "replay -").err.contains("damaged"));
    }
}

#[test]
fn every_frame_of_zstd_is_read() {
    let skippable = b"\x50\x2A\x4D\x18\x02\0\0\0xx";
    let twice = replay([skippable, HEAPTRACK_RAW, skippable, HEAPTRACK_RAW].concat());
    assert_eq!(twice["frames"], 2);
}

#[test]
fn mtrace_log_is_the_calls_of_its_program() {
    let calls =
        "a 1 40\na 2 1000\na 3 3000\na 4 0\nr 2 200000\na 5 512\na 6 64\nf 3\nf 6\nf 2\nf 4";
    let with_other_callers = MTRACE
        .replacen("@ ./tiny:[0x11be] ", "", 1)
        .replace("./tiny:", "/my [old] games/tiny:(main+0x1e)");
    let crashed = format!("{MTRACE}@ ./tiny:[0x12");
    for log in [MTRACE, &with_other_callers, &crashed] {
        assert_eq!(figures(log), figures(calls));
    }
    let json = replay(crashed);
    assert_eq!(json["format"], "mtrace");
    assert!(
        json["notes"][0]
            .as_str()
            .unwrap()
            .ends_with("left out (2 in all).")
    );
    assert!(json["notes"][1].as_str().unwrap().contains("cut short"));
    assert_refused(MTRACE.replace(" 0x3e8", ""), "line 5: cannot read");
}

#[test]
fn mtrace_log_that_a_child_process_emptied_is_named() {
    for lines_before in [1, 10_000] {
        let (start, gap) = ("= Start\n".repeat(lines_before), "\0".repeat(100_000));
        assert_refused(format!("{start}{gap}{MTRACE}"), "unset MALLOC_TRACE");
    }
}

#[test]
fn address_given_out_twice_ends_its_first_block() {
    assert_eq!(
        figures("= Start\n+ 0x10 0x20\n+ 0x10 0x40\n"),
        figures("a 1 32\nf 1\na 1 64")
    );
}

#[test]
fn mtrace_call_that_another_thread_overtook_takes_effect_before_it() {
    let cases = [
        ("- a|+ b 100|- a", "f 1|a 2 256|a 3 256|f 2"),
        ("- a|- a", "f 1|a 2 256|f 2"),
        (
            "+ a 40|- a|- a|+ b 400|- a",
            "f 1|a 2 256|f 2|a 3 64|a 4 1024|f 3",
        ),
        // The block was at its new address all the while.
        (
            "+ c 800|- c|< a|> b 200|- a|- b",
            "r 1 512|a 2 256|a 3 2048|f 3|f 2|f 1",
        ),
        // A `realloc` in place is the newer block's.
        ("< a|> a 200|- a|+ b 10", "f 1|a 2 256|r 2 512|a 3 16"),
        (
            "- a|+ b 10|< b|> a 20|- a|+ c 400",
            "f 1|a 2 256|a 3 16|f 2|r 3 32|a 4 1024",
        ),
        (
            "- a|+ b 10|< a|< b|> c 20|> d 40|- c|- d",
            "f 1|a 2 256|a 3 16|r 2 32|r 3 64|f 2|f 3",
        ),
    ];
    for (rest, calls) in cases {
        let log = format!("= Start|+ a 100|+ a 100|{rest}|").replace('|', "\n");
        let calls = format!("a 1 256|{calls}").replace('|', "\n");
        assert_eq!(figures(&log), figures(calls), "{rest}");
        assert!(replay(log)["notes"][0].to_string().contains("moved before"));
    }
}

#[test]
fn heaptrack_realloc_that_another_thread_overtook_takes_effect_before_it() {
    for (rest, calls) in [
        (
            "+ 800 1 c|- c|- a|t 1 0|+ 200 1 b|- a",
            "r 1 512|a 2 256|a 3 2048|f 3|f 2",
        ),
        ("- a|c 1|+ 100 1 b|- a", "f 1|a 2 256|t|a 3 256|f 2"),
        ("- a", "f 1|a 2 256"),
    ] {
        let recording = format!("v 10400 3|+ 100 1 a|+ 100 1 a|{rest}|").replace('|', "\n");
        let calls = format!("a 1 256|{calls}").replace('|', "\n");
        assert_eq!(figures(recording), figures(calls), "{rest}");
    }
}

#[test]
fn heaptrack_recording_is_the_calls_of_its_program() {
    // The first block is the C++ runtime's. heaptrack 1.4 sees no `memalign` and no `realloc` to 0.
    let calls = "a 0 72704\na 1 24\na 2 8\nf 1\nf 2\na 2 40\na 3 1000\na 4 3000\na 5 0\n\
                 f 3\na 3 200000\na 6 64\nf 4\nf 3\nf 5\nf 0\nt";
    for recording in [HEAPTRACK, HEAPTRACK_RAW] {
        assert_eq!(figures(recording), figures(calls));
        assert_eq!(replay(recording)["format"], "heaptrack");
    }
}

#[test]
fn heaptrack_may_have_long_names_and_arguments_of_several_lines() {
    let name = "x".repeat(100_000);
    let recording =
        format!("v 10400 3\nX sh -c cd\nls\ns 186a0 {name}\na 20 1\n+ 0\n+ 0\n- 0\nc a\n");
    assert_eq!(figures(&recording), figures("a 1 32\na 2 32\nf 2\nt"));
    assert!(
        replay(&recording)["notes"][0]
            .as_str()
            .unwrap()
            .contains("--raw")
    );
    assert_refused(format!("{recording}+ 1\n"), "line 10: cannot read \"+ 1\"");
    assert_refused(
        format!("{recording}- 0\n- 0\n"),
        "line 11: cannot read \"- 0\"",
    );
    assert_refused("v 20000 4\n", "version 4");
}

#[test]
fn frames_can_be_cut_by_counting_operations() {
    for (file, frames) in [(MTRACE, 3), (LIFETIMES, 2)] {
        assert_eq!(
            run(file, "replay - --frame-every 3 --json").json()["frames"],
            frames
        );
    }
}

#[test]
fn binary_file_is_named_and_not_echoed() {
    assert_refused(b"\xFD7zXZ\0\0\x04", "compressed with xz");
    assert_refused(b"BZh91AY&SY", "compressed with bzip2");
    assert_refused(b"PK\x03\x04\x14\0", "save the sheet as CSV");
    assert_refused(gzip(gzip("t")), "compressed twice");
    assert_refused(gzip(b"\x7FELF\x02"), "an ELF program");
    assert_refused(include_bytes!("../fixtures/version-1.heap"), "a saved heap");
    assert_refused(b"\x89PNG\r\n\x1A\n", "Portable Network Graphics");
    let tar = [&[0; 257][..], b"ustar  \0\n", LIFETIMES.as_bytes()].concat();
    assert_refused(tar, "unpack it first");
    assert_refused([0; 100], "binary");
    let mut random = fastrand::Rng::with_seed(1);
    for start in [
        &b""[..],
        b"x\0",
        b"\xFF\xFE",
        b"t\nt\n",
        b"= Start\n",
        b"id,lower,upper,size\n",
    ] {
        let noise = std::iter::repeat_with(|| random.u8(..)).take(20_000);
        assert_refused(
            start.iter().copied().chain(noise).collect::<Vec<u8>>(),
            "binary",
        );
    }
}

#[test]
fn title_that_starts_as_a_signature_does_is_only_a_title() {
    for title in ["MZ-2 buffers", "ID3 tags", "#!/usr/bin/env plot"] {
        assert_eq!(figures(format!("{title}\n{LIFETIMES}")), figures(LIFETIMES));
    }
}

#[test]
fn endless_input_ends_at_a_stated_limit() {
    let cases = [
        ("", "t\n", "limit of 16777216 lines"),
        ("", "\n", "limit of 16777216 lines"),
        ("id,lower,upper,size\n\"", "xx", "limit of 1 MiB"),
    ];
    for (start, repeated, limit) in cases {
        let mut child = Command::new(env!("CARGO_BIN_EXE_reloc-heap"))
            .args(["replay", "-"])
            .stdin(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let (mut pipe, chunk) = (child.stdin.take().unwrap(), repeated.repeat(1 << 15));
        pipe.write_all(start.as_bytes()).unwrap();
        while pipe.write_all(chunk.as_bytes()).is_ok() {}
        let output = child.wait_with_output().unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(2));
        assert!(message.contains(limit), "{message}");
    }
}

#[test]
#[cfg(all(target_os = "linux", target_arch = "x86_64", not(asan)))]
fn endless_input_under_a_memory_limit_ends_with_a_message() {
    for source in [
        "yes t",
        "seq inf | sed 's/.*/a & 8/'",
        "echo id,lower,upper,size; yes a,1,2,3",
        "echo = Start; seq inf | sed 's/.*/+ 0x& 0x8/'",
        "echo v 10400 3; echo a 8 1; yes + 0",
    ] {
        let ran = super::running::run_in_shell(&format!(
            "({source}) | (ulimit -v 50000 && exec \"$0\" replay -)"
        ));
        assert_eq!(ran.status, 2, "{source}: {}", ran.err);
        assert!(ran.err.contains("limit of this process's memory"));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn redirected_file_is_not_held_to_the_limit_of_a_pipe() {
    let long = "\n".repeat(1 << 24) + "a 1 8\n";
    assert_eq!(replay(long)["peak_blocks"], 1);
}
