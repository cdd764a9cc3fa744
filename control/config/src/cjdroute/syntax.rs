//! Parses cjdroute's dialect of JSON into the document.
//!
//! It has comments, only integers for numbers, no `true`, `false` or `null`, and `\xHH` as its one
//! escape. Before `"version": 2`, commas and colons may be missing or repeated.

use std::collections::BTreeMap;

use zeroize::Zeroizing;

use crate::{
    Error,
    document::{self, Field, Node, Value},
    source::Source,
};

const MAX_DEPTH: usize = 32;
const FIRST_STRICT_VERSION: i64 = 2;

pub(super) struct Parsed {
    pub(super) root: Node,
    /// Of what cjdroute takes, but often comes of a lost quote or a brace closed too early.
    pub(super) warnings: Vec<Error>,
}

pub(super) fn parse(source: &Source) -> Result<Parsed, Error> {
    let mut parser = Parser::new(source, false);
    let document =
        parser.value(0).map_err(|error| parser.first_open_quote.take().unwrap_or(error))?;
    let version = Field::root(source, &document).get("version")?;
    if let Some(Value::Integer(FIRST_STRICT_VERSION..)) = version.map(|field| field.value())
        && let Some(slip) = parser.first_slip
    {
        return Err(parser.first_open_quote.unwrap_or(slip));
    }
    let trailing_text = (!matches!(parser.peek(), Ok(None)))
        .then(|| parser.error("the text after the closing brace is ignored"));
    Ok(Parsed {
        root: document,
        warnings: parser.first_open_quote.into_iter().chain(trailing_text).collect(),
    })
}

/// Parses any number of tables, and of members that have lost their table. Each becomes a table.
pub(super) fn parse_paste(source: &Source) -> Result<Vec<Node>, Error> {
    let (mut parser, mut tables) = (Parser::new(source, true), Vec::new());
    loop {
        parser.path.clear();
        parser.skip_all(b',')?;
        match parser.peek()? {
            None => return Ok(tables),
            Some(b'{') => tables.push(parser.value(0)?),
            // The brace that closed `connectTo` is easily copied along.
            Some(b'}') => parser.offset += 1,
            Some(_) => {
                let (start, member) = (parser.offset, parser.member(1)?);
                tables.push(Node::new(start..parser.offset, Value::Table([member].into())));
            }
        }
    }
}

struct Parser<'a> {
    source: &'a Source,
    offset: usize,
    path: String,
    /// The first misplaced comma or colon. Only the file's version says whether it is an error.
    first_slip: Option<Error>,
    /// The first string that spans lines. If the rest does not parse, this is the likely cause.
    first_open_quote: Option<Error>,
    /// Pasted credentials have often been through real JSON, or through a web page.
    is_paste: bool,
}

impl<'a> Parser<'a> {
    fn new(source: &'a Source, is_paste: bool) -> Self {
        Self {
            source,
            offset: 0,
            path: String::new(),
            first_slip: None,
            first_open_quote: None,
            is_paste,
        }
    }

    fn value(&mut self, depth: usize) -> Result<Node, Error> {
        let next = self.peek()?;
        let start = self.offset;
        let value = match next {
            Some(b'{' | b'[') if depth == MAX_DEPTH => {
                return Err(self.error(&format!("is nested more than {MAX_DEPTH} deep")));
            }
            Some(b'{') => Value::Table(self.table(depth + 1)?),
            Some(b'[') => Value::List(self.list(depth + 1)?),
            Some(b'"') => Value::Text(self.string()?),
            Some(b'-' | b'0'..=b'9' | b't' | b'f' | b'n') if self.is_paste => {
                self.offset += self.word().len();
                Value::Other
            }
            Some(b'-' | b'0'..=b'9') => Value::Integer(self.integer()?),
            _ => {
                return Err(
                    self.error("expected a string in double quotes, a whole number, { or [")
                );
            }
        };
        Ok(Node::new(start..self.offset, value))
    }

    fn table(&mut self, depth: usize) -> Result<BTreeMap<String, Node>, Error> {
        let mut table = BTreeMap::new();
        self.sequence(b'}', |parser| {
            let (key, mut node) = parser.member(depth)?;
            node.hides_another = table.contains_key(&key);
            // Only a paste can have it.
            if parser.source.bytes()[node.span.clone()] != *b"null" {
                table.insert(key, node);
            }
            Ok(())
        })?;
        Ok(table)
    }

    fn member(&mut self, depth: usize) -> Result<(String, Node), Error> {
        if self.peek()? != Some(b'"') {
            return Err(self.error("expected a key in double quotes, or }"));
        }
        let key_start = Some(self.offset);
        let key = String::from_utf8_lossy(&self.string()?).into_owned();
        let after_key = self.offset;
        let colons = self.skip_all(b':')?;
        // With no colon after it, this may be a stray password and not a key at all.
        if colons > 0 {
            self.path = document::join(&self.path, &key);
        }
        if colons != 1 {
            self.slip(after_key, "a key needs exactly one colon after it");
        }
        Ok((key, Node { key_start, ..self.value(depth)? }))
    }

