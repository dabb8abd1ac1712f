//! Compiles the `.proto` files, with no need for `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let descriptors = protox::compile(["mbms/v1/resources.proto"], ["proto"])?;
    Ok(prost_build::compile_fds(descriptors)?)
}
