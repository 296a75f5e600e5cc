//! Finding the blocks in a block file without the database's word on where they lie.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use bitcoin::block::Header;
use secureprune_bitcoin::message::MAX_PAYLOAD_SIZE;

use super::records::Location;
use crate::base::disk::{At, StoreError};
use crate::consensus::{Form, witness};

/// A whole block that no commit names.
pub struct Stray {
    pub header: Header,
    pub segment: u32,
    pub location: Location,
}

/// The blocks in the file at `path` from byte `offset` on. After bytes that are no block, it tries
/// each later offset, so that damage costs only the blocks that it touches.
pub fn find(
    form: Form,
    path: &Path,
    segment: u32,
    mut offset: u64,
) -> Result<Vec<Stray>, StoreError> {
    let mut file = File::open(path).at(path)?;
    file.seek(SeekFrom::Start(offset)).at(path)?;
    let (mut strays, mut window) = (Vec::new(), Vec::new());
    loop {
        let mut more = file.by_ref().take(2 * MAX_PAYLOAD_SIZE as u64);
        let is_last = more.read_to_end(&mut window).at(path)? == 0;
        // A block that starts later than this may end past the window.
        let end = (window.len()).saturating_sub(if is_last { 0 } else { MAX_PAYLOAD_SIZE });
        let mut start = 0;
        while start < end {
            let Some((header, bytes)) = block_at(form, &window[start..]) else {
                start += 1;
                continue;
            };
            strays.push(Stray {
                header,
                segment,
                location: Location::of(offset + start as u64, bytes),
            });
            start += bytes.len();
        }
        if is_last {
            return Ok(strays);
        }
        window.drain(..start);
        offset += start as u64;
    }
}

/// The block that `bytes` start with, if its transactions are those that its header commits to.
fn block_at(form: Form, bytes: &[u8]) -> Option<(Header, &[u8])> {
    let bytes = bytes.get(..form.block_length(bytes)?)?;
    let block = form.decode_block(bytes).ok()?;
    witness::is_whole(&block).then(|| (block.header(), bytes))
}
