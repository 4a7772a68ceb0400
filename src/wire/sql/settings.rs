//! Statements on settings that the proxy must heed. PostgreSQL takes any value for ours, which it does not know.

use super::{Dialect, cursor::Cursor};

const VALUES: [(&str, &[&str]); 3] = [
    ("consistency", &["fresh", "local", "strong"]),
    ("commit", &["stable", "tentative"]),
    ("route", &["local", "writer"]),
];

#[derive(Clone, Debug, PartialEq)]
pub enum InvalidSetting {
    /// `name` is what follows `pgchorus.`.
    Value { name: &'static str, value: String },
    /// Only a login can choose it.
    Route,
}

impl InvalidSetting {
    /// An empty value is what RESET leaves.
    pub fn check(name: &str, value: &str) -> Option<Self> {
        let &(name, values) = VALUES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name))?;
        let is_valid = value.is_empty() || values.iter().any(|valid| valid.eq_ignore_ascii_case(value));
        (!is_valid).then(|| Self::Value { name, value: value.to_owned() })
    }

    pub fn values_of(name: &str) -> &'static [&'static str] {
        VALUES.iter().find(|(known, _)| *known == name).map_or(&[], |(_, values)| values)
    }

    /// Looks at SET, at ALTER ROLE and ALTER DATABASE, and at a query that is a call of `set_config` with constants.
    pub(super) fn find(mut statement: Cursor) -> Option<Self> {
        let encoding = statement.encoding();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let is_stored = statement.eat("alter role|user|database");
        let (name, value) = if statement.eat("select") {
            statement.eat("pg_catalog .");
            statement.eat("set_config (").then_some(())?;
            let name = statement.next().filter(|name| name.is_string() && statement.eat(","))?;
            let value = statement.next().filter(|value| value.is_string() && statement.at(","))?;
            (text(&name.contents(encoding)), value.contents(encoding).into_owned())
        } else {
            (if is_stored { statement.skip_past("set") } else { statement.eat("set") }).then_some(())?;
            statement.eat("local|session");
            let (prefix, name) = statement.qualified_name()?;
            statement.eat("to|=").then_some(())?;
            let value = statement.next().filter(|value| !value.is("default"))?;
            let name = prefix.iter().chain([&name]).map(|part| text(part)).collect::<Vec<_>>().join(".");
            (name, if value.is_name() { value.name(encoding).to_vec() } else { value.contents(encoding).into_owned() })
        };
        let name = name.to_ascii_lowercase();
        let name = name.strip_prefix("pgchorus.")?;
        Self::check(name, &text(&value)).or((name == "route" && !is_stored).then_some(Self::Route))
    }
}

/// Whether a statement turns `client_connection_check_interval` on or off, if it does either.
pub fn connection_check(statement: &[u8], dialect: Dialect) -> Option<bool> {
    let mut rest = Cursor::new(statement, dialect);
    rest.eat("set|reset").then_some(())?;
    rest.eat("local|session");
    rest.eat("client_connection_check_interval").then_some(())?;
    Some(rest.any(|token| token.text.iter().any(|byte| (b'1'..=b'9').contains(byte))))
}
