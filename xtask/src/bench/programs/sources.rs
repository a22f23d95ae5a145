//! Fetches the libraries' sources, by way of a package that depends on their crates.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::Value;

use super::catalog::{Library, REAL, SQLITE};
use crate::shell;

pub struct Sources {
    packages: Vec<Value>,
}

impl Sources {
    /// Cargo downloads and unpacks the crates. It builds none of them.
    pub fn fetch(cache: &Path) -> Result<Self> {
        let mut manifest = String::from(
            "[workspace]\n[package]\nname = \"sources\"\nedition = \"2024\"\n\
             [lib]\npath = \"unused.rs\"\n[dependencies]\n",
        );
        for Library {
            package, version, ..
        } in REAL.iter().flat_map(|program| &program.library)
        {
            let version = version.split('+').next().unwrap_or(version);
            manifest +=
                &format!("{package} = {{ version = \"={version}\", default-features = false }}\n");
        }
        let path = cache.join("sources/Cargo.toml");
        fs::create_dir_all(cache.join("sources"))?;
        fs::write(&path, manifest)?;
        let listing = [
            "metadata",
            "--quiet",
            "--format-version=1",
            "--manifest-path",
        ];
        let metadata: Value =
            serde_json::from_str(&shell::output(shell::cargo().args(listing).arg(path))?)?;
        Ok(Self {
            packages: metadata["packages"].as_array().cloned().unwrap_or_default(),
        })
    }

    pub fn root(&self, library: &Library) -> Result<PathBuf> {
        let package = self
            .packages
            .iter()
            .find(|package| package["name"] == library.package);
        let manifest = package.and_then(|package| package["manifest_path"].as_str());
        let manifest = manifest.with_context(|| format!("cargo fetched no {}", library.package))?;
        Ok(Path::new(manifest).with_file_name(library.root))
    }

    pub fn files(&self, library: &Library) -> Result<Vec<PathBuf>> {
        let root = self.root(library)?;
        let mut files = Vec::new();
        for path in library
            .sources
            .split_whitespace()
            .map(|source| root.join(source))
        {
            if path.is_file() {
                files.push(path);
                continue;
            }
            for entry in fs::read_dir(&path).with_context(|| path.display().to_string())? {
                let name = entry?.file_name().to_string_lossy().into_owned();
                let is_skipped = library
                    .skipped
                    .split_whitespace()
                    .any(|part| name.contains(part));
                if (name.ends_with(".c") || name.ends_with(".cc")) && !is_skipped {
                    files.push(path.join(name));
                }
            }
        }
        files.sort();
        Ok(files)
    }

    /// Megabytes of real text, for the programs that compress or count words.
    pub fn text(&self) -> Result<PathBuf> {
        Ok(self.root(&SQLITE)?.join(SQLITE.sources))
    }
}