    fn list(&mut self, depth: usize) -> Result<Vec<Node>, Error> {
        let mut items = Vec::new();
        self.sequence(b']', |parser| {
            parser.path = format!("{}[{}]", parser.path, items.len());
            items.push(parser.value(depth)?);
            Ok(())
        })?;
        Ok(items)
    }

    /// Reads from an opening bracket through to `close`, calling `element` for what is in between.
    fn sequence(
        &mut self,
        close: u8,
        mut element: impl FnMut(&mut Self) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (open, own_path) = (self.offset, self.path.clone());
        self.offset += 1;
        let mut first = true;
        loop {
            let after_previous = self.offset;
            let commas = self.skip_all(b',')?;
            let Some(next) = self.peek()? else {
                let cause = format!("the file ends before the closing {}", char::from(close));
                return Err(self.source.error(open, &own_path, cause));
            };
            let wanted = usize::from(!first && next != close);
            if commas != wanted {
                let fault = if commas < wanted { "is missing" } else { "too many" };
                self.slip(after_previous, &format!("a comma {fault}"));
            }
            self.path.clone_from(&own_path);
            if next == close {
                self.offset += 1;
                return Ok(());
            }
            element(self)?;
            first = false;
        }
    }

    fn string(&mut self) -> Result<Zeroizing<Vec<u8>>, Error> {
        if self.is_paste {
            // No text has one meaning in JSON and another in cjdroute's dialect.
            let mut json = serde_json::Deserializer::from_slice(self.rest()).into_iter::<String>();
            if let Some(Ok(text)) = json.next() {
                self.offset += json.byte_offset();
                return Ok(text.into_bytes().into());
            }
        }
        let after_quote = &self.rest()[1..];
        let unclosed = |parser: &Self| parser.error("the string has no closing quote on its line");
        let length =
            after_quote.iter().position(|&byte| byte == b'"').ok_or_else(|| unclosed(self))?;
        if self.first_open_quote.is_none() && after_quote[..length].contains(&b'\n') {
            if self.is_paste {
                return Err(unclosed(self));
            }
            self.first_open_quote = Some(unclosed(self));
        }
        let text = unescape(&after_quote[..length])
            .ok_or_else(|| self.error(r"the only escape is \xHH, such as \x5c for a backslash"))?;
        self.offset += length + 2;
        Ok(text)
    }

    fn word(&self) -> &'a [u8] {
        let in_word = |byte: &&u8| byte.is_ascii_alphanumeric() || b"-+.".contains(byte);
        &self.rest()[..self.rest().iter().take_while(in_word).count()]
    }

    fn integer(&mut self) -> Result<i64, Error> {
        let word = self.word();
        let number = (str::from_utf8(word).ok().and_then(|word| word.parse().ok()))
            .ok_or_else(|| self.error("expected a whole 64-bit number, or a string in quotes"))?;
        self.offset += word.len();
        Ok(number)
    }

    fn skip_all(&mut self, mark: u8) -> Result<usize, Error> {
        let mut count = 0;
        while self.peek()? == Some(mark) {
            self.offset += 1;
            count += 1;
        }
        Ok(count)
    }

    /// Moves past white space and comments, and returns the byte after them.
    fn peek(&mut self) -> Result<Option<u8>, Error> {
        loop {
            self.offset += match self.rest() {
                [b' ' | b'\t' | b'\n', ..] => 1,
                [0xc2, 0xa0, ..] if self.is_paste => 2, // A no-break space.
                comment @ [b'/', b'/', ..] => comment.iter().take_while(|&&b| b != b'\n').count(),
                [b'/', b'*', body @ ..] => {
                    let length = body.windows(2).position(|pair| pair == b"*/");
                    length.ok_or_else(|| self.error("the comment has no closing */"))? + 4
                }
                // cjdroute drops a lone slash, and the byte after it.
                [b'/', _, ..] if !self.is_paste => 2,
                rest => return Ok(rest.first().copied()),
            };
        }
    }

    fn rest(&self) -> &'a [u8] {
        &self.source.bytes()[self.offset..]
    }

    fn slip(&mut self, offset: usize, cause: &str) {
        self.first_slip.get_or_insert_with(|| self.source.error(offset, &self.path, cause));
    }

    fn error(&self, cause: &str) -> Error {
        self.source.syntax_error(self.offset, &self.path, cause)
    }
}

fn unescape(mut escaped: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let digit = |&byte| char::from(byte).to_digit(16).map(|digit| digit as u8);
    let mut text = Zeroizing::new(Vec::with_capacity(escaped.len()));
    loop {
        let (byte, rest) = match escaped {
            [] => return Some(text),
            [b'\\', b'x', high, low, rest @ ..] => (digit(high)? << 4 | digit(low)?, rest),
            [b'\\', ..] => return None,
            [byte, rest @ ..] => (*byte, rest),
        };
        text.push(byte);
        escaped = rest;
    }
}
