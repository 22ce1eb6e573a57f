//! Generates the wire types, and the descriptors for gRPC reflection. It needs no `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=rimlock");
    // Crates whose own `.proto` files import these find them through this path.
    println!("cargo::metadata=include={}", env::var("CARGO_MANIFEST_DIR")?);
    let descriptors =
        protox::compile(["rimlock/v1/rimlock.proto", "rimlock/v1/admin.proto"], ["."])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    tonic_prost_build::configure()
        .build_transport(false)
        .bytes(".")
        .codec_path("crate::codec::SmallBufferCodec")
        .compile_fds(descriptors)?;
    Ok(())
}
