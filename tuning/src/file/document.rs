//! TOML values that know their name and their line.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::keys;
use crate::choice::advice;
use crate::units::{Size, Time};
use crate::{ConfigError, Profile, ValueError};

/// A parsed cluster file or profile.
pub(super) struct Document<'a> {
    source: Source<'a>,
    root: DeTable<'a>,
}

#[derive(Clone, Copy)]
struct Source<'a> {
    text: &'a str,
    file: Option<&'a Path>,
    profile: Option<Profile>,
    /// The text was rendered from a `Cluster`, so nobody has seen its lines.
    rendered: bool,
}

/// A table of a document.
#[derive(Clone)]
pub(super) struct Table<'a> {
    source: Source<'a>,
    /// The dotted name. The root's is empty, and it has no line.
    name: String,
    line: Option<usize>,
    entries: &'a DeTable<'a>,
}

/// A value of a document.
pub(super) struct Field<'a> {
    source: Source<'a>,
    name: String,
    value: &'a Spanned<DeValue<'a>>,
}

impl Source<'_> {
    fn line(&self, offset: usize) -> usize {
        let before = self.text.bytes().take(offset);
        before.filter(|&byte| byte == b'\n').count() + 1
    }

    fn error(&self, line: Option<usize>, cause: String) -> ConfigError {
        if self.rendered {
            return ConfigError::InvalidCluster { cause };
        }
        let file = self.file.map(Path::to_owned);
        ConfigError::Invalid { file, line, cause }
    }

    fn syntax_error(&self, error: &toml::de::Error) -> ConfigError {
        let line = error.span().map(|span| self.line(span.start));
        let written = line.and_then(|line| self.text.lines().nth(line - 1));
        let hint = written.and_then(syntax_hint).unwrap_or_default();
        self.error(line, format!("not valid TOML: {}{hint}", error.message()))
    }
}

/// Names the faults that are hard to see, which a word processor or a web page leaves behind.
fn syntax_hint(line: &str) -> Option<&'static str> {
    if line.contains('\r') {
        return Some("; save the file with LF or CRLF line ends");
    }
    if line.starts_with("```") {
        return Some("; remove the Markdown code fence");
    }
    let uncommented = line.split('#').next()?;
    uncommented.chars().find_map(|character| match character {
        '\u{2018}'..='\u{201f}' => Some("; replace the curly quotes with straight ones"),
        '\u{a0}' | '\u{202f}' | '\u{200b}' | '\u{feff}' => {
            Some("; the line holds a no-break or zero-width space, so type it again")
        }
        _ => None,
    })
}

impl<'a> Document<'a> {
    pub fn parse(text: &'a str, file: Option<&'a Path>) -> Result<Self, ConfigError> {
        let text = text.trim_start_matches('\u{feff}');
        Self::from_source(Source {
            text,
            file,
            profile: None,
            rendered: false,
        })
    }

    pub fn rendered(text: &'a str) -> Result<Self, ConfigError> {
        Self::from_source(Source {
            text,
            file: None,
            profile: None,
            rendered: true,
        })
    }

    pub fn built_in(profile: Profile) -> Result<Self, ConfigError> {
        Self::from_source(Source {
            text: profile.text(),
            file: Some(Path::new(profile.name())),
            profile: Some(profile),
            rendered: false,
        })
    }

    fn from_source(source: Source<'a>) -> Result<Self, ConfigError> {
        let root = DeTable::parse(source.text).map_err(|error| source.syntax_error(&error))?;
        let root = root.into_inner();
        Ok(Self { source, root })
    }

    pub fn root(&self) -> Table<'_> {
        Table {
            source: self.source,
            name: String::new(),
            line: None,
            entries: &self.root,
        }
    }
}

impl<'a> Table<'a> {
    /// Whether this shows a `Cluster`, whose values are used as they are.
    pub fn is_rendered(&self) -> bool {
        self.source.rendered
    }

    pub fn keys(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.entries.keys().map(|key| key.get_ref().as_ref())
    }

