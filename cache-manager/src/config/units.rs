//! Prints durations, sizes and text in the forms that a TOML file accepts.

use std::fmt::{self, Write};
use std::time::Duration;

/// `1h 30m`, exact to the nanosecond.
pub(crate) struct Span(pub(crate) Duration);

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SECOND: u128 = 1_000_000_000;
        const UNITS: [(&str, u128); 7] = [
            ("d", 86_400 * SECOND),
            ("h", 3_600 * SECOND),
            ("m", 60 * SECOND),
            ("s", SECOND),
            ("ms", 1_000_000),
            ("us", 1_000),
            ("ns", 1),
        ];
        let mut left = self.0.as_nanos();
        if left == 0 {
            return f.write_str("0s");
        }
        for (name, unit) in UNITS {
            if left >= unit {
                let gap = if left.is_multiple_of(unit) { "" } else { " " };
                write!(f, "{}{name}{gap}", left / unit)?;
                left %= unit;
            }
        }
        Ok(())
    }
}

/// `"64 MiB"` when a binary unit divides the size, or else the plain number.
pub(super) struct Size(pub(super) u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, shift) in [("TiB", 40), ("GiB", 30), ("MiB", 20), ("KiB", 10)] {
            if self.0 != 0 && self.0.trailing_zeros() >= shift {
                return write!(f, "\"{} {name}\"", self.0 >> shift);
            }
        }
        write!(f, "{}", self.0)
    }
}

/// A TOML string.
pub(super) struct Quoted<T>(pub(super) T);

impl<T: fmt::Display> fmt::Display for Quoted<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        for c in self.0.to_string().chars() {
            match c {
                '"' | '\\' => write!(f, "\\{c}")?,
                _ if c.is_control() => write!(f, "\\u{:04X}", u32::from(c))?,
                _ => f.write_char(c)?,
            }
        }
        f.write_char('"')
    }
}

/// Writes `key = value` on a line, if there is a value.
pub(super) fn line(
    f: &mut fmt::Formatter<'_>,
    key: &str,
    value: Option<impl fmt::Display>,
) -> fmt::Result {
    value.map_or(Ok(()), |value| writeln!(f, "{key} = {value}"))
}

/// A duration as a TOML string.
pub(super) fn span(duration: Option<Duration>) -> Option<Quoted<Span>> {
    duration.map(|duration| Quoted(Span(duration)))
}
