//! CSV and its kin: columns between a separator, with or without a header.
//!
//! Titles and comments may stand above the header, and logs that were joined repeat it.

use std::borrow::Cow;

use super::columns::{Columns, Heading, is_named};
use super::splitter::{Row, Separator, Splitter};
use super::{Format, LogOptions, Sink, is_comment};

/// The most rows that may stand above a header.
const MAX_PREAMBLE: usize = 20;

/// The sample as one separator splits it.
struct Reading {
    separator: Separator,
    /// Each with the number of the sample's lines up to its end.
    rows: Vec<(usize, Row)>,
    /// The most usual number of cells.
    width: usize,
    /// The index of the row that names the key's column.
    named_header: Option<usize>,
}

impl Reading {
    fn new(sample: &[&[u8]], separator: Separator, key: Option<&str>) -> Self {
        let mut splitter = Splitter::new(separator);
        let lines = (1..).zip(sample);
        let rows: Vec<_> = lines
            .filter_map(|(count, line)| {
                Some((
                    count,
                    splitter.split(&without_header_mark(line, separator))?,
                ))
            })
            .collect();
        let mut widths: Vec<_> = rows.iter().map(|(_, row)| row.len()).collect();
        widths.sort_unstable();
        let commonest = widths.chunk_by(|a, b| a == b).max_by_key(|run| run.len());
        let width = commonest.map_or(1, |run| run[0]);
        let names_key = |cell: &Vec<u8>| {
            let name = String::from_utf8_lossy(cell);
            !is_number(cell) && is_named(&name, key.filter(|key| !is_number(key.as_bytes())))
        };
        // In a single column, `key` is a header only at the top: further down it is a key.
        let depth = if width == 1 { 1 } else { MAX_PREAMBLE };
        let named_header = rows.iter().take(depth).position(|(_, row)| {
            (row.len() == 1) == (width == 1) && row.len() + 1 >= width && row.iter().any(names_key)
        });
        Self {
            separator,
            rows,
            width,
            named_header,
        }
    }

    /// Whether nearly all rows have the same number of cells, and more than one.
    fn is_regular(&self) -> bool {
        let rows = self
            .rows
            .iter()
            .skip_while(|(_, row)| row.len() != self.width);
        let regular = rows
            .clone()
            .filter(|(_, row)| row.len() == self.width)
            .count();
        self.width > 1 && 10 * regular >= 9 * rows.count() && 2 * regular > self.rows.len()
    }

    /// Whether most rows have been cut within quotes, as by a separator that is only text there.
    fn cuts_quotes(&self) -> bool {
        let is_cut = |cell: &Vec<u8>| cell.iter().filter(|&&byte| byte == b'"').count() % 2 == 1;
        let cut = self.rows.iter().filter(|(_, row)| row.iter().any(is_cut));
        2 * cut.count() > self.rows.len()
    }

    /// The row that names the key, or else a row of words above a column of numbers.
    fn header(&self) -> Option<usize> {
        self.named_header.or_else(|| {
            let is_full = |row: &Row| row.len() == self.width && filled(row) * 2 > self.width;
            let first = (self.rows.iter().take(MAX_PREAMBLE)).position(|(_, row)| is_full(row))?;
            let (top, (_, next)) = (&self.rows[first].1, self.rows.get(first + 1)?);
            let has_digit = |cell: &Vec<u8>| cell.first().is_some_and(u8::is_ascii_digit);
            // A column's name is none of its values, unless the whole header is repeated.
            let shares_cell = |(_, row): &(usize, Row)| {
                row != top
                    && (top.iter().zip(row)).any(|(name, cell)| !name.is_empty() && name == cell)
            };
            let is_header = !top.iter().any(has_digit) && next.iter().any(has_digit);
            (is_header && !self.rows.iter().any(shares_cell)).then_some(first)
        })
    }
}

/// Some logs write their header as a comment: `# time, key`, or the W3C's `#Fields: time uri`, whose
/// names stand between spaces even where the rows have tabs.
fn without_header_mark(line: &[u8], separator: Separator) -> Cow<'_, [u8]> {
    let fields = line.strip_prefix(b"#Fields:");
    if let Some(names) = fields.filter(|_| separator == Separator::TABS) {
        let names = names.split(u8::is_ascii_whitespace);
        let names = Vec::from_iter(names.filter(|name| !name.is_empty()));
        return names.join(&b'\t').into();
    }
    let rest = fields.or_else(|| line.strip_prefix(b"# "));
    let rest = rest.filter(|rest| !rest.trim_ascii().is_empty());
    rest.unwrap_or(line).into()
}

/// IIS writes the W3C's directives again at each restart.
fn is_remark(line: &[u8]) -> bool {
    const MARKS: [&str; 6] = [
        "# ",
        "#Software:",
        "#Version:",
        "#Date:",
        "#Fields:",
        "#Remark:",
    ];
    line == b"```" || MARKS.iter().any(|mark| line.starts_with(mark.as_bytes()))
}

fn is_number(cell: &[u8]) -> bool {
    !cell.is_empty() && cell.iter().all(u8::is_ascii_digit)
}

fn filled(row: &Row) -> usize {
    row.iter().filter(|cell| !cell.is_empty()).count()
}

