//! The commitment form of the chain that a light client follows.
//!
//! It must not change with the peer: a miner of the header form can make a block that passes for a
//! commitment of the coinbase form. So a directory keeps the first form that it meets.

use std::sync::OnceLock;

use anyhow::{Context, ensure};

use super::directory::Directory;
use super::headers::Headers;
use crate::base::disk::StoreError;
use crate::consensus::Form;

/// It holds the form's name. A directory with headers and no such file has the header form.
const FILE: &str = "commitment";

pub struct KeptForm {
    directory: Directory,
    form: OnceLock<Form>,
}

impl KeptForm {
    /// With a new directory and no form `asked` for, the first peer that answers decides.
    pub fn open(
        directory: &Directory,
        headers: &Headers,
        asked: Option<Form>,
    ) -> anyhow::Result<Self> {
        let stored = match directory.read(FILE)? {
            Some(bytes) => {
                let form = String::from_utf8_lossy(&bytes).trim().parse();
                Some(form.with_context(|| format!("in {}", directory.file(FILE).display()))?)
            }
            None => (headers.tree.count() > 1).then_some(Form::Header),
        };
        let kept = Self {
            directory: directory.clone(),
            form: stored.map_or_else(OnceLock::new, OnceLock::from),
        };
        if let Some(asked) = asked {
            let form = kept.keep(asked)?;
            ensure!(
                form == asked,
                "this directory follows a chain of the {form} form: choose another --datadir"
            );
        }
        Ok(kept)
    }

    pub fn get(&self) -> Option<Form> {
        self.form.get().copied()
    }

    /// Takes `form`, unless there is one already. Returns the one that holds.
    pub fn keep(&self, form: Form) -> Result<Form, StoreError> {
        let _lock = self.directory.lock()?;
        if self.get().is_none() && form == Form::Coinbase {
            (self.directory).replace(FILE, format!("{form}\n").as_bytes())?;
            eprintln!(
                "This chain has the coinbase form: its proofs hold only if most of the hash power \
                 enforces the commitment"
            );
        }
        Ok(*self.form.get_or_init(|| form))
    }
}
