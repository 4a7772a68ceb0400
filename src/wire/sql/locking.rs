//! Where a statement may lock rows or tables. `sql/code/row_locks.sql` then looks there, so this errs on the wide side.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Serialize, Serializer};

use super::cursor::{Cursor, Depth};
use super::hints::occurrences;
use super::lexer::{Class, Token};

/// Past these, a statement may have locked any table, or any row.
const NAMES_MAX: usize = 256;
const VALUES_MAX: usize = 1000;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Locking {
    pub strength: Strength,
    /// Its words, in lower case. None if it could be about any table.
    pub names: Option<BTreeSet<String>>,
    /// In each of these columns, every locked row has one of these values.
    pub values: BTreeMap<String, Vec<Value>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Strength {
    Share,
    /// It lets other rows go on referring to this one.
    NoKeyUpdate,
    Update,
    /// LOCK TABLE, whose mode the server knows.
    Table,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    Text(Vec<u8>),
    Binary(Vec<u8>),
    /// Counts from 0.
    Parameter(usize),
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (format, bytes) = match self {
            Self::Text(bytes) => ('t', bytes),
            Self::Binary(bytes) => ('b', bytes),
            Self::Parameter(_) => return Err(serde::ser::Error::custom("a parameter has not been bound")),
        };
        serializer.serialize_str(&bytes.iter().fold(format.to_string(), |hex, byte| hex + &format!("{byte:02x}")))
    }
}

impl Locking {
    /// For a statement whose text is not known.
    pub fn unknown() -> Self {
        Self { strength: Strength::Update, names: None, values: BTreeMap::new() }
    }

    /// Strings count too, since a DO block is one.
    pub(super) fn of(text: &[u8], statement: &Cursor) -> Option<Self> {
        let is_block = statement.at("do");
        let clauses: Vec<_> = row_clauses(text).collect();
        let strength = match clauses.iter().max() {
            _ if statement.at("lock") => Strength::Table,
            Some(&strength) => strength,
            None if is_block && words(text).any(|word| word.eq_ignore_ascii_case(b"lock")) => Strength::Table,
            None => return None,
        };
        let names: BTreeSet<_> = words(text).map(|word| String::from_utf8_lossy(word).to_ascii_lowercase()).collect();
        let is_plainly_spelled =
            !(is_block && names.contains("execute")) && occurrences(text, b"u&", 1).next().is_none();
        let values = (clauses.len() == 1).then(|| wanted_values(statement.clone())).flatten().unwrap_or_default();
        Some(Self { strength, names: (is_plainly_spelled && names.len() <= NAMES_MAX).then_some(names), values })
    }

    /// Leaves out the columns with a parameter for which there is no `value`.
    pub fn bind(&self, value: impl Fn(usize) -> Option<Value>) -> Self {
        let bind =
            |given: &Value| if let &Value::Parameter(place) = given { value(place) } else { Some(given.clone()) };
        let column =
            |(name, values): (&String, &Vec<_>)| Some((name.clone(), values.iter().map(bind).collect::<Option<_>>()?));
        Self {
            strength: self.strength,
            names: self.names.clone(),
            values: self.values.iter().filter_map(column).collect(),
        }
    }
}

/// The server cuts a name off after 63 bytes.
fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let words = text.split(|byte| !byte.is_ascii_alphanumeric() && *byte != b'_');
    words
        .filter(|word| word.first().is_some_and(|first| !first.is_ascii_digit()))
        .map(|word| &word[..word.len().min(63)])
}

/// FOR and the word after it, perhaps with a comment in between.
fn row_clauses(text: &[u8]) -> impl Iterator<Item = Strength> {
    occurrences(text, b"for", 0).filter_map(|end| {
        let rest = text[end..].trim_ascii_start();
        let is_word = text[..end - 3].last().is_none_or(|before| !before.is_ascii_alphanumeric() && *before != b'_');
        let length = rest.iter().take(8).take_while(|byte| byte.is_ascii_alphabetic()).count();
        match &rest[..length].to_ascii_lowercase()[..] {
            _ if !is_word || text.get(end).is_some_and(u8::is_ascii_alphabetic) => None,
            b"update" => Some(Strength::Update),
            b"no" => Some(Strength::NoKeyUpdate),
            b"share" | b"key" => Some(Strength::Share),
            _ => (rest.starts_with(b"/*") || rest.starts_with(b"--")).then_some(Strength::Update),
        }
    })
}

