//! Cuts text into numbered lines, and passes over those that say nothing.

use std::io::{BufRead, BufReader, ErrorKind, Read};

use anyhow::{Context, Result, ensure};

use super::fields::trim;
use super::values::is_cell_error;
use crate::output::count;

const MAX_LINE_BYTES: usize = 65_536;
const BYTE_ORDER_MARK: &[u8] = "\u{FEFF}".as_bytes();

/// Reads lines that end in LF, CRLF, CR or the end of the input.
pub struct Lines<R> {
    input: BufReader<R>,
    line: Vec<u8>,
    number: u64,
    after_carriage_return: bool,
    skip: u64,
    markers: u64,
    has_met_row: bool,
    top_comment: Option<(u64, Vec<u8>)>,
}

impl<R: Read> Lines<R> {
    /// Passes over the first `skip` lines, whatever they hold.
    pub fn new(input: R, skip: u64) -> Self {
        Self {
            input: BufReader::with_capacity(1 << 16, input),
            line: Vec::new(),
            number: 0,
            after_carriage_return: false,
            skip,
            markers: 0,
            has_met_row: false,
            top_comment: None,
        }
    }

    /// The number and text of the next line that is not blank, a comment or a marker.
    pub fn next_row(&mut self) -> Result<Option<(u64, &[u8])>> {
        while self.advance()? {
            // Files that were joined with `cat` have marks further down too.
            while self.line.starts_with(BYTE_ORDER_MARK) {
                self.line.drain(..BYTE_ORDER_MARK.len());
            }
            if self.number <= self.skip {
                continue;
            }
            match content(&self.line) {
                [] => {}
                [b'*', rest @ ..] if content(rest).is_empty() => self.markers += 1,
                text if is_comment(&self.line, text) => {
                    if !self.has_met_row {
                        self.top_comment = Some((self.number, text[1..].to_vec()));
                    }
                }
                _ => {
                    self.has_met_row = true;
                    return Ok(Some((self.number, &self.line)));
                }
            }
        }
        Ok(None)
    }

    /// The number and text of the last comment above the first row, without its `#`.
    pub fn top_comment(&self) -> Option<(u64, Vec<u8>)> {
        self.top_comment.clone()
    }

    /// How many lines held only `*`, as some do in the LIRS traces.
    pub fn markers(&self) -> u64 {
        self.markers
    }

    /// Loads the next line, if there is one.
    fn advance(&mut self) -> Result<bool> {
        self.line.clear();
        self.number += 1;
        loop {
            let buffer = match self.input.fill_buf() {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                result => result.with_context(|| format!("cannot read line {}", self.number))?,
            };
            if buffer.is_empty() {
                return Ok(!self.line.is_empty());
            }
            if std::mem::take(&mut self.after_carriage_return) && buffer[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = buffer.iter().position(|b| matches!(b, b'\n' | b'\r' | 0));
            let length = end.unwrap_or(buffer.len());
            let ending = buffer.get(length).copied();
            ensure!(
                ending != Some(0),
                "line {}: a zero byte: this is an archive, binary data or damaged text",
                self.number
            );
            ensure!(
                self.line.len() + length <= MAX_LINE_BYTES,
                "line {}: longer than the limit of {} bytes",
                self.number,
                count(MAX_LINE_BYTES as u64)
            );
            self.line.extend_from_slice(&buffer[..length]);
            self.input.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                self.after_carriage_return = ending == Some(b'\r');
                return Ok(true);
            }
        }
    }
}

/// `line` from its first byte that is not part of an empty cell, nor DOS's end-of-file mark.
fn content(mut line: &[u8]) -> &[u8] {
    while let [b',' | b';' | b'|' | b'"' | b'\'' | 0x1A, rest @ ..] = trim(line) {
        line = rest;
    }
    trim(line)
}

/// A spreadsheet puts a comment in quotes if it holds a comma. Its errors are lost requests.
fn is_comment(line: &[u8], content: &[u8]) -> bool {
    content.starts_with(b"#")
        && matches!(trim(line), [b'#', ..] | [b'"', b'#', ..])
        && !is_cell_error(content)
}
