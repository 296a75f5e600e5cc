//! `-capturemessages`: every message of every peer, in Bitcoin Core's files.

use std::collections::HashMap;
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use secureprune_bitcoin::message::{FrameHead, Message};
use tracing::warn;

use super::PeerId;
use super::logic::{Action, Input};

/// The place in a frame of the command and the payload's length, which a record has too.
const COMMAND_AND_LENGTH: std::ops::Range<usize> = 4..20;

pub struct Capture {
    root: PathBuf,
    /// A peer whose files cannot be written is left out from then on.
    folders: HashMap<PeerId, PathBuf>,
}

impl Capture {
    pub fn new(root: PathBuf) -> Self {
        let folders = HashMap::new();
        Self { root, folders }
    }

    pub fn input(&mut self, input: &Input) {
        match input {
            Input::Connected(id, link) => {
                let name = link.address.to_string().replace(':', "_");
                self.folders.insert(*id, self.root.join(name));
            }
            Input::Message(id, message) => self.record(*id, "msgs_recv.dat", message),
            _ => {}
        }
    }

    pub fn action(&mut self, action: &Action) {
        match action {
            Action::Send(id, message) => self.record(*id, "msgs_sent.dat", message),
            Action::Disconnect(id, _) => drop(self.folders.remove(id)),
            _ => {}
        }
    }

    /// A record is the time in microseconds, the command, the payload's length and the payload.
    fn record(&mut self, id: PeerId, file: &str, message: &Message) {
        let Some(folder) = self.folders.get(&id) else {
            return;
        };
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let frame = message.to_frame();
        let record = [
            &(time.as_micros() as u64).to_le_bytes(),
            &frame[COMMAND_AND_LENGTH],
            &frame[FrameHead::SIZE..],
        ];
        if let Err(error) = append(folder, file, &record.concat()) {
            warn!("Cannot capture the messages of peer {id}: {error}");
            self.folders.remove(&id);
        }
    }
}

/// No file stays open, so that a peer takes no more descriptors than it is allowed.
fn append(folder: &Path, file: &str, bytes: &[u8]) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    let mut options = OpenOptions::new();
    let mut file = options.create(true).append(true).open(folder.join(file))?;
    file.write_all(bytes)
}
