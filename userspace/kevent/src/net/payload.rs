// SPDX-License-Identifier: MIT OR Apache-2.0
//! What a send owns while the kernel may read it.

use std::rc::Rc;
use std::sync::Arc;

use super::Buffer;

/// The most bytes that sends are joined into, which takes a copy.
const JOINED: usize = 64 << 10;

/// Bytes to [send](super::Connection::send). No conversion to it copies them.
///
/// It is made from a [`Buffer`], a `Vec<u8>`, a `String`, a literal, or shared bytes.
/// Use `to_vec` on a slice that is only borrowed.
#[derive(Debug)]
pub struct Payload(Bytes);

/// In each of these, the bytes stay where they are when the value moves.
#[derive(Debug)]
enum Bytes {
    Pooled(Buffer),
    Owned(Vec<u8>),
    Static(&'static [u8]),
    Rc(Rc<[u8]>),
    Arc(Arc<[u8]>),
}

impl Payload {
    #[inline]
    pub(super) fn bytes(&self) -> &[u8] {
        match &self.0 {
            Bytes::Pooled(bytes) => bytes,
            Bytes::Owned(bytes) => bytes,
            Bytes::Static(bytes) => bytes,
            Bytes::Rc(bytes) => bytes,
            Bytes::Arc(bytes) => bytes,
        }
    }

    pub(super) fn is_pooled(&self) -> bool {
        matches!(self.0, Bytes::Pooled(_))
    }

    /// Appends `next`, if both are small. If it does, the bytes may have moved.
    pub(super) fn absorb(&mut self, next: &Self) -> bool {
        let (first, next) = (self.bytes(), next.bytes());
        if first.len() + next.len() > JOINED {
            return false;
        }
        match &mut self.0 {
            Bytes::Owned(bytes) => bytes.extend_from_slice(next),
            _ => *self = [self.bytes(), next].concat().into(),
        }
        true
    }

    /// The same bytes, in no pool's buffer.
    pub(super) fn unpooled(self) -> Self {
        match &self.0 {
            Bytes::Pooled(bytes) => bytes.to_vec().into(),
            _ => self,
        }
    }

    /// Drops it, without a call if it is a pool's buffer.
    #[inline(always)]
    pub(super) fn release(self) {
        match self {
            Self(Bytes::Pooled(buffer)) => drop(buffer),
            other => drop(other),
        }
    }
}

macro_rules! conversions {
    ($($source:ty => $convert:expr,)*) => {$(
        impl From<$source> for Payload {
            #[inline]
            fn from(bytes: $source) -> Self {
                Self($convert(bytes))
            }
        }
    )*};
}

conversions! {
    Buffer => Bytes::Pooled,
    Vec<u8> => Bytes::Owned,
    Box<[u8]> => |bytes| Bytes::Owned(Vec::from(bytes)),
    String => |text| Bytes::Owned(String::into_bytes(text)),
    &'static [u8] => Bytes::Static,
    &'static str => |text| Bytes::Static(str::as_bytes(text)),
    Rc<[u8]> => Bytes::Rc,
    Arc<[u8]> => Bytes::Arc,
}

impl<const N: usize> From<&'static [u8; N]> for Payload {
    #[inline]
    fn from(bytes: &'static [u8; N]) -> Self {
        Self(Bytes::Static(bytes))
    }
}
