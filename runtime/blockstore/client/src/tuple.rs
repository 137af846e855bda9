//! Tuples and templates.
//!
//! A tuple is kept encoded, the same on the wire, in memory and in a save. Each field is a byte for
//! its kind, and then 8 bytes of a number, or 4 of a length and that many more; all little-endian.

use std::cmp::Ordering;
use std::ops::Bound;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{Cause, Refusal};

const MAX_FIELDS: usize = 64;
pub const MAX_TUPLE_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum FieldKind {
    Int,
    Float,
    Text,
    Bytes,
}

#[derive(Clone, Copy, Debug)]
pub enum Value<'a> {
    Int(i64),
    Float(f64),
    /// UTF-8.
    Text(&'a [u8]),
    Bytes(&'a [u8]),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Tuple(#[serde(with = "serde_bytes")] pub Box<[u8]>);

/// What a template demands of one field. Each value is encoded as a tuple of one field.
#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub enum Pattern {
    Any,
    Kind(FieldKind),
    Equal(Tuple),
    Between(Bound<Tuple>, Bound<Tuple>),
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Template(Vec<Pattern>);

impl Value<'_> {
    fn kind(self) -> FieldKind {
        match self {
            Self::Int(_) => FieldKind::Int,
            Self::Float(_) => FieldKind::Float,
            Self::Text(_) => FieldKind::Text,
            Self::Bytes(_) => FieldKind::Bytes,
        }
    }

    /// Integers and floats are compared as numbers, and texts by their code points.
    fn compare(self, other: Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => Some(a.cmp(&b)),
            (Self::Float(a), Self::Float(b)) => a.partial_cmp(&b),
            // Compare as floats first. If they tie, `a` may have been rounded; `b` is then a whole
            // number, so compare as integers.
            #[allow(clippy::cast_possible_truncation)]
            (Self::Int(a), Self::Float(b)) => {
                Some((a as f64).partial_cmp(&b)?.then(i128::from(a).cmp(&(b as i128))))
            }
            (Self::Float(_), Self::Int(_)) => other.compare(self).map(Ordering::reverse),
            (Self::Text(a), Self::Text(b)) | (Self::Bytes(a), Self::Bytes(b)) => Some(a.cmp(b)),
            _ => None,
        }
    }

    fn equals(self, other: Self) -> bool {
        let are_nan =
            matches!((self, other), (Self::Float(a), Self::Float(b)) if a.is_nan() && b.is_nan());
        are_nan || self.kind() == other.kind() && self.compare(other) == Some(Ordering::Equal)
    }

    /// Equal values have equal hashes. The hash decides a tuple's class, so it may never change.
    fn hash(self) -> u64 {
        let seed = self.kind() as u64;
        match self {
            Self::Int(number) => xxh3_64_with_seed(&number.to_le_bytes(), seed),
            Self::Float(number) if number.is_nan() => xxh3_64_with_seed(&[], seed),
            Self::Float(number) => xxh3_64_with_seed(&(number + 0.0).to_le_bytes(), seed),
            Self::Text(bytes) | Self::Bytes(bytes) => xxh3_64_with_seed(bytes, seed),
        }
    }
}

fn check_size(what: &str, fields: usize, bytes: usize) -> Result<(), Refusal> {
    if !(1..=MAX_FIELDS).contains(&fields) {
        return Err(Cause::Invalid
            .because(format_args!("a {what} has 1 to {MAX_FIELDS} fields, not {fields}")));
    }
    if bytes > MAX_TUPLE_BYTES {
        return Err(Cause::Invalid.because(format_args!(
            "a {what} may take {MAX_TUPLE_BYTES} bytes, and this one takes {bytes}. Put large data in a block, and its id in the tuple"
        )));
    }
    Ok(())
}

impl Tuple {
    pub fn new<'a>(values: impl IntoIterator<Item = Value<'a>>) -> Result<Self, Refusal> {
        let (mut encoded, mut fields, mut length) = (Vec::new(), 0, 0usize);
        for value in values {
            let (number, bytes) = match value {
                Value::Int(number) => (number.to_le_bytes(), None),
                Value::Float(number) => (number.to_le_bytes(), None),
                Value::Text(bytes) | Value::Bytes(bytes) => {
                    ((bytes.len() as u64).to_le_bytes(), Some(bytes))
                }
            };
            let parts = [
                &[value.kind() as u8],
                &number[..if bytes.is_some() { 4 } else { 8 }],
                bytes.unwrap_or_default(),
            ];
            (fields, length) =
                (fields + 1, parts.iter().fold(length, |sum, part| sum.saturating_add(part.len())));
            if length <= MAX_TUPLE_BYTES {
                parts.iter().for_each(|part| encoded.extend_from_slice(part));
            }
        }
        check_size("tuple", fields, length).map(|()| Self(encoded.into()))
    }

    pub fn values(&self) -> impl Iterator<Item = Value<'_>> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let kind = *rest.split_off_first()?;
            if kind <= FieldKind::Float as u8 {
                let number = rest.split_off(..8)?.try_into().ok()?;
                return Some(if kind == FieldKind::Int as u8 {
                    Value::Int(i64::from_le_bytes(number))
                } else {
                    Value::Float(f64::from_le_bytes(number))
                });
            }
            let length = u32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?);
            let value = if kind == FieldKind::Text as u8 { Value::Text } else { Value::Bytes };
            rest.split_off(..length as usize).map(value)
        })
    }

    /// The hash of the first field.
    pub fn key(&self) -> u64 {
        self.values().next().map_or(0, Value::hash)
    }
}

