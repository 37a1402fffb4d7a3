//! Prints the effective settings of each cache in a TOML or Ehcache XML file, and its warnings.
//!
//! ```sh
//! cargo run -p cache-manager --all-features --example check_config -- FILE
//! ```

use std::io::{self, Write};
use std::process::ExitCode;

use cache_manager::ManagerConfig;

const USAGE: &str = "usage: check_config FILE    (a TOML or Ehcache XML cache configuration)";

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let report = match arguments.as_slice() {
        [flag] if flag == "-h" || flag == "--help" => format!("{USAGE}\n"),
        [file] => match ManagerConfig::from_file(file) {
            Ok(config) => {
                let warnings = config
                    .warnings()
                    .iter()
                    .map(|warning| format!("# warning: {warning}\n"));
                format!("{config}{}", warnings.collect::<String>())
            }
            Err(error) => {
                eprintln!("error: {error}");
                return ExitCode::FAILURE;
            }
        },
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    match io::stdout().write_all(report.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            eprintln!("error: cannot write the report: {error}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
