//! A walk over a value, for the parts that its bytes do not show.

use std::cell::Cell;

use rmp_serde::encode::Error;
use serde::ser::{self, Error as _, Serialize, Serializer};

/// Refuses a `Some` that MessagePack would turn into `None`: one around `None`, `()` or a JSON null.
pub(super) fn refuse_nested_nil<T: Serialize>(value: &T) -> Result<(), Error> {
    Walk(&Cell::new(0)).visit(value)
}

/// How many 128-bit numbers it has. Serde cannot read one from a buffer.
pub(super) fn count_wide_numbers<T: Serialize>(value: &T) -> usize {
    let count = Cell::new(0);
    drop(Walk(&count).visit(value));
    count.get()
}

/// A serialiser that writes nothing, counts 128-bit numbers, and tells whether a value would be
/// written as nil.
#[derive(Clone, Copy)]
struct Walk<'a>(&'a Cell<usize>);

impl Walk<'_> {
    fn visit<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Error> {
        value.serialize(self).map(drop)
    }
}

enum Written {
    Nil,
    Other,
}

macro_rules! scalars {
    ($($method:ident($($argument:ty),*)),*) => {$(
        fn $method(self, $(_: $argument),*) -> Result<Written, Error> {
            Ok(Written::Other)
        }
    )*};
}

macro_rules! containers {
    ($($state:ident $method:ident($($argument:ty),*)),*) => {$(
        type $state = Self;

        fn $method(self, $(_: $argument),*) -> Result<Self, Error> {
            Ok(self)
        }
    )*};
}

type Name = &'static str;

impl Serializer for Walk<'_> {
    type Ok = Written;
    type Error = Error;

    scalars! {
        serialize_bool(bool), serialize_char(char), serialize_f32(f32), serialize_f64(f64),
        serialize_i8(i8), serialize_i16(i16), serialize_i32(i32), serialize_i64(i64),
        serialize_u8(u8), serialize_u16(u16), serialize_u32(u32), serialize_u64(u64),
        serialize_str(&str), serialize_bytes(&[u8]),
        serialize_unit_struct(Name), serialize_unit_variant(Name, u32, Name)
    }

    containers! {
        SerializeSeq serialize_seq(Option<usize>),
        SerializeMap serialize_map(Option<usize>),
        SerializeTuple serialize_tuple(usize),
        SerializeStruct serialize_struct(Name, usize),
        SerializeTupleStruct serialize_tuple_struct(Name, usize),
        SerializeTupleVariant serialize_tuple_variant(Name, u32, Name, usize),
        SerializeStructVariant serialize_struct_variant(Name, u32, Name, usize)
    }

    fn serialize_i128(self, number: i128) -> Result<Written, Error> {
        self.serialize_u128(number.cast_unsigned())
    }

    fn serialize_u128(self, _: u128) -> Result<Written, Error> {
        self.0.update(|count| count + 1);
        Ok(Written::Other)
    }

    fn serialize_none(self) -> Result<Written, Error> {
        Ok(Written::Nil)
    }

    fn serialize_unit(self) -> Result<Written, Error> {
        Ok(Written::Nil)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<Written, Error> {
        match value.serialize(self)? {
            Written::Other => Ok(Written::Other),
            Written::Nil => Err(Error::custom(
                "Some(None) and Some(()) would be read back as None; use an enum in their place",
            )),
        }
    }

    fn serialize_newtype_struct<T>(self, _: Name, value: &T) -> Result<Written, Error>
    where
        T: Serialize + ?Sized,
    {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T>(
        self,
        _: Name,
        _: u32,
        _: Name,
        value: &T,
    ) -> Result<Written, Error>
    where
        T: Serialize + ?Sized,
    {
        self.visit(value).map(|()| Written::Other)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

macro_rules! contents {
    ($($state:ident { $($method:ident($($name:ty)?)),* })*) => {$(
        impl ser::$state for Walk<'_> {
            type Ok = Written;
            type Error = Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? part: &T) -> Result<(), Error> {
                self.visit(part)
            })*

            fn end(self) -> Result<Written, Error> {
                Ok(Written::Other)
            }
        }
    )*};
}

contents! {
    SerializeSeq { serialize_element() }
    SerializeMap { serialize_key(), serialize_value() }
    SerializeTuple { serialize_element() }
    SerializeStruct { serialize_field(Name) }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeStructVariant { serialize_field(Name) }
}
