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
}

#[derive(Clone, Default)]
pub(crate) struct Table(Vec<Setting>);

pub(crate) fn parse(text: &str) -> Result<Table> {
    let mut reader = Reader { parser: Parser::new_from_str(text), anchors: HashMap::new() };
    let mut found = None;
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => return found.map_or_else(|| Ok(Table::default()), Setting::table),
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
            (event, line) => {
                let document = Setting { key: "file".into(), line, value: reader.value(event, line, 0)? };
                if document.is_set() && found.replace(document).is_some() {
                    return Err(err!(
                        Invalid,
                        "line {line}: a second document starts; there may be only one"
                    ));
                }
            }
        }
    }
}

struct Reader<'a> {
    parser: Parser<'a, StrInput<'a>>,
    anchors: HashMap<usize, Value>,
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
                (event, line) => items.push(Setting {
                    key: "entry".into(),
                    line,
                    value: self.value(event, line, depth + 1)?,
                }),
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
            let setting = Setting { key, line, value: self.value(event, value_line, depth + 1)? };
            if table.0.iter().any(|other| other.key == setting.key) {
                return Err(setting.error("is given twice"));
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
        Self { key: key.into(), line, value }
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

    pub fn count(&mut self, key: &str) -> Result<Option<u32>> {
        self.parsed(key, "a whole number", |text| text.replace('_', "").parse().ok())
    }

    pub fn duration(&mut self, key: &str) -> Result<Option<Duration>> {
        self.parsed(key, "a duration such as 500ms, 10s or 24h", |text| options::duration(text).ok())
    }

    /// A duration of at least a millisecond.
    pub fn interval(&mut self, key: &str) -> Result<Option<Duration>> {
        let positive = |text: &str| options::duration(text).ok().filter(|span| span.as_millis() > 0);
        self.parsed(key, "a duration above zero, such as 500ms, 10s or 24h", positive)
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
        let mut table = parse("base: &b {id: 0123, x: 1}\nown:\n  <<: *b\n  x: 1e3\n  y: ~").unwrap();
        let mut own = table.table("own").unwrap();
        let values = ["id", "x", "y"].map(|key| own.text(key).unwrap());
        assert_eq!(values, [Some("0123".into()), Some("1e3".into()), None]);
    }

    #[test]
    fn aliases_of_aliases_cost_no_more_than_their_text() {
        let level = |n| format!("a{n}: &a{n} [{}]\n", vec![format!("*a{}", n - 1); 10].join(","));
        let text = format!("a0: &a0 x\n{}", (1..50).map(level).collect::<String>());
        assert_eq!(parse(&text).unwrap().rest().count(), 50);
    }

    #[test]
    fn bad_files_are_refused_by_line_without_their_values() {
        let deep = format!("a: {}hush{}", "[".repeat(40), "]".repeat(40));
        for text in ["a: hush\na: hush", "a: 'hush", "a: &x [*x, hush]", "a: 1\n---\nb: hush", "hush", &deep]
        {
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
