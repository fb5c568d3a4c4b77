//! What `replay` prints and draws, and its exit statuses.

use std::fs;

use super::running::{NEEDS_A_MOVE, run, run_named};

#[test]
fn replay_prints_its_figures_from_a_file_or_standard_input() {
    for source in ["game.trace", "-"] {
        let ran = run(
            NEEDS_A_MOVE,
            &format!("replay {source} --capacity 1x --json"),
        );
        let json = ran.json();
        assert_eq!((ran.status, &*ran.err), (0, ""));
        assert_eq!(json["peak_bytes"], 262_144);
        assert_eq!(json["capacity"], 262_144);
        assert_eq!(json["bytes_moved"], 65_536);
        assert_eq!(json["contents_intact"], true);
    }
}

#[test]
fn refusal_exits_1_and_ticks_prevent_it() {
    let still = "replay game.trace --capacity 256K --alloc-budget 0";
    let ran = run(NEEDS_A_MOVE, still);
    assert_eq!(ran.status, 1);
    assert!(
        ran.out
            .contains("1; the first, in frame 2: cannot fit 128.0 KiB"),
        "{}",
        ran.out
    );
    assert_eq!(
        run(NEEDS_A_MOVE, &format!("{still} --budget 1MiB")).status,
        0
    );
}

#[test]
fn bad_input_exits_2_and_names_the_cause() {
    let cases = [
        (
            "a 1 8\nf 1\nf 1",
            "replay game.trace",
            "game.trace: line 3: double free",
        ),
        ("a 1", "size -", "standard input: line 1: missing size"),
        ("t", "replay absent.trace", "absent.trace: cannot open"),
        ("t", "replay .", "cannot"),
        ("", "size -", "it has no allocation"),
        ("t\nf 0x0", "size -", "it has no allocation"),
        ("a 1 8", "size - --copy-speed 0", "such as 5GiB"),
        (
            "a 1 60000000000\na 2 60000000000",
            "replay -",
            "a peak of 111.8 GiB",
        ),
        ("t", "replay - --capacity 1.05", "such as 1.05x"),
        ("t", "replay - --capacity 900TiB", "cannot build the heap"),
        ("t", "replay - --budget fast", "100us"),
        (
            "t",
            "replay - --report absent/out.html",
            "cannot write the report",
        ),
        (
            "t",
            "replay game.trace --report ./game.trace",
            "the trace itself",
        ),
        (
            "a 1 60000000000\na 2 60000000000",
            "size -",
            "with a peak of 111.8 GiB, it does not fit the largest heap",
        ),
    ];
    for (trace, arguments, cause) in cases {
        let ran = run(trace, arguments);
        assert_eq!((ran.status, &*ran.out), (2, ""), "{arguments}");
        assert!(ran.err.contains(cause), "{}", ran.err);
        assert_eq!(
            fs::read_to_string(ran.folder.path().join("game.trace")).unwrap(),
            trace
        );
    }
}

#[test]
fn traces_with_nothing_in_them_work() {
    for trace in ["", "t\n", "a 1 0\n"] {
        for arguments in ["replay - --report out.png", "replay - --report out.html"] {
            let ran = run(trace, arguments);
            assert_eq!((ran.status, &*ran.err), (0, ""), "{trace:?} {arguments}");
            assert!(!ran.out.contains("NaN"));
        }
    }
}

#[test]
#[cfg(unix)]
fn report_stands_alone_and_keeps_a_file_name_as_text() {
    let name = "<script>&{rows}";
    let ran = run_named(
        name,
        NEEDS_A_MOVE,
        &format!("replay {name} --report out.html"),
    );
    let page = fs::read_to_string(ran.folder.path().join("out.html")).unwrap();
    assert!(page.contains("<h1>&lt;script&gt;&amp;{rows}</h1>") && !page.contains("<script"));
    assert_eq!(page.matches("href=").count(), 2);
    assert_eq!(page.matches("href=\"data:image/png").count(), 2);
    assert_eq!(page.matches("1 refused").count(), 1);
}

