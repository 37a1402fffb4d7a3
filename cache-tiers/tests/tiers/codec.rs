//! Keys and values through serde: what reads back, what is refused, and what is a miss.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Debug;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use cache_tiers::TierErrorKind::Codec;
use cache_tiers::prelude::*;
use cache_tiers::{DiskTier, Record, Tier, TierContext, TierError};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tempfile::tempdir;

trait Value: Clone + Debug + PartialEq + Send + Sync + Serialize + DeserializeOwned + 'static {}
impl<V: Clone + Debug + PartialEq + Send + Sync + Serialize + DeserializeOwned + 'static> Value
    for V
{
}

fn open<V: Value>(folder: &Path) -> TieredCache<u8, V> {
    let tier = DiskTier::persistent(folder, "test");
    CacheBuilder::new().tier(tier).build().unwrap()
}

/// What a program whose type is `V` reads where one wrote `stored` as plain MessagePack.
fn read_as<V: Value>(stored: impl Serialize) -> Option<V> {
    let folder = tempdir().unwrap();
    let mut tier = DiskTier::persistent(folder.path(), "test");
    tier.open(TierContext::default()).unwrap();
    let bytes = rmp_serde::to_vec_named(&stored).unwrap();
    tier.put(&[1], Record::new(bytes, None)).unwrap();
    drop(tier);
    open(folder.path()).get_if_present(&1)
}

fn after_a_restart<V: Value>(value: V) -> Result<Option<V>, TierError> {
    let folder = tempdir().unwrap();
    open(folder.path()).put(1, value)?;
    Ok(open(folder.path()).get_if_present(&1))
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Status {
    Draft,
    Sent,
    Paid(u32),
    Late { days: u32, fee: u32 },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Field<T> {
    field: T,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "type")]
enum Tagged<T> {
    Nothing,
    Holding { field: T },
}

#[test]
fn a_number_is_not_read_as_a_variant_or_a_field() {
    type Nested = Field<Option<Vec<Status>>>;
    assert_eq!(read_as::<Status>(1), None);
    assert_eq!(read_as::<Status>(BTreeMap::from([(2, 5)])), None);
    assert_eq!(read_as::<Nested>(Field { field: [1] }), None);
    assert_eq!(read_as::<Nested>(BTreeMap::from([(0, ["Sent"])])), None);
    assert_eq!(read_as::<Tagged<u32>>(BTreeMap::from([("type", 0)])), None);
    let field = Some(vec![Status::Sent]);
    assert_eq!(read_as(Field { field: ["Sent"] }), Some(Field { field }));
}

#[test]
fn a_list_is_not_read_as_a_struct() {
    assert_eq!(read_as::<Field<u32>>([7]), None);
    assert_eq!(read_as::<Status>(BTreeMap::from([("Late", [1, 2])])), None);
    assert_eq!(read_as::<Tagged<u32>>([1, 7]), None);
}

#[test]
fn a_number_is_read_as_another_kind_only_if_it_is_unchanged() {
    assert_eq!(read_as::<f32>(0.1_f64), None);
    assert_eq!(read_as::<f32>(16_777_217), None);
    assert_eq!(read_as::<u128>(-1), None);
    assert_eq!(read_as::<String>(1_u128), None);
    assert_eq!(read_as(0.5_f64), Some(0.5_f32));
    assert_eq!(read_as(7_u8), Some(7_u128));
    assert_eq!(read_as(u128::MAX), Some(u128::MAX));
}

#[test]
fn a_struct_may_lose_and_gain_fields() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Later {
        #[serde(default)]
        added: u8,
        kept: u8,
    }
    let earlier = BTreeMap::from([("kept", 1), ("lost", 2)]);
    assert_eq!(read_as(earlier), Some(Later { added: 0, kept: 1 }));
}

#[test]
fn a_type_that_writes_a_number_for_its_variant_still_reads_it() {
    #[derive(Clone, Debug, PartialEq, Deserialize)]
    enum Side {
        Left,
        Right,
    }
    impl Serialize for Side {
        fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
            to.serialize_u8(self.clone() as u8)
        }
    }
    let sides: HashMap<_, _> = (0..50)
        .zip([Side::Left, Side::Right].into_iter().cycle())
        .collect();
    assert_eq!(read_as::<HashMap<u8, Side>>(&sides), Some(sides));
}

const HOME: Ipv4Addr = Ipv4Addr::LOCALHOST;

#[test]
fn an_address_reads_back_from_wherever_serde_buffers_it() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Host {
        Address(Ipv4Addr),
        Bytes(Vec<u8>),
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Flat {
        outside: IpAddr,
        #[serde(flatten)]
        inside: Option<Field<SocketAddr>>,
    }
    #[track_caller]
    fn assert_reads_back<V: Value>(value: V) {
        assert_eq!(after_a_restart(value.clone()).unwrap(), Some(value));
    }
    let (field, socket) = (IpAddr::from(HOME), SocketAddr::from((HOME, 80)));
    assert_reads_back(Tagged::Holding { field });
    assert_reads_back(Host::Address(HOME));
    assert_reads_back(Host::Bytes(vec![127, 0, 0, 1]));
    assert_reads_back(Flat {
        outside: field,
        inside: Some(Field { field: socket }),
    });
    assert_eq!(read_as(field), Some(field));
}