    pub fn fields(&self) -> impl Iterator<Item = Field<'a>> {
        self.keys().filter_map(|key| self.get(key))
    }

    pub fn get(&self, key: &str) -> Option<Field<'a>> {
        Some(Field {
            source: self.source,
            name: self.name_of(key),
            value: self.entries.get(key)?,
        })
    }

    pub fn require(&self, key: &str) -> Result<Field<'a>, ConfigError> {
        let missing = || self.error(format!("`{}` is missing", self.name_of(key)));
        self.get(key).ok_or_else(missing)
    }

    pub fn error(&self, cause: impl Display) -> ConfigError {
        self.source.error(self.line, cause.to_string())
    }

    /// Refuses the first key, in the order of the file, that is not one of `known`.
    pub fn allow_only(&self, known: &[&str]) -> Result<(), ConfigError> {
        let unknown = (self.entries.iter())
            .filter(|(key, _)| !known.contains(&key.get_ref().as_ref()))
            .min_by_key(|(key, _)| key.span().start);
        let Some((key, value)) = unknown else {
            return Ok(());
        };
        let line = self.source.line(key.span().start);
        let key = key.get_ref();
        let (kind, misplaced) = match value.get_ref() {
            DeValue::Table(_) => ("table", None),
            _ => ("key", home_of(key)),
        };
        let advice = misplaced.unwrap_or_else(|| advice(key, known));
        let cause = format!("unknown {kind} `{}`; {advice}", self.name_of(key));
        Err(self.source.error(Some(line), cause))
    }

    fn name_of(&self, key: &str) -> String {
        match self.name.as_str() {
            "" => key.escape_debug().to_string(),
            table => format!("{table}.{}", key.escape_debug()),
        }
    }
}

impl<'a> Field<'a> {
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The words " on line 7", if there is a line to look at.
    pub fn on_line(&self) -> String {
        match self.source.rendered {
            true => String::new(),
            false => format!(" on line {}", self.line()),
        }
    }

    fn line(&self) -> usize {
        self.source.line(self.value.span().start)
    }

    /// The profile that gave this value, or none if the cluster file did.
    pub fn profile(&self) -> Option<Profile> {
        self.source.profile
    }

    /// The value as it was written.
    pub fn written(&self) -> &str {
        &self.source.text[self.value.span()]
    }

    pub fn error(&self, cause: impl Display) -> ConfigError {
        if !self.source.rendered {
            return self.error_without_value(cause);
        }
        self.error_on_line(format!("`{}` ({}): {cause}", self.name, self.written()))
    }

    /// Like `error`, for a cause that quotes the value itself, or a value that must not be shown.
    pub fn error_without_value(&self, cause: impl Display) -> ConfigError {
        self.error_on_line(format!("`{}`: {cause}", self.name))
    }

    /// Like `error`, for a cause that names the setting itself.
    pub fn error_on_line(&self, cause: String) -> ConfigError {
        self.source.error(Some(self.line()), cause)
    }

    pub fn expected(&self, what: &str) -> ConfigError {
        self.error_without_value(match self.value.get_ref() {
            DeValue::Table(_) => format!("expected {what}, found a table"),
            DeValue::Array(_) => format!("expected {what}, found a list"),
            _ => format!("expected {what}, found {}", self.written()),
        })
    }

