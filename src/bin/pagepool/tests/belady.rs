use super::trace_of;
use crate::belady::Belady;
use crate::workload::Workload;

/// The definition, in quadratic time.
fn misses_by_search(pages: &[u32], frames: usize) -> u64 {
    let mut resident = Vec::new();
    let mut misses = 0;
    for (now, page) in pages.iter().enumerate() {
        if resident.contains(page) {
            continue;
        }
        misses += 1;
        if resident.len() == frames {
            let wait = |page: &u32| pages[now..].iter().position(|next| next == page);
            resident.sort_by_cached_key(|page| wait(page).unwrap_or(usize::MAX));
            resident.pop();
        }
        resident.push(*page);
    }
    misses
}

#[test]
fn gives_the_textbook_example() {
    let pages = "7 0 1 2 0 3 0 4 2 3 0 3 2 1 2 0 1 7 0 1".split(' ');
    let belady = Belady::new(&trace_of(pages.map(String::from)));
    assert_eq!([1, 3, 4, 100].map(|n| belady.misses(n)), [20, 9, 8, 6]);
}

#[test]
fn agrees_with_a_plain_search() {
    let (pages, exponent) = (200, 0.7);
    // Each side of the lengths at which the bitmap gains a level.
    for length in [1, 63, 64, 65, 4096, 4097, 6000] {
        let requests = Workload::Zipf { pages, exponent }.requests(length, 0, length as u64);
        let pages: Vec<u32> = requests.iter().map(|request| request.page).collect();
        let belady = Belady::new(&trace_of(pages.iter().map(u32::to_string)));
        for frames in [1, 2, 7, 50] {
            let expected = misses_by_search(&pages, frames);
            assert_eq!(belady.misses(frames), expected, "{length} on {frames}");
        }
    }
}
