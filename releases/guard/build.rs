//! Gathers the Rust examples of the release's manual and API reference into one file, for
//! `manual.rs`. Rustdoc can neither check them alone, nor run them on the builds of `./test`.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::{env, fs};

struct Example {
    place: String,
    code: String,
    runs: bool,
}

fn files(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(folder) => folder.flat_map(|one| files(one.unwrap().path())).collect(),
        Err(_) => vec![path],
    }
}

fn examples(path: &Path) -> Vec<Example> {
    let documentation: fn(&str) -> Option<&str> = match path.extension() {
        Some(extension) if extension == "md" => |line| Some(line),
        Some(extension) if extension == "rs" => |line| {
            let line = line.trim_start();
            line.strip_prefix("///").or(line.strip_prefix("//!"))
        },
        _ => return Vec::new(),
    };
    let text = fs::read_to_string(path).unwrap();
    let mut lines = (1..)
        .zip(text.lines())
        .filter_map(|(number, line)| Some((number, documentation(line)?)));
    let mut found = Vec::new();
    while let Some((number, line)) = lines.next() {
        let Some(language) = line.trim().strip_prefix("```") else {
            continue;
        };
        let code: String = lines
            .by_ref()
            .take_while(|(_, line)| line.trim() != "```")
            .map(|(_, line)| format!("{}\n", reveal(line)))
            .collect();
        let is_rust = matches!(language, "" | "rust" | "no_run" | "rust,no_run");
        if is_rust && !code.contains("seam") {
            found.push(Example {
                place: format!("{}:{number}", path.display()),
                code,
                runs: !language.contains("no_run"),
            });
        }
    }
    found
}

/// Takes off the mark by which rustdoc hides a line.
fn reveal(line: &str) -> &str {
    match line.trim_start() {
        "#" => "",
        trimmed => trimmed.strip_prefix("# ").unwrap_or(line),
    }
}

fn main() {
    let (mut modules, mut table) = (String::new(), String::new());
    let all = files("release".into()).into_iter();
    for (index, example) in all.flat_map(|path| examples(&path)).enumerate() {
        let Example { place, code, runs } = example;
        let program = match code.contains("fn main(") {
            true => code,
            false => {
                format!("fn main() -> impl std::process::Termination {{ (|| {{\n{code}}})() }}")
            }
        };
        let run =
            "pub fn run() -> std::process::ExitCode { std::process::Termination::report(main()) }";
        writeln!(
            modules,
            "// {place}\nmod example_{index} {{\n{program}\n{run}\n}}"
        )
        .unwrap();
        if runs {
            writeln!(table, "({place:?}, example_{index}::run),").unwrap();
        }
    }
    let source = format!("{modules}const EXAMPLES: &[(&str, fn() -> ExitCode)] = &[\n{table}];\n");
    fs::write(
        Path::new(&env::var("OUT_DIR").unwrap()).join("examples.rs"),
        source,
    )
    .unwrap();
}
