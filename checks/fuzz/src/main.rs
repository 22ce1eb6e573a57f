//! Feeds inputs to Rimlock's parsers, and checks what must hold for any input.
//!
//! `checks/fuzz/run` links this program with libFuzzer, which makes up the inputs. In an ordinary
//! build, `rimlock-fuzz PARSER FILE…` replays files, such as an input that the fuzzer has saved.
#![allow(unexpected_cfgs, reason = "checks/fuzz/rustc sets `fuzzing`")]
#![cfg_attr(fuzzing, no_main)]

mod parsers;

#[cfg(not(fuzzing))]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let check = parsers::check_for(&arguments.next().unwrap_or_default())?;
    for file in arguments {
        check(&std::fs::read(file)?);
    }
    Ok(())
}

/// libFuzzer calls this with each input. The variable `PARSER` names the parser to give it to.
#[cfg(fuzzing)]
#[allow(unsafe_code)]
#[unsafe(export_name = "LLVMFuzzerTestOneInput")]
unsafe extern "C" fn try_input(start: *const u8, length: usize) -> i32 {
    static CHECK: std::sync::LazyLock<parsers::Check> = std::sync::LazyLock::new(|| {
        parsers::check_for(&std::env::var("PARSER").unwrap_or_default())
            .expect("PARSER names a parser")
    });
    // SAFETY: libFuzzer passes an allocation of that length, also for an empty input.
    CHECK(unsafe { std::slice::from_raw_parts(start, length) });
    0
}
