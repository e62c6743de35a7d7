//! Undoes compression and UTF-16, which it knows by their first bytes and not by the file's name.

use std::io::{Cursor, Read};

use anyhow::{Context, Result, bail};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

/// The most that zstd can do, for traces that were packed with `--long`.
const ZSTD_WINDOW_LOG: u32 = if usize::BITS < 64 { 30 } else { 31 };

type Input<'a> = Box<dyn Read + 'a>;

/// The text of `input` in UTF-8, or in whatever code page it has: requests are ASCII in them all.
pub fn text<'a>(input: impl Read + 'a, notes: &mut Vec<String>) -> Result<Input<'a>> {
    let (head, input) = peek(decompress(Box::new(input))?)?;
    let mut assume = |order: &str, mark: &'static [u8]| {
        notes.push(format!("read as UTF-16{order}, with no byte-order mark"));
        mark
    };
    let missing_mark = match head[..] {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            bail!("this is UTF-32: save it as UTF-8 or UTF-16")
        }
        [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] => &[],
        [1..=0x7F, 0, 1..=0x7F, 0, ..] => assume("LE", &[0xFF, 0xFE]),
        [0, 1..=0x7F, 0, 1..=0x7F, ..] => assume("BE", &[0xFE, 0xFF]),
        _ => return Ok(input),
    };
    let decoder = DecodeReaderBytesBuilder::new();
    Ok(Box::new(decoder.build(missing_mark.chain(input))))
}

fn decompress(input: Input<'_>) -> Result<Input<'_>> {
    let (head, input) = peek(input)?;
    let unsupported = match head[..] {
        [0x1F, 0x8B, ..] => return Ok(Box::new(MultiGzDecoder::new(input))),
        // The second is a skippable frame, with which pzstd starts.
        [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => {
            let mut decoder = zstd::Decoder::new(input)?;
            decoder.window_log_max(ZSTD_WINDOW_LOG)?;
            return Ok(Box::new(decoder));
        }
        [0xFD, b'7', b'z', b'X', ..] => "compressed with xz",
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => "compressed with bzip2",
        [0x04, 0x22, 0x4D, 0x18, ..] => "compressed with lz4",
        [b'P', b'K', 3, 4, ..] => "a zip archive or a spreadsheet",
        _ => return Ok(input),
    };
    bail!("this is {unsupported}: give the trace as text, plain or in gzip or zstd")
}

/// The first bytes of `input`, and all of it again.
fn peek(mut input: Input<'_>) -> Result<(Vec<u8>, Input<'_>)> {
    let mut head = Vec::new();
    let read = input.by_ref().take(4).read_to_end(&mut head);
    read.context("cannot read line 1")?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}
