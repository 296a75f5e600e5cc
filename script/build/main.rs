//! Compiles the shim, and the part of Bitcoin Core that `VerifyScript` needs.

mod source;

use std::env;
use std::error::Error;
use std::path::{Path, PathBuf};

/// Core's files for every target, the slowest to compile first.
const CORE: &[&str] = &[
    "script/interpreter.cpp",
    "primitives/transaction.cpp",
    "pubkey.cpp",
    "script/script.cpp",
    "script/script_error.cpp",
    "hash.cpp",
    "uint256.cpp",
    "crypto/hex_base.cpp",
    "crypto/hmac_sha512.cpp",
    "crypto/ripemd160.cpp",
    "crypto/sha1.cpp",
    "crypto/sha256.cpp",
    "crypto/sha512.cpp",
    "support/cleanse.cpp",
];

/// The SHA-256 code that `SHA256AutoDetect` can choose from on one architecture.
struct Sha256 {
    defines: &'static [&'static str],
    /// Each file with its own flags: no other code may use instructions that a CPU can lack.
    files: &'static [(&'static str, &'static [&'static str])],
}

impl Sha256 {
    fn for_arch(arch: &str) -> Self {
        match arch {
            // The AVX2 code is left out. It serves only merkle trees.
            "x86_64" => Self {
                defines: &["ENABLE_SSE41", "ENABLE_X86_SHANI"],
                files: &[
                    ("crypto/sha256_sse4.cpp", &[]),
                    ("crypto/sha256_sse41.cpp", &["-msse4.1"]),
                    ("crypto/sha256_x86_shani.cpp", &["-msse4.1", "-msha"]),
                ],
            },
            "aarch64" => Self {
                defines: &["ENABLE_ARM_SHANI"],
                files: &[("crypto/sha256_arm_shani.cpp", &["-march=armv8-a+crypto"])],
            },
            _ => Self {
                defines: &[],
                files: &[],
            },
        }
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=shim");
    // It names the version of Core.
    println!("cargo::rerun-if-changed=Cargo.toml");

    let out = PathBuf::from(env::var("OUT_DIR")?);
    let core = source::locate(&out.join("source"))?.join("src");
    let arch = env::var("CARGO_CFG_TARGET_ARCH")?;
    compile_interpreter(&core, &arch)?;
    compile_secp256k1(&core.join("secp256k1"), &arch)?;
    Ok(())
}

/// Core's own optimisation level, whatever Cargo's profile is. Debug information would double the time.
fn compiler() -> cc::Build {
    let mut build = cc::Build::new();
    build.opt_level(2).debug(false).warnings(false);
    build.define("SECP256K1_NO_API_VISIBILITY_ATTRIBUTES", None);
    build.flag("-fvisibility=hidden");
    build
}

fn compile_interpreter(core: &Path, arch: &str) -> Result<(), cc::Error> {
    let sha256 = Sha256::for_arch(arch);
    let mut build = compiler();
    build.cpp(true).std("c++20");
    build.include(core).include(core.join("secp256k1/include"));
    // Core sets this because GCC can give two live variables the same stack slot.
    build.flag_if_supported("-fstack-reuse=none");
    build.flag_if_supported("-fstack-protector-strong");
    for name in sha256.defines {
        build.define(name, None);
    }

    let mut objects = Vec::new();
    for (file, flags) in sha256.files {
        let mut special = build.clone();
        special.file(core.join(file)).flags(*flags);
        objects.extend(special.try_compile_intermediates()?);
    }
    build.file("shim/shim.cpp").objects(objects);
    build.files(CORE.iter().map(|file| core.join(file)));
    build.try_compile("secureprune_script")
}

/// Core's copy of libsecp256k1. The copy in rust-secp256k1 has a prefix on every symbol.
fn compile_secp256k1(secp256k1: &Path, arch: &str) -> Result<(), cc::Error> {
    let mut build = compiler();
    for module in ["ELLSWIFT", "EXTRAKEYS", "RECOVERY", "SCHNORRSIG"] {
        build.define(&format!("ENABLE_MODULE_{module}"), "1");
    }
    // Core's table for verifying, and the smallest for signing, which nothing here does.
    build.define("ECMULT_WINDOW_SIZE", "15");
    build.define("COMB_BLOCKS", "2").define("COMB_TEETH", "5");
    if arch == "x86_64" {
        build.define("USE_ASM_X86_64", "1");
    }
    for file in ["secp256k1", "precomputed_ecmult", "precomputed_ecmult_gen"] {
        build.file(secp256k1.join(format!("src/{file}.c")));
    }
    build.try_compile("secureprune_secp256k1")
}
