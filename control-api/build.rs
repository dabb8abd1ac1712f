//! Compiles the `.proto` files, with no need for `protoc`.

use std::path::PathBuf;
use std::{env, fs};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let mut compiler = protox::Compiler::new(["proto"])?;
    compiler.include_source_info(true).include_imports(true).open_file("mbms/v1/gateway.proto")?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    // Only the compiler's own encoding keeps the options of `routing.proto`.
    fs::write(out.join("descriptors.bin"), compiler.encode_file_descriptor_set())?;

    let mut config = prost_build::Config::new();
    // A secret has a `Debug` of its own, which prints nothing of it.
    config.skip_debug([".mbms.v1.KeySecret"]);
    config.enable_type_names().btree_map(["."]);
    // The gateway keeps every resource in memory, and most have none of these.
    config
        .boxed(".mbms.v1.Group.status")
        .boxed(".mbms.v1.Group.timers")
        .boxed(".mbms.v1.Group.uplink")
        .boxed(".mbms.v1.Group.probe")
        .boxed(".mbms.v1.Listener.status")
        .boxed(".mbms.v1.Egress.timing")
        .boxed(".mbms.v1.Bearer.status");
    let services = tonic_prost_build::configure().codec_path("crate::codec::BoundedCodec");
    Ok(services.compile_fds_with_config(compiler.file_descriptor_set(), config)?)
}
