//! Splits lines into cells, by the quoting rules of CSV.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

pub(super) type Row = Vec<Vec<u8>>;

/// A character between cells, and its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Separator(u8, pub(super) &'static str);

impl Separator {
    /// Any run of spaces.
    pub(super) const SPACES: Self = Self(b' ', "spaces");
    pub(super) const TABS: Self = Self(b'\t', "tabs");
    /// Those that are least likely to be part of a cell come first.
    pub(super) const ALL: [Self; 5] = [
        Self::TABS,
        Self(b';', "semicolons"),
        Self(b'|', "bars"),
        Self(b',', "commas"),
        Self::SPACES,
    ];

    /// Whether `text` has any separator but a space.
    pub(super) fn is_any_within(text: &[u8]) -> bool {
        let is_within = |it: &Self| *it != Self::SPACES && text.contains(&it.0);
        Self::ALL.iter().any(is_within)
    }

    /// How many cells a line would have if nothing were quoted.
    pub(super) fn cells_in(self, line: &[u8]) -> usize {
        line.split(|&byte| byte == self.0).count()
    }
}

pub(super) struct Splitter {
    pub(super) separator: Separator,
    reader: Reader,
    /// The cells so far of a row that a quoted line break has left open. The last is unfinished.
    open: Row,
}

impl Splitter {
    pub(super) fn new(separator: Separator) -> Self {
        let reader = ReaderBuilder::new().delimiter(separator.0).build();
        let open = Row::new();
        Self {
            separator,
            reader,
            open,
        }
    }

    pub(super) fn is_within_quotes(&self) -> bool {
        !self.open.is_empty()
    }

    /// The row that this line ends, with its cells trimmed, or `None` if it ends within quotes.
    pub(super) fn split(&mut self, line: &[u8]) -> Option<Row> {
        let line = if self.separator == Separator::SPACES {
            line.trim_ascii()
        } else {
            line
        };
        let line = [line, b"\n"].concat();
        let (mut rest, mut buffer) = (&line[..], vec![0; line.len()]);
        let mut unfinished = self.open.pop();
        loop {
            if unfinished.is_none() {
                // A quote counts only at the start of a cell, and people write `a, "b"`.
                rest = &rest[rest.iter().take_while(|&&byte| byte == b' ').count()..];
            }
            // The reader would take empty input for the end of the file.
            let (outcome, read, written) = match rest {
                [] => (ReadFieldResult::InputEmpty, 0, 0),
                _ => self.reader.read_field(rest, &mut buffer),
            };
            rest = &rest[read..];
            let mut cell = unfinished.take().unwrap_or_default();
            cell.extend_from_slice(&buffer[..written]);
            let ReadFieldResult::Field { record_end } = outcome else {
                self.open.push(cell);
                return None;
            };
            self.open.push(cell.trim_ascii().to_vec());
            if record_end {
                return Some(std::mem::take(&mut self.open));
            }
        }
    }
}
