//! Seeded request generators. The benchmarks include this file, so it names no other module.

use std::fmt;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_distr::Zipf;

/// How requests spread over pages `0..pages()`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Workload {
    /// Every request names page 0.
    HotPage,
    /// Every page is equally likely.
    Uniform { pages: u32 },
    /// The page of rank r is requested in proportion to `1 / r^exponent`.
    Zipf { pages: u32, exponent: f64 },
}

/// One generated request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub page: u32,
    pub write: bool,
}

impl Workload {
    /// The four workloads that are measured with every page resident.
    pub const RESIDENT: [Self; 4] = [
        Self::HotPage,
        Self::Uniform { pages: 1024 },
        Self::Zipf {
            pages: 65_536,
            exponent: 0.99,
        },
        Self::Uniform { pages: 65_536 },
    ];

    /// How many pages the requests range over.
    pub fn pages(self) -> u32 {
        match self {
            Self::HotPage => 1,
            Self::Uniform { pages } | Self::Zipf { pages, .. } => pages,
        }
    }

    /// `count` requests, about `write_percent` in a hundred of them writes. Give each thread its
    /// own `seed`: all seeds agree on which pages are popular.
    ///
    /// # Panics
    ///
    /// If there are no pages, the exponent is negative or `write_percent` is above 100.
    pub fn requests(self, count: usize, write_percent: u32, seed: u64) -> Vec<Request> {
        let mut rng = StdRng::seed_from_u64(seed);
        let pick_page = self.page_picker();
        let request = |_| Request {
            page: pick_page(&mut rng),
            write: rng.random_ratio(write_percent, 100),
        };
        (0..count).map(request).collect()
    }

    fn page_picker(self) -> Box<dyn Fn(&mut StdRng) -> u32> {
        let Self::Zipf { pages, exponent } = self else {
            return Box::new(move |rng| rng.random_range(0..self.pages()));
        };
        let ranks = Zipf::new(f64::from(pages), exponent).expect("a valid Zipf workload");
        // Popular pages are scattered, as in a real file, so that they are not neighbours in memory.
        let mut by_rank: Vec<u32> = (0..pages).collect();
        by_rank.shuffle(&mut StdRng::seed_from_u64(pages.into()));
        Box::new(move |rng| by_rank[(rng.sample(ranks) as usize).min(by_rank.len()) - 1])
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::HotPage => f.write_str("hot"),
            Self::Uniform { pages } => write!(f, "uniform-{pages}"),
            Self::Zipf { pages, .. } => write!(f, "zipf-{pages}"),
        }
    }
}
