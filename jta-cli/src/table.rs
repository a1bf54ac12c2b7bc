//! The tables that the drill and the suite keep in a database.

use jta_mysql::Queryable;
use jta_xa::{BoxError, Gate, XaConnection, XaDataSource};

use crate::resource::Source;

/// Creates the table of `definition`, `name (columns)`, unless it exists or the resource has none.
pub(crate) fn create(source: &Source, definition: &str) -> Result<(), BoxError> {
    match source {
        Source::Postgres(source) => {
            let connection = source.connect()?;
            let mut client = connection.client(Gate::open());
            ensure(definition, |sql| Ok(client.batch_execute(sql)?))
        }
        Source::MySql(source) => {
            let connection = source.connect()?;
            let mut client = connection.client(Gate::open());
            ensure(&format!("{definition} ENGINE=InnoDB"), |sql| Ok(client.query_drop(sql)?))
        }
        Source::Peer(_) => Ok(()),
        Source::Sqlite(source) => {
            let client = source.connect()?.client(Gate::open());
            ensure(definition, |sql| Ok(client.execute_batch(sql)?))
        }
        Source::Jdbc(source) => crate::jdbc::create_table(source, definition),
        Source::ActiveMq(_) | Source::Redb(_) => Ok(()),
    }
}

/// Looking first spares the account the right to create, and waits for no lock that a prepared
/// branch holds. Looking afterwards forgives the loss of a race to create it.
fn ensure(
    definition: &str,
    mut run: impl FnMut(&str) -> Result<(), BoxError>,
) -> Result<(), BoxError> {
    let name = definition.split(' ').next().unwrap_or_default();
    let probe = format!("SELECT 1 FROM {name} WHERE false");
    let created = run(&probe).or_else(|_| run(&format!("CREATE TABLE IF NOT EXISTS {definition}")));
    created.or_else(|error| {
        run(&probe).map_err(|_| format!("cannot create the table {name}: {error}").into())
    })
}
