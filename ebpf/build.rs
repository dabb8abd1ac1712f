//! Compiles the BPF programs with clang.

use std::env;
use std::path::Path;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-env-changed=CLANG");
    for header in ["bpf", "ports", "xdp"] {
        println!("cargo::rerun-if-changed=src/{header}.h");
    }
    compile("steer");
    compile("fallback");
    compile("bench");
}

fn compile(name: &str) {
    let source = format!("src/{name}.c");
    println!("cargo::rerun-if-changed={source}");
    let setting = |name| env::var(name).expect("cargo sets this for build scripts");
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".into());
    let target = if setting("CARGO_CFG_TARGET_ENDIAN") == "big" { "bpfeb" } else { "bpfel" };
    // Debian keeps <asm/types.h> in a directory that clang does not search for this target.
    let headers = format!("/usr/include/{}-linux-gnu", setting("CARGO_CFG_TARGET_ARCH"));
    let status = Command::new(&clang)
        .args(["-target", target, "-O2", "-g", "-Wall", "-Wextra", "-fno-stack-protector"])
        .args(["-idirafter", &headers, "-c", &source, "-o"])
        .arg(Path::new(&setting("OUT_DIR")).join(format!("{name}.o")))
        .status()
        .unwrap_or_else(|error| panic!("running {clang}: {error}; install clang, or set CLANG"));
    assert!(status.success(), "{clang} could not compile {source}");
}