/// From `SELECT … FROM one_table WHERE a = 1 AND b IN (2, 3) … FOR UPDATE`.
fn wanted_values(mut rest: Cursor) -> Option<BTreeMap<String, Vec<Value>>> {
    if !rest.eat("select") || rest.clone().any(|token| token.is("select")) || !rest.skip_past("from") {
        return None;
    }
    rest.eat("only");
    rest.qualified_name()?;
    if !rest.at("where") {
        rest.eat("as");
        rest.identifier()?;
    }
    rest.eat("where").then_some(())?;

    // Without these words, parentheses change nothing about the terms that AND joins, unless one is an operand.
    let mut terms: Vec<Vec<Token>> = vec![Vec::new()];
    let mut depth = Depth::default();
    let encoding = rest.encoding();
    for token in rest {
        if depth.follow(&token) == 0 && token.is_any(&["order", "limit", "offset", "fetch", "for"]) {
            break;
        } else if token.is_any(&["or", "not", "between", "case"]) {
            return None;
        } else if token.is("and") {
            terms.push(Vec::new());
        } else {
            terms.last_mut()?.push(token);
        }
    }
    let (mut values, mut open) = (BTreeMap::new(), 0);
    for term in &terms {
        let leading = term.iter().take_while(|token| token.is("(")).count();
        let (mut term, mut inner) = (&term[leading..], 0);
        open += leading;
        for (place, token) in term.iter().enumerate() {
            if token.is(")") && inner == 0 {
                term[place..].iter().all(|token| token.is(")")).then_some(())?;
                (open, term) = (open.checked_sub(term.len() - place)?, &term[..place]);
                break;
            }
            inner += i32::from(token.is("(")) - i32::from(token.is(")"));
        }
        (inner == 0).then_some(())?;
        if let Some((column, wanted)) = comparison(term, encoding) {
            values.insert(column, wanted);
        }
    }
    Some(values)
}

/// `column = value` or `column IN (values)`.
fn comparison(term: &[Token], encoding: super::Encoding) -> Option<(String, Vec<Value>)> {
    let operator = term.iter().position(|token| token.is_any(&["=", "in"]))?;
    let (name, operands) = (&term[..operator], &term[operator + 1..]);
    let is_dotted = name.iter().enumerate().all(|(place, it)| if place % 2 == 0 { it.is_name() } else { it.is(".") });
    let column = name.last().filter(|_| is_dotted)?.name(encoding);
    let list = match operands {
        [open, list @ .., close] if open.is("(") && close.is(")") => list,
        list => list,
    };
    let value = |tokens: &[Token]| match tokens {
        [value] => constant(value, encoding),
        [value, cast, name] if cast.is("::") && name.is_any(&KEY_TYPES) => constant(value, encoding),
        _ => None,
    };
    let values: Vec<_> = list.split(|token| token.is(",")).map(value).collect::<Option<_>>()?;
    (column.is_ascii() && values.len() <= VALUES_MAX).then(|| (String::from_utf8_lossy(&column).into(), values))
}

const QUOTE: u8 = b'\'';
const KEY_TYPES: [&str; 10] =
    ["int", "integer", "smallint", "bigint", "int2", "int4", "int8", "uuid", "text", "varchar"];

fn constant(token: &Token, encoding: super::Encoding) -> Option<Value> {
    match (token.class, token.text) {
        (Class::Number, [b'$', digits @ ..]) => {
            Some(Value::Parameter(str::from_utf8(digits).ok()?.parse::<usize>().ok()?.checked_sub(1)?))
        }
        (Class::Number, digits) if digits.iter().all(u8::is_ascii_digit) => Some(Value::Text(digits.into())),
        (Class::String(_), [QUOTE, ..]) if !token.text.contains(&b'\\') => {
            Some(Value::Text(token.contents(encoding).into()))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Dialect, split};
    use super::*;

    fn described(sql: &str) -> String {
        let Some(locking) = split(sql.as_bytes(), Dialect::default()).remove(0).locking else { return "none".into() };
        let bound = locking.bind(|place| Some(Value::Text(format!("${}", place + 1).into())));
        let text = |value: &Value| {
            if let Value::Text(bytes) = value { String::from_utf8_lossy(bytes).into() } else { String::new() }
        };
        let column = |(name, values): (&String, &Vec<_>)| {
            format!(" {name}={}", values.iter().map(text).collect::<Vec<_>>().join(","))
        };
        format!("{:?}{}", bound.strength, bound.values.iter().map(column).collect::<String>())
    }

    #[test]
    fn values_are_taken_only_from_terms_that_every_locked_row_meets() {
        for (sql, expected) in [
            ("select * from t where id = 1", "none"),
            ("update t set before_update = 1", "none"),
            ("lock t", "Table"),
            ("do $$ begin lock table t; end $$", "Table"),
            ("select from t for/**/share", "Update"),
            ("select from s.t x where x.id = $2::bigint and n > 0 limit $1 for key share", "Share id=$2"),
            (
                r#"SELECT 1 FROM "t" WHERE ("t"."a" = 'x' AND "t"."B" IN (1, 2)) FOR NO KEY UPDATE"#,
                "NoKeyUpdate B=1,2 a=x",
            ),
            ("select from t where a = 1 or b = 2 for update", "Update"),
            ("select from t where not a = 1 for update", "Update"),
            ("select from t where a = 1 + 1 for update", "Update"),
            ("select from t where a >= 1 for update", "Update"),
            ("select from t where (a = 1 and b = 2) is false for update", "Update"),
            ("select from t where f(c and a = 1 and d) for update", "Update"),
            ("select from t where b between 0 and a = 1 for update", "Update"),
            ("select from t, u where a = 1 for update", "Update"),
            ("select from t join u using (id) where a = 1 for update", "Update"),
            ("select (select 1 from u for update) from t where a = 1", "Update"),
        ] {
            assert_eq!(described(sql), expected, "{sql}");
        }
    }
}