fn limit(bound: &Bound<Tuple>) -> Option<&Tuple> {
    if let Bound::Included(limit) | Bound::Excluded(limit) = bound { Some(limit) } else { None }
}

impl Pattern {
    fn matches(&self, value: Value) -> bool {
        let is_on_side = |bound: &Bound<Tuple>, side| {
            let Some(limit) = limit(bound) else { return true };
            let order = limit.values().next().and_then(|limit| value.compare(limit));
            order == Some(side)
                || order == Some(Ordering::Equal) && matches!(bound, Bound::Included(_))
        };
        match self {
            Self::Any => true,
            Self::Kind(kind) => value.kind() == *kind,
            Self::Equal(wanted) => {
                wanted.values().next().is_some_and(|wanted| value.equals(wanted))
            }
            Self::Between(low, high) => {
                is_on_side(low, Ordering::Greater) && is_on_side(high, Ordering::Less)
            }
        }
    }

    fn values(&self) -> impl Iterator<Item = &Tuple> {
        let values = match self {
            Self::Any | Self::Kind(_) => [None, None],
            Self::Equal(wanted) => [Some(wanted), None],
            Self::Between(low, high) => [limit(low), limit(high)],
        };
        values.into_iter().flatten()
    }
}

impl Template {
    pub fn new(patterns: Vec<Pattern>) -> Result<Self, Refusal> {
        let template = Self(patterns);
        check_size("template", template.0.len(), template.bytes())?;
        for range in template.0.iter().filter(|pattern| matches!(pattern, Pattern::Between(..))) {
            let limits: Vec<_> = range.values().flat_map(Tuple::values).collect();
            if let (Some(low), Some(&high)) = (limits.first(), limits.last())
                && low.compare(high).is_none_or(Ordering::is_gt)
            {
                return Err(Cause::Invalid.because("a range could match nothing. Give it two numbers, two texts or two byte strings, the lower first"));
            }
        }
        Ok(template)
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().flat_map(Pattern::values).map(|value| value.0.len()).sum()
    }

    pub fn matches(&self, tuple: &Tuple) -> bool {
        let mut values = tuple.values();
        self.0.iter().all(|pattern| values.next().is_some_and(|value| pattern.matches(value)))
            && values.next().is_none()
    }

    /// The key of every tuple that the template matches, if it fixes their first field.
    pub fn key(&self) -> Option<u64> {
        if let Some(Pattern::Equal(first)) = self.0.first() { Some(first.key()) } else { None }
    }

    /// A hash that decides which read group serves the template.
    pub(crate) fn search_class(&self) -> u64 {
        let values = self.0.iter().flat_map(Pattern::values);
        values.fold(self.0.len() as u64, |hash, value| xxh3_64_with_seed(&value.0, hash))
    }
}

/// Which of `count` things a hash stands for.
pub fn index_of(hash: u64, count: usize) -> usize {
    usize::try_from(hash % count.max(1) as u64).expect("it is below the count")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn one(value: Value) -> Tuple {
        Tuple::new([value]).unwrap()
    }

    fn matches(pattern: &Pattern, value: Value) -> bool {
        let template = Template::new(vec![pattern.clone()]).unwrap();
        let is_match = template.matches(&one(value));
        assert!(!is_match || template.key().is_none_or(|key| key == one(value).key()));
        is_match
    }

    #[test]
    fn a_value_matches_only_its_own_kind() {
        let equal = |a, b| matches(&Pattern::Equal(one(a)), b);
        assert!(equal(Value::Float(0.0), Value::Float(-0.0)));
        assert!(equal(Value::Float(f64::NAN), Value::Float(-f64::NAN)));
        assert!(!equal(Value::Int(1), Value::Float(1.0)));
        assert!(!equal(Value::Text(b"a"), Value::Bytes(b"a")));
        let pair = Tuple::new([Value::Int(1), Value::Text(b"")]).unwrap();
        let is_match = |fields| Template::new(vec![Pattern::Any; fields]).unwrap().matches(&pair);
        assert_eq!([1, 2, 3].map(is_match), [false, true, false]);
    }

    #[test]
    fn a_range_compares_numbers_exactly() {
        let range = Pattern::Between(
            Bound::Included(one(Value::Float(0.5))),
            Bound::Excluded(one(Value::Int((1 << 53) + 1))),
        );
        let inside = [Value::Float(0.5), Value::Int(1), Value::Float((1u64 << 53) as f64)];
        let outside = [
            Value::Int(0),
            Value::Int((1 << 53) + 1),
            Value::Float(f64::NAN),
            Value::Float(f64::INFINITY),
            Value::Text(b"1"),
        ];
        assert!(inside.into_iter().all(|value| matches(&range, value)));
        assert!(!outside.into_iter().any(|value| matches(&range, value)));
        let [low, high] = [Value::Int(1), Value::Text(b"a")].map(one).map(Bound::Included);
        assert!(Template::new(vec![Pattern::Between(low, high)]).is_err());
    }

    #[test]
    fn the_encoding_and_the_hash_stay_as_they_were_saved() {
        let tuple = Tuple::new([Value::Text(b"ab"), Value::Int(-2)]).unwrap();
        assert_eq!(*tuple.0, *b"\x02\x02\0\0\0ab\0\xfe\xff\xff\xff\xff\xff\xff\xff");
        assert_eq!(tuple.key(), xxh3_64_with_seed(b"ab", 2));
    }
}