/// The reading with the best evidence, if any has some.
fn best_reading(sample: &[&[u8]], key: Option<&str>) -> Option<Reading> {
    let readings = Separator::ALL.map(|separator| Reading::new(sample, separator, key));
    let evidence = |reading: &Reading| {
        let is_named = reading.named_header.is_some();
        let is_regular = reading.is_regular();
        // A sentence may well have the word "key" in it.
        let is_named = is_named && (is_regular || reading.separator != Separator::SPACES);
        (is_named, is_regular, is_named && reading.width > 1)
    };
    let plausible = readings
        .into_iter()
        .rev()
        .filter(|r| evidence(r) > (false, false, false));
    // A separator that is only text within a cell leaves the header whole, and so finds none.
    let has_header = |reading: &Reading| {
        let is_name = |cell: &Vec<u8>| !Separator::is_any_within(cell);
        let header = reading.header().map(|header| &reading.rows[header].1);
        reading.separator != Separator::SPACES && header.is_some_and(|it| it.iter().all(is_name))
    };
    plausible.max_by_key(|it| (evidence(it), !it.cuts_quotes(), has_header(it)))
}

pub(super) fn recognises(sample: &[&[u8]]) -> bool {
    best_reading(sample, None).is_some()
}

pub(super) struct Table {
    splitter: Splitter,
    heading: Heading,
    columns: Columns,
    /// The lines still to pass before the data starts.
    preamble: usize,
    /// The header and the rows above it.
    top_rows: Vec<Row>,
    /// The cells that a row may fill, unless it is words that are counted.
    width: Option<usize>,
}

impl Table {
    pub(super) fn new(sample: &[&[u8]], options: &LogOptions) -> Result<Self, String> {
        let key = options.key.as_deref();
        let reading = best_reading(sample, key).unwrap_or_else(|| {
            let readings = Separator::ALL.map(|separator| Reading::new(sample, separator, key));
            let splitting = readings.into_iter().find(|reading| reading.width > 1);
            splitting.unwrap_or_else(|| Reading::new(sample, Separator::ALL[0], key))
        });
        let header = reading.header();
        let is_title = |(end, row): &(usize, Row)| {
            is_comment(sample[end - 1]) || reading.is_regular() && row.len() != reading.width
        };
        let titles = || reading.rows.iter().take_while(|row| is_title(row)).count();
        let (top, data) = (reading.rows).split_at(header.map_or_else(titles, |header| header + 1));
        let names = header.iter().flat_map(|&header| &top[header].1);
        let example = data.iter().find(|(_, row)| row.len() >= reading.width);
        let heading = Heading {
            names: names
                .map(|name| String::from_utf8_lossy(name).into_owned())
                .collect(),
            example: example.map(|(_, row)| row.clone()).unwrap_or_default(),
        };
        let width = if header.is_some() {
            heading.names.len()
        } else {
            reading.width
        };
        Ok(Self {
            splitter: Splitter::new(reading.separator),
            columns: heading.select(options, None)?,
            heading,
            preamble: top.last().map_or(0, |&(end, _)| end),
            top_rows: top.iter().map(|(_, row)| row.clone()).collect(),
            width: (header.is_some() || reading.separator != Separator::SPACES).then_some(width),
        })
    }

    /// Logs that were joined may have their columns in different orders.
    fn refuse_reordered_header(&self, row: &Row) -> Result<(), String> {
        let names = &self.heading.names;
        let is_in_row = |name: &String| row.iter().any(|cell| cell == name.as_bytes());
        let is_in_place = |(name, cell): (&String, &Vec<u8>)| cell == name.as_bytes();
        if names.len() > 1 && names.iter().all(is_in_row) && !names.iter().zip(row).all(is_in_place)
        {
            let problem = "the header comes again with its columns in another order; replay each \
                           part alone, or give them one order";
            return Err(problem.to_owned());
        }
        Ok(())
    }
}

impl Format for Table {
    fn describe(&self) -> String {
        let shape = match self.width {
            Some(1) => "one column".to_owned(),
            _ => format!("columns between {}", self.splitter.separator.1),
        };
        let header = if self.heading.names.is_empty() {
            "no"
        } else {
            "a"
        };
        let columns = self.heading.describe(self.columns);
        format!("Read as {shape}, with {header} header. {columns}")
    }

    fn read(&mut self, line: &[u8], sink: &mut dyn Sink) -> Result<(), String> {
        if self.preamble != 0 {
            self.preamble -= 1;
            return Ok(());
        }
        let was_within_quotes = self.splitter.is_within_quotes();
        if !was_within_quotes && is_remark(line) {
            let separator = self.splitter.separator;
            let row = Splitter::new(separator).split(&without_header_mark(line, separator));
            self.refuse_reordered_header(&row.unwrap_or_default())?;
            sink.skip("of comment");
            return Ok(());
        }
        let Some(row) = self.splitter.split(line) else {
            let cells = self.splitter.separator.cells_in(line);
            if was_within_quotes && cells > 1 && self.width.is_none_or(|width| cells == width) {
                sink.skip("that an open quote has made part of a cell");
            }
            return Ok(());
        };
        if filled(&row) == 0 || self.top_rows.contains(&row) {
            return Ok(());
        }
        self.refuse_reordered_header(&row)?;
        // A separator within a cell would shift the key to another column.
        if let Some(width) = self.width
            && row.iter().skip(width).any(|cell| !cell.is_empty())
        {
            let (cells, separators) = (row.len(), self.splitter.separator.1);
            return Err(format!(
                "{cells} cells, but the table has {width} columns; put quotes round a cell that \
                 holds {separators}"
            ));
        }
        self.columns
            .read(|index| row.get(index).map(Vec::as_slice), sink)
    }

    fn finish(&self) -> Result<(), String> {
        if self.splitter.is_within_quotes() {
            return Err("a quote is opened and never closed; mend or remove its line".to_owned());
        }
        Ok(())
    }
}
