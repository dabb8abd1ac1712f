//! Works out the field mask of an update from the flags that were given.

use prost_types::FieldMask;

use crate::failure::CommandFailure;

/// The flags that are not named as their fields, since `--server` and `--key` are global.
const RENAMED: [(&str, &str); 2] = [("sender", "server"), ("map-key", "key")];

#[derive(Default)]
pub(crate) struct UpdateMaskBuilder {
    /// The path of every field that has a flag.
    known: Vec<&'static str>,
    given: Vec<&'static str>,
}

impl UpdateMaskBuilder {
    /// Notes whether a field's flag was given, and passes its value on.
    pub(super) fn optional<T>(&mut self, path: &'static str, value: Option<T>) -> Option<T> {
        self.known.push(path);
        self.given.extend(value.is_some().then_some(path));
        value
    }

    /// The same, for a field whose zero value means "left out".
    pub(super) fn plain<T: Default>(&mut self, path: &'static str, value: Option<T>) -> T {
        self.optional(path, value).unwrap_or_default()
    }

    /// The same, for an address.
    pub(super) fn text(&mut self, path: &'static str, value: Option<impl ToString>) -> String {
        self.plain(path, value.map(|value| value.to_string()))
    }

    /// A message, unless none of its flags was given.
    pub(super) fn message<T>(&mut self, build: impl FnOnce(&mut Self) -> T) -> Option<T> {
        let before = self.given.len();
        let message = build(self);
        (self.given.len() > before).then_some(message)
    }

    /// A field that is in the mask and not set returns to its default.
    pub(super) fn finish(self, reset: &[String]) -> Result<FieldMask, CommandFailure> {
        let mut paths = self.given.clone();
        for name in reset {
            let named = self.paths_named(name)?;
            if let Some(path) = named.iter().find(|path| self.given.contains(path)) {
                return Err(CommandFailure::usage(format!(
                    "{path} is both set and reset; choose one"
                )));
            }
            // Naming a whole message takes it away, which turns off what it sets up.
            let whole = named.iter().find_map(|path| message_named(path, name));
            paths.extend(whole.map_or(named, |message| vec![message]));
        }
        if paths.is_empty() {
            return Err(CommandFailure::usage(
                "nothing to change; give a field's flag, or --reset FIELD",
            ));
        }
        paths.sort_unstable();
        paths.dedup();
        Ok(FieldMask { paths: paths.into_iter().map(String::from).collect() })
    }

    /// `map` and `timers.map` name one path, and `timers` all those under it.
    fn paths_named(&self, name: &str) -> Result<Vec<&'static str>, CommandFailure> {
        let renamed = RENAMED.iter().find(|(flag, _)| *flag == name);
        let key = renamed.map_or(name, |(_, field)| field).replace('-', "_");
        let is_named = |path: &&str| {
            // One flag sets both a timer and its `_off`.
            let path = path.strip_suffix("_off").filter(|_| !key.ends_with("_off")).unwrap_or(path);
            path == key
                || path.replace('.', "_") == key
                || path.split('.').any(|part| part == key)
                || message_named(path, &key).is_some()
        };
        let paths: Vec<_> = self.known.iter().copied().filter(is_named).collect();
        if paths.is_empty() {
            let problem =
                format!("--reset: no field is {name:?}; there are {}", self.known.join(", "));
            return Err(CommandFailure::usage(problem));
        }
        Ok(paths)
    }
}

/// The message around a field that `name` names, by its whole path or by its last part.
fn message_named<'a>(path: &'a str, name: &str) -> Option<&'a str> {
    let mut messages = path.match_indices('.').map(|(end, _)| &path[..end]);
    messages.find(|&message| message == name || message.rsplit('.').next() == Some(name))
}
