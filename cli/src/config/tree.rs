//! Tables and values that know where they stand in their file, so that any can be blamed.
//!
//! A table is opened with the list of its keys. So an unknown key is reported before the missing
//! one that it was meant to be.

use std::fmt::Display;
use std::rc::Rc;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{Error, Result, Source};

/// A parsed file.
pub struct Document<'a> {
    source: &'a Source,
    root: DeTable<'a>,
}

impl<'a> Document<'a> {
    /// Parses a file.
    pub fn parse(source: &'a Source) -> Result<Self> {
        let root = DeTable::parse(&source.text).map_err(|error| source.syntax_error(&error))?;
        Ok(Self { source, root: root.into_inner() })
    }

    /// Its top level, which may hold `keys`.
    pub fn table(&self, keys: &[&str]) -> Result<Table<'_>> {
        let place = Place { source: self.source, key: "".into(), offset: 0 };
        Table::open(place, &self.root, keys)
    }
}

#[derive(Clone)]
struct Place<'a> {
    source: &'a Source,
    /// Dotted, from the top of the file.
    key: Rc<str>,
    offset: usize,
}

impl Place<'_> {
    fn child(&self, key: &str, offset: usize) -> Self {
        let key = if self.key.is_empty() { key.into() } else { format!("{}.{key}", self.key) };
        Self { source: self.source, key: key.into(), offset }
    }

    fn error(&self, problem: impl Display) -> Error {
        self.source.error(self.offset, &self.key, problem)
    }
}

/// A table whose keys are all known. One that the file leaves out is empty.
#[derive(Clone)]
pub struct Table<'a> {
    place: Place<'a>,
    entries: Option<&'a DeTable<'a>>,
}

impl<'a> Table<'a> {
    fn open(place: Place<'a>, entries: &'a DeTable<'a>, keys: &[&str]) -> Result<Self> {
        let unknown = entries.keys().filter(|key| !keys.contains(&key.get_ref().as_ref()));
        match unknown.min_by_key(|key| key.span().start) {
            None => Ok(Self { place, entries: Some(entries) }),
            Some(key) => {
                let name = key.get_ref();
                let place = place.child(&name.escape_debug().to_string(), key.span().start);
                Err(place.error(format!("unknown key; {}", suggest(name, keys))))
            }
        }
    }

    /// The value of a key, if it is given.
    pub fn get(&self, key: &str) -> Option<Value<'a>> {
        let value = self.entries?.get(key)?;
        Some(Value { place: self.place.child(key, value.span().start), value })
    }

    /// The value of a key that must be given.
    pub fn require(&self, key: &str, expected: &str) -> Result<Value<'a>> {
        self.get(key).ok_or_else(|| self.blame(key, format!("missing; expected {expected}")))
    }

    /// Reads a key, if it is given.
    pub fn read<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Value<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).as_ref().map(read).transpose()
    }

    /// Reads a key in place of the default that `target` holds.
    pub fn set<T>(
        &self,
        key: &str,
        target: &mut T,
        read: impl FnOnce(&Value<'a>) -> Result<T>,
    ) -> Result<()> {
        if let Some(value) = self.read(key, read)? {
            *target = value;
        }
        Ok(())
    }

    /// The table under a key.
    pub fn table(&self, key: &str, keys: &[&str]) -> Result<Self> {
        let empty = || Self { place: self.place.child(key, self.place.offset), entries: None };
        Ok(self.read(key, |value| value.table(keys))?.unwrap_or_else(empty))
    }

    /// The array of tables under a key.
    pub fn tables(&self, key: &str, keys: &[&str]) -> Result<Vec<Self>> {
        let Some(value) = self.get(key) else { return Ok(Vec::new()) };
        if !value.raw().is_array() {
            let key = &value.place.key;
            return Err(value.expected(format!("[[{key}]], in double brackets")));
        }
        value.list(|item| item.table(keys))
    }

    /// A fault of a key: at its line, or at the table's if it is not given.
    pub fn blame(&self, key: &str, problem: impl Display) -> Error {
        let place = self.get(key).map(|value| value.place);
        place.unwrap_or_else(|| self.place.child(key, self.place.offset)).error(problem)
    }

    /// The line on which it begins.
    pub fn line(&self) -> usize {
        self.place.source.line(self.place.offset)
    }
}

/// A value of any type.
#[derive(Clone)]
pub struct Value<'a> {
    place: Place<'a>,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Value<'a> {
    /// The value as parsed.
    pub fn raw(&self) -> &'a DeValue<'a> {
        self.value.get_ref()
    }

    /// A fault of this value.
    pub fn error(&self, problem: impl Display) -> Error {
        self.place.error(problem)
    }

    /// The fault that it is not `what`.
    pub fn expected(&self, what: impl Display) -> Error {
        let found = match self.raw() {
            DeValue::Table(_) => "a table".into(),
            DeValue::Array(items) if !items.is_empty() => "a list".into(),
            _ => {
                let written = self.place.source.text.get(self.value.span()).unwrap_or_default();
                written.chars().take_while(|letter| *letter != '\n').take(60).collect::<String>()
            }
        };
        self.error(format!("expected {what}, found {found}"))
    }

    /// It as a table that may hold `keys`.
    pub fn table(&self, keys: &[&str]) -> Result<Table<'a>> {
        let expected = || self.expected(format!("a table of {}", keys.join(", ")));
        Table::open(self.place.clone(), self.raw().as_table().ok_or_else(expected)?, keys)
    }

    /// Reads each item of a list. A lone value is a list of one.
    pub fn list<T>(&self, mut read: impl FnMut(&Self) -> Result<T>) -> Result<Vec<T>> {
        let Some(items) = self.raw().as_array() else { return Ok(vec![read(self)?]) };
        let item = |value: &'a Spanned<DeValue<'a>>| Self {
            place: Place { offset: value.span().start, ..self.place.clone() },
            value,
        };
        items.iter().map(|value| read(&item(value))).collect()
    }

    /// Like [`Value::list`], for items that must differ.
    pub fn set<T: Ord + Copy>(&self, read: impl Fn(&Self) -> Result<T>) -> Result<Vec<T>> {
        let mut seen = std::collections::BTreeSet::new();
        self.list(|value| match read(value)? {
            item if seen.insert(item) => Ok(item),
            _ => Err(value.expected("no item to be listed twice")),
        })
    }
}

/// The nearest of `names` to a misspelt one, or else all of them.
pub fn suggest(given: &str, names: &[&str]) -> String {
    let given = given.to_lowercase();
    let distances = names.iter().map(|name| (strsim::osa_distance(&given, name), name));
    match distances.min() {
        Some((distance, name)) if distance <= 2 => format!("did you mean {name}?"),
        _ => format!("expected one of {}", names.join(", ")),
    }
}
