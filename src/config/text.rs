//! Turning the bytes of a user's file into text.

/// What is wrong with a file, and on which line.
#[derive(Debug)]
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

/// Reads UTF-8, or the encoding that a byte-order mark names.
pub(super) fn decode(bytes: &[u8]) -> Result<String, LineError> {
    let (text, encoding, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    // No text holds a zero, but UTF-16 without a mark is full of them.
    match text.find(|it| it == '\0' || (is_malformed && it == char::REPLACEMENT_CHARACTER)) {
        None => Ok(text.into_owned()),
        Some(offset) => {
            let name = encoding.name();
            let cause = format!("this line isn't {name} text: save the file as UTF-8");
            Err(LineError::at(&text, offset, cause))
        }
    }
}
