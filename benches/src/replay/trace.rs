//! An access log in memory, with its keys numbered in order of first use.

use std::collections::HashMap;
use std::path::Path;

use super::text::{InputError, for_each_line};

/// The most requests in a log. Positions and keys then fit in 32 bits.
const MAX_REQUESTS: usize = u32::MAX as usize;

/// The requests of an access log. There is at least one.
#[derive(Debug)]
pub struct Trace {
    requests: Vec<u32>,
    distinct_keys: usize,
}

impl Trace {
    /// Reads a file with one key a line, plain or gzipped.
    ///
    /// # Errors
    ///
    /// If the file cannot be read, is damaged, is not text or holds no key.
    pub fn read(path: &Path) -> Result<Self, InputError> {
        let mut numbers = HashMap::<Box<[u8]>, u32>::new();
        let mut requests = Vec::new();
        for_each_line(path, |key| {
            if requests.len() == MAX_REQUESTS {
                return Err(format!("more than {MAX_REQUESTS} requests; split the log"));
            }
            let number = numbers.get(key).copied().unwrap_or_else(|| {
                let number = numbers.len() as u32;
                numbers.insert(key.into(), number);
                number
            });
            requests.push(number);
            Ok(())
        })?;
        if requests.is_empty() {
            return Err(InputError::new(
                path,
                "the log is empty; it needs one key a line",
            ));
        }
        let distinct_keys = numbers.len();
        Ok(Self {
            requests,
            distinct_keys,
        })
    }

    /// The key of each request, a number below [`Self::distinct_keys`].
    #[must_use]
    pub fn requests(&self) -> &[u32] {
        &self.requests
    }

    /// How many different keys are requested.
    #[must_use]
    pub fn distinct_keys(&self) -> usize {
        self.distinct_keys
    }
}
