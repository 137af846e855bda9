//! The numbers in a table's cells, which have a decimal point or a decimal comma.

use anyhow::{Result, bail, ensure};

use super::cells::{Delimiter, parse_cell};
use crate::formats::text::quoted;

/// Whether `cell` is like 1,234 or 1.234, where `mark` may separate thousands.
fn may_be_grouped(cell: &str, mark: char) -> bool {
    cell.trim_start_matches(['+', '-', '\u{2212}']).split_once(mark).is_some_and(|(whole, rest)| {
        (1..=3).contains(&whole.len())
            && !whole.starts_with('0')
            && rest.len() == 3
            && rest.bytes().all(|byte| byte.is_ascii_digit())
    })
}

/// How a file uses the point, or the comma.
#[derive(Default)]
struct MarkUsage {
    /// The line number and the text of the first cell that has the mark.
    first: Option<(usize, String)>,
    /// Whether some cell shows that this is the decimal mark, and no separator of thousands.
    is_decimal: bool,
}

impl MarkUsage {
    fn note(&mut self, mark: char, cell: &str, line: usize) {
        if !self.is_decimal && cell.contains(mark) {
            self.first.get_or_insert_with(|| (line, quoted(cell)));
            self.is_decimal = !may_be_grouped(cell, mark);
        }
    }
}

/// Reads the cells of one file, and checks that they leave no doubt about the decimal mark.
#[derive(Default)]
pub struct NumberReader {
    point: MarkUsage,
    comma: MarkUsage,
    /// Some cell has a point and ends in a zero, as 1.200 does. If another cell has no point
    /// (`has_bare`), the point probably separates thousands: no format of decimals gives both.
    has_padded: bool,
    has_bare: bool,
}

impl NumberReader {
    pub fn read(&mut self, cell: &str, line: usize) -> Result<f64> {
        ensure!(!cell.is_empty(), "the cell is empty. Fill it in, with 0 if that is meant");
        let Some(value) = parse_cell(cell) else {
            ensure!(
                !cell.ends_with("j)"),
                "{} is complex, and only real numbers are supported. Save a.real or abs(a)",
                quoted(cell)
            );
            bail!(
                "{} is not a number. Write numbers like -1.5e3, with no units or thousands separators. \
                 If the line is no part of the matrix, put # before it",
                quoted(cell)
            );
        };
        ensure!(
            value.is_finite(),
            "{} is NaN or infinite. Replace it with a finite number",
            quoted(cell)
        );
        self.point.note('.', cell, line);
        self.comma.note(',', cell, line);
        if !self.point.is_decimal {
            self.has_padded |= cell.contains('.') && cell.ends_with('0');
            self.has_bare |= !cell.contains('.');
        }
        Ok(value)
    }

    pub fn finish(self, delimiter: Delimiter) -> Result<()> {
        // Spreadsheets export with semicolons in the locales where a point separates thousands.
        // Tabs show no locale, so they need evidence from the cells.
        let may_group_by_points = delimiter == Delimiter::Character(';')
            || (delimiter == Delimiter::Character('\t') && self.has_padded && self.has_bare);
        match (self.point.first, self.comma.first) {
            (Some((other_line, other)), Some((line, cell))) => bail!(
                "line {line} has {cell} and line {other_line} has {other}, so either mark may separate \
                 thousands. Save the numbers with one decimal mark and no thousands separators"
            ),
            (None, Some((line, cell))) if !self.comma.is_decimal => bail!(
                "line {line}: the comma in {cell} may be a decimal comma or separate thousands. Save the \
                 numbers without thousands separators; if it is a decimal comma, add a 0 to this number"
            ),
            (Some((line, cell)), None) if may_group_by_points && !self.point.is_decimal => bail!(
                "line {line}: the point in {cell} may be a decimal point or separate thousands. Save the \
                 numbers without thousands separators; if it is a decimal point, add a 0 to this number"
            ),
            _ => Ok(()),
        }
    }
}
