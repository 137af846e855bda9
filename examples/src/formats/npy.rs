//! NumPy's `.npy` format.

use std::io::{self, Read};

use anyhow::{Context, Result, bail, ensure};
use npyz::{DType, Endianness, NpyHeader, Order, TypeChar};

use super::{Shape, Source, Target, dimension};

/// NumPy itself refuses headers beyond 10,000 bytes.
const MAX_HEADER_BYTES: u64 = 10_000;
const ELEMENTS_PER_READ: usize = 8192;

/// Takes an element's bytes, least significant first, padded with zeros.
type Convert = fn([u8; 8]) -> f64;

pub struct Body<'a> {
    source: Source<'a>,
    /// Where the numbers begin, if they are this machine's `f64` in C order.
    pub native_offset: Option<usize>,
    element_bytes: usize,
    is_big_endian: bool,
    convert: Convert,
    order: Order,
}

pub fn open(mut source: Source<'_>) -> Result<(Shape, Body<'_>)> {
    let (header, offset) = read_header(&mut source)?;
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
    let is_native = (element.type_char(), element_bytes, element.endianness())
        == (TypeChar::Float, 8, Endianness::of_machine());
    let native_offset =
        (is_native && header.order() == Order::C && offset % 8 == 0).then_some(offset);
    Ok((
        shape,
        Body {
            source,
            native_offset,
            element_bytes,
            is_big_endian,
            convert,
            order: header.order(),
        },
    ))
}

/// Checks the header's length before the parser allocates that much. Also returns where it ends.
fn read_header(source: &mut Source) -> Result<(NpyHeader, usize)> {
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
    let header =
        NpyHeader::from_reader(start.chain(source)).context("its .npy header is damaged")?;
    Ok((header, length as usize + if start[6] == 1 { 10 } else { 12 }))
}

impl Body<'_> {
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

/// The start of a file of this machine's `f64`, padded to a multiple of `alignment` bytes.
pub fn header(shape: &[usize], alignment: usize) -> Vec<u8> {
    const PREFIX: &[u8] = b"\x93NUMPY\x01\x00";
    let shape: String = shape.iter().map(|length| format!("{length}, ")).collect();
    let text = format!(
        "{{'descr': '{}f8', 'fortran_order': False, 'shape': ({shape}), }}",
        Endianness::of_machine().to_str()
    );
    let length = (PREFIX.len() + 2 + text.len() + 1).next_multiple_of(alignment) - PREFIX.len() - 2;
    let encoded = u16::try_from(length).expect("the alignment is at most 4096").to_le_bytes();
    [PREFIX, &encoded, format!("{text:0$}\n", length - 1).as_bytes()].concat()
}
