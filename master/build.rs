//! Generates the types of the log and the checkpoint without `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let public = std::env::var("DEP_RIMLOCK_PROTO_INCLUDE")?;
    let descriptors = protox::compile(["log.proto", "backup.proto"], ["proto", &public])?;
    tonic_prost_build::configure()
        .bytes(".")
        .extern_path(".rimlock.v1", "::rimlock_proto::v1")
        .compile_fds(descriptors)?;
    Ok(())
}
