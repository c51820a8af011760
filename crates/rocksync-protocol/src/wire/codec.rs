//! Numbers, byte strings, lists and records.

use rocksync_sketch::cursor::{Cursor, push_slice, push_varint};

use super::broken;
use crate::Error;

/// The most items in a list.
pub(crate) const MAX_LIST_LEN: usize = 1 << 16;
/// The most items in all the lists of a message. An item can take far more memory than bytes.
const MAX_ITEMS: usize = 1 << 20;
const MAX_VARINT_LEN: usize = 10;

/// Something with one form in a message.
pub(crate) trait Wire: Sized {
    fn put(&self, out: &mut Vec<u8>);
    fn get(reader: &mut Reader<'_>) -> Result<Self, Error>;

    fn to_wire(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.put(&mut out);
        out
    }
}

/// An enum, whose form begins with a tag byte.
pub(crate) trait Tagged: Wire {
    fn knows(tag: u8) -> bool;
    fn get_tagged(tag: u8, reader: &mut Reader<'_>) -> Result<Self, Error>;
    fn no_such(tag: u8) -> Error;
}

/// The rest of a message.
pub(crate) struct Reader<'a> {
    rest: Cursor<'a>,
    items_left: usize,
}

impl<'a> Reader<'a> {
    pub(super) fn new(rest: &'a [u8]) -> Self {
        Self {
            rest: Cursor(rest),
            items_left: MAX_ITEMS,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    pub(super) fn remaining(&self) -> usize {
        self.rest.0.len()
    }

    pub(super) fn get<T: Wire>(&mut self) -> Result<T, Error> {
        T::get(self)
    }

    pub(super) fn byte(&mut self) -> Result<u8, Error> {
        self.rest.byte().ok_or_else(cut_short)
    }

    pub(super) fn bytes(&mut self) -> Result<&'a [u8], Error> {
        let len: usize = self.get()?;
        self.rest.take(len).ok_or_else(cut_short)
    }

    /// Reads from inside a byte string, and goes on after it however much was read.
    pub(super) fn nested<T>(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let inside = self.bytes()?;
        let after = std::mem::replace(&mut self.rest, Cursor(inside));
        let value = read(self);
        self.rest = after;
        value
    }

    pub(super) fn list<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, Error>,
    ) -> Result<Vec<T>, Error> {
        let len: usize = self.get()?;
        if len > MAX_LIST_LEN.min(self.items_left) {
            return Err(broken("a list is too long"));
        }
        self.items_left -= len;
        (0..len).map(|_| item(self)).collect()
    }
}

fn cut_short() -> Error {
    broken("a message is cut short")
}

pub(super) fn out_of_range() -> Error {
    broken("a number is out of range")
}

/// Seven bits a byte, lowest first, in the fewest bytes.
impl Wire for u64 {
    fn put(&self, out: &mut Vec<u8>) {
        push_varint(out, *self);
    }

    fn get(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let before = reader.rest.0;
        let value = reader.rest.varint();
        match (value, &before[..before.len() - reader.remaining()]) {
            (Some(value), [_] | [.., 1..=0x7f]) => Ok(value),
            (None, read) if read.len() < MAX_VARINT_LEN => Err(cut_short()),
            _ => Err(out_of_range()),
        }
    }
}

macro_rules! narrow_number {
    ($($type:ty),*) => {$(
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>) {
                (*self as u64).put(out);
            }

            fn get(reader: &mut Reader<'_>) -> Result<Self, Error> {
                Self::try_from(reader.get::<u64>()?).map_err(|_| out_of_range())
            }
        }
    )*};
}

narrow_number!(u32, usize);

impl Wire for bool {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }

    fn get(reader: &mut Reader<'_>) -> Result<Self, Error> {
        match reader.byte()? {
            0 => Ok(false),
            1 => Ok(true),
            _ => Err(out_of_range()),
        }
    }
}

impl<const N: usize> Wire for [u8; N] {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn get(reader: &mut Reader<'_>) -> Result<Self, Error> {
        reader.rest.array().ok_or_else(cut_short)
    }
}

impl Wire for Vec<u8> {
    fn put(&self, out: &mut Vec<u8>) {
        push_slice(out, self);
    }

    fn get(reader: &mut Reader<'_>) -> Result<Self, Error> {
        reader.bytes().map(<[u8]>::to_vec)
    }
}

impl Wire for String {
    fn put(&self, out: &mut Vec<u8>) {
        push_slice(out, self.as_bytes());
    }

    fn get(reader: &mut Reader<'_>) -> Result<Self, Error> {
        Self::from_utf8(reader.get()?).map_err(|_| broken("a text is not UTF-8"))
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.len().put(out);
        self.iter().for_each(|item| item.put(out));
    }

    fn get(reader: &mut Reader<'_>) -> Result<Self, Error> {
        reader.list(T::get)
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|item| item.put(out));
    }

    fn get(reader: &mut Reader<'_>) -> Result<Self, Error> {
        reader.get::<bool>()?.then(|| reader.get()).transpose()
    }
}

/// A struct is its fields, in the order given.
macro_rules! record {
    ($type:ident { $($field:ident),* }) => {
        record! { @ $type { $($field),* } }
    };
    // The rest are numbered fields, which version 2 adds.
    ($type:ident { $($field:ident,)* .. }) => {
        record! { @ $type { $($field),* } ..Self::default() }
    };
    (@ $type:ident { $($field:ident),* } $($rest:tt)*) => {
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }

            fn get(reader: &mut Reader<'_>) -> Result<Self, Error> {
                Ok(Self { $($field: reader.get()?,)* $($rest)* })
            }
        }
    };
}

/// An enum is a tag byte, then the fields of that variant.
macro_rules! choice {
    ($type:ident { $($tag:literal => $variant:ident $(($only:ident))? $({ $($field:ident),* })?,)* }) => {
        impl $type {
            pub(crate) fn tag(&self) -> u8 {
                match self {
                    $(Self::$variant { .. } => $tag,)*
                }
            }
        }

        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>) {
                out.push(self.tag());
                match self {$(
                    Self::$variant $(($only))? $({ $($field),* })? => {
                        $($only.put(out);)?
                        $($($field.put(out);)*)?
                    }
                )*}
            }

            fn get(reader: &mut Reader<'_>) -> Result<Self, Error> {
                Self::get_tagged(reader.byte()?, reader)
            }
        }

        impl Tagged for $type {
            fn knows(tag: u8) -> bool {
                [$($tag),*].contains(&tag)
            }

            fn no_such(tag: u8) -> Error {
                Error::Protocol(format!("{tag} is no {}", stringify!($type)))
            }

            #[allow(unused_variables, reason = "some enums have no fields")]
            fn get_tagged(tag: u8, reader: &mut Reader<'_>) -> Result<Self, Error> {
                match tag {
                    $($tag => {
                        $(let $only = reader.get()?;)?
                        $($(let $field = reader.get()?;)*)?
                        Ok(Self::$variant $(($only))? $({ $($field),* })?)
                    })*
                    tag => Err(Self::no_such(tag)),
                }
            }
        }
    };
}

pub(super) use {choice, record};
