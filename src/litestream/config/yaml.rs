//! YAML, as tables from which each setting is taken once, so that what is left over can be named.
//!
//! A scalar stays as it was typed: `0123` is a key and not a number. No error repeats a value, since
//! any of them may be a secret. Aliases share what they refer to, so the tree is no larger than the text.

use crate::{Error, Result, error::err, options};
use saphyr_parser::{Event, Parser, ScalarStyle, StrInput};
use std::{collections::HashMap, rc::Rc, time::Duration};

const MAX_DEPTH: usize = 16;
const MAX_KEYS: usize = 128;

#[derive(Clone)]
enum Value {
    Nothing,
    Text(Rc<str>),
    List(Rc<[Setting]>),
    Table(Rc<[Setting]>),
}

/// A key and its value. The items of a list have the key "entry".
#[derive(Clone)]
pub(crate) struct Setting {
    pub key: Rc<str>,
    /// 0 if it is not from a file.
    pub line: usize,
    value: Value,
    /// Why it was left in its table, if that was done on purpose.
    pub why_left: Option<&'static str>,
}

#[derive(Clone, Default)]
pub(crate) struct Table(Vec<Setting>);

/// Also gives, by line, what it has passed over as Litestream does.
pub(crate) fn parse(text: &str) -> Result<(Table, Vec<(usize, String)>)> {
    let mut reader =
        Reader { parser: Parser::new_from_str(text), anchors: HashMap::new(), passed_over: Vec::new() };
    let mut found = None;
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => {
                return Ok((found.map(Setting::table).transpose()?.unwrap_or_default(), reader.passed_over));
            }
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
            (event, line) => {
                let document = Setting::of("file".into(), line, reader.value(event, line, 0)?);
                match found {
                    _ if !document.is_set() => {}
                    None => found = Some(document),
                    Some(_) => reader
                        .passed_over
                        .push((line, format!("line {line}: a second document starts, and has no effect"))),
                }
            }
        }
    }
}

struct Reader<'a> {
    parser: Parser<'a, StrInput<'a>>,
    anchors: HashMap<usize, Value>,
    passed_over: Vec<(usize, String)>,
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> Result<(Event<'a>, usize)> {
        match self.parser.next_event().transpose() {
            Ok(Some((event, span))) => Ok((event, span.start.line())),
            Ok(None) => Ok((Event::StreamEnd, 0)),
            Err(why) => Err(err!(Invalid, "line {}: this is not YAML: {}", why.marker().line(), why.info())),
        }
    }

    fn value(&mut self, event: Event, line: usize, depth: usize) -> Result<Value> {
        let (value, anchor) = match event {
            _ if depth > MAX_DEPTH => {
                return Err(err!(Invalid, "line {line}: it is nested more than {MAX_DEPTH} deep"));
            }
            Event::Scalar(text, style, anchor, _) => {
                let null = style == ScalarStyle::Plain && matches!(&*text, "~" | "null" | "Null" | "NULL");
                (if null || text.is_empty() { Value::Nothing } else { Value::Text(text.into()) }, anchor)
            }
            Event::SequenceStart(anchor, _) => (self.list(depth)?, anchor),
            Event::MappingStart(anchor, _) => (self.table(depth)?, anchor),
            Event::Alias(anchor) if self.anchors.contains_key(&anchor) => (self.anchors[&anchor].clone(), 0),
            _ => return Err(err!(Invalid, "line {line}: an alias refers to what contains it")),
        };
        self.anchors.insert(anchor, value.clone());
        Ok(value)
    }

    fn list(&mut self, depth: usize) -> Result<Value> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(Value::List(items.into())),
                (event, line) => {
                    items.push(Setting::of("entry".into(), line, self.value(event, line, depth + 1)?))
                }
            }
        }
    }

    fn table(&mut self, depth: usize) -> Result<Value> {
        let mut table = Table::default();
        loop {
            let (key, line): (Rc<str>, _) = match self.next()? {
                (Event::MappingEnd, line) => return table.merged(line),
                (Event::Scalar(key, ..), line) => (key.into(), line),
                (_, line) => return Err(err!(Invalid, "line {line}: a key must be a word")),
            };
            let (event, value_line) = self.next()?;
            let setting = Setting::of(key, line, self.value(event, value_line, depth + 1)?);
            if let Some(earlier) = table.take(&setting.key) {
                self.passed_over.push((
                    earlier.line,
                    earlier.describe(&format!("has no effect: it is given again on line {line}")),
                ));
            }
            table.0.push(setting);
            table.check_size(line)?;
        }
    }
}

