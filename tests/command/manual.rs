//! Does what the manual says of the command and of traces.

use super::running::{figures, run, run_named};
use super::sizing::stream;

const COMMAND_PAGE: &str = include_str!("../../docs/command.md");
const GPU_PAGE: &str = include_str!("../../docs/gpu.md");
const FORMAT_PAGE: &str = include_str!("../../docs/trace-format.md");

/// The first block of code that holds `word`.
fn snippet(page: &'static str, word: &str) -> &'static str {
    let mut blocks = page.split("```").skip(1).step_by(2);
    let block = blocks.find(|block| block.contains(word)).unwrap();
    block.split_once('\n').unwrap().1
}

#[test]
fn every_command_line_runs() {
    let lines = COMMAND_PAGE.lines().chain(GPU_PAGE.lines());
    let commands: Vec<_> = lines
        .filter_map(|line| line.strip_prefix("reloc-heap "))
        .collect();
    assert!(!commands.is_empty());
    for arguments in commands {
        let ran = run_named(arguments.split(' ').nth(1).unwrap(), stream(), arguments);
        assert_eq!((ran.status, &*ran.err), (0, ""), "{arguments}");
    }
}

#[test]
fn sample_files_mean_what_the_pages_say() {
    assert_eq!(
        figures(snippet(COMMAND_PAGE, "lower")),
        figures("a 1 8294400\nt\na 2 2073600\nt\nf 1\nt\nf 2\nt")
    );
    assert_eq!(
        figures(snippet(FORMAT_PAGE, "version")),
        [5, 1, 8192 + 112, 2, 8292]
    );
}

#[test]
fn builder_call_finishes_the_trace_with_ticks_alone() {
    let json = run(stream(), "size - --budget 64KiB --goal headroom --json").json();
    let code = json["builder"].as_str().unwrap();
    assert!(code.contains("Goal::Headroom") && code.contains("Budget::bytes(64 << 10)"));
    let (kibibytes, _) = code
        .split_once("builder(")
        .unwrap()
        .1
        .split_once(" << 10)")
        .unwrap();
    let options = format!("--capacity {kibibytes}K --budget 64K --goal headroom --alloc-budget 0");
    assert_eq!(run(stream(), &format!("replay - {options}")).status, 0);
}

#[test]
fn help_has_what_the_page_leaves_to_it() {
    for (verb, topic) in [("size", "The least heap is"), ("replay", "A report shows")] {
        let help = run("", &format!("{verb} --help")).out;
        for topic in [topic, "--frame-every", "2^29 lines", "Exit status"] {
            assert!(help.contains(topic), "{help}");
        }
    }
}

#[test]
#[cfg(all(
    target_os = "linux",
    target_env = "gnu",
    target_arch = "x86_64",
    not(asan)
))]
fn recipe_for_mtrace_records_an_unchanged_program() {
    let program = "void *malloc(unsigned long); int main(void) { return !malloc(3 << 20); }";
    let recipe = snippet(COMMAND_PAGE, "LD_PRELOAD").replace("reloc-heap ", "\"$0\" ");
    let script = format!("set -e; echo '{program}' | gcc -fno-builtin -x c - -o game\n{recipe}");
    let ran = super::running::run_in_shell(&script);
    assert!(
        ran.out.contains("with a peak of 3 MiB and 1 block"),
        "{}{}",
        ran.out,
        ran.err
    );
}