#[test]
fn a_value_that_would_read_back_as_another_is_refused() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Host {
        Name(String),
        Address(IpAddr),
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Flat<T> {
        #[serde(flatten)]
        inside: Option<Field<T>>,
    }
    fn flat<T>(field: T) -> Flat<T> {
        let inside = Some(Field { field });
        Flat { inside }
    }
    let address = Host::Address(HOME.into());
    assert_eq!(after_a_restart(address.clone()).unwrap_err().kind(), Codec);
    assert_eq!(after_a_restart(flat(address)).unwrap_err().kind(), Codec);
    assert_eq!(after_a_restart(flat(1_u128)).unwrap_err().kind(), Codec);
    assert_eq!(after_a_restart(flat(1_u64)).unwrap(), Some(flat(1)));
}

#[test]
fn a_field_that_is_never_read_back_on_purpose_is_no_reason_to_refuse() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Report {
        #[serde(skip_deserializing)]
        shown: u8,
        from: IpAddr,
        detail: Tagged<u8>,
    }
    let report = |shown| Report {
        shown,
        from: HOME.into(),
        detail: Tagged::Nothing,
    };
    assert_eq!(after_a_restart(report(7)).unwrap(), Some(report(0)));
}

#[test]
fn an_address_in_a_tagged_enum_serves_as_a_key() {
    let folder = tempdir().unwrap();
    let open = || {
        CacheBuilder::new()
            .tier(DiskTier::persistent(folder.path(), "test"))
            .build()
    };
    let key = Tagged::Holding { field: HOME };
    open().unwrap().put(key.clone(), 1_u8).unwrap();
    assert_eq!(open().unwrap().get_if_present(&key), Some(1));
}

#[test]
fn a_value_that_would_never_read_back_is_refused() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Terse {
        #[serde(skip_serializing_if = "Vec::is_empty")]
        items: Vec<u8>,
    }
    let wide = Tagged::Holding { field: 1_u128 };
    assert_eq!(after_a_restart(wide).unwrap_err().kind(), Codec);
    let error = after_a_restart(Terse { items: vec![] }).unwrap_err();
    assert_eq!(error.kind(), Codec);
    assert!(error.to_string().contains("Terse"), "{error}");
}

#[test]
fn a_value_of_another_schema_version_is_a_miss() {
    let folder = tempdir().unwrap();
    let open = |version| -> TieredCache<u8, Option<u32>> {
        let builder = CacheBuilder::new().tier(DiskTier::persistent(folder.path(), "test"));
        builder.schema_version(version).build().unwrap()
    };
    for (version, other) in [(0, 1), (1, 0), (u32::MAX, 1)] {
        open(version).put(1, Some(version)).unwrap();
        assert_eq!(open(other).get_if_present(&1), None);
        assert_eq!(open(version).get_if_present(&1), Some(Some(version)));
    }
}

#[test]
fn an_equal_key_that_is_spelt_otherwise_reaches_the_entry_that_memory_holds() {
    let folder = tempdir().unwrap();
    let open = || -> TieredCache<PathBuf, u8> {
        let tier = DiskTier::persistent(folder.path(), "test");
        CacheBuilder::new().tier(tier).build().unwrap()
    };
    let spellings = ["a/b", "a/b/", "a//b"].map(PathBuf::from);
    let stored = || spellings.clone().map(|key| open().get_if_present(&key));
    let [first, second, third] = spellings.clone();
    for removed in &spellings {
        let cache = open();
        cache.put(first.clone(), 1).unwrap();
        cache.put_all([(second.clone(), 2)]).unwrap();
        cache.invalidate(removed).unwrap();
        drop(cache);
        assert_eq!(stored(), [None; 3], "{removed:?}");
    }
    open().put(first.clone(), 1).unwrap();
    let cache = open();
    assert_eq!(cache.get_if_present(&first), Some(1));
    cache.put(third, 3).unwrap();
    drop(cache);
    assert_eq!(Vec::from_iter(stored().into_iter().flatten()), [3]);
}

#[test]
fn a_canonical_form_gives_equal_keys_one_entry_and_must_be_equal_itself() {
    let folder = tempdir().unwrap();
    let open = |form: fn(&PathBuf) -> PathBuf| {
        let builder = CacheBuilder::new().tier(DiskTier::persistent(folder.path(), "test"));
        builder.canonical_key(form).build().unwrap()
    };
    let tidy = || open(|path| path.components().collect());
    tidy().put("a//b".into(), 1_u8).unwrap();
    assert_eq!(tidy().get_if_present(Path::new("a/./b")), Some(1));
    tidy().invalidate(Path::new("a/b/")).unwrap();
    assert_eq!(tidy().get_if_present(Path::new("a//b")), None);
    let lossy = open(|_| "one".into());
    assert_eq!(lossy.put("other".into(), 1).unwrap_err().kind(), Codec);
}
