//! Sets `cfg(asan)` under AddressSanitizer, since stable Rust cannot test `cfg(sanitize)`.

fn main() {
    println!("cargo::rerun-if-changed=src/build.rs");
    let sanitizers = std::env::var("CARGO_CFG_SANITIZE").unwrap_or_default();
    if sanitizers.split(',').any(|name| name == "address") {
        println!("cargo::rustc-cfg=asan");
    }
}
