//! Asks the system, so that no test takes the heap's word for it.

/// The memory behind `len` bytes of addresses from the page at `start`: what is resident on Linux,
/// and what is committed on Windows.
#[cfg(target_os = "linux")]
pub fn held_bytes(start: usize, len: usize) -> usize {
    // SAFETY: it only reads a setting.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    let mut pages = vec![0_u8; len.div_ceil(page)];
    // SAFETY: `pages` has a byte for each page, and nothing else is touched.
    let status = unsafe { libc::mincore(start as _, len, pages.as_mut_ptr()) };
    assert_eq!(status, 0);
    pages.iter().filter(|&&state| state & 1 == 1).count() * page
}

#[cfg(windows)]
pub fn held_bytes(start: usize, len: usize) -> usize {
    use windows_sys::Win32::System::Memory::{MEM_COMMIT, MEMORY_BASIC_INFORMATION, VirtualQuery};

    let (mut address, mut held) = (start, 0);
    while address < start + len {
        let mut run = MEMORY_BASIC_INFORMATION::default();
        // SAFETY: `run` is valid for the write, and nothing else is touched.
        assert_ne!(
            unsafe { VirtualQuery(address as _, &raw mut run, size_of_val(&run)) },
            0
        );
        if run.State == MEM_COMMIT {
            held += run.RegionSize.min(start + len - address);
        }
        address += run.RegionSize;
    }
    held
}

/// A size from the kernel's account of this process.
#[cfg(target_os = "linux")]
pub fn process_bytes(field: &str) -> usize {
    let text = std::fs::read_to_string("/proc/self/status").unwrap();
    let kibibytes = text.split_once(field).unwrap().1.split_whitespace().next();
    kibibytes.unwrap().parse::<usize>().unwrap() << 10
}

/// Runs the calling test's body in a process that runs nothing else.
#[cfg(target_os = "linux")]
pub fn alone(body: impl FnOnce()) {
    const IS_ALONE: &str = "RELOC_HEAP_TEST_IS_ALONE";
    if std::env::var_os(IS_ALONE).is_some() {
        return body();
    }
    let output = std::process::Command::new(std::env::current_exe().unwrap())
        .args(["--exact", std::thread::current().name().unwrap()])
        .env(IS_ALONE, "1")
        // With its memory limited, the process could hang while it looks up symbols.
        .env("RUST_BACKTRACE", "0")
        .output()
        .unwrap();
    let [out, errors] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(
        output.status.success() && out.contains(" 1 passed"),
        "{out}{errors}"
    );
}
