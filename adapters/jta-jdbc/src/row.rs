use std::any::type_name;
use std::fmt;
use std::sync::Arc;

use crate::{Error, FromValue, Value};

/// One row of a query.
#[derive(Debug, Clone, PartialEq)]
pub struct Row {
    columns: Arc<[String]>,
    values: Vec<Value>,
}

/// What finds a column: its position from 0, or its label. A label in another letter case counts
/// if none matches exactly, since most databases turn names into capitals.
pub trait Column: fmt::Debug {
    /// The position of the column among `labels`.
    fn position(&self, labels: &[String]) -> Option<usize>;
}

impl Column for usize {
    fn position(&self, labels: &[String]) -> Option<usize> {
        (*self < labels.len()).then_some(*self)
    }
}

impl Column for &str {
    fn position(&self, labels: &[String]) -> Option<usize> {
        let exact = labels.iter().position(|label| label == self);
        exact.or_else(|| labels.iter().position(|label| label.eq_ignore_ascii_case(self)))
    }
}

impl Row {
    pub(crate) fn new(columns: Arc<[String]>, values: Vec<Value>) -> Self {
        Self { columns, values }
    }

    /// The value of a column. Ask for an `Option` where it may be `NULL`.
    ///
    /// # Errors
    /// [`Invalid`](crate::ErrorKind::Invalid) if there is no such column, or if `T` cannot hold its
    /// value exactly.
    pub fn get<T: FromValue>(&self, column: impl Column) -> Result<T, Error> {
        let value = column.position(&self.columns).and_then(|position| self.values.get(position));
        let value = value.ok_or_else(|| {
            Error::invalid(format!("there is no column {column:?} among {:?}", self.columns))
        })?;
        T::from_value(value).ok_or_else(|| {
            let (found, wanted) = (value.kind(), type_name::<T>());
            Error::invalid(format!("column {column:?} holds {found}, which {wanted} cannot hold"))
        })
    }

    /// The labels of the columns.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    /// The values, in the order of the columns.
    pub fn values(&self) -> &[Value] {
        &self.values
    }
}
