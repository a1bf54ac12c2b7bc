//! Compiles and runs the programs that show a defect without any of our code.

use std::fs;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::database::{Database, Product};

pub(crate) struct Programs(TempDir);

impl Programs {
    pub(crate) fn compile() -> Self {
        let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("plain");
        let folder = TempDir::new().expect("create a temporary folder");
        let files = fs::read_dir(&sources).expect("list the plain programs").flatten();
        let files = files.map(|file| file.path());
        let mut javac = Command::new("javac");
        javac.arg("-d").arg(folder.path());
        javac.args(files.filter(|file| file.extension().is_some_and(|end| end == "java")));
        let mut cc = Command::new("cc");
        cc.args(["-Wall", "-Wextra", "-Werror", "-pthread", "-o"])
            .arg(folder.path().join("berkeley"));
        cc.arg(sources.join("berkeley.c")).arg("-ldb-5.3");
        for mut compiler in [javac, cc] {
            assert!(compiler.status().is_ok_and(|status| status.success()), "{compiler:?} failed");
        }
        Self(folder)
    }

    /// The program's trace on a new database: `Ok` if it saw the defect. No product is Berkeley DB.
    pub(crate) fn confirm(
        &self,
        product: Option<Product>,
        program: &str,
    ) -> Result<String, String> {
        let (database, home) = (product.map(Database::start), TempDir::new());
        let home = home.expect("create a temporary folder");
        let mut command = Command::new("timeout");
        command.arg("300").current_dir(&home);
        match &database {
            Some(database) => {
                let class_path = format!("{}:{}", self.0.path().display(), database.class_path);
                let source = database.source();
                command.args(["java", "-XX:TieredStopAtLevel=1", "-cp", &class_path, "Defects"]);
                command.arg(program).args(source.xa_class_name()).arg(&database.url)
            }
            None => command.arg(self.0.path().join("berkeley")).arg(program).arg(home.path()),
        };
        let output = command.output().map_err(|error| error.to_string())?;
        let [trace, errors] =
            [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
        if output.status.success() {
            Ok(trace.into_owned())
        } else {
            Err(format!("{trace}{errors}"))
        }
    }
}
