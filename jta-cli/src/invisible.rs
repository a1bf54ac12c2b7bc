//! Characters that come along when text is pasted from a web page or a document, and look like a
//! space, a plain quote, or nothing.

/// Names the first one in `line`, and its column.
pub(crate) fn find(line: &str) -> Option<String> {
    line.chars().zip(1..).find_map(|(character, column)| {
        let (name, code) = (name(character)?, u32::from(character));
        Some(format!("{name} (U+{code:04X}) in column {column}"))
    })
}

fn name(character: char) -> Option<&'static str> {
    Some(match character {
        ' ' | '\t' => return None,
        '\u{a0}' | '\u{2007}' | '\u{202f}' => "a no-break space",
        '\u{200b}' | '\u{2060}' => "a zero-width space",
        '\u{200c}' | '\u{200d}' => "a zero-width joiner or non-joiner",
        '\u{feff}' => "a byte-order mark",
        '\u{ad}' => "a soft hyphen",
        '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
            "a mark of text direction"
        }
        '\u{2018}' | '\u{2019}' | '\u{201c}' | '\u{201d}' => "a curly quote",
        _ if character.is_control() => "a control character",
        _ if character.is_whitespace() => "an unusual space",
        _ => return None,
    })
}
