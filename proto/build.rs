//! Generates the wire types without `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=rimlock");
    println!("cargo::metadata=include={}", env::var("CARGO_MANIFEST_DIR")?);
    let descriptors =
        protox::compile(["rimlock/v1/rimlock.proto", "rimlock/v1/admin.proto"], ["."])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    tonic_prost_build::configure()
        .build_transport(false)
        .bytes(".")
        .codec_path("crate::codec::Frugal")
        .compile_fds(descriptors)?;
    Ok(())
}
