//! Reads a text file line by line, however it was saved.
//!
//! Gzip and UTF-16 are told by their first bytes, not by the file's name. Other text is passed on
//! as bytes, so any encoding in which a line ends with LF, CRLF or CR will do.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::{error, fmt};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use super::progress_bar;

const GZIP: &[u8] = b"\x1f\x8b";
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const OTHER_ARCHIVES: [(&str, &[u8]); 4] = [
    ("xz", b"\xfd7zXZ\0"),
    ("zstd", b"\x28\xb5\x2f\xfd"),
    ("zip", b"PK\x03\x04"),
    ("bzip2", b"BZh91AY&SY"),
];

/// A file that cannot be used, and why.
#[derive(Debug)]
pub struct InputError {
    path: PathBuf,
    problem: String,
}

impl InputError {
    pub(super) fn new(path: &Path, problem: impl Into<String>) -> Self {
        let (path, problem) = (path.to_owned(), problem.into());
        Self { path, problem }
    }
}

impl fmt::Display for InputError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.path.display(), self.problem)
    }
}

impl error::Error for InputError {}

/// Calls `visit` with each line that is not blank. What it rejects is reported with the line number.
pub(super) fn for_each_line(
    path: &Path,
    mut visit: impl FnMut(&[u8]) -> Result<(), String>,
) -> Result<(), InputError> {
    let failed = |error: io::Error| InputError::new(path, explain(&error));
    let file = File::open(path).map_err(failed)?;
    let progress = progress_bar("Reading", file.metadata().map_err(failed)?.len());
    let mut text = decode(progress.wrap_read(file)).map_err(failed)?;
    let mut chunk = Vec::new();
    let mut number = 0_u64;
    while text.read_until(b'\n', &mut chunk).map_err(failed)? != 0 {
        let lines = chunk.strip_suffix(b"\n").unwrap_or(&chunk);
        let lines = lines.strip_suffix(b"\r").unwrap_or(lines);
        for line in lines.split(|&byte| byte == b'\r') {
            number += 1;
            // Logs that were joined have a mark at the start of each part.
            let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line);
            let outcome = if line.contains(&0) {
                Err("a NUL byte, so this is not text; save it as UTF-8".to_owned())
            } else if line.trim_ascii().is_empty() {
                Ok(())
            } else {
                visit(line)
            };
            outcome
                .map_err(|problem| InputError::new(path, format!("line {number}: {problem}")))?;
        }
        chunk.clear();
    }
    Ok(())
}

fn decode(mut file: impl Read + 'static) -> io::Result<impl BufRead> {
    let mut start = Vec::new();
    file.by_ref().take(16).read_to_end(&mut start)?;
    if let Some((name, _)) = (OTHER_ARCHIVES.iter()).find(|(_, magic)| start.starts_with(magic)) {
        let problem = format!("this is a {name} file; unpack it, or compress it with gzip");
        return Err(io::Error::other(problem));
    }
    let is_gzip = start.starts_with(GZIP) || start == GZIP[..1];
    let whole = io::Cursor::new(start).chain(file);
    let bytes: Box<dyn Read> = if is_gzip {
        Box::new(MultiGzDecoder::new(whole))
    } else {
        Box::new(whole)
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    let text = decoder.utf8_passthru(true).strip_bom(true).build(bytes);
    Ok(BufReader::new(text))
}

fn explain(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::NotFound => "no such file".to_owned(),
        ErrorKind::IsADirectory => "this is a folder; name a file in it".to_owned(),
        ErrorKind::UnexpectedEof => "the gzip data is truncated; copy the file again".to_owned(),
        ErrorKind::InvalidInput => {
            format!("the gzip data is damaged ({error}); copy the file again")
        }
        _ => error.to_string(),
    }
}
