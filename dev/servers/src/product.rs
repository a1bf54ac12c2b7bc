use std::ops::Deref;

use crate::{Database, MariaDb, MySql, Postgres, Server, Settings};

/// A kind of database server, for tests that run on several.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Product {
    /// [`Postgres`].
    Postgres,
    /// [`MariaDb`].
    MariaDb,
    /// [`MariaDb`] with [`Settings::binary_log`].
    MariaDbWithBinaryLog,
    /// [`MySql`].
    MySql,
}

/// A private server of any [`Product`].
#[derive(Debug)]
pub struct SqlServer {
    server: Server,
    database: Database,
}

impl Product {
    /// Starts a server with [`Settings::usual`].
    pub fn start(self) -> SqlServer {
        self.start_with(Settings::usual())
    }

    /// Starts a server with other settings.
    pub fn start_with(self, settings: Settings) -> SqlServer {
        macro_rules! start {
            ($product:ident) => {{
                let started = $product::start_with(settings);
                SqlServer { database: started.default_database(), server: started.server }
            }};
        }
        match self {
            Self::Postgres => start!(Postgres),
            Self::MariaDb => start!(MariaDb),
            Self::MariaDbWithBinaryLog => Self::MariaDb.start_with(settings.binary_log()),
            Self::MySql => start!(MySql),
        }
    }
}

impl SqlServer {
    /// Creates an empty database.
    pub fn database(&self) -> Database {
        self.database.create_sibling()
    }

    /// The database that is there from the start.
    pub fn default_database(&self) -> Database {
        self.database.clone()
    }
}

impl Deref for SqlServer {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}
