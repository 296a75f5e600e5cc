//! `secureprune rpc`: one call to a running node, with bitcoin-cli's flags, output and exit codes.

mod shortcuts;

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use secureprune_regtest::{Auth, Error, Rpc};
use serde_json::{Map, Value};

use crate::api::rpc::methods;
use crate::api::rpc::prelude::{Code, Kind};
use crate::config::{ClientConfig, Login, default_flags};

/// How often `-rpcwait` tries.
const RETRY: Duration = Duration::from_millis(100);

/// One call, or the several that a flag stands for.
type Request<'a> = Box<dyn Fn(&Rpc) -> Result<Value, Error> + 'a>;

#[derive(clap::Args)]
#[command(
    override_usage = "secureprune rpc [-FLAG]... METHOD [PARAM]...",
    after_help = "Flags, as in bitcoin-cli: -datadir -conf -rpcconnect -rpcport -rpcuser -rpcpassword \
                  -rpccookiefile -rpcwallet -named -rpcwait -rpcwaittimeout -rpcclienttimeout.\n\
                  -getinfo and `-generate [BLOCKS]` stand in for a method.\n\
                  `secureprune rpc help` lists the methods."
)]
pub struct Args {
    /// Flags, then the method and its parameters
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    words: Vec<String>,
}

pub fn run(Args { words }: Args) -> anyhow::Result<ExitCode> {
    let (flags, call) = words.split_at(words.iter().take_while(|w| w.starts_with('-')).count());
    if flags.iter().any(|flag| flag == "-help" || flag == "-?") {
        <Args as clap::Args>::augment_args(clap::Command::new("rpc")).print_help()?;
        return Ok(ExitCode::SUCCESS);
    }
    let flags: Vec<_> = flags.iter().map(OsString::from).collect();
    let config = ClientConfig::load_over(&flags, &default_flags())?;
    let request: Request = match call {
        [] if config.get_info => Box::new(shortcuts::get_info),
        _ if config.get_info => bail!("-getinfo takes no arguments"),
        _ if config.generate => {
            let numbers = shortcuts::read_generate(call)?;
            Box::new(move |node| shortcuts::generate(node, &numbers))
        }
        [] => bail!("name a method; `help` lists them"),
        [method, words @ ..] => {
            let params = convert_params(method, words, config.named)?;
            Box::new(move |node| node.call(method, params.clone()))
        }
    };

    let auth =
        auth_of(config.login).context("with -norpccookiefile, give -rpcuser and -rpcpassword")?;
    let node = Rpc::new(format!("http://{}", config.address), auth).with_timeout(config.timeout);
    // The wait is on a harmless call, so that the real one is never sent twice.
    let started = Instant::now();
    let must_wait = |outcome| is_down(&outcome) || is_starting(&outcome);
    while started.elapsed() < config.wait && must_wait(node.call("uptime", Value::Null)) {
        std::thread::sleep(RETRY);
    }
    let node = config
        .wallet
        .map_or(node.clone(), |name| node.wallet(&name));
    let outcome = request(&node);
    if is_down(&outcome) {
        let advice = "cannot reach the node; is it running, with this -datadir and -rpcport?";
        return outcome.map(|_| ExitCode::FAILURE).context(advice);
    }
    print_result(outcome)
}

pub fn auth_of(login: Login) -> Option<Auth> {
    match login {
        Login::Password { user, password } => Some(Auth::Password(user, password)),
        Login::Cookie(path) => Some(Auth::Cookie(path)),
        Login::Nobody => None,
    }
}

/// Whether the cookie or the port is not there.
fn is_down(outcome: &Result<Value, Error>) -> bool {
    matches!(outcome, Err(Error::Io { .. } | Error::Unreachable { .. }))
}

fn is_starting(outcome: &Result<Value, Error>) -> bool {
    matches!(outcome, Err(Error::Rpc { code, .. }) if *code == Code::InWarmup as i64)
}

/// Turns the words of a command line into the parameters of `method`. With `named`, a word may be
/// `name=value`.
pub fn convert_params(method: &str, words: &[String], named: bool) -> anyhow::Result<Value> {
    let declared = methods::all()
        .find(|(_, m)| m.name == method)
        .map_or(&[][..], |(_, m)| m.params);
    let kind_of = |name: &str| Some(declared.iter().find(|param| param.is_called(name))?.kind);
    let (mut positional, mut by_name) = (Vec::new(), Map::new());
    for word in words {
        let is_named = |&(name, text): &(&str, &str)| {
            // The padding of base64, as in a PSBT, does not make a name of what it follows.
            let is_padding = matches!(text, "" | "=") && kind_of(name).is_none();
            named && !is_padding && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        };
        match word.split_once('=').filter(is_named) {
            Some((name, text)) => {
                by_name.insert(name.into(), convert(text, kind_of(name))?);
            }
            None => positional.push(convert(
                word,
                declared.get(positional.len()).map(|p| p.kind),
            )?),
        }
    }
    if by_name.is_empty() {
        return Ok(positional.into());
    }
    if !positional.is_empty() {
        by_name.insert("args".into(), positional.into());
    }
    Ok(by_name.into())
}

fn convert(text: &str, kind: Option<Kind>) -> anyhow::Result<Value> {
    match (kind, serde_json::from_str(text)) {
        (Some(Kind::String), _) | (None | Some(Kind::Any), Err(_)) => Ok(text.into()),
        (_, json) => json.with_context(|| format!("Error parsing JSON: {text}")),
    }
}

/// Prints a string bare and anything else as JSON. A refusal's code, without its sign, is the exit code.
pub fn print_result(outcome: Result<Value, Error>) -> anyhow::Result<ExitCode> {
    match outcome {
        Ok(Value::Null) => {}
        Ok(Value::String(text)) => writeln!(io::stdout(), "{text}")?,
        Ok(json) => writeln!(io::stdout(), "{json:#}")?,
        Err(Error::Rpc { code, message, .. }) => {
            eprintln!("error code: {code}\nerror message:\n{message}");
            return Ok(ExitCode::from(code.unsigned_abs().to_le_bytes()[0].max(1)));
        }
        Err(other) => return Err(other.into()),
    }
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn params(line: &str, named: bool) -> Value {
        let words: Vec<String> = line.split(' ').map(Into::into).collect();
        convert_params(&words[0], &words[1..], named).unwrap()
    }

    #[test]
    fn a_word_takes_the_type_of_its_parameter() {
        assert_eq!(params("getblock 0123 2", false), json!(["0123", 2]));
        assert_eq!(params("createwallet 7 true", false), json!(["7", true]));
        assert_eq!(params("createwallet a=b", false), json!(["a=b"]));
    }

    #[test]
    fn named_words_follow_positional_ones() {
        let mixed = json!({"verbosity": 0, "args": ["12"]});
        assert_eq!(params("getblock 12 verbosity=0", true), mixed);
        let padded = json!({"sign": false, "args": ["cHNidA=="]});
        assert_eq!(
            params("walletprocesspsbt cHNidA== sign=false", true),
            padded
        );
        assert_eq!(
            params("createwallet wallet_name=", true),
            json!({"wallet_name": ""})
        );
    }
}
