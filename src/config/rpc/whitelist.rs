//! Which methods each RPC user may call.

use std::collections::{BTreeMap, BTreeSet};

use crate::config::error::ConfigError;
use crate::config::settings::Settings;

#[derive(Clone, Debug, Default)]
pub struct RpcWhitelist {
    lists: BTreeMap<String, BTreeSet<String>>,
    /// Whether a user with no list may call nothing, rather than everything.
    bars_others: bool,
}

impl RpcWhitelist {
    pub(super) fn read(settings: &Settings) -> Result<Self, ConfigError> {
        let entries = settings.strings("rpcwhitelist");
        // `-rpcwhitelist=0` switches it off, as it always has.
        let entries: Vec<_> = entries.into_iter().filter(|entry| entry != "0").collect();
        let bars_others = settings.switch("rpcwhitelistdefault")?;
        Ok(Self::new(&entries, bars_others))
    }

    /// Several lists for one user leave what they have in common.
    fn new(entries: &[String], bars_others: Option<bool>) -> Self {
        let mut lists = BTreeMap::<_, BTreeSet<_>>::new();
        for entry in entries {
            let Some((user, methods)) = entry.split_once(':') else {
                lists.entry(entry.clone()).or_default();
                continue;
            };
            let methods: BTreeSet<_> = methods.split([',', ' ']).map(str::to_owned).collect();
            (lists.entry(user.to_owned()))
                .and_modify(|list| list.retain(|method| methods.contains(method)))
                .or_insert(methods);
        }
        Self {
            bars_others: bars_others.unwrap_or(!lists.is_empty()),
            lists,
        }
    }

    pub fn allows(&self, user: &str, method: &str) -> bool {
        (self.lists.get(user)).map_or(!self.bars_others, |list| list.contains(method))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_intersect_and_bar_other_users_unless_told_not_to() {
        let entries = ["a:x, y,z", "a:y,z,w", "b"].map(String::from);
        let list = RpcWhitelist::new(&entries, None);
        let allowed = ["w", "x", "y", "z"].map(|method| list.allows("a", method));
        assert_eq!(allowed, [false, false, true, true]);
        assert!(!list.allows("b", "y") && !list.allows("c", "y"));
        assert!(RpcWhitelist::new(&entries, Some(false)).allows("c", "y"));
        assert!(RpcWhitelist::new(&[], None).allows("c", "y"));
        assert!(!RpcWhitelist::new(&[], Some(true)).allows("c", "y"));
    }
}
