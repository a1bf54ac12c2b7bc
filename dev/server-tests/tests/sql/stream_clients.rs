//! One blocking face for the streams and copies of all drivers.

use std::io::{BufRead, Write};

use futures_util::stream::BoxStream;
use futures_util::{SinkExt, StreamExt, TryStreamExt};
use jta_mysql::mysql::from_row;
use jta_postgres::postgres::fallible_iterator::FallibleIterator;
use jta_sqlx::sqlx::{self, AssertSqlSafe};
use jta_xa::BoxError;

use crate::driver::{Blocked, Client, wait};

pub(crate) type Outcome<T> = Result<T, BoxError>;
/// The first column of each row, or each line of a copy.
pub(crate) type Lines<'a> = Box<dyn Iterator<Item = Outcome<String>> + 'a>;
type AsyncLines<'a> = BoxStream<'a, Outcome<String>>;

const NO_PARAMS: [i32; 0] = [];

pub(crate) trait Streams {
    fn rows(&mut self, sql: &str) -> Outcome<Lines<'_>>;

    fn lines_out(&mut self, _: &str) -> Outcome<Lines<'_>> {
        unimplemented!("only PostgreSQL has COPY")
    }

    fn lines_in(&mut self, _: &str) -> Outcome<Box<dyn Writer>> {
        unimplemented!("only PostgreSQL has COPY")
    }
}

pub(crate) trait AsyncStreams {
    async fn rows(&mut self, sql: &str) -> Outcome<AsyncLines<'_>>;

    async fn lines_out(&mut self, _: &str) -> Outcome<AsyncLines<'_>> {
        unimplemented!("only PostgreSQL has COPY")
    }

    async fn lines_in(&mut self, _: &str) -> Outcome<Box<dyn Writer>> {
        unimplemented!("only PostgreSQL has COPY")
    }
}

pub(crate) trait Writer: Send {
    fn put(&mut self, data: &str) -> Outcome<()>;
    fn complete(self: Box<Self>) -> Outcome<u64>;
    fn give_up(self: Box<Self>) -> Outcome<()>;
}

fn blocking(mut lines: AsyncLines<'_>) -> Lines<'_> {
    Box::new(std::iter::from_fn(move || wait(lines.next())))
}

fn line(bytes: impl AsRef<[u8]>) -> String {
    String::from_utf8_lossy(bytes.as_ref()).trim_end().to_owned()
}

impl<C: AsyncStreams> Streams for Blocked<C> {
    fn rows(&mut self, sql: &str) -> Outcome<Lines<'_>> {
        wait(self.0.rows(sql)).map(blocking)
    }

    fn lines_out(&mut self, sql: &str) -> Outcome<Lines<'_>> {
        wait(self.0.lines_out(sql)).map(blocking)
    }

    fn lines_in(&mut self, sql: &str) -> Outcome<Box<dyn Writer>> {
        wait(self.0.lines_in(sql))
    }
}

impl Streams for Box<dyn Client> {
    fn rows(&mut self, sql: &str) -> Outcome<Lines<'_>> {
        (**self).rows(sql)
    }

    fn lines_out(&mut self, sql: &str) -> Outcome<Lines<'_>> {
        (**self).lines_out(sql)
    }

    fn lines_in(&mut self, sql: &str) -> Outcome<Box<dyn Writer>> {
        (**self).lines_in(sql)
    }
}

impl Streams for jta_postgres::PgClient {
    fn rows(&mut self, sql: &str) -> Outcome<Lines<'_>> {
        Ok(Box::new(self.query_raw(sql, NO_PARAMS)?.iterator().map(|row| Ok(row?.get(0)))))
    }

    fn lines_out(&mut self, sql: &str) -> Outcome<Lines<'_>> {
        Ok(Box::new(self.copy_out(sql)?.lines().map(|line| Ok(line?))))
    }

    fn lines_in(&mut self, sql: &str) -> Outcome<Box<dyn Writer>> {
        Ok(Box::new(self.copy_in(sql)?))
    }
}

impl Streams for jta_mysql::MySqlClient {
    fn rows(&mut self, sql: &str) -> Outcome<Lines<'_>> {
        Ok(Box::new(self.query_iter(sql)?.map(|row| Ok(from_row(row?)))))
    }
}

impl AsyncStreams for jta_postgres::AsyncPgClient {
    async fn rows(&mut self, sql: &str) -> Outcome<AsyncLines<'_>> {
        Ok(self.query_raw(sql, NO_PARAMS).await?.map_ok(|row| row.get(0)).err_into().boxed())
    }

    async fn lines_out(&mut self, sql: &str) -> Outcome<AsyncLines<'_>> {
        Ok(self.copy_out(sql).await?.map_ok(line).err_into().boxed())
    }

    async fn lines_in(&mut self, sql: &str) -> Outcome<Box<dyn Writer>> {
        Ok(Box::new(self.copy_in(sql).await?))
    }
}

impl AsyncStreams for jta_sqlx::AsyncPgClient {
    async fn rows(&mut self, sql: &str) -> Outcome<AsyncLines<'_>> {
        Ok(sqlx::query_scalar(AssertSqlSafe(sql)).fetch(self).err_into().boxed())
    }

    async fn lines_out(&mut self, sql: &str) -> Outcome<AsyncLines<'_>> {
        Ok(self.copy_out_raw(sql).await?.map_ok(line).err_into().boxed())
    }

    async fn lines_in(&mut self, sql: &str) -> Outcome<Box<dyn Writer>> {
        Ok(Box::new(self.copy_in_raw(sql).await?))
    }
}

impl AsyncStreams for jta_sqlx::AsyncMySqlClient {
    async fn rows(&mut self, sql: &str) -> Outcome<AsyncLines<'_>> {
        Ok(sqlx::query_scalar(AssertSqlSafe(sql)).fetch(self).err_into().boxed())
    }
}

macro_rules! writer {
    ($writer:ty, $finish:expr, |$this:ident, $data:ident| $put:expr) => {
        impl Writer for $writer {
            fn put(&mut self, $data: &str) -> Outcome<()> {
                let $this = self;
                Ok($put?)
            }

            fn complete(self: Box<Self>) -> Outcome<u64> {
                Ok($finish(self.finish())?)
            }

            fn give_up(self: Box<Self>) -> Outcome<()> {
                Ok($finish(self.abort("second thoughts"))?)
            }
        }
    };
}

writer!(jta_postgres::CopyInWriter, std::convert::identity, |this, data| this
    .write_all(data.as_bytes())
    .and_then(|()| this.flush()));
writer!(jta_postgres::CopyInSink, wait, |this, data| wait(this.send(data.to_owned().into())));
writer!(jta_sqlx::PgCopyIn, wait, |this, data| wait(this.read_from(data.as_bytes())).map(drop));
