//! The parts of a REST request, and the forms of an answer.

use std::fmt::Display;
use std::str::FromStr;

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use percent_encoding::percent_decode_str;
use serde::Serialize;

pub type Answer = Result<Response, Refusal>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Binary,
    Hex,
    Json,
}

pub struct Request<'a> {
    /// What lies between the route's prefix and the format.
    pub path: &'a str,
    /// As in Core, most other faults are reported before an unknown format is.
    format: Option<Format>,
    query: &'a str,
    pub body: &'a [u8],
}

impl<'a> Request<'a> {
    pub fn new(path: &'a str, query: &'a str, body: &'a [u8]) -> Self {
        let (path, format) = match path.rsplit_once('.') {
            Some((path, "bin")) => (path, Some(Format::Binary)),
            Some((path, "hex")) => (path, Some(Format::Hex)),
            Some((path, "json")) => (path, Some(Format::Json)),
            Some((path, "")) => (path, None),
            _ => (path, None),
        };
        Self {
            path,
            format,
            query,
            body,
        }
    }

    /// The first value of `name` in the query.
    pub fn parameter(&self, name: &str) -> Option<String> {
        let decode = |text| percent_decode_str(text).decode_utf8_lossy();
        self.query.split('&').find_map(|pair| {
            let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
            (decode(key) == name).then(|| decode(value).into())
        })
    }

    pub fn format(&self) -> Result<Format, Refusal> {
        let unknown = || not_found("output format not found (available: .bin, .hex, .json)");
        self.format.ok_or_else(unknown)
    }

    pub fn require_json(&self) -> Result<(), Refusal> {
        match self.format {
            Some(Format::Json) => Ok(()),
            _ => Err(not_found("output format not found (available: json)")),
        }
    }

    /// The answer in the format that was asked for.
    pub fn answer<T: Serialize>(
        &self,
        bytes: impl FnOnce() -> Vec<u8>,
        fields: impl FnOnce() -> Result<T, Refusal>,
    ) -> Answer {
        match self.format()? {
            Format::Binary => Ok(typed("application/octet-stream", bytes())),
            Format::Hex => Ok(typed("text/plain", hex::encode(bytes()) + "\n")),
            Format::Json => json(&fields()?),
        }
    }
}

pub fn json(value: &impl Serialize) -> Answer {
    let text = serde_json::to_string(value).map_err(internal)?;
    Ok(typed("application/json", text + "\n"))
}

fn typed(content_type: &'static str, body: impl IntoResponse) -> Response {
    ([(header::CONTENT_TYPE, content_type)], body).into_response()
}

/// Core takes no plus sign.
pub fn number<T: FromStr>(text: &str) -> Option<T> {
    text.parse().ok().filter(|_| !text.starts_with('+'))
}

pub fn hash<T: FromStr>(text: &str) -> Result<T, Refusal> {
    (text.parse()).map_err(|_| bad_request(format!("Invalid hash: {text}")))
}

pub struct Refusal(StatusCode, String);

pub fn bad_request(why: impl Display) -> Refusal {
    Refusal(StatusCode::BAD_REQUEST, why.to_string())
}

pub fn bad_uri(expected: &str) -> Refusal {
    bad_request(format!("Invalid URI format. Expected /rest/{expected}"))
}

pub fn not_found(why: impl Display) -> Refusal {
    Refusal(StatusCode::NOT_FOUND, why.to_string())
}

pub fn internal(why: impl Display) -> Refusal {
    Refusal(StatusCode::INTERNAL_SERVER_ERROR, why.to_string())
}

pub fn unavailable(why: impl Display) -> Refusal {
    let why = format!("Service temporarily unavailable: {why}");
    Refusal(StatusCode::SERVICE_UNAVAILABLE, why)
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, typed("text/plain", self.1 + "\r\n")).into_response()
    }
}
