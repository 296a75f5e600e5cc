//! The text of a Compose file or a stack file.

use std::collections::{BTreeMap, BTreeSet};

use super::service::{DATADIR, Service, service_name, text};
use crate::harness::Result;

/// An overlay network has 254 addresses unless it is given more, and each machine takes one.
const DEFAULT_OVERLAY_NODES: usize = 200;

pub(crate) struct File<'a> {
    pub comment: &'a str,
    pub kind: Kind<'a>,
    pub services: &'a BTreeMap<usize, Service>,
}

#[derive(Clone, Copy)]
pub(crate) enum Kind<'a> {
    /// For the harness, which names the containers and makes the networks.
    Managed {
        project: &'a str,
        /// Each node's.
        networks: &'a [String],
    },
    Compose,
    /// The file `secret` becomes `/run/secrets/rpc`.
    Stack {
        secret: &'a str,
    },
}

/// YAML, line by line.
#[derive(Default)]
struct Lines(String);

impl File<'_> {
    pub(crate) fn render(&self) -> Result<String> {
        let mut out = Lines::default();
        for line in self.comment.lines() {
            out.add(
                0,
                format!("# {}", line.replace(is_unprintable, "?")).trim_end(),
            );
        }
        if let Kind::Stack { .. } = self.kind {
            out.add(0, "version: \"3.8\"");
        }
        out.add(0, "services:");
        for (&number, service) in self.services {
            self.service(&mut out, number, service)?;
            out.add(0, "");
        }
        out.add(0, "volumes:");
        for &number in self.services.keys() {
            out.add(1, format!("{}:", service_name(number)));
        }
        match self.kind {
            Kind::Managed { networks, .. } => {
                out.add(0, "\nnetworks:");
                let used = self.services.keys().filter_map(|&it| networks.get(it));
                for network in BTreeSet::from_iter(used) {
                    out.add(1, format!("{network}:"));
                    out.add(2, "external: true");
                }
            }
            Kind::Compose => {}
            Kind::Stack { secret } => {
                out.add(0, "\nnetworks:\n  default:\n    attachable: true");
                if self.services.len() > DEFAULT_OVERLAY_NODES {
                    out.add(2, "ipam:\n      config:\n        - subnet: 10.213.0.0/16");
                }
                out.add(0, "\nsecrets:\n  rpc:");
                out.add(2, format!("file: {}", quoted(&format!("./{secret}"))));
            }
        }
        Ok(out.0)
    }

    fn service(&self, out: &mut Lines, number: usize, service: &Service) -> Result<()> {
        let name = service_name(number);
        out.add(1, format!("{name}:"));
        out.add(2, format!("image: {}", quoted(&service.image)));
        out.list("command", service.command.iter().map(|word| quoted(word)));
        let variables = service.environment.iter();
        out.list(
            "environment",
            variables.map(|(name, value)| quoted(&format!("{name}={value}"))),
        );
        let port = |&(outer, inner): &(u16, u16)| match outer {
            0 => format!("\"127.0.0.1::{inner}\""),
            _ => format!("\"127.0.0.1:{outer}:{inner}\""),
        };
        out.list("ports", service.ports.iter().map(port));
        out.list("volumes", [format!("{name}:{DATADIR}")]);
        if let Some(conf) = &service.conf {
            let source = quoted(&text(conf.into())?);
            out.add(3, format!("- {{type: bind, source: {source}, target: {DATADIR}/bitcoin.conf, read_only: true}}"));
        }
        out.add(2, "stop_grace_period: 1m");
        // The harness asks the nodes itself, and hundreds of frequent checks would load the machine.
        let is_managed = matches!(self.kind, Kind::Managed { .. });
        if is_managed || service.health_check.is_some() {
            out.add(2, "healthcheck:");
            if let Some(words) = &service.health_check {
                let words = Vec::from_iter(words.iter().map(|word| quoted(word)));
                out.add(3, format!("test: [CMD, {}]", words.join(", ")));
            }
            out.add(3, format!("interval: {}s", if is_managed { 30 } else { 5 }));
        }
        if !is_managed {
            out.add(
                2,
                "dns: 127.0.0.1  # so a node that is down is not looked for outside",
            );
        }
        match self.kind {
            Kind::Managed { project, networks } => {
                out.add(2, format!("container_name: {project}-{name}"));
                out.list("networks", networks.get(number).cloned());
            }
            Kind::Compose => out.add(2, "restart: unless-stopped"),
            Kind::Stack { .. } => {
                out.list("secrets", ["rpc".into()]);
                // Each name is one node, so no load balancer need stand before it.
                out.add(2, "deploy:\n      endpoint_mode: dnsrr");
            }
        }
        Ok(())
    }
}

impl Lines {
    fn add(&mut self, depth: usize, line: impl AsRef<str>) {
        self.0 += &format!("{}{}\n", "  ".repeat(depth), line.as_ref());
    }

    /// A service's list, unless it is empty.
    fn list(&mut self, key: &str, items: impl IntoIterator<Item = String>) {
        for (index, item) in items.into_iter().enumerate() {
            if index == 0 {
                self.add(2, format!("{key}:"));
            }
            self.add(3, format!("- {item}"));
        }
    }
}

/// A string that neither YAML nor Compose's variables read as anything else.
fn quoted(text: &str) -> String {
    let escaped = text.chars().map(|c| match c {
        '"' | '\\' => format!("\\{c}"),
        '$' => "$$".into(),
        c if is_unprintable(c) => format!("\\u{:04x}", u32::from(c)),
        c => c.into(),
    });
    format!("\"{}\"", String::from_iter(escaped))
}

/// YAML forbids these, or breaks a line at them.
fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(
            c,
            '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}'
        )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_users_text_stays_one_string() {
        let text = "-blocknotify=echo \"${HOME}\" \\ é\n  privileged: true\u{85}";
        let expected = r#""-blocknotify=echo \"$${HOME}\" \\ é\u000a  privileged: true\u0085""#;
        assert_eq!(quoted(text), expected);
    }
}
