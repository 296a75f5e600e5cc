//! The back ends, and the one place that chooses between them.
//!
//! All of the crate's `unsafe` is in the two that use vectors.

#[cfg(target_arch = "x86_64")]
#[expect(unsafe_code, reason = "vector instructions are found at run time")]
mod avx2;
#[cfg(target_arch = "x86_64")]
#[expect(unsafe_code, reason = "vector instructions are found at run time")]
mod ifma;
mod lucas;
mod portable;
mod primality;
#[cfg(test)]
mod primality_tests;
mod search;
mod sieve;
#[cfg(test)]
mod tests;
mod words;

use std::ffi::OsStr;
use std::sync::LazyLock;

use rug::Integer;

pub(crate) use self::words::negated_inverse;
use crate::group::Element;
use crate::power;
use crate::prime::Prime;

/// Set to the name of a back end, this variable chooses it.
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

    /// Multiplies each of `targets` by `factor`.
    fn mul_each(self, targets: &mut [&mut Self::Residue], factor: &Self::Residue) {
        for target in targets {
            self.mul(target, factor);
        }
    }

    /// The time of [`Self::mul_each`] for so many `targets`, counted in products.
    fn cost_of_each(targets: usize) -> f64 {
        targets as f64
    }

    /// The product of a few powers. No exponent is negative.
    fn pow_product(self, terms: &[(&Element, &Integer)]) -> Element {
        power::sliding::pow_product(self, terms)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Backend {
    Portable(portable::Portable),
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    #[cfg(target_arch = "x86_64")]
    Ifma(ifma::Ifma),
}

/// Evaluates `$body` with `$math` bound to the [`Arithmetic`] of a back end.
macro_rules! dispatch {
    ($backend:expr, |$math:ident| $body:expr) => {
        match $backend {
            $crate::backend::Backend::Portable($math) => $body,
            #[cfg(target_arch = "x86_64")]
            $crate::backend::Backend::Avx2($math) => $body,
            #[cfg(target_arch = "x86_64")]
            $crate::backend::Backend::Ifma($math) => $body,
        }
    };
}
pub(crate) use dispatch;

/// Repeats `$body` with the constant `$index` set to each value. The kernels keep their arrays in
/// registers only if every index is known at compile time.
#[cfg(target_arch = "x86_64")]
macro_rules! unroll {
    ($index:ident in [$($value:literal),+] $body:block) => {
        $({
            const $index: usize = $value;
            $body
        })+
    };
}
#[cfg(target_arch = "x86_64")]
use unroll;

/// Makes each of the functions, which take an [`Arithmetic`], into a test for each back end.
#[cfg(test)]
macro_rules! on_each_back_end {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            $crate::backend::on_each_back_end!(@ $test: portable, avx2, ifma);
        }
    )+};
    (@ $test:ident: $($name:ident),+) => {$(
        #[test]
        fn $name() {
            let backend = $crate::backend::Backend::named(stringify!($name));
            if let Some(backend) = $crate::testing::or_skip(backend, stringify!($name)) {
                $crate::backend::dispatch!(backend, |math| super::$test(math));
            }
        }
    )+};
}
#[cfg(test)]
pub(crate) use on_each_back_end;

impl Backend {
    const PORTABLE: Backend = Backend::Portable(portable::Portable);

    /// Every back end that this CPU can run, slowest first.
    pub(crate) fn available() -> Vec<Backend> {
        let found = [
            Some(Backend::PORTABLE),
            #[cfg(target_arch = "x86_64")]
            avx2::Avx2::detect().map(Backend::Avx2),
            #[cfg(target_arch = "x86_64")]
            ifma::Ifma::detect().map(Backend::Ifma),
        ];
        found.into_iter().flatten().collect()
    }

    /// The back end of this name, if the CPU can run it.
    pub(crate) fn named(name: impl AsRef<OsStr>) -> Option<Backend> {
        let is_meant = |backend: &Backend| name.as_ref().eq_ignore_ascii_case(backend.name());
        Backend::available().into_iter().find(is_meant)
    }

    fn choose(setting: &OsStr) -> Backend {
        Backend::named(setting).unwrap_or_else(|| {
            let mut available = Backend::available();
            if !setting.is_empty() && !setting.eq_ignore_ascii_case("auto") {
                let names: Vec<_> = available.iter().map(|backend| backend.name()).collect();
                tracing::warn!(
                    "ignoring {VARIABLE}={setting:?}: on this processor it takes {} or auto",
                    names.join(", ")
                );
            }
            available.pop().unwrap_or(Backend::PORTABLE)
        })
    }

    fn name(self) -> &'static str {
        match self {
            Backend::Portable(_) => "portable",
            #[cfg(target_arch = "x86_64")]
            Backend::Avx2(_) => "avx2",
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
        dispatch!(self, |math| search::first_primes(math, digests))
    }
}

pub(crate) fn active() -> Backend {
    static ACTIVE: LazyLock<Backend> =
        LazyLock::new(|| Backend::choose(&std::env::var_os(VARIABLE).unwrap_or_default()));
    *ACTIVE
}

/// The back end in use: `ifma` on a CPU with AVX-512 IFMA, `avx2` on one with AVX2 and FMA, and
/// `portable` on any other. `SECUREPRUNE_BACKEND` can name a slower one. The choice is made once.
pub fn backend_name() -> &'static str {
    active().name()
}
