//! Feeds one input to a parser. `fuzz/run` links this with libFuzzer.
//!
//! `rimlock-fuzz PARSER FILE…` tries the files again, such as one that the fuzzer has saved.
#![allow(unexpected_cfgs, reason = "fuzz/rustc sets `fuzzing`")]
#![cfg_attr(fuzzing, no_main)]

// These are private to their crates.
#[path = "../../../gateway/src/dns/address/mod.rs"]
#[allow(dead_code)]
mod address;
mod parsers;

#[cfg(not(fuzzing))]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let check = parsers::named(&arguments.next().unwrap_or_default())?;
    for file in arguments {
        check(&std::fs::read(file)?);
    }
    Ok(())
}

/// libFuzzer calls this with each input. `PARSER` in the environment says whose it is.
#[cfg(fuzzing)]
#[allow(unsafe_code)]
#[unsafe(export_name = "LLVMFuzzerTestOneInput")]
unsafe extern "C" fn try_input(start: *const u8, length: usize) -> i32 {
    static CHECK: std::sync::LazyLock<parsers::Check> = std::sync::LazyLock::new(|| {
        parsers::named(&std::env::var("PARSER").unwrap_or_default()).expect("PARSER")
    });
    // SAFETY: libFuzzer passes an allocation of that length, also for an empty input.
    CHECK(unsafe { std::slice::from_raw_parts(start, length) });
    0
}
