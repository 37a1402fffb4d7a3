//! Percent-encoding, which keeps a user's text from acting as syntax in a path or a key.

use std::fmt::Write;

/// Writes `%` and every byte that `keep` refuses as `%XX`, so distinct texts stay distinct.
pub(crate) fn escape(text: &str, keep: impl Fn(u8) -> bool) -> String {
    let mut escaped = String::with_capacity(text.len());
    for byte in text.bytes() {
        if byte.is_ascii_graphic() && byte != b'%' && keep(byte) {
            escaped.push(char::from(byte));
        } else {
            let _ = write!(escaped, "%{byte:02X}");
        }
    }
    escaped
}
