//! Keys with skewed popularity, drawn beforehand so that drawing is not measured.

/// `count` keys from `0..distinct`, by a Zipf law with exponent 0.99. They are the same on every
/// run, and a key's popularity has nothing to do with its number.
pub fn zipf_keys(distinct: u64, count: usize) -> Vec<u64> {
    let mut random = fastrand::Rng::with_seed(distinct);
    let mut by_rank: Vec<u64> = (0..distinct).collect();
    random.shuffle(&mut by_rank);
    let mut total = 0.0;
    let cumulative: Vec<f64> = (1..=distinct)
        .map(|rank| {
            total += (rank as f64).powf(-0.99);
            total
        })
        .collect();
    let draw = |_| {
        let point = random.f64() * total;
        by_rank[cumulative.partition_point(|&sum| sum < point)]
    };
    (0..count).map(draw).collect()
}
