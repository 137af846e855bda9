//! Tuples and templates as JSON arrays.

use std::collections::BTreeMap;
use std::ops::Bound;

use anyhow::{Context, Result, bail, ensure};
use pagemesh::{Field, Pattern};
use serde_json::value::RawValue;
use serde_json::{Value, json};

const FORMS: &str = r#"a number, a string, {"bytes": "00ff"} or {"float": "inf"}"#;

type Object<'a> = BTreeMap<String, &'a RawValue>;

fn elements(text: &str) -> Result<Vec<&RawValue>> {
    serde_json::from_str(text).context(r#"a tuple is a JSON array, such as '["task", 7]'"#)
}

/// A number is read from its own digits, which say whether it is an integer, and lose nothing.
fn field(raw: &RawValue) -> Result<Field> {
    let text = raw.get();
    if text.starts_with('"') {
        return Ok(Field::String(serde_json::from_str(text)?));
    }
    if text.starts_with(|first: char| first == '-' || first.is_ascii_digit()) {
        let number = if text.contains(['.', 'e', 'E']) {
            text.parse().ok().filter(|number: &f64| number.is_finite()).map(Field::Float)
        } else {
            text.parse().ok().map(Field::Int)
        };
        return number
            .with_context(|| format!("{text} does not fit in 64 bits. Write it as a string"));
    }
    let object: BTreeMap<String, String> = serde_json::from_str(text).unwrap_or_default();
    let field = match Vec::from_iter(object.iter().map(|(key, value)| (&**key, value)))[..] {
        [("float", name)] => name.parse().ok().map(Field::Float),
        [("bytes", digits)]
            if digits.len() % 2 == 0 && digits.bytes().all(|digit| digit.is_ascii_hexdigit()) =>
        {
            (0..digits.len())
                .step_by(2)
                .map(|start| u8::from_str_radix(&digits[start..start + 2], 16).ok())
                .collect::<Option<_>>()
                .map(Field::Bytes)
        }
        _ => None,
    };
    field.with_context(|| format!("{text} is no field. Write {FORMS}"))
}

fn pattern(raw: &RawValue) -> Result<Pattern> {
    let object: Object = serde_json::from_str(raw.get()).unwrap_or_default();
    if let Some(kind) = object.get("type") {
        ensure!(object.len() == 1, "{raw} asks for a type, and so can ask nothing else");
        return Ok(match &*serde_json::from_str::<String>(kind.get()).unwrap_or_default() {
            "int" => Pattern::int(),
            "float" => Pattern::float(),
            "string" => Pattern::string(),
            "bytes" => Pattern::bytes(),
            _ => bail!(r#"{kind} is no type. Write "int", "float", "string" or "bytes""#),
        });
    }
    if !object.is_empty() && object.keys().all(|key| key == "min" || key == "max") {
        let limit = |key| {
            object.get(key).map_or(Ok(Bound::Unbounded), |raw| field(raw).map(Bound::Included))
        };
        return Ok(Pattern::range((limit("min")?, limit("max")?)));
    }
    if raw.get() == "null" {
        return Ok(Pattern::any());
    }
    field(raw)
        .map(Pattern::from)
        .context(r#"a template has fields, null, {"type": "int"} and {"min": 0, "max": 9}"#)
}

pub fn parse_tuple(text: &str) -> Result<Vec<Field>> {
    elements(text)?.into_iter().map(field).collect()
}

pub fn parse_template(text: &str) -> Result<Vec<Pattern>> {
    elements(text)?.into_iter().map(pattern).collect()
}

pub fn show(tuple: &[Field]) -> Value {
    let value = |field: &Field| match field {
        Field::Int(number) => json!(number),
        Field::Float(number) if number.is_finite() => json!(number),
        Field::Float(number) => json!({"float": number.to_string()}),
        Field::String(text) => json!(text),
        other => {
            json!({"bytes": String::from_iter(other.as_bytes().unwrap_or_default().iter().map(|byte| format!("{byte:02x}")))})
        }
    };
    tuple.iter().map(value).collect()
}
