//! The command line and the configuration files, merged by Bitcoin Core's rules of precedence, over
//! the default flags of the environment.

use std::cell::RefCell;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use bitcoin::{Amount, Denomination};

use super::error::{ConfigError, Origin};
use super::{environment, file, flags};

/// Options that the top of a file sets for mainnet alone.
const SECTION_ONLY: [&str; 7] = [
    "addnode", "bind", "connect", "port", "rpcbind", "rpcport", "wallet",
];

/// In order of precedence.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    CommandLine,
    RegtestSection,
    TopOfFile,
    /// Counts only for an option that no other source sets.
    Environment,
}

/// One mention of an option.
pub struct Setting {
    pub name: String,
    /// `None` for `-noname`.
    pub value: Option<String>,
    pub origin: Origin,
    source: Source,
}

impl Setting {
    fn new(key: &str, value: &str, origin: Origin, source: Source) -> Result<Self, ConfigError> {
        let mut setting = Self {
            name: key.into(),
            value: Some(value.into()),
            origin,
            source,
        };
        // An unknown name such as `nodes=a` is reported later, as what it is.
        if let Some(name) = key.strip_prefix("no").filter(|name| flags::exists(name)) {
            let negated = setting.switch()?;
            setting.name = name.into();
            setting.value = (!negated).then(|| "1".into());
        }
        Ok(setting)
    }

    /// `flag` is `-name=value` without its first dash. Its name must be one of `known`.
    fn from_flag(flag: &str, origin: Origin, known: &[&str]) -> Result<Self, ConfigError> {
        let flag = flag.strip_prefix('-').unwrap_or(flag);
        let (key, value) = flag.split_once('=').unwrap_or((flag, ""));
        let source = match origin {
            Origin::Environment => Source::Environment,
            _ => Source::CommandLine,
        };
        let setting = Self::new(key, value, origin, source)?;
        if known.contains(&setting.name.as_str()) {
            return Ok(setting);
        }
        let (argument, advice) = (format!("-{key}"), advice(key, known));
        Err(match source {
            Source::Environment => ConfigError::UnknownDefault { argument, advice },
            _ => ConfigError::UnknownFlag { argument, advice },
        })
    }

    pub fn invalid(&self, expected: impl Into<String>) -> ConfigError {
        ConfigError::Value {
            name: self.name.clone(),
            value: self.text().into(),
            origin: self.origin.clone(),
            expected: expected.into(),
        }
    }

    /// The value, where a negation reads as 0.
    pub fn text(&self) -> &str {
        self.value.as_deref().unwrap_or("0")
    }

    /// Core reads `true` and `yes` as off. Nobody means that, so words are refused.
    fn switch(&self) -> Result<bool, ConfigError> {
        match self.text() {
            "" => Ok(true),
            text => text
                .parse()
                .map(|n: i64| n != 0)
                .map_err(|_| self.invalid("1 or 0")),
        }
    }
}

pub struct Settings {
    settings: Vec<Setting>,
    /// The directory above `regtest/`.
    pub base_dir: PathBuf,
    /// What the log should say about the configuration.
    pub notes: RefCell<Vec<String>>,
    /// What standard error should say of it too.
    pub warnings: Vec<String>,
}

impl Settings {
    /// Reads the command line alone. Each flag must be one of `known`.
    pub fn from_args(args: &[OsString], known: &[&str]) -> Result<Self, ConfigError> {
        let mut settings = Vec::new();
        for argument in args {
            let unexpected = || ConfigError::UnexpectedToken(argument.to_string_lossy().into());
            let flag = argument
                .to_str()
                .and_then(|a| a.strip_prefix('-'))
                .ok_or_else(unexpected)?;
            settings.push(Setting::from_flag(flag, Origin::CommandLine, known)?);
        }
        Ok(Self {
            settings,
            base_dir: PathBuf::new(),
            notes: RefCell::default(),
            warnings: Vec::new(),
        })
    }

    /// Adds the node's default flags, which `text` has in the syntax of `SECUREPRUNE_ARGS`.
    pub fn add_defaults(&mut self, text: &OsStr) -> Result<(), ConfigError> {
        let known = flags::known();
        for word in environment::words(text)? {
            let setting = Setting::from_flag(&word[1..], Origin::Environment, &known)?;
            if setting.name == "includeconf" && setting.value.is_some() {
                return Err(ConfigError::Syntax {
                    origin: setting.origin,
                    problem: "-includeconf can be used only in a configuration file",
                });
            }
            self.settings.push(setting);
        }
        Ok(())
    }

