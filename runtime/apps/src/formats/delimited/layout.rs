//! Finds where a table's numbers are: below its headings, and beside the names of its rows.

use std::ops::Range;

use anyhow::{Result, bail, ensure};

use super::cells::{Delimiter, count_from_zero, is_name, is_value, without_comment};
use crate::formats::market;
use crate::formats::text::{Lines, quoted};

pub struct TableLayout {
    pub delimiter: Delimiter,
    /// The cells of each line that hold numbers.
    pub columns: Range<usize>,
    /// The cell before the numbers, if it names the row.
    pub name_column: Option<usize>,
    /// The first row's name, if nothing else shows that rows have names. It may be a mistyped number.
    pub doubtful_name: Option<String>,
    /// The first and the last line that were skipped as headings.
    pub headings: Option<(usize, usize)>,
}

/// Returns the next line that is more than a comment, without its comment. With `is_new`, the
/// search starts at the current line. `comment` gets the number of the first comment line passed.
pub fn next_line<'a>(
    lines: &'a mut Lines,
    mut is_new: bool,
    comment: &mut Option<usize>,
) -> Result<Option<&'a str>> {
    while std::mem::take(&mut is_new) || lines.advance()? {
        if !without_comment(&lines.text).trim().is_empty() {
            return Ok(Some(without_comment(&lines.text)));
        }
        if !lines.text.trim().is_empty() {
            comment.get_or_insert(lines.number);
        }
        ensure!(
            !market::recognises(&lines.text),
            "line {} begins a Matrix Market file. Delete the lines before it",
            lines.number
        );
        // The lines of Octave's other types are not the rows of the matrix.
        let kind = lines.text.strip_prefix("# type: ").unwrap_or("");
        let other_kinds = ["sparse ", "diagonal matrix", "permutation matrix"];
        ensure!(
            !other_kinds.iter().any(|other| kind.starts_with(other)),
            "line {}: it is Octave's text for a {kind}. Save it with dlmwrite('A.csv', full(A))",
            lines.number
        );
        ensure!(
            kind.is_empty() || !lines.has_had_data(),
            "line {}: a second Octave variable begins here. Save the matrix alone",
            lines.number
        );
    }
    Ok(None)
}

/// Whether `line` is a title or the names of the columns. A line with a name and then a number is
/// neither: it is a named row.
fn is_heading(line: &str, delimiter: Delimiter) -> bool {
    // Tabs at the start of a line do not count when its delimiter is chosen.
    let delimiter = if line.starts_with('\t') { Delimiter::Character('\t') } else { delimiter };
    let mut cells = delimiter.split(line);
    if cells.next() == Some("") && count_from_zero(cells) {
        return true;
    }
    let filled = || delimiter.split(line).filter(|cell| !cell.is_empty());
    let is_prose =
        Delimiter::of_line(line) == Delimiter::Space && filled().nth(1).is_some_and(is_name);
    filled().next().is_some_and(is_name) && (is_prose || !filled().any(is_value))
}

impl TableLayout {
    /// Moves `lines` to the first row of numbers.
    pub fn find(lines: &mut Lines) -> Result<Self> {
        // Excel states the delimiter in a first line such as `sep=;`.
        let stated = lines.text.trim_matches([' ', '"']).strip_prefix("sep=");
        let stated = stated.and_then(|rest| rest.parse().ok()).map(Delimiter::Character);
        let (mut headings, mut last_heading) = (None, String::new());
        let mut is_new = stated.is_none();
        loop {
            let Some(line) = next_line(lines, std::mem::take(&mut is_new), &mut None)? else {
                let Some((_, last)) = headings else { bail!("it has comments, but no numbers") };
                bail!(
                    "no line of it is a row of numbers; line {last} is {}. Give a .npy, .npz or Matrix \
                     Market file, or a table of numbers like -1.5e3",
                    quoted(&last_heading)
                );
            };
            let delimiter = stated.unwrap_or_else(|| Delimiter::of_line(line));
            if delimiter.split(line).all(str::is_empty) {
                continue;
            }
            let line = line.to_owned();
            if !is_heading(&line, delimiter) {
                return Self::of_first_row(&line, delimiter, headings, &last_heading);
            }
            headings = Some((headings.map_or(lines.number, |(first, _)| first), lines.number));
            last_heading = line;
        }
    }

    fn of_first_row(
        line: &str,
        delimiter: Delimiter,
        headings: Option<(usize, usize)>,
        heading: &str,
    ) -> Result<Self> {
        let filled = |line| delimiter.split(line).enumerate().filter(|(_, cell)| !cell.is_empty());
        let span = |line| Some(filled(line).next()?.0..filled(line).last()?.0 + 1);
        let (first, mut columns) =
            (filled(line).next(), span(line).expect("the line is not empty"));
        let Some((names, (_, number))) = span(heading).zip(headings) else {
            let (name_column, doubtful_name) = (None, None);
            return Ok(Self { delimiter, columns, name_column, doubtful_name, headings });
        };
        let has_name_for_each = filled(heading).count() == names.len() && names.end == columns.end;
        let has_empty_corner = has_name_for_each && names.start == columns.start + 1;
        ensure!(
            has_empty_corner || !count_from_zero(filled(heading).map(|(_, cell)| cell)),
            "line {number}: {} may number the columns or be the first row. Delete it, or delete the \
             empty column before it",
            quoted(heading)
        );
        // R leaves the corner out, and puts the names of rows in quotes, even those that are numbers.
        let lacks_corner = filled(heading).count() + 1 == columns.len()
            && (line.starts_with('"') && !line.trim_end().ends_with('"'));
        let is_named = first.is_some_and(|(_, cell)| is_name(cell))
            && filled(heading).count() + 1 >= columns.len();
        let heading_shows_names = has_empty_corner || lacks_corner;
        let doubtful_name = first.filter(|_| !heading_shows_names).map(|(_, cell)| quoted(cell));
        let name_column =
            (columns.len() > 1 && (heading_shows_names || is_named)).then_some(columns.start);
        columns.start += usize::from(name_column.is_some());
        // A named column whose first cell is empty is still a column.
        if names.len() > 1 && names.end <= delimiter.split(line).count() {
            let start = if name_column.is_some() { columns.start } else { names.start };
            columns = columns.start.min(start)..columns.end.max(names.end);
        }
        Ok(Self { delimiter, columns, name_column, doubtful_name, headings })
    }
}
