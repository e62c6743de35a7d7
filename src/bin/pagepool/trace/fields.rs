//! Splits a line into fields. CSV parsers do not fit: they know no runs of blanks, no blanks around
//! quotes and no trailing comments, and they accept a quote that is never closed.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use anyhow::{Result, bail, ensure};

/// What separates fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delimiter {
    /// Each one of this byte.
    Byte(u8),
    /// Any run of spaces and tabs.
    Blanks,
}

impl Delimiter {
    pub const TAB: Self = Self::Byte(b'\t');

    pub fn matches(self, byte: u8) -> bool {
        match self {
            Self::Byte(delimiter) => byte == delimiter,
            Self::Blanks => is_blank(byte),
        }
    }

    /// The first position from `at` that is not padding.
    fn skip_padding(self, line: &[u8], at: usize) -> usize {
        let pads = |&&byte: &&u8| is_blank(byte) && self != Self::Byte(byte);
        at + line[at..].iter().take_while(pads).count()
    }
}

impl fmt::Display for Delimiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Blanks => f.write_str("blanks"),
            Self::TAB => f.write_str("tabs"),
            Self::Byte(byte) => write!(f, "{:?}", char::from(byte)),
        }
    }
}

impl FromStr for Delimiter {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.as_bytes() {
            b"tab" | b"\\t" | b"\t" => Ok(Self::TAB),
            b"space" | b" " => Ok(Self::Blanks),
            &[byte] if byte.is_ascii_punctuation() && !b"\"'#".contains(&byte) => {
                Ok(Self::Byte(byte))
            }
            _ => Err("give `tab`, `space` or one punctuation mark that is not a quote or #"),
        }
    }
}

/// Where the fields of a line are. It is reused, so that a line costs no allocation.
#[derive(Debug, Default)]
pub struct Fields(Vec<Range<usize>>);

impl Fields {
    /// Finds the fields of `line`. A `#` after a blank starts a comment, but not before the
    /// field numbered `expected` has begun: earlier ones may be free text.
    pub fn split(&mut self, line: &[u8], delimiter: Delimiter, expected: usize) -> Result<()> {
        self.0.clear();
        let mut at = 0;
        loop {
            at = delimiter.skip_padding(line, at);
            let is_comment = |at: usize, fields: usize| {
                line[at] == b'#' && fields >= expected && at > 0 && is_blank(line[at - 1])
            };
            let fields = self.0.len() + 1;
            if at < line.len() && is_comment(at, fields - 1) {
                return Ok(());
            }
            let ends_field = |&at: &usize| delimiter.matches(line[at]) || is_comment(at, fields);
            let quoted = quoted(line, at)?;
            let rest = quoted.as_ref().map_or(at, |inside| inside.end + 1);
            let end = (rest..line.len()).find(ends_field).unwrap_or(line.len());
            let is_whole = trim(&line[rest..end]).is_empty();
            ensure!(
                is_whole || line.get(at) != Some(&b'"'),
                "text follows the closing quote of field {fields}"
            );
            self.0.push(quoted.filter(|_| is_whole).unwrap_or(at..end));
            if end == line.len() || line[end] == b'#' {
                return Ok(());
            }
            at = end + 1;
        }
    }

    /// The number of fields, empty ones included.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The number of fields up to the last one that holds something.
    pub fn filled(&self, line: &[u8]) -> usize {
        let is_filled = |&index: &usize| !self.get(line, index).is_empty();
        (0..self.len()).rfind(is_filled).map_or(0, |last| last + 1)
    }

    /// A field without its quotes and padding; empty if the line is too short.
    pub fn get<'a>(&self, line: &'a [u8], index: usize) -> &'a [u8] {
        self.0.get(index).map_or(&[], |at| trim(&line[at.clone()]))
    }
}

/// The inside of the quotes that open at `at`, if any do. A doubled quote does not close them.
fn quoted(line: &[u8], at: usize) -> Result<Option<Range<usize>>> {
    let Some(&quote @ (b'"' | b'\'')) = line.get(at) else {
        return Ok(None);
    };
    let mut end = at + 1;
    loop {
        match line[end..] {
            [first, second, ..] if first == quote && second == quote => end += 2,
            [first, ..] if first == quote => return Ok(Some(at + 1..end)),
            [_, ..] => end += 1,
            // An apostrophe may be just that.
            [] if quote == b'\'' => return Ok(None),
            [] => bail!("a quote is not closed on this line"),
        }
    }
}

fn is_blank(byte: u8) -> bool {
    byte == b' ' || byte == b'\t'
}

/// Removes white space from both ends, and the no-break and zero-width spaces of pasted text.
pub fn trim(mut text: &[u8]) -> &[u8] {
    loop {
        text = match text.trim_ascii() {
            [0xC2, 0xA0, rest @ ..] | [rest @ .., 0xC2, 0xA0] => rest,
            [0xE2, 0x80, 0x8B, rest @ ..] | [rest @ .., 0xE2, 0x80, 0x8B] => rest,
            trimmed => return trimmed,
        }
    }
}
