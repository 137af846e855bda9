//! NumPy's `.npy` format.

use std::io::{self, Read, Write};

use anyhow::{Context, Result, bail, ensure};
use npyz::{DType, Endianness, NpyHeader, Order, TypeChar, WriterBuilder};

use super::{Shape, Source, Target, dimension};

/// NumPy itself refuses headers beyond 10,000 bytes.
const MAX_HEADER_BYTES: u64 = 10_000;
const ELEMENTS_PER_READ: usize = 8192;

/// Takes an element's bytes, least significant first, padded with zeros.
type Convert = fn([u8; 8]) -> f64;

pub struct Body {
    source: Source,
    element_bytes: usize,
    is_big_endian: bool,
    convert: Convert,
    order: Order,
}

pub fn open(mut source: Source) -> Result<(Shape, Body)> {
    let header = read_header(&mut source)?;
    let shape = match *header.shape() {
        [] => Shape { rows: 1, columns: 1, is_vector: true },
        [length] => Shape { rows: 1, columns: dimension(length)?, is_vector: true },
        [rows, columns] => {
            Shape { rows: dimension(rows)?, columns: dimension(columns)?, is_vector: false }
        }
        ref shape => bail!(
            "it has {} dimensions, {shape:?}, and a matrix has two. Reshape it, or save one slice",
            shape.len()
        ),
    };
    let DType::Plain(element) = header.dtype() else {
        bail!("it holds records, not numbers. Save one field, as a.astype(float)");
    };
    let convert: Convert = match (element.type_char(), element.size_field()) {
        (TypeChar::Float, 8) => f64::from_le_bytes,
        (TypeChar::Float, 4) => |[a, b, c, d, ..]| f32::from_le_bytes([a, b, c, d]).into(),
        (TypeChar::Float, 2) => |[a, b, ..]| half::f16::from_le_bytes([a, b]).into(),
        (TypeChar::Int, 8) => |bytes| i64::from_le_bytes(bytes) as f64,
        (TypeChar::Int, 4) => |[a, b, c, d, ..]| i32::from_le_bytes([a, b, c, d]).into(),
        (TypeChar::Int, 2) => |[a, b, ..]| i16::from_le_bytes([a, b]).into(),
        (TypeChar::Int, 1) => |[a, ..]| a.cast_signed().into(),
        (TypeChar::Uint, 1 | 2 | 4 | 8) => |bytes| u64::from_le_bytes(bytes) as f64,
        (TypeChar::Bool, 1) => |[a, ..]| f64::from(a != 0),
        (TypeChar::Float, _) => bail!(
            "it holds long doubles, whose layout the file does not give. Save a.astype(float)"
        ),
        (TypeChar::Complex, _) => bail!(
            "it holds complex numbers, and only real ones are supported. Save a.real or abs(a)"
        ),
        (TypeChar::Object, _) => {
            bail!("it holds pickled Python objects, not numbers. Save a.astype(float)")
        }
        _ => bail!("its elements, of type {element}, are not numbers. Save a.astype(float)"),
    };
    let (element_bytes, is_big_endian) =
        (dimension(element.size_field())?, element.endianness() == Endianness::Big);
    Ok((shape, Body { source, element_bytes, is_big_endian, convert, order: header.order() }))
}

/// Checks the header's length before the parser allocates that much.
fn read_header(source: &mut Source) -> Result<NpyHeader> {
    let mut start = [0; 12];
    source.read_exact(&mut start)?;
    let length = match start {
        [0x93, b'N', b'U', b'M', b'P', b'Y', 1, _, a, b, ..] => u16::from_le_bytes([a, b]).into(),
        [0x93, b'N', b'U', b'M', b'P', b'Y', 2 | 3, _, a, b, c, d] => {
            u32::from_le_bytes([a, b, c, d])
        }
        [0x93, b'N', b'U', b'M', b'P', b'Y', major, ..] => {
            bail!("it has .npy format version {major}, and only 1 to 3 are known")
        }
        _ => bail!("it is neither a .npy file nor a Matrix Market file"),
    };
    ensure!(
        u64::from(length) <= MAX_HEADER_BYTES,
        "its .npy header is damaged, or describes records rather than numbers"
    );
    NpyHeader::from_reader(start.chain(source)).context("its .npy header is damaged")
}

impl Body {
    pub(super) fn read(mut self, shape: Shape, mut target: Target) -> Result<()> {
        let (outer, inner) = match self.order {
            Order::C => (shape.rows, shape.columns),
            Order::Fortran => (shape.columns, shape.rows),
        };
        let mut buffer = vec![0; ELEMENTS_PER_READ * self.element_bytes];
        for major in 0..if inner == 0 { 0 } else { outer } {
            for first in (0..inner).step_by(ELEMENTS_PER_READ) {
                let bytes =
                    &mut buffer[..ELEMENTS_PER_READ.min(inner - first) * self.element_bytes];
                self.source.read_exact(bytes)?;
                for (minor, element) in (first..).zip(bytes.chunks_exact_mut(self.element_bytes)) {
                    if self.is_big_endian {
                        element.reverse();
                    }
                    let mut padded = [0; 8];
                    padded[..element.len()].copy_from_slice(element);
                    let (row, column) =
                        if self.order == Order::C { (major, minor) } else { (minor, major) };
                    target.set(row, column, (self.convert)(padded))?;
                }
            }
        }
        // gzip keeps its checksum at the end.
        io::copy(&mut self.source, &mut io::sink())?;
        Ok(())
    }
}

/// Each value passes through a register, so shared memory never reaches a system call.
pub fn write(
    writer: impl Write,
    shape: &[usize],
    values: impl Iterator<Item = f64>,
) -> io::Result<()> {
    let shape: Vec<u64> = shape.iter().map(|&length| length as u64).collect();
    let mut writer =
        npyz::WriteOptions::new().default_dtype().shape(&shape).writer(writer).begin_nd()?;
    writer.extend(values)?;
    writer.finish()
}
