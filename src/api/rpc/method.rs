//! How a method is declared, and how a call's parameters are matched to it.

use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Map, Value};

use super::Context;
use super::error::{Code, RpcResult};
use super::value::{FromJson, wrong_type};

pub struct Method {
    pub name: &'static str,
    pub params: &'static [Param],
    /// What `help` says of it.
    pub about: &'static str,
    /// May block: it never runs on one of tokio's own threads.
    pub run: &'static dyn Handler,
}

/// A method's answer, already written as JSON.
pub type Json = Box<RawValue>;

/// Any `fn(&Context, Params) -> RpcResult<T>` whose `T` is `Serialize`. An answer has its struct's
/// fields in the order in which they are declared.
pub trait Handler {
    fn answer(&self, ctx: &Context, params: Params) -> RpcResult<Json>;
}

impl<F: Fn(&Context, Params) -> RpcResult<T>, T: Serialize> Handler for F {
    fn answer(&self, ctx: &Context, params: Params) -> RpcResult<Json> {
        to_raw_value(&self(ctx, params)?).map_err(|error| Code::Internal.with(error))
    }
}

/// The JSON type of a parameter.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    String,
    Number,
    Bool,
    Array,
    Object,
    /// A number, or a string that holds one.
    Amount,
    /// The method looks at the type itself.
    Any,
    /// An object whose listed keys may also be given as named parameters.
    Options(&'static [&'static str]),
}

