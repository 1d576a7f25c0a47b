//! A configuration file's text, read as people save it, and errors that point into it.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::{char, fmt};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};
use serde::{Deserialize, Serialize};

use crate::terminal::plain;

/// Room for some 200,000 static routes.
const MAX_BYTES: u64 = 16 << 20;
/// How long a named pipe may be without a writer.
const PIPE_PATIENCE_MS: u16 = 500;

/// A fault in the configuration, shown as `file:line: key: problem`.
#[derive(Debug, PartialEq, Eq)]
pub struct Error {
    pub path: PathBuf,
    pub line: Option<usize>,
    pub key: String,
    pub problem: String,
}

impl Error {
    /// A fault of a whole file.
    pub fn of_file(path: &Path, problem: impl fmt::Display) -> Self {
        Self { path: path.into(), line: None, key: String::new(), problem: problem.to_string() }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:", plain(&self.path.to_string_lossy()))?;
        if let Some(line) = self.line {
            write!(out, "{line}:")?;
        }
        if !self.key.is_empty() {
            write!(out, " {}:", plain(&self.key))?;
        }
        write!(out, " {}", plain(&self.problem))
    }
}

impl std::error::Error for Error {}

/// One file, decoded, with every line ending in a line feed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    #[serde(with = "any_path")]
    pub path: PathBuf,
    pub text: String,
}

impl Source {
    /// Reads and decodes a file.
    pub fn read(path: &Path) -> Result<Self, Error> {
        let bytes = read_bounded(path)
            .map_err(|error| Error::of_file(path, format!("cannot be read: {error}")))?;
        if bytes.len() as u64 > MAX_BYTES {
            let most = MAX_BYTES >> 20;
            return Err(Error::of_file(path, format!("expected at most {most} MiB of TOML")));
        }
        let text = decode(&bytes);
        if text.contains('\0') {
            return Err(Error::of_file(path, "expected text in UTF-8 or UTF-16, found NUL bytes"));
        }
        // DOS ends a file with Ctrl-Z.
        let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
        Ok(Self { path: path.into(), text: text.replace("\r\n", "\n").replace('\r', "\n") })
    }

    /// The number of the line that holds the byte at `offset`.
    pub fn line(&self, offset: usize) -> usize {
        1 + self.text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
    }

    /// A fault of `key`, at the byte `offset`.
    pub fn error(&self, offset: usize, key: &str, problem: impl fmt::Display) -> Error {
        let line = Some(self.line(offset));
        Error { line, key: key.into(), ..Error::of_file(&self.path, problem) }
    }

    /// A syntax error, with the key on its line and any character there that only looks right.
    pub fn syntax_error(&self, error: &toml::de::Error) -> Error {
        let offset = error.span().map_or(0, |span| span.start);
        let line = self.text.lines().nth(self.line(offset) - 1).unwrap_or_default();
        let code = line.split('#').next().unwrap_or_default();
        let key = code.split('=').next().unwrap_or_default().trim();
        let key: String = key.chars().filter(|letter| !letter.is_control()).take(60).collect();
        let hint = match code.chars().find(|letter| !letter.is_ascii()) {
            Some('“' | '”' | '‘' | '’' | '„') => {
                " (use plain quotes, not typographic ones)".into()
            }
            Some(char::REPLACEMENT_CHARACTER) => " (this line is not UTF-8)".into(),
            Some(other) => format!(" (this line has the character U+{:04X})", u32::from(other)),
            None => String::new(),
        };
        self.error(offset, &key, format!("{}{hint}", error.message()))
    }
}

/// Encodes a path whether or not it is UTF-8.
pub mod any_path {
    use std::ffi::OsString;
    use std::path::{Path, PathBuf};

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(path: &Path, out: S) -> Result<S::Ok, S::Error> {
        path.as_os_str().serialize(out)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(input: D) -> Result<PathBuf, D::Error> {
        OsString::deserialize(input).map(PathBuf::from)
    }
}

/// Reads one byte more than is allowed, at most. A pipe will do, if somebody writes to it.
fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let flags = OFlag::O_NONBLOCK | OFlag::O_NOCTTY;
    let file = File::options().read(true).custom_flags(flags.bits()).open(path)?;
    let is_pipe = file.metadata()?.file_type().is_fifo();
    if is_pipe {
        poll(&mut [PollFd::new(file.as_fd(), PollFlags::POLLIN)], PIPE_PATIENCE_MS)?;
    }
    fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
    let mut bytes = Vec::new();
    match file.take(MAX_BYTES + 1).read_to_end(&mut bytes)? {
        0 if is_pipe => Err(io::Error::other("it is a pipe to which nobody writes")),
        _ => Ok(bytes),
    }
}

/// Bytes of a legacy code page become U+FFFD: harmless in a comment, and refused in a value.
fn decode(bytes: &[u8]) -> String {
    let unit = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units)
}
