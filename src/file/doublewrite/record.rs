//! The bytes of the doublewrite area: records of a descriptor and the page images that it lists.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use super::ring::Reservation;
use crate::file::channel::read_unless_bad;
use crate::file::header::{ENTRIES_AT, ENTRY, Header, max_entries};
use crate::file::trailer::{self, Kind, TRAILER, put, put_u64, u32_at, u64_at};
use crate::foreign::event;
use crate::storage::{AlignedBuf, Device};

/// Where a descriptor says how far back the last obsolete record lies. No entry reaches there.
fn distance_at(descriptor: &[u8]) -> usize {
    descriptor.len() - TRAILER - size_of::<u32>()
}

/// Fills in the first slot of `record`, whose other slots hold the sealed pages `numbers`.
pub(super) fn describe(header: &Header, record: &mut [u8], numbers: &[u64], place: Reservation) {
    let (descriptor, images) = record.split_at_mut(header.page_size);
    descriptor.fill(0);
    put_u64(descriptor, 0, numbers.len() as u64);
    let images = images.chunks_exact(header.page_size);
    for (index, (number, image)) in numbers.iter().zip(images).enumerate() {
        let at = ENTRIES_AT + index * ENTRY;
        put_u64(descriptor, at, *number);
        let checksum = trailer::stored_checksum(image);
        put(descriptor, at + 8, &checksum.to_le_bytes());
    }
    let distance = u32::try_from(place.seq - place.obsolete).unwrap_or(0);
    put(descriptor, distance_at(descriptor), &distance.to_le_bytes());
    trailer::set_stamp(descriptor, place.seq);
    let address = header.address(Kind::Descriptor, place.slot.into());
    address.seal(descriptor);
}

/// What some slots of the area hold.
#[derive(Default)]
pub(in crate::file) struct Copies {
    /// The newest intact image of each page.
    pub(in crate::file) images: BTreeMap<u64, AlignedBuf>,
    /// The highest sequence number, or `retired` if that is higher.
    pub(in crate::file) last_seq: u64,
}

impl Copies {
    /// Reads the records in `slots` that are later than `retired`, and not obsolete.
    pub(in crate::file) fn read(
        device: &Device,
        header: &Header,
        slots: Range<u32>,
        retired: u64,
    ) -> io::Result<Self> {
        let mut area = AlignedBuf::zeroed(slots.len() * header.page_size);
        device.read(&mut area, header.slot_offset(slots.start))?;
        let mut blocks: Vec<_> = area.chunks_exact_mut(header.page_size).collect();
        let (mut records, mut obsolete) = (Vec::new(), retired);
        for (index, (block, slot)) in blocks.iter_mut().zip(slots).enumerate() {
            let (seq, address) = (
                trailer::stamp(block),
                header.address(Kind::Descriptor, slot.into()),
            );
            if seq > retired && address.matches(block) {
                records.push((seq, index));
                if let distance @ 1.. = u32_at(block, distance_at(block)) {
                    obsolete = obsolete.max(seq.saturating_sub(distance.into()));
                }
            }
        }
        records.sort_unstable();

        let mut images = BTreeMap::new();
        for &(_, index) in records.iter().filter(|(seq, _)| *seq > obsolete) {
            let (before, after) = blocks.split_at_mut(index + 1);
            for ((number, checksum), image) in entries(before[index]).zip(after) {
                // The checksum tells this image from an older one of the page in the same slot.
                if trailer::stored_checksum(image) == checksum
                    && header.address(Kind::Page, number).matches(image)
                {
                    let mut copy = AlignedBuf::zeroed(image.len());
                    copy.copy_from_slice(image);
                    images.insert(number, copy);
                }
            }
        }
        let last_seq = records.last().map_or(retired, |(seq, _)| *seq);
        Ok(Self { images, last_seq })
    }

    /// Keeps the images of those `needed` pages that are not intact in their own place.
    pub(in crate::file) fn keep_repairs(
        &mut self,
        device: &Device,
        header: &Header,
        needed: impl Fn(u64) -> bool,
    ) -> io::Result<()> {
        for (number, image) in std::mem::take(&mut self.images) {
            if needed(number) && is_torn(device, header, number)? {
                self.images.insert(number, image);
            }
        }
        Ok(())
    }

    /// Writes each image to its page's own place.
    pub(in crate::file) fn restore(&self, device: &Device, header: &Header) -> io::Result<()> {
        (self.images.iter()).try_for_each(|(number, image)| repair(device, header, *number, image))
    }
}

/// A place that cannot be read counts too: a write that is cut short can leave a sector so, and the
/// next write mends it.
pub(super) fn is_torn(device: &Device, header: &Header, number: u64) -> io::Result<bool> {
    let mut home = AlignedBuf::zeroed(header.page_size);
    let count = read_unless_bad(device, &mut home, header.page_offset(number))?;
    Ok(count != Some(home.len()) || !header.address(Kind::Page, number).matches(&mut home))
}

pub(super) fn repair(
    device: &Device,
    header: &Header,
    number: u64,
    image: &[u8],
) -> io::Result<()> {
    event!(device.foreign(), WARN, file = %header.id, page = number, "repairing a torn page");
    device.write(image, header.page_offset(number))
}

fn entries(descriptor: &[u8]) -> impl Iterator<Item = (u64, u32)> {
    let count = u64_at(descriptor, 0).min(max_entries(descriptor.len()) as u64);
    let entries = descriptor[ENTRIES_AT..].chunks_exact(ENTRY);
    let decode = |entry| (u64_at(entry, 0), u32_at(entry, 8));
    entries.take(count as usize).map(decode)
}
