//! The functions of `shim/shim.cpp`, made safe. All the crate's `unsafe` is here.

use std::ffi::{c_int, c_void};
use std::ptr::NonNull;
use std::sync::OnceLock;

use crate::{Flags, SpentOutput};

/// Room for the longest text that the shim gives.
const TEXT_CAPACITY: usize = 256;

#[repr(C)]
struct RawOutput {
    value: i64,
    script: *const u8,
    script_size: usize,
}

unsafe extern "C" {
    fn secureprune_script_detect_sha256(name: *mut u8, capacity: usize) -> usize;
    safe fn secureprune_script_standard_flags() -> u64;
    fn secureprune_script_parse(
        bytes: *const u8,
        size: usize,
        spent: *const RawOutput,
        count: usize,
    ) -> *mut c_void;
    fn secureprune_script_free(parsed: *mut c_void);
    fn secureprune_script_verify(
        parsed: *const c_void,
        index: usize,
        flags: *const Flags,
        count: usize,
    ) -> c_int;
    fn secureprune_script_describe(code: c_int, message: *mut u8, capacity: usize) -> usize;
}

/// Owns the shim's `ParsedTransaction`.
pub struct Parsed(NonNull<c_void>);

// SAFETY: it is plain heap data, tied to no thread.
unsafe impl Send for Parsed {}
// SAFETY: the shim only reads it between parsing and freeing.
unsafe impl Sync for Parsed {}

impl Parsed {
    pub fn new<'a>(bytes: &[u8], spent: impl IntoIterator<Item = SpentOutput<'a>>) -> Option<Self> {
        choose_sha256();
        let raw = |output: SpentOutput| RawOutput {
            value: output.value.cast_signed(),
            script: output.script_pubkey.as_ptr(),
            script_size: output.script_pubkey.len(),
        };
        let spent: Vec<RawOutput> = spent.into_iter().map(raw).collect();
        // SAFETY: each pointer and length is that of a slice that outlives the call, which copies them.
        let parsed = unsafe {
            secureprune_script_parse(bytes.as_ptr(), bytes.len(), spent.as_ptr(), spent.len())
        };
        NonNull::new(parsed).map(Self)
    }

    /// Zero for a pass, or else the code of a [`crate::ScriptError`].
    pub fn verify(&self, index: usize, flags: &[Flags]) -> c_int {
        // SAFETY: `self.0` is live, `Flags` is a transparent `u64`, and the shim checks the values.
        unsafe { secureprune_script_verify(self.0.as_ptr(), index, flags.as_ptr(), flags.len()) }
    }
}

impl Drop for Parsed {
    fn drop(&mut self) {
        // SAFETY: the pointer came from `secureprune_script_parse`, and only this frees it.
        unsafe { secureprune_script_free(self.0.as_ptr()) }
    }
}

pub fn standard_flags() -> u64 {
    secureprune_script_standard_flags()
}

pub fn describe(code: c_int) -> String {
    // SAFETY: the shim takes any code, and writes no more than the buffer's length.
    text(|buffer| unsafe { secureprune_script_describe(code, buffer.as_mut_ptr(), buffer.len()) })
}

/// Has Core choose its SHA-256 code, once, and names the choice.
fn choose_sha256() -> &'static str {
    static CHOICE: OnceLock<String> = OnceLock::new();
    // SAFETY: the shim writes no more than the buffer's length. No other thread is hashing: that
    // takes a `Parsed`, and the first is made after this returns.
    let detect = |buffer: &mut [u8]| unsafe {
        secureprune_script_detect_sha256(buffer.as_mut_ptr(), buffer.len())
    };
    CHOICE.get_or_init(|| text(detect))
}

/// What `write` puts in a buffer. It returns how many bytes that is.
fn text(write: impl FnOnce(&mut [u8]) -> usize) -> String {
    let mut buffer = [0; TEXT_CAPACITY];
    let length = write(&mut buffer);
    String::from_utf8_lossy(&buffer[..length]).into_owned()
}

#[cfg(test)]
mod tests {
    #[test]
    fn sha256_runs_in_hardware_exactly_where_the_cpu_has_it() {
        #[cfg(target_arch = "x86_64")]
        let has_it = std::arch::is_x86_feature_detected!("sha");
        #[cfg(target_arch = "aarch64")]
        let has_it = std::arch::is_aarch64_feature_detected!("sha2");
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        let has_it = false;

        let choice = super::choose_sha256();
        assert_eq!(choice.contains("shani"), has_it, "{choice}");
    }
}
