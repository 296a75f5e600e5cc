//! Snapshot files.

use std::io::Read;

use bitcoin::consensus::encode;
use bitcoin::p2p::Magic;
use rayon::prelude::*;
use secureprune_accumulator::Element;

use super::manifest::{ENTRY_SIZE, FIXED_SIZE, read_chunk_count};
use super::{FileError, Manifest, Summary, Verifier};
use crate::coinbase::CoinbaseAnchor;
use crate::encoding::{DecodeError, Input, read_all};
use crate::form::{Anchor, Form};
use crate::header::Header;

const SIGNATURE: [u8; 4] = *b"spsn";
const STOCK_SIGNATURE: [u8; 4] = *b"utxo";
/// The signature, the version and the network magic.
pub(super) const PREAMBLE_SIZE: usize = 4 + 2 + 4;

/// Chunks are read until they fill this, then checked on all cores.
const BATCH_SIZE: usize = 8 << 20;

/// All that comes before the chunks in a snapshot file.
///
/// Its size depends only on the number of chunks. A writer that has no proof yet can put any
/// element in its place, and later overwrite the bytes at [`Manifest::proof_offset`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FileHead<A = Header> {
    /// The manifest.
    pub manifest: Manifest<A>,
    /// The proof from [`Manifest::prove`].
    pub proof: Element,
}

/// The format version of a form's files.
fn version(form: Form) -> u16 {
    match form {
        Form::Header => 1,
        Form::Coinbase => 2,
    }
}

impl FileHead {
    /// Reads a head of the header form, and leaves `reader` at the first chunk. It does not verify the
    /// snapshot.
    ///
    /// # Errors
    /// If reading fails, or this is not a snapshot of this format version and network.
    pub fn read(mut reader: impl Read) -> Result<Self, FileError> {
        read_preamble(&mut reader, &[Form::Header])?;
        Self::read_rest(read_header(&mut reader)?, reader)
    }
}

impl FileHead<Anchor> {
    /// [`FileHead::read`], for a file of either form. Give it a buffered reader.
    ///
    /// # Errors
    /// If reading fails, or this is not a snapshot.
    pub fn read_any(mut reader: impl Read) -> Result<Self, FileError> {
        let anchor = match read_preamble(&mut reader, &Form::ALL)? {
            Form::Header => read_header(&mut reader)?.into(),
            Form::Coinbase => read_coinbase_anchor(&mut reader)?.into(),
        };
        Self::read_rest(anchor, reader)
    }
}

impl Form {
    /// [`FileHead::read_any`], for a file that must be of this form.
    ///
    /// # Errors
    /// Also if it is of the other.
    pub fn read_snapshot_head(self, reader: impl Read) -> Result<FileHead<Anchor>, FileError> {
        let head = FileHead::read_any(reader)?;
        match head.manifest.header.form() {
            form if form == self => Ok(head),
            other => Err(FileError::Form(other)),
        }
    }
}

impl<A: Clone + Into<Anchor> + Sync> FileHead<A> {
    /// The first [`Manifest::head_size`] bytes of the file.
    pub fn to_bytes(&self) -> Vec<u8> {
        let (manifest, proof) = (self.manifest.to_bytes(), *self.proof.as_bytes());
        let form = self.manifest.anchor().form();
        [
            &SIGNATURE[..],
            &version(form).to_le_bytes(),
            &form.magic().to_bytes(),
            &manifest,
            &proof,
        ]
        .concat()
    }

    /// Reads what follows the anchor in a file.
    fn read_rest(anchor: A, mut reader: impl Read) -> Result<Self, FileError> {
        let mut bytes = vec![0; FIXED_SIZE];
        reader.read_exact(&mut bytes)?;
        let chunks = read_chunk_count(&mut &bytes[FIXED_SIZE - 4..])?;
        bytes.resize(FIXED_SIZE + chunks * ENTRY_SIZE + Element::SIZE, 0);
        reader.read_exact(&mut bytes[FIXED_SIZE..])?;
        Ok(read_all(&bytes, |input| Self::read_after(anchor, input))?)
    }

