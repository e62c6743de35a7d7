//! The first lines of a trace, and how most of them are delimited.

use std::io::Read;

use anyhow::Result;

use super::fields::{Delimiter, Fields};
use super::lines::Lines;
use super::values;

/// Enough for requests to outnumber the lines of a title.
const SAMPLE_ROWS: usize = 100;

/// On a tie the earlier one wins: a comma is the likeliest to stand inside a field.
const DELIMITERS: [Delimiter; 5] = [
    Delimiter::TAB,
    Delimiter::Byte(b';'),
    Delimiter::Byte(b'|'),
    Delimiter::Byte(b','),
    Delimiter::Blanks,
];

/// A line that is not blank, a comment or a marker.
pub struct Row {
    pub number: u64,
    pub text: Vec<u8>,
}

impl Row {
    /// All fields. Wrong quotes are overlooked here; they fail when the line is parsed.
    pub fn fields(&self, delimiter: Delimiter) -> Vec<&[u8]> {
        let mut fields = Fields::default();
        if fields.split(&self.text, delimiter, 1).is_err() {
            let pieces = self.text.split(|&byte| delimiter.matches(byte));
            return pieces
                .map(|piece| piece.strip_prefix(b"\"").unwrap_or(piece))
                .collect();
        }
        let field = |index| fields.get(&self.text, index);
        (0..fields.len()).map(field).collect()
    }

    /// The fields up to the last one that holds something.
    pub fn filled(&self, delimiter: Delimiter) -> Vec<&[u8]> {
        let mut fields = self.fields(delimiter);
        while fields.pop_if(|field| field.is_empty()).is_some() {}
        fields
    }

    /// Whether this is a line such as `---+-----`, which database shells draw under a header.
    pub fn is_rule(&self) -> bool {
        self.text.iter().all(|byte| b"-=+|: \t".contains(byte))
            && self.text.windows(2).any(|two| two == b"--" || two == b"==")
    }

    /// Whether some field is a number or an operation.
    pub fn has_values(&self, delimiter: Delimiter) -> bool {
        self.values(delimiter) > 0
    }

    fn values(&self, delimiter: Delimiter) -> usize {
        let is_value = |field: &&[u8]| values::is_number(field) || values::is_operation(field);
        self.fields(delimiter).into_iter().filter(is_value).count()
    }

    /// The delimiter that yields the most values. Blanks, which also pad, are the last resort.
    fn delimiter(&self) -> Option<Delimiter> {
        let splits = |&mark: &Delimiter| mark != Delimiter::Blanks && self.fields(mark).len() > 1;
        let marks = DELIMITERS.into_iter().filter(splits);
        let best = marks.rev().max_by_key(|&mark| self.values(mark));
        let mut choices = best.into_iter().chain([Delimiter::Blanks]);
        choices.find(|&delimiter| self.has_values(delimiter))
    }
}

pub fn read(lines: &mut Lines<impl Read>) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    while rows.len() < SAMPLE_ROWS
        && let Some((number, text)) = lines.next_row()?
    {
        let text = text.to_vec();
        rows.push(Row { number, text });
    }
    Ok(rows)
}

/// The delimiter of most rows.
pub fn delimiter(rows: &[Row]) -> Delimiter {
    let votes: Vec<_> = rows.iter().filter_map(Row::delimiter).collect();
    let cast = DELIMITERS.into_iter().filter(|mark| votes.contains(mark));
    let support = |mark: &Delimiter| votes.iter().filter(|&vote| vote == mark).count();
    cast.rev().max_by_key(support).unwrap_or(Delimiter::Blanks)
}

/// The most common of the `width`s of the rows that have values; on a tie, the earliest.
pub fn usual_width(rows: &[Row], delimiter: Delimiter, width: impl Fn(&Row) -> usize) -> usize {
    let with_values = rows.iter().filter(|row| row.has_values(delimiter));
    let widths: Vec<_> = with_values.map(width).collect();
    let support = |width: &usize| widths.iter().filter(|&other| other == width).count();
    widths
        .iter()
        .copied()
        .rev()
        .max_by_key(support)
        .unwrap_or(1)
}
