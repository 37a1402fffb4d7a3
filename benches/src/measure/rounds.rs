//! Interleaved rounds, and their medians.

use std::fmt;

/// One of the things being compared.
pub struct Contender<'a> {
    name: &'static str,
    round: Box<dyn FnMut() -> f64 + 'a>,
}

impl<'a> Contender<'a> {
    /// `round` measures once, and returns the figure.
    pub fn new(name: &'static str, round: impl FnMut() -> f64 + 'a) -> Self {
        Self {
            name,
            round: Box::new(round),
        }
    }
}

impl fmt::Debug for Contender<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

/// Each contender's figures, round by round.
#[derive(Clone, Debug)]
pub struct Results(Vec<(&'static str, Vec<f64>)>);

/// Runs a round to warm up, and then `rounds` more. Each starts with another contender.
pub fn interleave(rounds: usize, mut contenders: Vec<Contender<'_>>) -> Results {
    let mut results: Vec<_> = contenders
        .iter()
        .map(|one| (one.name, Vec::new()))
        .collect();
    for round in 0..=rounds {
        for turn in 0..contenders.len() {
            let index = (round + turn) % contenders.len();
            let figure = (contenders[index].round)();
            if round > 0 {
                results[index].1.push(figure);
            }
        }
    }
    Results(results)
}

impl Results {
    /// The contenders, in the order in which they were given.
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        self.0.iter().map(|(name, _)| *name)
    }

    /// A contender's median figure.
    pub fn median(&self, name: &str) -> f64 {
        median(self.figures(name).iter().copied())
    }

    /// The median, over the rounds, of `name`'s figure divided by `baseline`'s.
    pub fn ratio(&self, name: &str, baseline: &str) -> f64 {
        let pairs = self.figures(name).iter().zip(self.figures(baseline));
        median(pairs.map(|(figure, base)| figure / base))
    }

    fn figures(&self, name: &str) -> &[f64] {
        let found = self.0.iter().find(|(known, _)| *known == name);
        &found
            .unwrap_or_else(|| panic!("{name} did not take part"))
            .1
    }
}

/// The middle figure, or the mean of the middle two. There must be at least one.
pub fn median(figures: impl IntoIterator<Item = f64>) -> f64 {
    let mut sorted: Vec<f64> = figures.into_iter().collect();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ratios_pair_the_rounds_and_leave_out_the_warm_up() {
        let replay = |name, figures: [f64; 4]| {
            let mut figures = figures.into_iter();
            Contender::new(name, move || figures.next().unwrap())
        };
        let contenders = vec![
            replay("a", [99.0, 2.0, 30.0, 8.0]),
            replay("b", [1.0, 1.0, 10.0, 16.0]),
        ];
        let results = interleave(3, contenders);
        assert_eq!((results.median("a"), results.median("b")), (8.0, 10.0));
        assert_eq!(results.ratio("a", "b"), 2.0);
    }
}
