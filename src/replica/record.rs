//! The records that the take returns. `sql/code/extract.sql` lists their kinds.

use bytes::Buf;

use crate::writeset::{Change, Row};

/// A mode, a key space and a hash.
const CLAIM_BYTES: usize = 17;
const OWN_KEY: u8 = b'k';

pub struct Record<'a> {
    pub kind: u8,
    pub subject: &'a str,
    old: Option<Row<'a>>,
    new: Option<Row<'a>>,
    claims: &'a [u8],
}

impl<'a> Record<'a> {
    /// Reads the output of `record_send`: a count, then each field's type, length and bytes.
    fn read(input: &mut &'a [u8]) -> Option<Self> {
        input.try_get_u32().ok()?;
        let mut fields = [None; 7];
        for field in &mut fields {
            input.try_get_u32().ok()?;
            if let Ok(length) = usize::try_from(input.try_get_i32().ok()?) {
                *field = Some(input.split_off(..length)?);
            }
        }
        let [kind, old_key, new_key, subject, old, new, claims] = fields;
        let row = |key: Option<&[u8]>, image: Option<&'a [u8]>| match image {
            None => Some(None),
            Some(image) => {
                let key = key.and_then(|mut key| key.try_get_u64().ok());
                Some(Some(Row { key, image: std::str::from_utf8(image).ok()? }))
            }
        };
        Some(Self {
            kind: *kind?.first()?,
            subject: std::str::from_utf8(subject.unwrap_or_default()).ok()?,
            old: row(old_key, old)?,
            new: row(new_key, new)?,
            claims: claims.unwrap_or_default(),
        })
    }

    pub fn read_all(mut input: &'a [u8]) -> Option<Vec<Self>> {
        let mut records = Vec::new();
        while !input.is_empty() {
            records.push(Self::read(&mut input)?);
        }
        Some(records)
    }

    pub fn detail(&self) -> &'a str {
        self.old.map_or("", |row| row.image)
    }

    pub fn body(&self) -> &'a str {
        self.new.map_or("", |row| row.image)
    }

    /// Those of a large object, which stand where other records have their keys.
    pub fn bytes(&self) -> &'a [u8] {
        self.claims
    }

    pub fn new_key(&self) -> Option<u64> {
        self.new?.key
    }

    pub fn change(&self) -> Option<Change<'a>> {
        Change::between(self.old, self.new)
    }

    fn all_claims(&self) -> impl Iterator<Item = (u8, u64, u64)> + use<'a> {
        self.claims.chunks_exact(CLAIM_BYTES).map(|mut claim| (claim.get_u8(), claim.get_u64(), claim.get_u64()))
    }

    /// The mode, the key space and the hash of each key that is not a row's own.
    pub fn claims(&self) -> impl Iterator<Item = (u8, u64, u64)> + use<'a> {
        self.all_claims().filter(|claim| claim.0 != OWN_KEY)
    }

    /// The changes of a run. It has old images, new ones or both, and the own key of each in turn.
    pub fn run(&self) -> impl Iterator<Item = Change<'a>> + use<'a> {
        let mut keys = self.all_claims().filter(|claim| claim.0 == OWN_KEY).map(|claim| claim.2);
        let (mut old, mut new) = (images(self.detail()), images(self.body()));
        std::iter::from_fn(move || {
            let [old, new] = [old.next(), new.next()].map(|image| image.map(|image| Row { key: keys.next(), image }));
            Change::between(old, new)
        })
    }
}

/// Splits images that follow each other. A parenthesis within one is always quoted.
fn images(joined: &str) -> impl Iterator<Item = &str> {
    let (mut start, mut is_quoted) = (0, false);
    memchr::memchr2_iter(b'"', b')', joined.as_bytes()).filter_map(move |place| {
        is_quoted ^= joined.as_bytes()[place] == b'"';
        let ends_image = !is_quoted && joined.as_bytes()[place] == b')';
        ends_image.then(|| &joined[std::mem::replace(&mut start, place + 1)..=place])
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_splits_only_between_rows() {
        let images = ["()", r#"(1,"a)(""b"")\\")"#, r#"(,"")"#, "(é)"];
        assert_eq!(super::images(&images.concat()).collect::<Vec<_>>(), images);
    }

    #[test]
    fn a_run_of_updates_has_each_old_key_before_its_new_one() {
        let claim = |mode: u8, key: u64| [&[mode][..], &[0; 8], &key.to_be_bytes()].concat();
        let claims = [claim(b'k', 1), claim(b'k', 2), claim(b'u', 9), claim(b'k', 3), claim(b'k', 4)].concat();
        let [old, new] = ["(1)(3)", "(2)(4)"].map(|image| Some(Row { key: None, image }));
        let row = |key, image| Row { key: Some(key), image };
        assert_eq!(
            Record { kind: b'i', subject: "t", old, new, claims: &claims }.run().collect::<Vec<_>>(),
            [Change::Update(row(1, "(1)"), row(2, "(2)")), Change::Update(row(3, "(3)"), row(4, "(4)"))]
        );
    }
}