    /// The log's line on the default flags, if there are any.
    pub fn describe_defaults(&self) -> Option<String> {
        let is_default = |setting: &&Setting| setting.source == Source::Environment;
        let shown = self.settings.iter().filter(is_default).map(|setting| {
            let flag = environment::shown(&setting.name, setting.value.as_deref());
            match self.get(&setting.name).filter(is_default) {
                Some(_) => flag,
                None => format!("{flag} (overridden)"),
            }
        });
        let (name, flags) = (environment::VARIABLE, Vec::from_iter(shown).join(" "));
        (!flags.is_empty()).then(|| format!("Default flags from {name}: {flags}"))
    }

    /// Finds the data directory, and adds `bitcoin.conf` or `-conf` with the files it includes.
    pub fn read_files(&mut self) -> Result<(), ConfigError> {
        let is_flag = |it: &&&Setting| it.source == Source::CommandLine;
        if let Some(flag) = self.list("includeconf").iter().find(is_flag) {
            // A double negation gives 1.
            let shown = match flag.text() {
                "1" => "true".into(),
                name => format!("{name:?}"),
            };
            return Err(ConfigError::IncludeFlag(shown));
        }
        self.base_dir = self.find_base_dir()?;
        let named = self.string("conf").filter(|name| !name.is_empty());
        let path = self.base_dir.join(named.unwrap_or("bitcoin.conf"));
        if self.is_negated("conf") || (named.is_none() && !path.exists()) {
            return Ok(());
        }
        let follow_includes = !self.is_negated("includeconf");
        self.read_file(&path)?;
        if follow_includes {
            let includes = self.strings("includeconf");
            for name in &includes {
                let path = self.base_dir.join(name);
                if path.try_exists().is_ok_and(|exists| !exists) {
                    return Err(ConfigError::NoInclude(name.clone()));
                }
                self.read_file(&path)?;
            }
            let mut nested = self.strings("includeconf");
            nested.retain(|name| !includes.contains(name));
            self.warnings.extend(nested.iter().map(|name| {
                format!(
                    "-includeconf cannot be used from included files; ignoring -includeconf={name}"
                )
            }));
        }
        // The file may name another data directory.
        self.base_dir = self.find_base_dir()?;
        Ok(())
    }

    fn find_base_dir(&self) -> Result<PathBuf, ConfigError> {
        match self.string("datadir").filter(|path| !path.is_empty()) {
            Some(path) => std::path::absolute(path)
                .ok()
                .filter(|path| path.is_dir())
                .ok_or_else(|| ConfigError::NoDataDir(path.into())),
            None => default_datadir().ok_or(ConfigError::NoHome),
        }
    }

    fn read_file(&mut self, path: &Path) -> Result<(), ConfigError> {
        for file::Line {
            section,
            key,
            value,
            origin,
        } in file::read(path)?
        {
            let source = match section.as_str() {
                "" => Source::TopOfFile,
                "regtest" => Source::RegtestSection,
                "main" | "test" | "testnet4" | "signet" => continue,
                _ => {
                    self.note(format!("Ignoring {key} {origin}: no section [{section}]"));
                    continue;
                }
            };
            if key == "conf" {
                let problem = "conf cannot be set in the configuration file; use includeconf";
                return Err(ConfigError::Syntax { origin, problem });
            }
            self.settings
                .push(Setting::new(&key, &value, origin, source)?);
        }
        self.note(format!("Config file: {}", path.display()));
        Ok(())
    }

    /// Refuses an option that stands only where it would apply to mainnet alone.
    pub fn check_sections(&self) -> Result<(), ConfigError> {
        for name in SECTION_ONLY {
            let misplaced = self.mentions(name, Source::TopOfFile).last();
            if let (Some(setting), None) = (misplaced, self.get(name)) {
                return Err(ConfigError::OutsideSection {
                    name,
                    origin: setting.origin.clone(),
                });
            }
        }
        Ok(())
    }

    pub fn all(&self) -> &[Setting] {
        &self.settings
    }

    fn mentions(&self, name: &str, source: Source) -> impl Iterator<Item = &Setting> {
        self.settings
            .iter()
            .filter(move |s| s.source == source && s.name == name)
    }

    /// For each source that mentions `name`: its last negation, and the values after that.
    fn spans(&self, name: &str) -> Vec<(Option<&Setting>, Vec<&Setting>)> {
        let mut spans = Vec::new();
        for source in [
            Source::CommandLine,
            Source::RegtestSection,
            Source::TopOfFile,
            Source::Environment,
        ] {
            if source == Source::Environment && !spans.is_empty() {
                break;
            }
            let mut values: Vec<_> = self.mentions(name, source).collect();
            let negation = values.iter().rposition(|setting| setting.value.is_none());
            let negation = negation.and_then(|at| values.drain(..=at).next_back());
            if source == Source::TopOfFile && SECTION_ONLY.contains(&name) {
                values.clear();
            }
            if negation.is_some() || !values.is_empty() {
                spans.push((negation, values));
            }
        }
        spans
    }

