//! Compiles the recorder into a shared library, which the crate embeds.

use std::{env, error::Error, fs, path::PathBuf};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=src/recorder.c");
    let library = PathBuf::from(env::var("OUT_DIR")?).join("recorder.so");
    let supported = env::var("CARGO_CFG_TARGET_OS")? == "linux"
        && env::var("CARGO_CFG_TARGET_ENV")? == "gnu"
        && env::var("CARGO_CFG_TARGET_POINTER_WIDTH")? == "64";
    if !supported {
        // The crate takes an empty library to mean that this system has no power cuts.
        return Ok(fs::write(library, [])?);
    }
    let mut compiler = cc::Build::new().opt_level(1).try_get_compiler()?.to_command();
    // A fortified C library defines `open` inline, and the recorder must define it itself.
    compiler.args(["-shared", "-fPIC", "-pthread", "-U_FORTIFY_SOURCE", "src/recorder.c", "-o"]);
    let status = compiler.arg(library).status()?;
    if !status.success() {
        return Err(format!("the C compiler ended with {status}").into());
    }
    Ok(())
}
