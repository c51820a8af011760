//! Whole messages, in either version.
//!
//! Version 1 is a list of items. Version 2 gives each item a length, and lets numbered fields
//! follow its fixed ones. A reader skips an even field that it does not know. An odd one changes
//! what the item means, so a reader that does not know it does not know the item.

use rocksync_sketch::cursor::push_slice;

use super::codec::{Reader, Tagged, Wire};
use super::{MAX_QUERIES, broken};
use crate::{Error, MAX_MESSAGE_LEN, PROTOCOL_VERSION, Selection};

/// Tags above this are not in version 1.
const LAST_V1_TAG: u8 = 14;

/// A version of the messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    V1 = 1,
    V2 = 2,
}

impl Protocol {
    pub(crate) fn new(number: u8) -> Result<Self, Error> {
        match number {
            1 => Ok(Self::V1),
            2 => Ok(Self::V2),
            other => Err(Error::Mismatch {
                setting: "protocol version".to_owned(),
                left: PROTOCOL_VERSION.to_string(),
                right: other.to_string(),
            }),
        }
    }

    /// The oldest version that can ask for these rows.
    pub(crate) fn least_for(selection: &Selection) -> Self {
        if *selection == Selection::default() {
            Self::V1
        } else {
            Self::V2
        }
    }
}

/// A query or an answer.
pub(crate) trait Item: Tagged {
    /// Stands for an item of a later build.
    const UNKNOWN: Self;

    fn put_fields(&self, fields: &mut Fields);
    /// Reads a numbered field, and says whether it knew it.
    fn get_field(&mut self, number: u64, reader: &mut Reader<'_>) -> Result<bool, Error>;
}

/// The numbered fields of an item, in ascending order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Fields {
    bytes: Vec<u8>,
    has_odd: bool,
}

impl Fields {
    pub(super) fn put(&mut self, number: u64, value: &impl Wire) {
        self.has_odd |= number % 2 == 1;
        number.put(&mut self.bytes);
        push_slice(&mut self.bytes, &value.to_wire());
    }
}

/// An item, ready for a message of either version.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Encoded {
    /// The tag and the fixed fields.
    fixed: Vec<u8>,
    fields: Fields,
}

impl Encoded {
    pub(crate) fn new(item: &impl Item) -> Self {
        let mut fields = Fields::default();
        item.put_fields(&mut fields);
        Self {
            fixed: item.to_wire(),
            fields,
        }
    }

    pub(crate) fn tag(&self) -> u8 {
        self.fixed[0]
    }

    pub(crate) fn len(&self) -> usize {
        self.fixed.len() + self.fields.bytes.len()
    }

    pub(super) fn put(&self, protocol: Protocol, out: &mut Vec<u8>) {
        out.push(self.tag());
        if protocol == Protocol::V2 {
            (self.len() - 1).put(out);
        }
        out.extend_from_slice(&self.fixed[1..]);
        if protocol == Protocol::V2 {
            out.extend_from_slice(&self.fields.bytes);
        }
    }

    /// Whether version 1 can say it, once its even fields are dropped.
    pub(crate) fn fits_v1(&self) -> bool {
        self.tag() <= LAST_V1_TAG && !self.fields.has_odd
    }
}

/// The message that holds these items.
pub(crate) fn frame<'a>(
    protocol: Protocol,
    items: impl ExactSizeIterator<Item = &'a Encoded> + Clone,
) -> Result<Vec<u8>, Error> {
    // Each item's length takes at most 4 bytes.
    let mut out = Vec::with_capacity(items.clone().map(|item| item.len() + 4).sum::<usize>() + 3);
    out.push(protocol as u8);
    items.len().put(&mut out);
    items.for_each(|item| item.put(protocol, &mut out));
    check_len(out.len())?;
    Ok(out)
}

/// Reads a whole request or response.
pub(crate) fn decode<T: Item>(message: &[u8]) -> Result<(Protocol, Vec<T>), Error> {
    check_len(message.len())?;
    let mut reader = Reader::new(message);
    let protocol = Protocol::new(reader.byte()?)?;
    let items = reader.list(|reader| get_item(protocol, reader))?;
    if !reader.is_empty() {
        return Err(broken("bytes follow the end of a message"));
    }
    if !(1..=MAX_QUERIES).contains(&items.len()) {
        return Err(broken("a message is empty, or has too many items"));
    }
    Ok((protocol, items))
}

pub(super) fn get_item<T: Item>(protocol: Protocol, reader: &mut Reader<'_>) -> Result<T, Error> {
    let tag = reader.byte()?;
    match protocol {
        Protocol::V1 if tag > LAST_V1_TAG => Err(T::no_such(tag)),
        Protocol::V1 => T::get_tagged(tag, reader),
        Protocol::V2 if !T::knows(tag) => reader.bytes().map(|_| T::UNKNOWN),
        Protocol::V2 => reader.nested(|reader| {
            let mut item = T::get_tagged(tag, reader)?;
            let mut previous = 0;
            let mut is_known = true;
            while !reader.is_empty() {
                let number: u64 = reader.get()?;
                if number <= std::mem::replace(&mut previous, number) {
                    return Err(broken("fields are out of order"));
                }
                // Bytes that are left over in a field are a later build's too.
                is_known &= reader.nested(|field| item.get_field(number, field))?
                    || number.is_multiple_of(2);
            }
            Ok(if is_known { item } else { T::UNKNOWN })
        }),
    }
}

fn check_len(len: usize) -> Result<(), Error> {
    if len > MAX_MESSAGE_LEN {
        return Err(Error::TooLarge {
            what: "a message",
            len,
            limit: MAX_MESSAGE_LEN,
        });
    }
    Ok(())
}
