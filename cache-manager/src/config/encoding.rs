//! Turns a file's bytes into text, once, for every format.
//!
//! A byte-order mark decides the encoding, then the zero bytes of UTF-16, then the file's own
//! declaration. With none of these it is UTF-8. Nothing is guessed, and no byte is replaced.

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::error::{ConfigError, ConfigWarning, Place};
use super::values::shown;

pub(super) const MAXIMUM_BYTES: usize = 1 << 20;

/// A file's text, with `\n` for every line end.
pub(super) struct Source {
    pub(super) text: String,
    pub(super) warning: Option<ConfigWarning>,
    line_ends: Vec<usize>,
}

impl Source {
    pub(super) fn from_text(text: &str) -> Result<Self, ConfigError> {
        check_size(text.len())?;
        Ok(Self::new(text))
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Result<Self, ConfigError> {
        check_size(bytes.len())?;
        let encoding = match (Encoding::for_bom(bytes), bytes) {
            (
                _,
                [0xFF, 0xFE, 0, 0, ..]
                | [0, 0, 0xFE, 0xFF, ..]
                | [_, 0, 0, 0, ..]
                | [0, 0, 0, _, ..],
            ) => {
                return Err(on_line(1).error("the file is UTF-32 or not text; save it as UTF-8"));
            }
            (Some((encoding, _)), _) => encoding,
            (None, [_, 0, ..]) => UTF_16LE,
            (None, [0, _, ..]) => UTF_16BE,
            (None, _) => declared(bytes)?,
        };
        let mut source = Self::new(&decode(bytes, encoding)?);
        // Text in a legacy encoding is almost never valid UTF-8 by chance.
        if encoding != UTF_8
            && encoding.is_ascii_compatible()
            && !bytes.is_ascii()
            && str::from_utf8(bytes).is_ok()
        {
            source.warning = Some(on_line(1).warning(format!(
                "the file was read as {}, as it declares, but looks like UTF-8; if names come out \
                 garbled, declare UTF-8",
                encoding.name()
            )));
        }
        Ok(source)
    }

    fn new(text: &str) -> Self {
        let text = text
            .trim_start_matches('\u{FEFF}')
            .replace("\r\n", "\n")
            .replace('\r', "\n");
        let line_ends = text.match_indices('\n').map(|(at, _)| at).collect();
        Self {
            text,
            warning: None,
            line_ends,
        }
    }

    /// The line, counted from 1, that holds the byte at `offset`.
    pub(super) fn line_at(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|&end| end < offset) + 1
    }
}

pub(super) fn on_line(line: usize) -> Place {
    Place {
        line: Some(line),
        key: None,
    }
}

fn check_size(bytes: usize) -> Result<(), ConfigError> {
    if bytes > MAXIMUM_BYTES {
        return Err(Place::default().error(
            "the configuration is larger than the limit of 1 MiB; check that this is the right \
             file, or move shared settings into the defaults or a template",
        ));
    }
    Ok(())
}

/// The encoding in an XML declaration, or in a `# coding: NAME` comment on the first two lines.
fn declared(bytes: &[u8]) -> Result<&'static Encoding, ConfigError> {
    let head = String::from_utf8_lossy(&bytes[..bytes.len().min(1024)]).to_ascii_lowercase();
    let head = head.trim_start();
    let label = if head.starts_with("<?xml") {
        let declaration = head.split("?>").next().unwrap_or(head);
        declaration
            .split_once("encoding")
            .and_then(|(_, rest)| label(rest))
    } else {
        head.split(['\n', '\r'])
            .filter(|line| !line.is_empty())
            .take(2)
            .find_map(|line| {
                let comment = line.strip_prefix('#')?.trim_start_matches([' ', '-', '*']);
                label(
                    comment
                        .strip_prefix("en")
                        .unwrap_or(comment)
                        .strip_prefix("coding")?,
                )
            })
    };
    let Some(label) = label else {
        return Ok(UTF_8);
    };
    // Java and Python spell some labels with other punctuation: ISO8859_1, latin-1.
    [
        label.to_owned(),
        label.replace('_', "-"),
        label.replace(['_', '-'], ""),
    ]
    .iter()
    .find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()))
    // The declaration was readable as ASCII, so a claim of UTF-16 is left over from a conversion.
    .map(Encoding::output_encoding)
    .ok_or_else(|| {
        Place {
            line: Some(1),
            key: Some("encoding".to_owned()),
        }
        .error(format!(
            "found {}, which is no known encoding; save the file as UTF-8 and declare that",
            shown(label)
        ))
    })
}

fn label(after_keyword: &str) -> Option<&str> {
    let rest = after_keyword.trim_start().strip_prefix([':', '='])?;
    let rest = rest.trim_start_matches([' ', '\t', '"', '\'']);
    rest.split(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c))
        .next()
}

fn decode(bytes: &[u8], encoding: &'static Encoding) -> Result<String, ConfigError> {
    let mut decoder = encoding.new_decoder_with_bom_removal();
    let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    let mut text = String::with_capacity(room.expect("the size was checked"));
    match decoder
        .decode_to_string_without_replacement(bytes, &mut text, true)
        .0
    {
        DecoderResult::InputEmpty => Ok(text),
        DecoderResult::Malformed(..) | DecoderResult::OutputFull => {
            let line = Source::new(&text).line_at(usize::MAX);
            Err(on_line(line).error(format!(
                "the text is not valid {}; save the file as UTF-8, or declare its encoding on the \
                 first line, as in `<?xml version=\"1.0\" encoding=\"GBK\"?>` or `# coding: latin-1`",
                encoding.name()
            )))
        }
    }
}
