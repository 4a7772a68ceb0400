//! The forms in which libpq takes parameters: a URL, keys and values, the service file and the password file.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

pub type Parameters = BTreeMap<String, String>;

/// None if it is malformed. Nothing more is said, since the culprit is most often a password.
pub fn parse(text: &str) -> Option<Parameters> {
    match ["postgresql://", "postgres://"].iter().find_map(|scheme| text.strip_prefix(scheme)) {
        Some(rest) => url(rest),
        None => pairs(text),
    }
}

fn url(text: &str) -> Option<Parameters> {
    let (login, rest) = text.split_once('@').filter(|(login, _)| !login.contains('/')).unwrap_or(("", text));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (address, dbname) = rest.split_once('/').unwrap_or((rest, ""));
    let (host, port) = match address.strip_prefix('[') {
        Some(bracketed) => bracketed.split_once(']').map(|(host, port)| (host, port.trim_start_matches(':')))?,
        None => address.split_once(':').unwrap_or((address, "")),
    };
    let parts = [("user", user), ("password", password), ("host", host), ("port", port), ("dbname", dbname)];
    let options = query.split('&').filter(|option| !option.is_empty()).map(|option| option.split_once('='));
    let decode = |text| Some(percent_decode_str(text).decode_utf8().ok()?.into_owned());
    parts.into_iter().map(Some).chain(options).map(|pair| Some((decode(pair?.0)?, decode(pair?.1)?))).collect()
}

fn pairs(mut text: &str) -> Option<Parameters> {
    let mut parameters = Parameters::new();
    while !text.trim().is_empty() {
        let (key, rest) = text.split_once('=').map(|(key, rest)| (key.trim(), rest.trim_start()))?;
        let value;
        (value, text) = match rest.strip_prefix('\'') {
            Some(quoted) => {
                unescape(quoted, |character| character == '\'').and_then(|(value, rest)| Some((value, rest?)))?
            }
            None => unescape(rest, char::is_whitespace).map(|(value, rest)| (value, rest.unwrap_or_default()))?,
        };
        parameters.insert(key.to_owned(), value);
    }
    Some(parameters)
}

/// The text up to the first end mark that no backslash precedes, and what follows that mark if there is one.
fn unescape(text: &str, is_end: impl Fn(char) -> bool) -> Option<(String, Option<&str>)> {
    let (mut value, mut characters) = (String::new(), text.chars());
    while let Some(character) = characters.next() {
        if is_end(character) {
            return Some((value, Some(characters.as_str())));
        }
        value.push(if character == '\\' { characters.next()? } else { character });
    }
    Some((value, None))
}

pub fn service(file: &str, name: &str) -> Option<Parameters> {
    let mut lines = file.lines().map(str::trim).filter(|line| !line.starts_with('#'));
    lines.find(|line| *line == format!("[{name}]"))?;
    let settings = lines.take_while(|line| !line.starts_with('[')).filter_map(|line| line.split_once('='));
    Some(settings.map(|(key, value)| (key.to_owned(), value.to_owned())).collect())
}

/// From the first line that matches the host, the port, the database and the user.
pub fn password(file: &str, login: [&str; 4]) -> Option<String> {
    file.lines().filter(|line| !line.starts_with('#')).find_map(|mut line| {
        for wanted in login {
            let (field, rest) = unescape(line, |character| character == ':')?;
            line = rest.filter(|_| field == wanted || line.starts_with("*:"))?;
        }
        Some(unescape(line, |character| character == ':')?.0)
    })
}
