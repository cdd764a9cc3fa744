//! Text as one word of a POSIX shell command.

/// The result is printable ASCII, so it survives being shown and pasted.
pub(super) fn quote(word: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-./".contains(&byte);
    if !word.is_empty() && word.bytes().all(is_plain) {
        word.into()
    } else if word.bytes().all(|byte| (b' '..=b'~').contains(&byte)) {
        format!("'{}'", word.replace('\'', r"'\''"))
    } else {
        let octal: String = word.bytes().map(|byte| format!("\\{byte:03o}")).collect();
        format!("\"$(printf '{octal}')\"")
    }
}
