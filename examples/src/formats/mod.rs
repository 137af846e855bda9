//! Matrix files. A file is known by its contents, not its name, and is read once, so pipes work.

mod market;
mod npy;
mod output;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use flate2::bufread::MultiGzDecoder;

pub use self::npy::header as npy_header;
pub use self::output::Output;

type Source<'a> = Box<dyn BufRead + 'a>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Shape {
    pub rows: usize,
    pub columns: usize,
    /// The file has fewer than two dimensions, and is taken as one row.
    pub is_vector: bool,
}

enum Body<'a> {
    Npy(npy::Body<'a>),
    Market(market::Body<'a>),
}

/// A file whose header has been read.
pub struct MatrixFile<'a> {
    path: PathBuf,
    pub shape: Shape,
    body: Body<'a>,
}

/// Where a file's numbers go.
struct Target<'a> {
    values: &'a mut [f64],
    stride: usize,
}

impl Target<'_> {
    fn get(&self, row: usize, column: usize) -> f64 {
        self.values[row * self.stride + column]
    }

    fn set(&mut self, row: usize, column: usize, value: f64) -> Result<()> {
        check_finite(row, column, value)?;
        self.values[row * self.stride + column] = value;
        Ok(())
    }
}

pub fn check_finite(row: usize, column: usize, value: f64) -> Result<()> {
    ensure!(
        value.is_finite(),
        "row {}, column {} (counting from 1) is {}. Replace it with a finite number",
        row + 1,
        column + 1,
        if value.is_nan() { "NaN" } else { "infinite" }
    );
    Ok(())
}

/// The first bytes of a source, and the source with those bytes still to come.
fn peek<'a>(mut source: impl Read + 'a) -> io::Result<(Vec<u8>, Source<'a>)> {
    let mut start = Vec::new();
    source.by_ref().take(6).read_to_end(&mut start)?;
    Ok((
        start.clone(),
        Box::new(BufReader::with_capacity(1 << 16, Cursor::new(start).chain(source))),
    ))
}

pub fn explain(path: &Path, error: anyhow::Error) -> anyhow::Error {
    let is_cut_short = error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::UnexpectedEof);
    let error = if is_cut_short {
        anyhow::anyhow!("the file is truncated. Copy or save it again")
    } else {
        error
    };
    error.context(format!("cannot read {path:?}"))
}

impl<'a> MatrixFile<'a> {
    pub fn open(path: &Path) -> Result<Self> {
        Self::from_reader(path, File::open(path).map_err(|error| explain(path, error.into()))?)
    }

    /// `path` is for messages.
    pub fn from_reader(path: &Path, reader: impl Read + 'a) -> Result<Self> {
        let (shape, body) = Self::read_header(reader).map_err(|error| explain(path, error))?;
        Ok(Self { path: path.to_owned(), shape, body })
    }

    /// Where the numbers begin, if the file can be used as it is.
    pub fn native_offset(&self) -> Option<usize> {
        match &self.body {
            Body::Npy(body) => body.native_offset,
            Body::Market(_) => None,
        }
    }

    fn read_header(reader: impl Read + 'a) -> Result<(Shape, Body<'a>)> {
        let (mut start, mut source) = peek(reader)?;
        let is_gzipped = start.starts_with(&[0x1f, 0x8b]);
        if is_gzipped {
            (start, source) = peek(MultiGzDecoder::new(source))?;
        }
        match &start[..] {
            [] => bail!("the file is empty"),
            [0x93, ..] => npy::open(source).map(|(shape, mut body)| {
                body.native_offset.take_if(|_| is_gzipped);
                (shape, Body::Npy(body))
            }),
            [b'P', b'K', 3, 4, ..] => {
                bail!("it is a zip or .npz archive. Unpack it, and give one of its files")
            }
            [b'B', b'Z', b'h', ..] | [0xfd, b'7', b'z', ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => {
                bail!("it is compressed, but not with gzip. Decompress it first")
            }
            _ => market::open(source).map(|(shape, body)| (shape, Body::Market(body))),
        }
    }

    /// Fills a matrix of zeros whose rows are `stride` apart.
    pub fn read_into(self, values: &mut [f64], stride: usize) -> Result<()> {
        let target = Target { values, stride };
        let result = match self.body {
            Body::Npy(body) => body.read(self.shape, target),
            Body::Market(body) => body.read(self.shape, target),
        };
        result.map_err(|error| explain(&self.path, error))
    }
}

fn dimension(text: impl TryInto<usize>) -> Result<usize> {
    text.try_into().ok().context("a dimension is too large")
}

#[cfg(test)]
mod tests;
