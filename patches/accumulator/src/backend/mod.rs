//! The two back ends, and the one place that chooses between them.

#[cfg(target_arch = "x86_64")]
#[expect(unsafe_code, reason = "vector instructions are found at run time")]
mod ifma;
mod portable;
mod sieve;
#[cfg(test)]
mod tests;

use std::ffi::OsStr;
use std::sync::LazyLock;

use rug::Integer;

use crate::group::Element;
use crate::prime::Prime;

/// Set to `portable`, this variable forces the GMP back end.
const VARIABLE: &str = "SECUREPRUNE_BACKEND";

/// What a back end provides. All of them give the same results, bit for bit.
pub(crate) trait Arithmetic: Copy + Send + Sync + 'static {
    /// A group element in the back end's working form, which need not be canonical.
    type Residue: Clone + Send + Sync;

    /// The bytes that one residue takes.
    const RESIDUE_SIZE: usize;

    fn import(self, element: &Element) -> Self::Residue;

    fn export(self, residue: &Self::Residue) -> Element;

    fn mul(self, target: &mut Self::Residue, factor: &Self::Residue);

    /// Squares `target` so many `times`.
    fn square(self, target: &mut Self::Residue, times: usize);

    /// The product of a few powers. No exponent is negative.
    fn pow_product(self, terms: &[(&Element, &Integer)]) -> Element;

    /// The prime of each digest, on this thread.
    fn to_primes(self, digests: &[[u8; 32]]) -> Vec<Prime>;
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Backend {
    Portable(portable::Gmp),
    #[cfg(target_arch = "x86_64")]
    Ifma(ifma::Ifma),
}

/// Evaluates `$body` with `$math` bound to the [`Arithmetic`] of a back end.
macro_rules! dispatch {
    ($backend:expr, |$math:ident| $body:expr) => {
        match $backend {
            $crate::backend::Backend::Portable($math) => $body,
            #[cfg(target_arch = "x86_64")]
            $crate::backend::Backend::Ifma($math) => $body,
        }
    };
}
pub(crate) use dispatch;

impl Backend {
    const PORTABLE: Backend = Backend::Portable(portable::Gmp);

    fn fastest() -> Backend {
        #[cfg(target_arch = "x86_64")]
        if let Some(ifma) = ifma::Ifma::detect() {
            return Backend::Ifma(ifma);
        }
        Backend::PORTABLE
    }

    fn choose(setting: &OsStr) -> Backend {
        if setting.eq_ignore_ascii_case("portable") {
            return Backend::PORTABLE;
        }
        if !setting.is_empty() && !setting.eq_ignore_ascii_case("auto") {
            tracing::warn!("ignoring {VARIABLE}={setting:?}: it takes `portable` or `auto`");
        }
        Backend::fastest()
    }

    /// Every back end that this CPU can run.
    #[cfg(test)]
    pub(crate) fn available() -> Vec<Backend> {
        let mut all = vec![Backend::PORTABLE, Backend::fastest()];
        all.dedup_by_key(|backend| backend.name());
        all
    }

    fn name(self) -> &'static str {
        match self {
            Backend::Portable(_) => "portable",
            #[cfg(target_arch = "x86_64")]
            Backend::Ifma(_) => "ifma",
        }
    }

    pub(crate) fn pow(self, base: &Element, exponent: &Integer) -> Element {
        self.pow_product(&[(base, exponent)])
    }

    pub(crate) fn pow_product(self, terms: &[(&Element, &Integer)]) -> Element {
        // A proof about one prime is often 1, and its power need not be worked out.
        let mut terms = terms.to_vec();
        terms.retain(|(base, _)| **base != Element::ONE);
        dispatch!(self, |math| math.pow_product(&terms))
    }

    pub(crate) fn to_primes(self, digests: &[[u8; 32]]) -> Vec<Prime> {
        dispatch!(self, |math| math.to_primes(digests))
    }
}

pub(crate) fn active() -> Backend {
    static ACTIVE: LazyLock<Backend> =
        LazyLock::new(|| Backend::choose(&std::env::var_os(VARIABLE).unwrap_or_default()));
    *ACTIVE
}

/// The back end in use: `ifma` on a CPU with AVX-512 IFMA, and `portable` (GMP) on any other or
/// when the environment has `SECUREPRUNE_BACKEND=portable`. The choice is made once.
pub fn backend_name() -> &'static str {
    active().name()
}
