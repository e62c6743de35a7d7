//! Reads one field: a number or an operation.

use std::num::{IntErrorKind, ParseIntError};

use anyhow::{Result, bail, ensure};

/// A whole number of up to 64 bits, in decimal or after `0x`. `what` names it in an error.
pub fn number(field: &[u8], what: &str) -> Result<u64> {
    ensure!(!field.is_empty(), "the {what} is missing");
    match whole(field) {
        Ok(number) => Ok(number),
        Err(IntErrorKind::PosOverflow) => {
            bail!("the {what} {} does not fit in 64 bits", quote(field))
        }
        Err(_) if is_large_float(field) => bail!(
            "the {what} {} was saved as a floating-point number, which may have lost digits",
            quote(field)
        ),
        Err(_) => bail!(
            "the {what} {} is not a whole number from 0 up, in plain digits",
            quote(field)
        ),
    }
}

/// Whether the operation in `field` is a write.
pub fn is_write(field: &[u8]) -> Result<bool> {
    ensure!(!field.is_empty(), "the operation is missing");
    let Some(is_write) = operation(field) else {
        let field = quote(field);
        bail!("the operation {field} is neither a read (0, R, read) nor a write (1, W, write)");
    };
    Ok(is_write)
}

pub fn is_number(field: &[u8]) -> bool {
    whole(field).is_ok()
}

pub fn is_operation(field: &[u8]) -> bool {
    operation(field).is_some()
}

/// Whether `field` was probably meant as a number, right or wrong.
pub fn resembles_number(field: &[u8]) -> bool {
    const NO_VALUE: [&str; 7] = ["nan", "inf", "-inf", "na", "n/a", "null", "none"];
    let text = String::from_utf8_lossy(field);
    let starts_so = text
        .trim_start_matches(['-', '+', '.'])
        .starts_with(char::is_numeric);
    let has_words = text.contains(' ') && text.contains(char::is_alphabetic);
    starts_so && !has_words
        || NO_VALUE.iter().any(|word| word.eq_ignore_ascii_case(&text))
        || is_cell_error(field)
}

/// Whether `text` starts with what a spreadsheet saves for a broken cell.
pub fn is_cell_error(text: &[u8]) -> bool {
    const ERRORS: [&str; 7] = [
        "#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!",
    ];
    ERRORS
        .iter()
        .any(|error| text.starts_with(error.as_bytes()))
}

/// The start of `text` in quotes, safe to print.
pub fn quote(text: &[u8]) -> String {
    const SHOWN: usize = 60;
    let shown = String::from_utf8_lossy(&text[..text.len().min(SHOWN)]);
    let more = if text.len() > SHOWN { "..." } else { "" };
    format!("{shown:?}{more}")
}

fn operation(field: &[u8]) -> Option<bool> {
    match field {
        b"0" | b"r" | b"R" => Some(false),
        b"1" | b"w" | b"W" => Some(true),
        _ if field.eq_ignore_ascii_case(b"read") => Some(false),
        _ if field.eq_ignore_ascii_case(b"write") => Some(true),
        _ => whole(field).ok().filter(|&op| op <= 1).map(|op| op == 1),
    }
}

fn whole(field: &[u8]) -> Result<u64, IntErrorKind> {
    // Nearly every field is a few digits, which cannot overflow.
    if (1..20).contains(&field.len()) && field.iter().all(u8::is_ascii_digit) {
        return Ok(field
            .iter()
            .fold(0, |number, digit| number * 10 + u64::from(digit - b'0')));
    }
    let (digits, radix) = match field {
        [b'0', b'x' | b'X', digits @ ..] => (digits, 16),
        // Data frames save whole numbers so. Three zeros could be a group of thousands.
        [digits @ .., b'.', b'0'] | [digits @ .., b'.', b'0', b'0'] => (digits, 10),
        digits => (digits, 10),
    };
    let digits = str::from_utf8(digits).map_err(|_| IntErrorKind::InvalidDigit)?;
    let or_scientific = |error: ParseIntError| scientific(field).ok_or(*error.kind());
    u64::from_str_radix(digits, radix).or_else(or_scientific)
}

/// Whether `field` is a whole number in a form such as `1.23457E+11`.
fn is_large_float(field: &[u8]) -> bool {
    let text = String::from_utf8_lossy(field);
    text.contains(['e', 'E'])
        && text
            .parse()
            .is_ok_and(|n: f64| n >= 1.0 && n.fract() == 0.0)
}

/// A whole number as in `8.550000e+03`, unless digits were rounded away as in `1.23457E+11`.
fn scientific(field: &[u8]) -> Option<u64> {
    let (mantissa, exponent) = str::from_utf8(field).ok()?.split_once(['e', 'E'])?;
    let (first, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let (rest, zeros) = fraction.split_at_checked(exponent.parse().ok()?)?;
    let number: u64 = [first, rest].concat().parse().ok()?;
    let is_exact = zeros.bytes().all(|digit| digit == b'0') && number < 1 << f64::MANTISSA_DIGITS;
    (is_exact && first.len() == 1).then_some(number)
}
