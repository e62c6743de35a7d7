//! Contenders take turns, round after round, so that a disk's changing moods hit all of them alike.

use std::time::Instant;

use crate::Result;

const ROUNDS: usize = 15;

/// Does one round of work, and returns its rate in pages a second.
pub type Contender<'a> = &'a mut dyn FnMut() -> Result<f64>;

/// A contender's rate in each round.
pub struct Rates(Vec<f64>);

/// The rate of `work`, which returns how many pages it moved.
pub fn timed(work: impl FnOnce() -> Result<usize>) -> Result<f64> {
    let start = Instant::now();
    Ok(work()? as f64 / start.elapsed().as_secs_f64())
}

/// Runs a round to warm up, and then the rounds that count. Each starts with another contender.
pub fn race<const N: usize>(contenders: [Contender<'_>; N]) -> Result<[Rates; N]> {
    let mut rates = [(); N].map(|()| Rates(Vec::new()));
    for round in 0..=ROUNDS {
        for index in (round..round + N).map(|turn| turn % N) {
            let rate = contenders[index]()?;
            rates[index].0.extend((round > 0).then_some(rate));
        }
    }
    Ok(rates)
}

/// The first quartile, the median and the third quartile.
fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values[values.len() * quarter / 4])
}

pub fn print_heading() {
    println!(
        "Thousands of 4 KiB pages a second: the median of {ROUNDS} rounds, with the quartiles. \
         Each ratio is taken round by round.\n"
    );
    println!("| Work | pagepool | Against | Its rate | Ratio | Target |");
    println!("|---|--:|---|--:|--:|--:|");
}

pub fn print_row(work: &str, ours: &Rates, against: &str, theirs: &Rates, target: Option<f64>) {
    let rate = |rates: &Rates| {
        let [low, median, high] = quartiles(rates.0.iter().map(|rate| rate / 1e3));
        format!("{median:.0} ({low:.0}–{high:.0})")
    };
    let ratios = ours.0.iter().zip(&theirs.0);
    let [low, median, high] = quartiles(ratios.map(|(ours, theirs)| ours / theirs));
    let target = target.map_or_else(String::new, |target| format!("{target:.2}"));
    let (ours, theirs) = (rate(ours), rate(theirs));
    println!(
        "| {work} | {ours} | {against} | {theirs} | {median:.2} ({low:.2}–{high:.2}) | {target} |"
    );
}