    /// Reads the rest of a manifest and its proof, which lie side by side in files and in messages.
    pub(crate) fn read_after(anchor: A, input: &mut &[u8]) -> Result<Self, DecodeError> {
        Ok(Self {
            manifest: Manifest::read_after(anchor, input)?,
            proof: input.element("the snapshot's proof")?,
        })
    }

    /// Verifies the rest of the file that this head was read from. After each batch of chunks,
    /// `progress` gets the number of bytes in it.
    ///
    /// # Errors
    /// As [`verify_file`].
    pub fn verify(
        &self,
        mut reader: impl Read,
        mut progress: impl FnMut(u64),
    ) -> Result<Summary, FileError> {
        let mut verifier = Verifier::new(self.manifest.clone())?;
        let mut entries = (0..).zip(&self.manifest.chunks).peekable();
        let mut buffer = Vec::new();
        while entries.peek().is_some() {
            let (mut batch, mut filled) = (Vec::new(), 0);
            while let Some((index, chunk)) = entries.next_if(|_| filled < BATCH_SIZE) {
                batch.push((index, filled..filled + chunk.length as usize));
                filled += chunk.length as usize;
            }
            buffer.resize(filled, 0);
            reader.read_exact(&mut buffer)?;
            let checked: Vec<_> = batch
                .into_par_iter()
                .map(|(index, range)| verifier.check_chunk(index, &buffer[range], |_| ()))
                .collect();
            for chunk in checked {
                verifier.add(chunk?)?;
            }
            progress(filled as u64);
        }
        if reader.take(1).read_to_end(&mut buffer)? > 0 {
            return Err(FileError::TrailingBytes);
        }
        Ok(verifier.finish()?.verify(&self.proof)?)
    }
}

fn read_header(mut reader: impl Read) -> Result<Header, FileError> {
    let mut bytes = [0; Header::SIZE];
    reader.read_exact(&mut bytes)?;
    Ok(Header::from_bytes(&bytes)?)
}

fn read_coinbase_anchor(mut reader: impl Read) -> Result<CoinbaseAnchor, FileError> {
    match CoinbaseAnchor::read_fields(bitcoin::io::from_std_mut(&mut reader)) {
        Err(encode::Error::Io(error)) => Err(std::io::Error::from(error).into()),
        fields => Ok(CoinbaseAnchor::new(fields.map_err(DecodeError::from)?)?),
    }
}

/// Which of `forms` the file has.
fn read_preamble(mut reader: impl Read, forms: &[Form]) -> Result<Form, FileError> {
    let mut signature = Vec::new();
    reader.by_ref().take(4).read_to_end(&mut signature)?;
    if signature == STOCK_SIGNATURE {
        return Err(FileError::StockDump);
    }
    if signature != SIGNATURE {
        return Err(FileError::NotASnapshot);
    }
    let mut rest = [0; PREAMBLE_SIZE - 4];
    reader.read_exact(&mut rest)?;
    let [low, high, magic @ ..] = rest;
    let (found, magic) = (u16::from_le_bytes([low, high]), Magic::from_bytes(magic));
    match forms.iter().find(|form| version(**form) == found) {
        Some(form) if form.magic() == magic => Ok(*form),
        Some(_) => Err(FileError::Network(magic)),
        None => Err(FileError::Version(found)),
    }
}

/// Checks a snapshot file of the header form against the header inside it, on all cores and in bounded
/// memory. For another form, use [`Form::read_snapshot_head`] and [`FileHead::verify`].
///
/// Whether that header is on the best chain, at the height claimed, only a header chain can say.
///
/// # Errors
/// If reading fails, or the file breaks any rule.
pub fn verify_file(mut reader: impl Read) -> Result<Summary, FileError> {
    FileHead::read(&mut reader)?.verify(reader, |_| ())
}
