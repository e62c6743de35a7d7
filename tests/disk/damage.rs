//! Files that were damaged while closed.

use pagepool::{Error, FileProblem, Inspector, Lsn, PageState};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::common::*;
use crate::spec::{self, BLOCK, MAP_KIND, SUMMARY_KIND, map_offset, page_offset};
use crate::support::{Image, SimDisk};

const PAGES: u64 = 12;

#[test]
fn a_damaged_page_is_named_and_the_others_stay_readable() {
    let (whole, other_file) = (image_of(4), image_of(4));
    let mut flipped = whole.bytes(page_offset(2), PAGE);
    flipped[100] ^= 1;
    for (what, bytes) in [
        ("a flipped bit", flipped),
        ("zeros", vec![0; PAGE]),
        ("another page", whole.bytes(page_offset(1), PAGE)),
        (
            "another file's page",
            other_file.bytes(page_offset(2), PAGE),
        ),
    ] {
        let mut image = whole.clone();
        image.write(&bytes, page_offset(2));
        let pool = open_image(image).unwrap();
        assert!(is_damaged(get(&pool, 2), 2), "{what}");
        assert!(is_damaged(put(&pool, 2, 2), 2), "{what}");
        assert_all(&pool, [0, 1, 3], 1);
        pool.delete(2.into()).unwrap();
        assert_eq!(create(&pool, 2).unwrap(), 2);
    }
}

#[test]
fn overwriting_mends_a_damaged_page_and_always_starts_from_no_lsn() {
    let mut image = image_of(4);
    image.flip_bit(page_offset(2), 0);
    let pool = open_image(image).unwrap();
    assert!(is_damaged(get(&pool, 2), 2));
    // The second time it is resident.
    for version in [2, 3] {
        let mut page = pool.overwrite(2.into()).unwrap();
        assert_eq!((version_in(&page, 2), page.lsn()), (Some(0), Lsn::NONE));
        fill(&mut page, 2, version);
        page.set_lsn(version.into());
    }
    assert_eq!(pool.dirty_pages()[0].first_lsn, 2.into());
    pool.checkpoint().unwrap();
    pool.discard(2.into()).unwrap();
    assert_eq!(get(&pool, 2).unwrap(), 3);
}

#[test]
fn a_reused_number_reads_as_zeros_until_it_is_written() {
    let (pool, disk) = faulty_pool(builder(2, true), 4);
    pool.delete(1.into()).unwrap();
    assert_eq!(pool.new_page().unwrap().id(), 1.into());
    pool.discard(1.into()).unwrap();
    assert_all(&pool, [0, 2, 3], 1);
    assert_eq!(get(&pool, 1).unwrap(), 0);
    pool.checkpoint().unwrap();
    let inspector = Inspector::open_storage(disk.clone()).unwrap();
    assert_eq!(inspector.page_state(1), PageState::Blank);
    assert_eq!(get(&open_image(disk.disk.image()).unwrap(), 1).unwrap(), 0);

    put(&pool, 1, 2).unwrap();
    pool.close().unwrap();
    disk.disk
        .edit(|image| image.write(&[0; PAGE], page_offset(1)));
    assert!(is_damaged(
        get(&open_image(disk.disk.image()).unwrap(), 1),
        1
    ));
}

#[test]
fn a_stale_doublewrite_copy_never_replaces_a_newer_version() {
    let (pool, disk) = faulty_pool(builder(4, true), 2);
    put(&pool, 0, 2).unwrap();
    pool.flush_all().unwrap();
    // The crash leaves version 2 in the doublewrite area.
    let disk = SimDisk::holding(disk.disk.image());
    let pool = builder(4, false).open_storage(disk.clone()).unwrap();
    put(&pool, 0, 3).unwrap();
    pool.flush_all().unwrap();

    let mut image = disk.image();
    assert_eq!(get(&open_image(image.clone()).unwrap(), 0).unwrap(), 3);
    image.flip_bit(page_offset(0), 0);
    assert!(is_damaged(get(&open_image(image).unwrap(), 0), 0));
}

#[test]
fn the_inspector_lists_all_damage_and_counts_a_repairable_page_as_intact() {
    let (pool, disk) = faulty_pool(builder(8, true), 8);
    put(&pool, 5, 2).unwrap();
    pool.write(5.into()).unwrap().set_lsn(77.into());
    pool.flush_all().unwrap();
    let mut image = disk.disk.image();
    for offset in [
        page_offset(1),
        page_offset(5),
        page_offset(7),
        map_offset(0),
    ] {
        image.flip_bit(offset + 9, 3);
    }
    let disk = SimDisk::recording(image);
    let inspector = Inspector::open_storage(disk.clone()).unwrap();
    let damaged: Vec<_> = inspector
        .damaged_pages()
        .map(|(page, _)| page.number())
        .collect();
    assert_eq!(damaged, [1, 7]);
    assert_eq!(inspector.pending_repairs().collect::<Vec<_>>(), [5.into()]);
    assert_eq!(inspector.pending_allocation_repairs(), 1);
    let repaired = inspector.read_page(5).unwrap();
    assert_eq!(version_in(repaired.bytes(), 5), Some(2));
    assert_eq!((repaired.lsn(), repaired.is_damaged()), (77.into(), false));
    assert!(inspector.read_page(1).unwrap().is_damaged());
    assert!(matches!(
        inspector.read_page(8),
        Err(Error::PageNotFound(_))
    ));
    assert!(inspector.read_page(u64::MAX).is_err());
    assert_eq!(disk.now(), 0);
}

