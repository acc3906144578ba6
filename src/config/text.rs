//! Turning the bytes of a user's file into text.

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

/// What is wrong with a file, and on which line.
#[derive(Debug, derive_more::Display)]
#[display("{line}: {cause}")]
pub(super) struct LineError {
    pub line: usize,
    pub cause: String,
}

impl LineError {
    /// An error at the byte `offset` of `text`.
    pub fn at(text: &str, offset: usize, cause: impl Into<String>) -> Self {
        let line = 1 + text.bytes().take(offset).filter(|&it| it == b'\n').count();
        let cause = cause.into();
        Self { line, cause }
    }
}

/// Reads UTF-8, or the encoding that a byte-order mark names, with any line ends. What is in quotes
/// stays as typed, and a comment may be in any encoding.
pub(super) fn decode(bytes: &[u8]) -> Result<String, LineError> {
    let (text, encoding, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let mut clean = String::new();
    for token in Source::new(&text).lex() {
        let (start, kind) = (token.span().start(), token.kind());
        let part = &text[start..token.span().end()];
        let is_damaged = is_malformed && kind != TokenKind::Comment && part.contains('\u{fffd}');
        // No text holds a zero, but UTF-16 without a mark is full of them.
        if is_damaged || part.contains('\0') {
            let name = encoding.name();
            let cause = format!("this line isn't {name} text: save the file as UTF-8");
            return Err(LineError::at(&text, start, cause));
        }
        // Text pasted from a web page brings no-break spaces, and joined files a mark each.
        match kind {
            TokenKind::Atom => clean += &part.replace('\u{a0}', " ").replace('\u{feff}', ""),
            _ => clean += part,
        }
    }
    Ok(clean)
}
