//! Misuse that must not compile.
//!
//! A new compiler may word an error differently. Run with `TRYBUILD=overwrite`, and see that every
//! function still has its error.

#[test]
#[cfg(feature = "sync")]
fn misuse_does_not_compile() {
    trybuild::TestCases::new().compile_fail("tests/compile_fail/*.rs");
}
