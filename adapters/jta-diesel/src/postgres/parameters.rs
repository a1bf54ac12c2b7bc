//! The parameters of a statement, and the OIDs of the application's own types among them.
//!
//! diesel asks for an OID while it encodes a value, and cannot wait for the server then. So it gets
//! a placeholder, which is replaced once the OID is known. An array or a record also has OIDs inside
//! its bytes. To find those, the values are encoded a second time with every bit of each placeholder
//! inverted: the application's data is the same both times, and so is never taken for one.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use diesel::QueryResult;
use diesel::pg::{
    FailedToLookupTypeError, Pg, PgMetadataCacheKey, PgMetadataLookup, PgTypeMetadata,
};
use diesel::query_builder::QueryFragment;
use diesel::query_builder::bind_collector::RawBytesBindCollector;
use diesel::result::Error;
use futures_util::TryStreamExt;
use jta_postgres::orm::{self, Call, Encoded, PgWire};
use jta_postgres::postgres::types::{Kind, Type};
use jta_sql::Client;

use super::convert;

/// The most types whose OIDs a connection remembers. With one more it starts anew.
const MAX_KNOWN_TYPES: usize = 1024;
/// The placeholder of a statement's first type. The next number is that of its array.
const FIRST_PLACEHOLDER: u32 = 0xF000_0000;
const LOOK_UP: &str = "SELECT oid, typarray FROM pg_catalog.pg_type WHERE oid = \
    pg_catalog.to_regtype(pg_catalog.concat_ws('.', pg_catalog.quote_ident($1), \
    pg_catalog.quote_ident($2)))";

#[derive(Clone, PartialEq, Eq, Hash)]
struct Name {
    schema: Option<String>,
    name: String,
}

/// The OIDs of each type that a connection has looked up, and of its array.
#[derive(Default)]
pub(crate) struct KnownTypes(Mutex<HashMap<Name, [u32; 2]>>);

impl KnownTypes {
    fn lock(&self) -> MutexGuard<'_, HashMap<Name, [u32; 2]>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Converts the error of a statement. Its cause may be a type that was dropped and made again.
    pub(super) fn after(&self, error: jta_postgres::Error) -> Error {
        if error.code().is_some_and(|state| !state.code().starts_with("23")) {
            self.lock().clear();
        }
        convert(error)
    }

    async fn oids(&self, client: &Client<PgWire>, name: Name) -> QueryResult<[u32; 2]> {
        if let Some(oids) = self.lock().get(&name) {
            return Ok(*oids);
        }
        let values = [name.schema.clone(), Some(name.name.clone())];
        let values = values.map(|text| Encoded(text.map(String::into_bytes)));
        let call = Call { sql: LOOK_UP, types: &[Type::TEXT; 2], values: &values, keep: false };
        let rows = orm::query(client, call).await.map_err(convert)?;
        let rows: Vec<_> = rows.try_collect().await.map_err(convert)?;
        let found = rows.first().and_then(|row| Some([row.try_get(0).ok()?, row.try_get(1).ok()?]));
        let Some(oids) = found else {
            let key = PgMetadataCacheKey::new(name.schema.map(Into::into), name.name.into());
            return Err(Error::SerializationError(Box::new(FailedToLookupTypeError::new(key))));
        };
        let mut known = self.lock();
        if known.len() >= MAX_KNOWN_TYPES {
            known.clear();
        }
        known.insert(name, oids);
        Ok(oids)
    }
}

/// Gives placeholders in place of OIDs.
#[derive(Default)]
struct Placeholders {
    names: Vec<Name>,
    /// The bits to invert.
    mask: u32,
}

impl PgMetadataLookup for Placeholders {
    fn lookup_type(&mut self, name: &str, schema: Option<&str>) -> PgTypeMetadata {
        let name = Name { schema: schema.map(str::to_owned), name: name.to_owned() };
        let index = self.names.iter().position(|known| *known == name).unwrap_or_else(|| {
            self.names.push(name);
            self.names.len() - 1
        });
        let placeholder = FIRST_PLACEHOLDER + 2 * index as u32;
        PgTypeMetadata::new(placeholder ^ self.mask, (placeholder + 1) ^ self.mask)
    }

    fn as_any<'a>(&mut self) -> &mut (dyn std::any::Any + 'a)
    where
        Self: 'a,
    {
        self
    }
}

/// Encoded values, which may hold placeholders.
pub(crate) struct Parameters {
    values: RawBytesBindCollector<Pg>,
    names: Vec<Name>,
    /// The same values with inverted placeholders, if they have any.
    inverted: RawBytesBindCollector<Pg>,
}

impl Parameters {
    pub(super) fn of(query: &dyn QueryFragment<Pg>) -> QueryResult<Self> {
        let (mut values, mut inverted) =
            (RawBytesBindCollector::new(), RawBytesBindCollector::new());
        let mut placeholders = Placeholders::default();
        query.collect_binds(&mut values, &mut placeholders, &Pg)?;
        if !placeholders.names.is_empty() {
            placeholders.mask = u32::MAX;
            query.collect_binds(&mut inverted, &mut placeholders, &Pg)?;
        }
        Ok(Self { values, names: placeholders.names, inverted })
    }

    /// The types and the values, with real OIDs.
    pub(super) async fn resolve(
        mut self,
        client: &Client<PgWire>,
        known: &KnownTypes,
    ) -> QueryResult<(Vec<Type>, Vec<Encoded>)> {
        let mut oids = Vec::new();
        for name in self.names {
            oids.extend(known.oids(client, name).await?);
        }
        let real = |oid: u32| oids.get(oid.checked_sub(FIRST_PLACEHOLDER)? as usize).copied();
        for pair in self.values.binds.iter_mut().zip(&self.inverted.binds) {
            if let (Some(value), Some(inverted)) = pair {
                replace_placeholders(value, inverted, real);
            }
        }
        let types = self.values.metadata.iter().map(|metadata| {
            let oid = metadata.oid().map_err(|error| Error::SerializationError(Box::new(error)))?;
            let oid = real(oid).unwrap_or(oid);
            // The driver sends only the OID of a parameter's type.
            let custom = || Type::new(String::new(), oid, Kind::Simple, String::new());
            Ok(Type::from_oid(oid).unwrap_or_else(custom))
        });
        let types = types.collect::<QueryResult<_>>()?;
        Ok((types, self.values.binds.into_iter().map(Encoded).collect()))
    }
}

fn replace_placeholders(value: &mut [u8], inverted: &[u8], real: impl Fn(u32) -> Option<u32>) {
    let word = |bytes: &[u8], at: usize| Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
    let mut at = 0;
    while let (Some(first), Some(second)) = (word(value, at), word(inverted, at)) {
        match real(first).filter(|_| first == !second) {
            Some(oid) => {
                value[at..at + 4].copy_from_slice(&oid.to_be_bytes());
                at += 4;
            }
            None => at += 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn data_that_looks_like_a_placeholder_stays_as_it_is() {
        let [placeholder, inverted] = [FIRST_PLACEHOLDER, !FIRST_PLACEHOLDER].map(u32::to_be_bytes);
        let mut value = [&[7][..], &placeholder, &placeholder].concat();
        let second = [&[7][..], &placeholder, &inverted].concat();
        replace_placeholders(&mut value, &second, |oid| (oid == FIRST_PLACEHOLDER).then_some(9));
        assert_eq!(value, [&[7][..], &placeholder, &[0, 0, 0, 9]].concat());
    }
}