impl Setting {
    /// One that comes from the command line or a URL.
    pub fn new(key: &str, line: usize, text: &str) -> Self {
        let value = if text.is_empty() { Value::Nothing } else { Value::Text(text.into()) };
        Self::of(key.into(), line, value)
    }

    fn of(key: Rc<str>, line: usize, value: Value) -> Self {
        Self { key, line, value, why_left: None }
    }

    /// Whether it is a table or a list with nothing in it, or with only such things.
    pub fn is_empty(&self) -> bool {
        let is_bare = |setting: &Setting| match &setting.value {
            Value::Nothing => true,
            Value::Text(_) => false,
            Value::List(items) | Value::Table(items) => items.is_empty(),
        };
        is_bare(self) || matches!(&self.value, Value::Table(settings) if settings.iter().all(is_bare))
    }

    /// A key with no value counts as absent, since that is what `key: $VAR` becomes when `VAR` is not set.
    fn is_set(&self) -> bool {
        !matches!(self.value, Value::Nothing)
    }

    /// A sentence about it, with its line and its name.
    pub fn describe(&self, predicate: &str) -> String {
        // A missing space after a colon makes a secret part of a key.
        let word = |text: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
        let name = self.key.split([':', '=']).next().filter(|name| name.len() <= 28 && word(name));
        let name = name.map_or("a key".into(), |name| format!("`{name}`"));
        match self.line {
            0 => format!("{name} {predicate}"),
            line => format!("line {line}: {name} {predicate}"),
        }
    }

    pub fn error(&self, predicate: &str) -> Error {
        err!(Invalid, "{}", self.describe(predicate))
    }

    pub fn text(&self) -> Result<&str> {
        match &self.value {
            Value::Text(text) => Ok(text),
            _ => Err(self.error("must be a single value")),
        }
    }

    pub fn table(self) -> Result<Table> {
        match &self.value {
            Value::Table(settings) => Ok(Table(settings.to_vec())),
            _ => Err(self.error("must be made of `key: value` lines")),
        }
    }

    pub fn list(self) -> Result<Vec<Self>> {
        match &self.value {
            Value::List(items) => Ok(items.to_vec()),
            _ => Err(self.error("must be a list, each item starting with `- `")),
        }
    }
}

impl Table {
    pub fn of(settings: impl IntoIterator<Item = Setting>) -> Self {
        Self(settings.into_iter().collect())
    }

    fn check_size(&self, line: usize) -> Result<()> {
        if self.0.len() > MAX_KEYS {
            return Err(err!(Invalid, "line {line}: a table has more than {MAX_KEYS} keys"));
        }
        Ok(())
    }

    /// Applies `<<: *anchor`.
    fn merged(mut self, line: usize) -> Result<Value> {
        let merge = self.take("<<");
        for base in
            merge.map(|merge| merge.clone().list().unwrap_or_else(|_| vec![merge])).unwrap_or_default()
        {
            self.inherit(base.table()?);
            self.check_size(line)?;
        }
        Ok(Value::Table(self.0.into()))
    }

    /// Takes from `defaults` each setting that it lacks.
    pub fn inherit(&mut self, defaults: Self) {
        self.0.retain(Setting::is_set);
        for setting in defaults.rest() {
            if self.get(&setting.key).is_none() {
                self.0.push(setting);
            }
        }
    }

    pub fn get(&self, key: &str) -> Option<&Setting> {
        self.0.iter().find(|setting| &*setting.key == key && setting.is_set())
    }

    pub fn take(&mut self, key: &str) -> Option<Setting> {
        let at = self.0.iter().position(|setting| &*setting.key == key)?;
        Some(self.0.remove(at)).filter(Setting::is_set)
    }

    /// Leaves a setting, if there is one, to be warned of for this reason.
    pub fn leave(&mut self, key: &str, why: &'static str) {
        self.0
            .iter_mut()
            .filter(|setting| &*setting.key == key)
            .for_each(|setting| setting.why_left = Some(why));
    }

    /// Takes a setting if it parses, and otherwise leaves it for the reason given.
    pub fn tolerated<T>(
        &mut self,
        key: &str,
        why: &'static str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Option<T> {
        let value = self.get(key)?.text().ok().and_then(parse);
        if value.is_some() {
            drop(self.take(key))
        } else {
            self.leave(key, why)
        }
        value
    }

    /// Takes a setting and parses it. `expected` says what it must be.
    pub fn parsed<T>(
        &mut self,
        key: &str,
        expected: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(setting) = self.take(key) else { return Ok(None) };
        parse(setting.text()?).map(Some).ok_or_else(|| setting.error(&format!("must be {expected}")))
    }