    pub fn as_str(&self) -> Option<&'a str> {
        self.value.get_ref().as_str()
    }

    pub fn text(&self) -> Result<&'a str, ConfigError> {
        self.as_str().ok_or_else(|| self.expected("text in quotes"))
    }

    /// The text that takes effect: a file's is trimmed, and a `Cluster`'s is not.
    pub fn effective_text(&self) -> Result<&'a str, ConfigError> {
        let text = self.text()?;
        Ok(if self.source.rendered {
            text
        } else {
            text.trim()
        })
    }

    /// A loaded `Cluster`'s paths start with the file's folder, whose name may hold anything. The
    /// rules for spelling a path in a file therefore do not apply to them.
    pub fn resolved_path(&self) -> Option<PathBuf> {
        let text = self
            .as_str()
            .filter(|it| self.source.rendered && !it.contains('\0'))?;
        Some(PathBuf::from(text)).filter(|path| path.is_absolute())
    }

    pub fn boolean(&self) -> Result<bool, ConfigError> {
        let value = self.value.get_ref().as_bool();
        value.ok_or_else(|| self.expected("true or false, without quotes"))
    }

    /// A path that starts at `folder`, unless it is absolute.
    pub fn path(&self, folder: &Path, what: &str) -> Result<PathBuf, ConfigError> {
        if let Some(path) = self.resolved_path() {
            return Ok(path);
        }
        let path = self.effective_text()?;
        if path.trim().is_empty() || path.contains(char::is_control) {
            return Err(self.expected(what));
        }
        if path.starts_with(['~', '$']) {
            return Err(self.error("`~` and variables are not expanded; write the path in full"));
        }
        Ok(folder.join(path))
    }

    pub fn table(&self) -> Result<Table<'a>, ConfigError> {
        let entries = self.value.get_ref().as_table();
        Ok(Table {
            source: self.source,
            name: self.name.clone(),
            line: Some(self.line()),
            entries: entries.ok_or_else(|| self.expected("a table"))?,
        })
    }

    /// The items, if this is a list.
    pub fn items(&self) -> Option<Vec<Self>> {
        let item = |value| Self {
            source: self.source,
            name: self.name.clone(),
            value,
        };
        Some(self.value.get_ref().as_array()?.iter().map(item).collect())
    }

    pub fn parse<T: FromStr<Err = ValueError>>(&self) -> Result<T, ConfigError> {
        // A bare number goes to the parser too, whose message then asks for the unit.
        let text = match self.value.get_ref() {
            DeValue::Integer(_) | DeValue::Float(_) => self.written(),
            _ => self.text()?,
        };
        text.parse().map_err(|error| self.error(error))
    }

    pub fn integer<T>(&self, range: RangeInclusive<T>) -> Result<T, ConfigError>
    where
        T: TryFrom<u64> + PartialOrd + Display,
    {
        let number = self.natural().and_then(|number| number.try_into().ok());
        let number = number.filter(|number| range.contains(number));
        let (least, most) = range.into_inner();
        number.ok_or_else(|| self.expected(&format!("a whole number from {least} to {most}")))
    }

    pub fn size<T: TryFrom<u64>>(&self, range: RangeInclusive<u64>) -> Result<T, ConfigError> {
        let size = match self.natural() {
            Some(bytes) => Size(bytes),
            None => self.parse()?,
        };
        let Size(bytes) = self.within(size, Size(*range.start())..=Size(*range.end()))?;
        T::try_from(bytes).map_err(|_| self.error("is too large for this machine"))
    }

    pub fn duration(&self, range: RangeInclusive<Duration>) -> Result<Duration, ConfigError> {
        let range = Time(*range.start())..=Time(*range.end());
        self.within(self.parse()?, range).map(|Time(time)| time)
    }

    fn natural(&self) -> Option<u64> {
        let integer = self.value.get_ref().as_integer()?;
        u64::from_str_radix(integer.as_str(), integer.radix()).ok()
    }

    fn within<T: Ord + Display>(
        &self,
        value: T,
        range: RangeInclusive<T>,
    ) -> Result<T, ConfigError> {
        if range.contains(&value) {
            return Ok(value);
        }
        Err(self.expected(&format!("{} to {}", range.start(), range.end())))
    }
}

/// Says where a key belongs that is spelt right, but stands in the wrong place.
fn home_of(key: &str) -> Option<String> {
    let defaults = Document::built_in(Profile::default()).ok()?;
    let has_key = |table: &Field| table.table().is_ok_and(|table| table.get(key).is_some());
    let top = ["name", "profile", "shards"];
    let places: [(&[&str], _); 5] = [
        (&top, "at the top of the file, before any table"),
        (&keys::NODE, "under a [[node]]"),
        (&keys::SECURITY, "under [security]"),
        (&keys::UPGRADE, "under [upgrade]"),
        // `shard` is more likely a misspelt `shards`.
        (&keys::SKIP[1..], "under a [[skip]]"),
    ];
    let places = places.iter().filter(|(keys, _)| keys.contains(&key));
    let mut homes = Vec::from_iter(places.map(|&(_, place)| place.to_owned()));
    if let Some(table) = defaults.root().fields().find(has_key) {
        homes.push(format!("under [{}]", table.name()));
    }
    (!homes.is_empty()).then(|| format!("it belongs {}", homes.join(", or ")))
}
