// SPDX-License-Identifier: MIT OR Apache-2.0
//! Lines of text or JSON, in which no name can pass for anything but a name.

use std::ffi::OsStr;
use std::fmt::{Display, Write as _};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

#[derive(Clone, Copy, clap::Args)]
pub struct Format {
    /// Print one JSON object to a line
    #[arg(long)]
    pub json: bool,
}

/// Whether a character shows as itself. Controls, line separators and the marks
/// that turn the direction of text do not.
fn is_printable(c: char) -> bool {
    !c.is_control()
        && !matches!(
            c,
            '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}'
        )
        && !matches!(c, '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
}

fn push_hex(text: &mut String, bytes: &[u8]) {
    for byte in bytes {
        let _ = write!(text, "\\x{byte:02x}");
    }
}

/// Replaces each character that is not printable with a C escape.
pub fn printable(text: &str) -> String {
    let mut result = String::new();
    for c in text.chars() {
        match c {
            '\n' => result.push_str("\\n"),
            '\t' => result.push_str("\\t"),
            _ if is_printable(c) => result.push(c),
            _ => push_hex(&mut result, c.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    result
}

/// A name as one word: bare if it is plain, else in quotes with C escapes.
pub fn quote(name: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    for chunk in name.as_ref().as_bytes().utf8_chunks() {
        text += &printable(&chunk.valid().replace('\\', "\\\\").replace('"', "\\\""));
        push_hex(&mut text, chunk.invalid());
    }
    if text.is_empty() || text.contains(|c: char| c == '\\' || c.is_whitespace()) {
        format!("\"{text}\"")
    } else {
        text
    }
}

fn json_string(text: &str) -> String {
    let mut result = String::from('"');
    for c in text.chars() {
        // All that is not printable lies in the basic plane, so one escape will do.
        let _ = match c {
            '"' | '\\' => write!(result, "\\{c}"),
            _ if is_printable(c) => write!(result, "{c}"),
            _ => write!(result, "\\u{:04x}", c as u32),
        };
    }
    result + "\""
}

/// Says something on standard error.
pub fn warn(message: impl Display) {
    let _ = writeln!(io::stderr(), "kevent: {}", printable(&message.to_string()));
}

struct Field {
    key: String,
    /// `None` for a field that only JSON has.
    text: Option<String>,
    json: String,
}

/// Named values, in order.
#[derive(Default)]
pub struct Record(Vec<Field>);

impl Record {
    fn with(mut self, key: &str, text: Option<String>, json: String) -> Self {
        let key = key.to_owned();
        self.0.push(Field { key, text, json });
        self
    }

    /// A number or a truth value.
    pub fn value(self, key: &str, value: impl Display) -> Self {
        self.with(key, Some(value.to_string()), value.to_string())
    }

    /// A number that people read in hexadecimal.
    pub fn hex(self, key: &str, value: u64) -> Self {
        self.with(key, Some(format!("{value:#x}")), value.to_string())
    }

    /// JSON cannot hold a name that is not UTF-8, so its bytes follow as `KEY_bytes`.
    pub fn name(self, key: &str, name: impl AsRef<OsStr>) -> Self {
        let name = name.as_ref();
        let record = self.with(key, Some(quote(name)), json_string(&name.to_string_lossy()));
        match name.to_str() {
            Some(_) => record,
            None => record.with(
                &format!("{key}_bytes"),
                None,
                format!("{:?}", name.as_bytes()),
            ),
        }
    }

    pub fn words(self, key: &str, words: &[String]) -> Self {
        let json: Vec<_> = words.iter().map(|word| json_string(word)).collect();
        let text = Some(words.join(",")).filter(|text| !text.is_empty());
        self.with(key, text, format!("[{}]", json.join(",")))
    }

    /// Records that JSON nests in this one. As text they are the caller's to print.
    pub fn nested(self, key: &str, records: &[Record]) -> Self {
        let json: Vec<_> = records.iter().map(Record::json).collect();
        self.with(key, None, format!("[{}]", json.join(",")))
    }

    fn json(&self) -> String {
        let member = |field: &Field| format!("\"{}\":{}", field.key, field.json);
        format!(
            "{{{}}}",
            self.0.iter().map(member).collect::<Vec<_>>().join(",")
        )
    }

    /// The keys and values that text shows.
    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        (self.0.iter()).filter_map(|field| Some((&*field.key, field.text.as_deref()?)))
    }

    /// The first `bare` values as they are, and the rest as `key=value`.
    pub fn text(&self, bare: usize) -> String {
        let word = |(i, (key, value)): (usize, (&str, &str))| match i < bare {
            true => value.to_owned(),
            false => format!("{key}={value}"),
        };
        self.pairs()
            .enumerate()
            .map(word)
            .collect::<Vec<_>>()
            .join(" ")
    }

    /// Prints one line, which reaches a pipe at once.
    pub fn print(&self, format: Format, bare: usize) -> io::Result<()> {
        let line = if format.json {
            self.json()
        } else {
            self.text(bare)
        };
        io::stdout().write_all((line + "\n").as_bytes())
    }
}
