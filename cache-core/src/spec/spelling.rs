//! Finds the name that a misspelt one was meant to be.

/// No known name is this long, and the comparison is quadratic.
const LONGEST_NAME: usize = 128;

/// The known name nearest to `found`, if one is near enough to be a slip.
///
/// Letter case, `_` and `-` do not count, so `maximum-size` finds `maximumSize`.
pub fn closest<'a>(found: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let found = letters(found);
    known
        .into_iter()
        .filter_map(|name| {
            let letters = letters(name);
            let distance = distance(&found, &letters);
            let slip = distance <= (letters.len() / 4).clamp(1, 3);
            (slip || abbreviates(&found, &letters)).then_some((distance, name))
        })
        .min_by_key(|&(distance, _)| distance)
        .map(|(_, name)| name)
}

fn letters(name: &str) -> Vec<char> {
    let letters = name.chars().filter(|c| !matches!(c, '_' | '-' | ' '));
    letters
        .flat_map(char::to_lowercase)
        .take(LONGEST_NAME)
        .collect()
}

/// Whether `short` is at least half of `long`, with letters left out: `maxSize` for `maximumSize`.
fn abbreviates(short: &[char], long: &[char]) -> bool {
    let mut rest = long.iter();
    short.len() * 2 >= long.len()
        && short.first() == long.first()
        && short.iter().all(|c| rest.any(|other| other == c))
}

/// Insertions, deletions, replacements and swaps of neighbours that turn `a` into `b`.
fn distance(a: &[char], b: &[char]) -> usize {
    let mut rows = vec![(0..=b.len()).collect::<Vec<_>>()];
    for i in 0..a.len() {
        let mut row = vec![i + 1];
        for j in 0..b.len() {
            let replace = rows[i][j] + usize::from(a[i] != b[j]);
            let mut best = replace.min(rows[i][j + 1] + 1).min(row[j] + 1);
            if i > 0 && j > 0 && a[i] == b[j - 1] && a[i - 1] == b[j] {
                best = best.min(rows[i - 1][j - 1] + 1);
            }
            row.push(best);
        }
        rows.push(row);
    }
    rows[a.len()][b.len()]
}