    pub fn text(&mut self, key: &str) -> Result<Option<String>> {
        self.parsed(key, "text", |text| Some(text.to_owned()))
    }

    pub fn flag(&mut self, key: &str) -> Result<Option<bool>> {
        self.parsed(key, "true or false", |text| match &*text.to_ascii_lowercase() {
            "true" | "yes" | "y" | "on" | "1" => Some(true),
            "false" | "no" | "n" | "off" | "0" => Some(false),
            _ => None,
        })
    }

    /// A negative number counts as 0.
    pub fn count(&mut self, key: &str) -> Result<Option<u32>> {
        self.parsed(key, "a whole number", |text| {
            let text = text.replace('_', "");
            let (digits, radix) = match text.as_bytes() {
                [b'0', b'x', ..] => (&text[2..], 16),
                [b'0', b'o', ..] => (&text[2..], 8),
                [b'0', _, ..] => (&text[1..], 8),
                _ => (&*text, 10),
            };
            Some(i64::from_str_radix(digits, radix).ok()?.clamp(0, u32::MAX.into()) as u32)
        })
    }

    pub fn duration(&mut self, key: &str) -> Result<Option<Duration>> {
        // Litestream takes it for nanoseconds, which no one means.
        if self.peek(key).and_then(|text| text.parse::<f64>().ok()).is_some_and(|number| number != 0.0) {
            self.leave(key, "it needs a unit, as in 10s or 24h");
            return Ok(None);
        }
        self.parsed(key, "a duration such as 500ms, 10s or 24h", |text| options::duration(text).ok())
    }

    /// A duration of at least a millisecond.
    pub fn interval(&mut self, key: &str) -> Result<Option<Duration>> {
        if self
            .peek(key)
            .and_then(|text| options::duration(text).ok())
            .is_some_and(|span| span.as_millis() == 0)
        {
            self.leave(key, "it has to be at least 1ms");
            return Ok(None);
        }
        self.duration(key)
    }

    fn peek(&self, key: &str) -> Option<&str> {
        self.get(key)?.text().ok()
    }

    /// An empty table if there is none.
    pub fn table(&mut self, key: &str) -> Result<Self> {
        self.take(key).map_or_else(|| Ok(Self::default()), Setting::table)
    }

    /// The settings that have not been taken.
    pub fn rest(self) -> impl Iterator<Item = Setting> {
        self.0.into_iter().filter(Setting::is_set)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scalars_stay_as_typed_and_anchors_merge() {
        let mut table = parse("base: &b {id: 0123, x: 1}\nown:\n  <<: *b\n  x: 1e3\n  y: ~").unwrap().0;
        let mut own = table.table("own").unwrap();
        let values = ["id", "x", "y"].map(|key| own.text(key).unwrap());
        assert_eq!(values, [Some("0123".into()), Some("1e3".into()), None]);
    }

    #[test]
    fn the_last_of_two_keys_and_the_first_of_two_documents_count() {
        let (mut table, passed_over) = parse("a: hush\na: 2\n---\na: hush").unwrap();
        assert_eq!(table.count("a").unwrap(), Some(2));
        assert_eq!(passed_over.iter().map(|(line, _)| *line).collect::<Vec<_>>(), [1, 4]);
        assert!(!format!("{passed_over:?}").contains("hush"));
    }

    #[test]
    fn aliases_of_aliases_cost_no_more_than_their_text() {
        let level = |n| format!("a{n}: &a{n} [{}]\n", vec![format!("*a{}", n - 1); 10].join(","));
        let text = format!("a0: &a0 x\n{}", (1..50).map(level).collect::<String>());
        assert_eq!(parse(&text).unwrap().0.rest().count(), 50);
    }

    #[test]
    fn bad_files_are_refused_by_line_without_their_values() {
        let deep = format!("a: {}hush{}", "[".repeat(40), "]".repeat(40));
        for text in ["a: 'hush", "a: &x [*x, hush]", "hush", &deep] {
            let error = parse(text).err().expect(text).to_string();
            assert!(error.starts_with("line ") && !error.contains("hush"), "{error}");
        }
    }
}

#[cfg(test)]
mod fuzz {
    use crate::testing::{Target, fuzz};

    #[test]
    fn yaml_survives_any_text() {
        let samples = [
            "dbs:\n  - path: a.db\n    replica: {url: 's3://b/p', sync-interval: 1s}\n",
            "x-a: &a {k: [1, ~]}\nx-b: &b {<<: [*a, *a], j: \"\\u00e9\"}\n---\n",
        ];
        fuzz(Target::new(|input| drop(super::parse(&String::from_utf8_lossy(input)))), &samples);
    }
}
