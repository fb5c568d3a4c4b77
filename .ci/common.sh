# What the scripts of this folder share. They source it.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# Each run starts from other sources, so incremental builds would only cost time.
export CARGO_INCREMENTAL=0
# So would debug information, since a panic names its line without it.
export CARGO_PROFILE_DEV_DEBUG=false CARGO_PROFILE_TEST_DEBUG=false
tools=$PWD/target/tools
mkdir -p "$tools"

failures=()

# Runs a command. If it fails the script goes on, so that one run shows every failure.
step() {
    printf '\n== [%d s] %s\n' "$SECONDS" "$*"
    "$@" || failures+=("$*")
}

# For a command that needs the network.
persist() {
    "$@" || { sleep 5; "$@"; } || { sleep 20; "$@"; }
}

# Installs those of the Debian packages that are missing.
install_packages() {
    local package missing=() as_root=()
    if ! command -v apt-get >/dev/null; then
        echo "This system has no apt-get. It needs its own versions of: $*"
        return
    fi
    for package; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || as_root=(sudo)
    local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=600)
    # One source that is out of reach need not be the one that has these.
    persist "${apt[@]}" update || true
    step persist "${apt[@]}" install -y --no-install-recommends -o Dpkg::Use-Pty=0 "${missing[@]}"
}

# Finds the source of the standard library: rustup's, or else conda-forge's.
standard_library_source() {
    local library=lib/rustlib/src/rust/library root version
    root=$(rustc --print sysroot)
    if [[ ! -d $root/$library ]] && ! timeout 60 rustup component add rust-src >/dev/null 2>&1; then
        version=$(rustc --version | cut -d ' ' -f 2)
        root=$tools/rust-src-$version
        [[ -d $root/$library ]] ||
            persist micromamba create -q -y -p "$root" -c conda-forge "rust-src=$version" >&2 || return
    fi
    echo "$root/$library"
}

# `cross TARGET CRATES COMMAND ARGUMENTS...` runs a cargo command for another system. Where rustup
# has no standard library for it, those CRATES of the library are built from source.
cross() {
    local target=$1 crates=$2 command=$3 source
    shift 3
    local options=(--locked --target "$target" --target-dir target/cross)
    if [[ -d $(rustc --print target-libdir --target "$target") ]] || timeout 60 rustup target add "$target" >/dev/null 2>&1; then
        step cargo "$command" "${options[@]}" "$@"
    elif source=$(standard_library_source); then
        RUSTC_BOOTSTRAP=1 __CARGO_TESTS_ONLY_SRC_ROOT=$source \
            step cargo "$command" -Zbuild-std="$crates" "${options[@]}" "$@"
    else
        failures+=("finding a standard library for $target")
    fi
}

# Runs each stage, which is a function of the script, and lists the steps that failed.
run_stages() {
    local stage
    for stage; do
        declare -F "stage_$stage" >/dev/null || { echo "There is no stage '$stage'. See $0." >&2; exit 2; }
    done
    for stage; do
        "stage_$stage"
    done
    ((${#failures[@]})) || return 0
    printf '\nFailed: %s' "${failures[@]}"
    echo
    exit 1
}

# Prints `--test NAME` for each of the crate's test programs but the named ones.
suites_except() {
    local path name
    for path in tests/*.rs; do
        name=$(basename "$path" .rs)
        [[ " $* " == *" $name "* ]] || echo --test "$name"
    done
}