#[test]
fn slowest_frame_counts_what_allocations_move() {
    let json = run(NEEDS_A_MOVE, "replay - --capacity 1x --json").json();
    assert_eq!(
        (&json["slowest_tick_us"], &json["slowest_frame"]),
        (&0.0.into(), &2.into())
    );
    assert!(json["slowest_frame_us"].as_f64().unwrap() > 0.0);
    assert_eq!(json["most_moved_in_a_frame"], json["bytes_moved"]);

    let text = run(NEEDS_A_MOVE, "replay - --capacity 1x").out;
    assert!(text.contains("of moves, in frame 2, which moved"), "{text}");
    assert!(
        text.contains("0, so ticks move nothing") && !text.contains("none"),
        "{text}"
    );
}

#[test]
fn report_has_the_format_that_its_name_promises() {
    for (name, start) in [
        ("r.html", &b"<!doctype"[..]),
        ("r", b"<!doctype"),
        ("r.svg", b"<svg"),
        ("r.PNG", b"\x89PNG"),
    ] {
        let ran = run(NEEDS_A_MOVE, &format!("replay - --report {name}"));
        assert!(
            fs::read(ran.folder.path().join(name))
                .unwrap()
                .starts_with(start),
            "{name}"
        );
    }
    for arguments in [
        "replay - --report r.jpg",
        "replay - --report r.svg --capacity elastic",
    ] {
        let ran = run(NEEDS_A_MOVE, arguments);
        assert_eq!(
            (ran.status, fs::read_dir(&ran.folder).unwrap().count()),
            (2, 1)
        );
    }
}

#[test]
fn png_marks_a_refusal_over_the_run_that_met_it() {
    let ran = run(NEEDS_A_MOVE, "replay - --capacity 1x --report r.png");
    let file = fs::read(ran.folder.path().join("r.png")).unwrap();
    let mut image = png::Decoder::new(std::io::Cursor::new(file))
        .read_info()
        .unwrap();
    let top = image.next_row().unwrap().unwrap().data();
    let (without_moves, with_moves) = top.split_at(top.len() / 2);
    let is_marked = |half: &[u8]| half.iter().any(|&colour| colour != top[0]);
    assert!(is_marked(without_moves) && !is_marked(with_moves));
}

#[test]
#[cfg(target_os = "linux")]
fn progress_is_drawn_on_a_terminal() {
    use std::io::Read;
    use std::os::fd::FromRawFd;
    use std::process::{Command, Stdio};
    use std::ptr::{null, null_mut};

    let trace = tempfile::NamedTempFile::new().unwrap();
    fs::write(&trace, NEEDS_A_MOVE).unwrap();
    for (verb, label) in [("replay", "replaying"), ("size", "sizing")] {
        let (mut screen, mut terminal) = (0, 0);
        // SAFETY: the first two pointers are to live integers, and the others may be null.
        let failed =
            unsafe { libc::openpty(&mut screen, &mut terminal, null_mut(), null(), null()) };
        assert_eq!(failed, 0);
        // SAFETY: both were just opened, and nothing else owns them.
        let [mut screen, terminal] =
            [screen, terminal].map(|fd| unsafe { fs::File::from_raw_fd(fd) });
        let mut child = Command::new(super::running::COMMAND)
            .args([verb.as_ref(), trace.path()])
            .env("TERM", "xterm")
            .env_remove("NO_COLOR")
            .stdout(Stdio::null())
            .stderr(terminal)
            .spawn()
            .unwrap();
        let mut drawn = Vec::new();
        // Linux reports the end of a terminal as an error.
        _ = screen.read_to_end(&mut drawn);
        assert!(child.wait().unwrap().success());
        let drawn = String::from_utf8_lossy(&drawn);
        assert!(drawn.contains(label) && drawn.contains('%'), "{drawn}");
    }
}
