//! From the bytes of a file, however its editor saved them, to a TOML table.

use super::Problem;

pub(super) fn parse(bytes: &[u8]) -> Result<toml::Table, Problem> {
    let text = decode(bytes)?;
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    // The parser's own rendering quotes the line, and with it any password.
    text.parse().map_err(|error: toml::de::Error| Problem::Syntax {
        line: last_line(&text.as_bytes()[..error.span().map_or(0, |span| span.start.min(text.len()))]),
        reason: error.message().to_owned(),
    })
}

/// TOML starts with an ASCII character, so a zero byte marks UTF-16 as surely as a byte-order mark does.
fn decode(bytes: &[u8]) -> Result<String, Problem> {
    match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes)
            .map(str::to_owned)
            .map_err(|error| Problem::Encoding { line: last_line(&bytes[..error.valid_up_to()]) }),
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Problem> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| Problem::Encoding { line: last_line(text.as_bytes()) })?);
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(Problem::Encoding { line: last_line(text.as_bytes()) }) }
}

fn last_line(text: &[u8]) -> usize {
    text.split(|&byte| byte == b'\n').count()
}