    /// The mention that counts: the last of a list of flags, and the first in a file.
    pub fn get(&self, name: &str) -> Option<&Setting> {
        let (negation, values) = self.spans(name).into_iter().next()?;
        let winner = match values.last() {
            Some(last) if matches!(last.origin, Origin::File { .. }) => values.first(),
            last => last,
        };
        winner.copied().or(negation)
    }

    /// Every value of an option that may repeat. A bare negation hides the sources below it.
    pub fn list(&self, name: &str) -> Vec<&Setting> {
        let mut list = Vec::new();
        for (_, values) in self.spans(name) {
            if values.is_empty() && list.is_empty() {
                break;
            }
            list.extend(values);
        }
        list
    }

    pub fn is_negated(&self, name: &str) -> bool {
        self.get(name)
            .is_some_and(|setting| setting.value.is_none())
    }

    pub fn string(&self, name: &str) -> Option<&str> {
        self.get(name)?.value.as_deref()
    }

    pub fn strings(&self, name: &str) -> Vec<String> {
        self.list(name)
            .into_iter()
            .map(|setting| setting.text().into())
            .collect()
    }

    pub fn switch(&self, name: &str) -> Result<Option<bool>, ConfigError> {
        self.get(name).map(Setting::switch).transpose()
    }

    /// The value as `read` understands it; `expected` tells the user what that is.
    pub fn read<T>(
        &self,
        name: &str,
        expected: &str,
        read: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, ConfigError> {
        self.get(name)
            .map(|s| read(s.text()).ok_or_else(|| s.invalid(expected)))
            .transpose()
    }

    /// Like [`Self::read`], for an option that may repeat.
    pub fn read_all<T>(
        &self,
        name: &str,
        expected: &str,
        read: impl Fn(&str) -> Option<T>,
    ) -> Result<Vec<T>, ConfigError> {
        let settings = self.list(name).into_iter();
        settings
            .map(|s| read(s.text()).ok_or_else(|| s.invalid(expected)))
            .collect()
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>, ConfigError> {
        self.read(name, "a whole number, not negative", |text| {
            text.parse().ok()
        })
    }

    /// What `read` gives, or else the default, with the fault noted for the log. It is for the flags
    /// that a release took with any value, so that such a value still starts the node.
    pub fn lenient<T: Default>(&self, read: impl FnOnce(&Self) -> Result<T, ConfigError>) -> T {
        read(self).unwrap_or_else(|fault| {
            self.note(format!("{fault}. Going on without it"));
            T::default()
        })
    }

    /// A switch that takes any value. A word that plainly says yes or no counts as that, and any other
    /// is noted and leaves the default.
    pub fn lenient_switch(&self, name: &str) -> Option<bool> {
        match self.string(name).map(str::to_lowercase).as_deref() {
            Some("true" | "yes" | "on") => Some(true),
            Some("false" | "no" | "off") => Some(false),
            _ => self.lenient(|settings| settings.switch(name)),
        }
    }

    /// Adds a line to what the log says about the configuration.
    pub fn note(&self, note: String) {
        let mut notes = self.notes.borrow_mut();
        if !notes.contains(&note) {
            notes.push(note);
        }
    }

    pub fn amount(&self, name: &str) -> Result<Option<Amount>, ConfigError> {
        self.read(name, "an amount in BTC, such as 0.0001", |text| {
            Amount::from_str_in(text, Denomination::Bitcoin)
                .ok()
                .filter(|a| *a <= Amount::MAX_MONEY)
        })
    }

    pub fn port(&self, name: &str) -> Result<Option<u16>, ConfigError> {
        self.read(name, "a port from 1 to 65535", |text| {
            text.parse().ok().filter(|&p| p != 0)
        })
    }

    /// `<datadir>/regtest`.
    pub fn chain_dir(&self) -> PathBuf {
        self.base_dir.join("regtest")
    }

    /// A file in the chain's directory, unless it is named in full or turned off with `-noname`.
    pub fn file(&self, name: &str, default: &str) -> Option<PathBuf> {
        let file = self
            .string(name)
            .filter(|file| !file.is_empty())
            .unwrap_or(default);
        (!self.is_negated(name)).then(|| self.chain_dir().join(file))
    }
}

/// Our own, so that Bitcoin Core's is never touched by accident.
pub fn default_datadir() -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(".secureprune"))
}

/// What to tell someone who wrote the unknown option `name`.
pub fn advice(name: &str, known: &[&str]) -> String {
    let name: String = name.chars().take(64).collect::<String>().to_lowercase();
    let nearest = known
        .iter()
        .min_by_key(|flag| strsim::damerau_levenshtein(&name, flag));
    nearest.map_or_else(String::new, |flag| format!("did you mean -{flag}?"))
}
