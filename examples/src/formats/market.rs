//! The Matrix Market format, read as SciPy reads it: repeated entries add up.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, Result, anyhow, bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::{Shape, Source, Target};

const MAX_LINE_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    Real,
    Integer,
    Pattern,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Symmetry {
    General,
    Symmetric,
    Skew,
}

pub struct Body<'a> {
    lines: Lines<'a>,
    field: Field,
    symmetry: Symmetry,
    /// How many entries a coordinate file has; `None` for the array form.
    entries: Option<usize>,
}

struct Lines<'a> {
    source: Source<'a>,
    bytes: Vec<u8>,
    text: String,
    number: usize,
}

impl Lines<'_> {
    /// Moves to the next line that is not blank, if there is one.
    fn advance(&mut self) -> Result<bool> {
        loop {
            self.bytes.clear();
            let length =
                self.source.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut self.bytes)?;
            self.number += 1;
            ensure!(
                (length as u64) < MAX_LINE_BYTES,
                "line {} is too long for a Matrix Market file",
                self.number
            );
            self.text.clear();
            // Comments come in any encoding.
            self.text.push_str(String::from_utf8_lossy(&self.bytes).trim());
            if length == 0 || !self.text.is_empty() {
                return Ok(length > 0);
            }
        }
    }

    fn advance_past_comments(&mut self) -> Result<bool> {
        while self.advance()? {
            if !self.text.starts_with('%') {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn fields<const N: usize>(&self, expected: &str) -> Result<[&str; N]> {
        let mut words = self.text.split_whitespace();
        let fields = [(); N].map(|()| words.next().unwrap_or(""));
        let shown = || self.text.chars().take(60).collect::<String>();
        ensure!(
            !fields[N - 1].is_empty() && words.next().is_none(),
            "expected {expected}, but found {:?}",
            shown()
        );
        Ok(fields)
    }

    fn place(&self) -> String {
        let is_cut = self.bytes.last() != Some(&b'\n');
        format!(
            "line {}{}",
            self.number,
            if is_cut { ", where the file ends as if truncated" } else { "" }
        )
    }
}

pub fn open(source: Source<'_>) -> Result<(Shape, Body<'_>)> {
    let decoded = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(source);
    let mut lines = Lines {
        source: Box::new(BufReader::new(decoded)),
        bytes: Vec::new(),
        text: String::new(),
        number: 0,
    };
    let (is_coordinate, field, symmetry) = read_banner(&mut lines)?;

    ensure!(
        lines.advance_past_comments()?,
        "the file is truncated: it ends before the line that gives its size"
    );
    let size = if is_coordinate {
        lines.fields("rows, columns and entries").and_then(|[rows, columns, entries]| {
            Ok((count(rows)?, count(columns)?, Some(count(entries)?)))
        })
    } else {
        lines
            .fields("rows and columns")
            .and_then(|[rows, columns]| Ok((count(rows)?, count(columns)?, None)))
    };
    let (rows, columns, entries) = size.with_context(|| lines.place())?;
    ensure!(
        symmetry == Symmetry::General || rows == columns,
        "it is {rows} × {columns}, and only a square matrix can be symmetric. Correct the first line to say general"
    );
    Ok((Shape { rows, columns, is_vector: false }, Body { lines, field, symmetry, entries }))
}

fn read_banner(lines: &mut Lines) -> Result<(bool, Field, Symmetry)> {
    lines.advance()?;
    lines.text.make_ascii_lowercase();
    ensure!(
        lines.text.starts_with('%')
            && lines.text.trim_start_matches('%').starts_with("matrixmarket"),
        "it is neither a .npy file nor a Matrix Market file, which begins with %%MatrixMarket. \
         Convert it with numpy.save or scipy.io.mmwrite"
    );
    let [_, object, form, field, symmetry] =
        lines.fields("a first line like \"%%MatrixMarket matrix coordinate real general\"")?;
    ensure!(object == "matrix", "it holds a Matrix Market {object:?}, not a matrix");
    let is_coordinate = match form {
        "coordinate" => true,
        "array" => false,
        _ => bail!("its format is {form:?}, not coordinate or array"),
    };
    let field = match field {
        "real" | "double" => Field::Real,
        "integer" | "unsigned-integer" => Field::Integer,
        "pattern" if is_coordinate => Field::Pattern,
        "pattern" => bail!("a pattern must be in coordinate format, not array"),
        "complex" => bail!(
            "it holds complex numbers, and only real ones are supported. Save its real part or its magnitude"
        ),
        _ => bail!("its field is {field:?}, not real, integer or pattern"),
    };
    let symmetry = match symmetry {
        "general" => Symmetry::General,
        "symmetric" | "hermitian" => Symmetry::Symmetric,
        "skew-symmetric" => Symmetry::Skew,
        _ => bail!("its symmetry is {symmetry:?}, not general, symmetric or skew-symmetric"),
    };
    Ok((is_coordinate, field, symmetry))
}

fn count(text: &str) -> Result<usize> {
    text.parse().map_err(|_| anyhow!("{text:?} is not a whole number that fits in 64 bits"))
}

fn index(text: &str, what: &str, limit: usize) -> Result<usize> {
    let index = count(text)?;
    ensure!(
        (1..=limit).contains(&index),
        "{what} {index} is outside the matrix, whose {what}s are 1 to {limit}"
    );
    Ok(index - 1)
}

/// Fortran writes 1.5D+10, and leaves the letter out of 1.5+100.
fn fortran_number(text: &str) -> Option<f64> {
    let (mantissa, exponent) = text.split_once(['d', 'D']).or_else(|| {
        let (mantissa, exponent) = text.split_at(text.rfind(['+', '-'])?);
        (mantissa.contains('.') && exponent.len() == 4).then_some((mantissa, exponent))
    })?;
    format!("{mantissa}e{exponent}").parse().ok()
}

impl Body<'_> {
    pub(super) fn read(mut self, shape: Shape, mut target: Target) -> Result<()> {
        match self.entries {
            Some(entries) => self.read_coordinates(entries, shape, &mut target)?,
            None => self.read_array(shape, &mut target)?,
        }
        ensure!(
            !self.lines.advance_past_comments()?,
            "{}: there are more entries than the size line says. Correct the size line",
            self.lines.place()
        );
        Ok(())
    }

    fn next_entry(&mut self, done: usize) -> Result<()> {
        ensure!(
            self.lines.advance_past_comments()?,
            "the file is truncated: it ends after {done} entries, and its size line promises more"
        );
        Ok(())
    }

    fn number(&self, text: &str) -> Result<f64> {
        let value = text.parse().ok().or_else(|| fortran_number(text));
        let value = value.with_context(|| format!("{text:?} is not a number. Write numbers like -1.5e3, with a point and no separators"))?;
        ensure!(
            self.field != Field::Integer || !value.is_finite() || value.fract() == 0.0,
            "{text:?} is not an integer. Correct the first line to say real"
        );
        Ok(value)
    }

    fn read_array(&mut self, shape: Shape, target: &mut Target) -> Result<()> {
        let symmetry = self.symmetry;
        let first_row = move |column| match symmetry {
            Symmetry::General => 0,
            Symmetry::Symmetric => column,
            Symmetry::Skew => column + 1,
        };
        let columns = 0..if shape.rows == 0 { 0 } else { shape.columns };
        let places = columns
            .flat_map(|column| (first_row(column)..shape.rows).map(move |row| (row, column)));
        for (done, (row, column)) in places.enumerate() {
            self.next_entry(done)?;
            let value = self.lines.fields("one number").and_then(|[text]| self.number(text));
            value
                .and_then(|value| self.add(target, row, column, value))
                .with_context(|| self.lines.place())?;
        }
        Ok(())
    }

    fn read_coordinates(
        &mut self,
        entries: usize,
        shape: Shape,
        target: &mut Target,
    ) -> Result<()> {
        let mut triangles_seen = [false; 2];
        for done in 0..entries {
            self.next_entry(done)?;
            let mut read_entry = || {
                let (row, column, value) = if self.field == Field::Pattern {
                    self.lines
                        .fields("a row and a column")
                        .map(|[row, column]| (row, column, 1.0))?
                } else {
                    let [row, column, value] = self.lines.fields("a row, a column and a value")?;
                    (row, column, self.number(value)?)
                };
                let (row, column) =
                    (index(row, "row", shape.rows)?, index(column, "column", shape.columns)?);
                if self.symmetry != Symmetry::General && row != column {
                    triangles_seen[usize::from(row < column)] = true;
                    // Mirroring a file that lists both halves would silently double it.
                    ensure!(
                        triangles_seen != [true; 2] || target.get(row, column) == 0.0,
                        "the file is marked symmetric but gives this entry on both sides of the diagonal. \
                         Correct the first line to say general"
                    );
                }
                self.add(target, row, column, value)
            };
            read_entry().with_context(|| self.lines.place())?;
        }
        Ok(())
    }

    fn add(&self, target: &mut Target, row: usize, column: usize, value: f64) -> Result<()> {
        let sum = target.get(row, column) + value;
        target.set(row, column, sum)?;
        match self.symmetry {
            Symmetry::Skew if row == column && sum != 0.0 => {
                bail!("a skew-symmetric matrix has only zeros on its diagonal")
            }
            Symmetry::Skew => target.set(column, row, 0.0 - sum),
            Symmetry::Symmetric => target.set(column, row, sum),
            Symmetry::General => Ok(()),
        }
    }
}
