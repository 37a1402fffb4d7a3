//! Keys and values as bytes: MessagePack, with the names of fields.
//!
//! A key that would not come back as it went in is refused, and so is a value that the format itself
//! would change, so that a tier cannot give a wrong value.

mod nil_check;

use std::any::type_name;
use std::fmt::Display;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{TierError, TierErrorKind};

/// How MessagePack writes `None` and `()`.
const NIL: u8 = 0xC0;

/// Two keys must never share their bytes, as they would if they differed in a skipped field.
pub(crate) fn encode_key<K: Serialize + DeserializeOwned + Eq>(
    key: &K,
) -> Result<Vec<u8>, TierError> {
    let bytes = rmp_serde::to_vec_named(key).map_err(unfit::<K>)?;
    if decode::<K>(&bytes).is_none_or(|back| back != *key) {
        return Err(unfit::<K>("a key must deserialise to an equal key"));
    }
    Ok(bytes)
}

pub(crate) fn encode_value<V: Serialize>(value: &V) -> Result<Vec<u8>, TierError> {
    let bytes = rmp_serde::to_vec_named(value).map_err(unfit::<V>)?;
    if bytes.contains(&NIL) {
        nil_check::check(value).map_err(unfit::<V>)?;
    }
    Ok(bytes)
}

/// The reason for a failure is dropped, since it may quote the stored data.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    rmp_serde::from_slice(bytes).ok()
}

fn unfit<T>(why: impl Display) -> TierError {
    let message = format!(
        "this {} cannot be stored in a tier: {why}",
        type_name::<T>()
    );
    TierError::new(TierErrorKind::Codec, message)
}