impl Kind {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Number => "number",
            Self::Bool => "bool",
            Self::Array => "array",
            Self::Object | Self::Options(_) => "object",
            Self::Amount => "amount",
            Self::Any => "value",
        }
    }

    pub(super) fn admits(self, value: &Value) -> bool {
        match self {
            Self::String => value.is_string(),
            Self::Number => value.is_number(),
            Self::Bool => value.is_boolean(),
            Self::Array => value.is_array(),
            Self::Object | Self::Options(_) => value.is_object(),
            Self::Amount | Self::Any => true,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Param {
    /// Its name, then any others, joined by `|`.
    names: &'static str,
    pub kind: Kind,
    pub(super) required: bool,
}

pub const fn required(names: &'static str, kind: Kind) -> Param {
    Param {
        names,
        kind,
        required: true,
    }
}

pub const fn optional(names: &'static str, kind: Kind) -> Param {
    Param {
        names,
        kind,
        required: false,
    }
}

impl Param {
    pub(super) fn name(&self) -> &'static str {
        self.names
            .split_once('|')
            .map_or(self.names, |(first, _)| first)
    }

    pub fn is_called(&self, name: &str) -> bool {
        self.names.split('|').any(|own| own == name)
    }

    /// Removes this parameter from the named ones.
    fn take(&self, named: &mut Map<String, Value>) -> RpcResult<Option<Value>> {
        let whole = self
            .names
            .split('|')
            .find_map(|name| named.shift_remove(name));
        let Kind::Options(keys) = self.kind else {
            return Ok(whole);
        };
        let options: Map<_, _> = keys
            .iter()
            .filter_map(|k| named.shift_remove_entry(*k))
            .collect();
        match (options.keys().next(), whole) {
            (None, whole) => Ok(whole),
            (Some(_), None) => Ok(Some(options.into())),
            (Some(key), Some(_)) => Err(Code::InvalidParameter.with(format!(
                "Parameter {} conflicts with parameter {key}",
                self.name()
            ))),
        }
    }
}

impl Method {
    /// One line, with the optional parameters in brackets as bitcoin-cli's users know them.
    pub fn usage(&self) -> String {
        let mut words = vec![self.name.to_owned()];
        let needed = self.required_count();
        for (position, param) in self.params.iter().enumerate() {
            let bracket = if position == needed { "( " } else { "" };
            let (before, after) = match param.kind {
                Kind::String => ("\"", "\""),
                Kind::Array => ("[", ",...]"),
                _ => ("", ""),
            };
            words.push(format!("{bracket}{before}{}{after}", param.name()));
        }
        if needed < self.params.len() {
            words.push(")".into());
        }
        words.join(" ")
    }

    pub fn help(&self) -> String {
        let mut text = format!("{}\n\n{}\n", self.usage(), self.about);
        if !self.params.is_empty() {
            text += "\nArguments:\n";
        }
        for (param, position) in self.params.iter().zip(1..) {
            let need = if param.required {
                "required"
            } else {
                "optional"
            };
            text += &format!(
                "{position}. {} ({}, {need})\n",
                param.name(),
                param.kind.name()
            );
            if let Kind::Options(keys) = param.kind {
                text += &format!("   keys: {}\n", keys.join(", "));
            }
        }
        text
    }

    fn required_count(&self) -> usize {
        self.params
            .iter()
            .rposition(|param| param.required)
            .map_or(0, |last| last + 1)
    }

    /// Checks the count and the types of `given`, which is an array, an object or null.
    pub fn bind(&self, given: Value) -> RpcResult<Params> {
        let values = match given {
            Value::Array(values) => values,
            Value::Object(named) => self.in_order(named)?,
            _ => Vec::new(),
        };
        if !(self.required_count()..=self.params.len()).contains(&values.len()) {
            return Err(Code::Misc.with(self.help()));
        }
        let mut mismatches = Vec::new();
        for ((param, value), position) in self.params.iter().zip(&values).zip(1..) {
            if !param.kind.admits(value) && (param.required || !value.is_null()) {
                let mismatch = wrong_type(value, param.kind.name());
                mismatches.push(format!(
                    "    \"Position {position} ({})\": \"{mismatch}\"",
                    param.names
                ));
            }
        }
        if !mismatches.is_empty() {
            let list = mismatches.join(",\n");
            return Err(Code::Type.with(format!("Wrong type passed:\n{{\n{list}\n}}")));
        }
        Ok(Params {
            declared: self.params,
            values,
        })
    }

    /// Puts named parameters in their places, after any positional ones under `args`.
    fn in_order(&self, mut named: Map<String, Value>) -> RpcResult<Vec<Value>> {
        let mut values = match named.shift_remove("args") {
            Some(Value::Array(values)) => values,
            _ => Vec::new(),
        };
        for (position, param) in self.params.iter().enumerate() {
            let Some(value) = param.take(&mut named)? else {
                continue;
            };
            if position < values.len() {
                return Err(Code::InvalidParameter.with(format!(
                    "Parameter {} specified twice both as positional and named argument",
                    param.names
                )));
            }
            values.resize(position, Value::Null);
            values.push(value);
        }
        match named.keys().next() {
            Some(name) => {
                Err(Code::InvalidParameter.with(format!("Unknown named parameter {name}")))
            }
            None => Ok(values),
        }
    }
}

/// The parameters of one call. One that was left out reads as null.
pub struct Params {
    declared: &'static [Param],
    values: Vec<Value>,
}

impl Params {
    pub fn get<T: FromJson>(&self, name: &str) -> RpcResult<T> {
        let position = self.declared.iter().position(|param| param.is_called(name));
        let position = position
            .ok_or_else(|| Code::Internal.with(format!("parameter {name} is not declared")))?;
        T::from_json(self.values.get(position).unwrap_or(&Value::Null), name)
    }

    pub fn get_or<T: FromJson>(&self, name: &str, default: T) -> RpcResult<T> {
        Ok(self.get::<Option<T>>(name)?.unwrap_or(default))
    }

    /// All that were given, in the order of their declaration.
    pub fn into_values(self) -> Vec<Value> {
        self.values
    }

    /// The parameter `verbosity`, which older clients give as a bool.
    pub fn verbosity(&self, default: i32) -> RpcResult<i32> {
        match self.get("verbosity")? {
            Value::Bool(verbose) => Ok(verbose.into()),
            _ => self.get_or("verbosity", default),
        }
    }
}
