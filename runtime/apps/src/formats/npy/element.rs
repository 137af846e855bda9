//! The types of a `.npy` file's elements, and their conversion to `f64`.

use anyhow::{Result, bail};

use self::ElementKind::{Bool, Float, Signed, Unsigned};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ElementKind {
    Float,
    Signed,
    Unsigned,
    Bool,
}

#[derive(Clone, Copy)]
pub struct ElementType {
    pub kind: ElementKind,
    pub bytes: usize,
    is_big_endian: bool,
}

impl ElementType {
    /// Parses a header's `descr`. NumPy writes codes such as `<f8`, but reads any name of a type,
    /// and other writers rely on that.
    pub fn parse(text: &str) -> Result<Self> {
        let name = text.strip_prefix(['<', '>', '=', '|']).unwrap_or(text);
        let (kind, bytes) = match name {
            "f2" | "e" | "float16" | "half" => (Float, 2),
            "f4" | "f" | "float32" | "single" => (Float, 4),
            "f8" | "d" | "float64" | "float" | "double" => (Float, 8),
            "f12" | "float96" => (Float, 12),
            "f16" | "g" | "float128" | "longdouble" => (Float, 16),
            "i1" | "b" | "int8" | "byte" => (Signed, 1),
            "i2" | "h" | "int16" | "short" => (Signed, 2),
            "i4" | "i" | "int32" | "intc" => (Signed, 4),
            "i8" | "l" | "q" | "p" | "int64" | "int" | "intp" | "long" | "longlong" => (Signed, 8),
            "u1" | "B" | "uint8" | "ubyte" => (Unsigned, 1),
            "u2" | "H" | "uint16" | "ushort" => (Unsigned, 2),
            "u4" | "I" | "uint32" | "uintc" => (Unsigned, 4),
            "u8" | "L" | "Q" | "P" | "uint64" | "uint" | "uintp" | "ulong" | "ulonglong" => {
                (Unsigned, 8)
            }
            "b1" | "?" | "bool" => (Bool, 1),
            _ if name.starts_with(['c', 'F', 'D', 'G']) => bail!(
                "it holds complex numbers, and only real ones are supported. Save a.real or abs(a)"
            ),
            _ if name.starts_with(['O', 'o']) => bail!(
                "it holds pickled Python objects, not numbers. Save a.astype(float), or a sparse \
                 matrix with scipy.sparse.save_npz"
            ),
            _ => bail!("its elements, of type {text}, are not numbers. Save a.astype(float)"),
        };
        Ok(Self { kind, bytes, is_big_endian: text.starts_with('>') })
    }

    pub fn is_native(self) -> bool {
        (self.kind, self.bytes, self.is_big_endian) == (Float, 8, cfg!(target_endian = "big"))
    }

    #[inline]
    pub fn convert(self, element: &mut [u8], long_doubles: &mut LongDoubles) -> f64 {
        if self.is_big_endian {
            element.reverse();
        }
        match (self.kind, &*element) {
            (Float, &[a, b]) => half::f16::from_le_bytes([a, b]).into(),
            (Float, &[a, b, c, d]) => f32::from_le_bytes([a, b, c, d]).into(),
            (Float, &[a, b, c, d, e, f, g, h]) => f64::from_le_bytes([a, b, c, d, e, f, g, h]),
            (Float, _) => long_doubles.convert(padded(element)),
            (Signed, _) => {
                let unused_bits = 64 - 8 * element.len();
                (i64::from_le_bytes(padded(element)) << unused_bits >> unused_bits) as f64
            }
            (Unsigned, _) => u64::from_le_bytes(padded(element)) as f64,
            (Bool, _) => f64::from(element[0] != 0),
        }
    }
}

fn padded<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let mut padded = [0; N];
    padded[..bytes.len()].copy_from_slice(bytes);
    padded
}

/// Reads long doubles as NumPy does on x86: 80 bits, and then padding that may hold anything. Other
/// processors write 128 bits under the same type name, so only the values can tell them apart.
#[derive(Default)]
pub struct LongDoubles {
    /// Some element has a pattern of bits that x86 never makes.
    pub has_invalid: bool,
    has_nonzero: bool,
    has_high_bits: bool,
}

impl LongDoubles {
    const EXPONENT_BIAS: i32 = 16383;

    fn convert(&mut self, bytes: [u8; 16]) -> f64 {
        let significand = u64::from_le_bytes(padded(&bytes[..8]));
        let exponent = i32::from(u16::from_le_bytes([bytes[8], bytes[9] & 0x7f]));
        self.has_invalid |= (exponent != 0) != (significand >> 63 == 1);
        self.has_nonzero |= significand != 0;
        self.has_high_bits |= bytes[14..] != [0, 0];
        // In two steps, because the whole power of two may be out of range where the result is not.
        let power = (exponent - Self::EXPONENT_BIAS - 63).clamp(-2000, 2000);
        let magnitude = significand as f64 * 2f64.powi(power / 2) * 2f64.powi(power - power / 2);
        if bytes[9] >> 7 == 1 { -magnitude } else { magnitude }
    }

    /// Whether all the digits seen lie in x86's padding. That is where a 128-bit number with few
    /// digits has them, and it would be read as zero.
    pub fn are_all_in_padding(&self) -> bool {
        self.has_high_bits && !self.has_nonzero
    }
}