#[test]
fn impossible_counts_with_good_checksums_are_refused() {
    let forged = |kind, word, value| {
        let mut image = image_of(PAGES);
        spec::forge_mirrored(&mut image, kind, word, value);
        problem(open_image(image))
    };
    let generation = (BLOCK - 16) / 8;
    for (kind, word, value) in [
        (SUMMARY_KIND, 0, u64::MAX),
        (SUMMARY_KIND, 0, 0),
        (SUMMARY_KIND, 1, u64::MAX),
        (SUMMARY_KIND, 2, u64::MAX),
        (SUMMARY_KIND, generation, u64::MAX),
        (MAP_KIND, 0, 0b10),
    ] {
        let problem = forged(kind, word, value);
        assert!(matches!(problem, FileProblem::DamagedAllocation { .. }));
    }
    for (kind, word, value) in [(SUMMARY_KIND, 0, 1 << 30), (MAP_KIND, 400, 0b11)] {
        assert!(matches!(
            forged(kind, word, value),
            FileProblem::Truncated { .. }
        ));
    }
}

#[derive(Clone, Debug)]
enum Harm {
    Flip(u64, u8),
    Overwrite(u64, Vec<u8>),
    Zero(u64, usize),
    Copy { from: u64, to: u64 },
    Truncate(u64),
}

impl Harm {
    fn apply(&self, image: &mut Image) {
        match self {
            Self::Flip(offset, bit) if *offset < image.size() => image.flip_bit(*offset, *bit),
            Self::Flip(..) => {}
            Self::Overwrite(offset, bytes) => image.write(bytes, *offset),
            Self::Zero(offset, len) => image.write(&vec![0; *len], *offset),
            Self::Copy { from, to } => {
                let block = image.bytes(from - from % BLOCK, BLOCK as usize);
                image.write(&block, to - to % BLOCK);
            }
            // What is left of less would pass for a storage that was never formatted.
            Self::Truncate(size) => image.set_size(image.size().min(*size).max(BLOCK + 1)),
        }
    }
}

/// Mostly where the file has something.
fn offset() -> impl Strategy<Value = u64> {
    let end = page_offset(PAGES);
    prop_oneof![
        0..64_u64,
        0..spec::DOUBLEWRITE + 4 * BLOCK,
        map_offset(0)..end,
        0..end
    ]
}

fn harm() -> impl Strategy<Value = Harm> {
    let bytes = prop::collection::vec(any::<u8>(), 1..64);
    prop_oneof![
        (offset(), 0..8_u8).prop_map(|(offset, bit)| Harm::Flip(offset, bit)),
        (offset(), bytes).prop_map(|(offset, bytes)| Harm::Overwrite(offset, bytes)),
        (offset(), 1..9000_usize).prop_map(|(offset, len)| Harm::Zero(offset, len)),
        (offset(), offset()).prop_map(|(from, to)| Harm::Copy { from, to }),
        offset().prop_map(Harm::Truncate),
    ]
}

/// Values near the limits are the ones that overflow.
fn extreme() -> impl Strategy<Value = u64> {
    (0..64_u32, -2..3_i64).prop_map(|(bit, step)| (1_u64 << bit).wrapping_add_signed(step))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1500,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_file_is_refused_untouched_or_gives_only_true_pages(
        harms in prop::collection::vec(harm(), 1..4),
    ) {
        let mut image = image_of(PAGES);
        harms.iter().for_each(|harm| harm.apply(&mut image));
        let disk = SimDisk::recording(image);
        match builder(4, true).open_storage(disk.clone()) {
            Err(Error::Open { .. }) => prop_assert_eq!(disk.now(), 0),
            Err(error) => panic!("{error}"),
            Ok(pool) => {
                for page in 0..PAGES {
                    let found = get(&pool, page);
                    prop_assert!(matches!(found, Ok(1)) || is_damaged(found, page));
                }
                prop_assert_eq!(create(&pool, 2).unwrap(), PAGES);
            }
        }
    }

    #[test]
    fn forged_fields_cause_no_panic_and_no_wrong_page(place in 0..16_u64, value in extreme()) {
        let mut image = image_of(PAGES);
        match place {
            0..3 => spec::forge_mirrored(&mut image, SUMMARY_KIND, place, value),
            3 => spec::forge_mirrored(&mut image, MAP_KIND, value % 511, value),
            4..6 => {
                let descriptor = spec::DOUBLEWRITE;
                image.write(&[1; PAGE], descriptor);
                image.write(&value.to_le_bytes(), descriptor + 8 * (place - 4));
                spec::seal(&mut image, descriptor, PAGE, spec::DESCRIPTOR_KIND, 0);
            }
            _ => {
                let at = [8, 12, 16, 48, 52][place as usize % 5];
                spec::forge_header(&mut image, at, &(value as u32).to_le_bytes());
            }
        }
        if let Ok(inspector) = Inspector::open_storage(SimDisk::holding(image)) {
            for page in 0..PAGES {
                if let Ok(stored) = inspector.read_page(page) && !stored.is_damaged() {
                    prop_assert!(matches!(version_in(stored.bytes(), page), Some(0 | 1)));
                }
            }
        }
    }
}
