//! Fetching a kernel from Debian's archive, without installing it.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::{shell, tools};

/// The smallest flavour that has everything the tracer needs built in.
const FLAVOUR: &str = "-cloud-amd64";

/// The image of the newest kernel of a series, such as `6.1`.
pub fn kernel(series: &str) -> Result<PathBuf> {
    ensure!(
        tools::is_present("apt-get"),
        "the kernels come from Debian's archive, so this needs Debian 12 or a container of it"
    );
    fetch(series).or_else(|_| {
        // A fresh machine has no package lists, and old ones name kernels that have been removed.
        shell::run(Command::new("apt-get").args(["-qq", "update"]))?;
        fetch(series)
    })
}

fn fetch(series: &str) -> Result<PathBuf> {
    let prefix = format!("linux-image-{series}.");
    let names = shell::output(Command::new("apt-cache").args(["pkgnames", &prefix]))?;
    let package = newest(&names).with_context(|| {
        format!("apt knows no {prefix}*{FLAVOUR}; Debian 12 has 6.1, and 6.12 among its security updates")
    })?;
    let kernels = shell::work_directory("kernels")?;
    let image = kernels.join(package);
    if !image.exists() {
        eprintln!("fetching {package}");
        let scratch = tempfile::tempdir_in(&kernels)?;
        std::fs::rename(unpack(package, scratch.path())?, &image)?;
    }
    Ok(image)
}

/// Returns the path of the package's kernel image.
fn unpack(package: &str, directory: &Path) -> Result<PathBuf> {
    let script = r#"apt-get -qq download "$0" &&
        dpkg-deb --fsys-tarfile ./*.deb | tar --extract --wildcards --to-stdout './boot/vmlinuz-*' >image"#;
    shell::run(
        Command::new("sh")
            .args(["-c", script, package])
            .current_dir(directory),
    )?;
    Ok(directory.join("image"))
}

fn newest(names: &str) -> Option<&str> {
    let numbers = |name: &&str| -> Vec<u32> {
        let parts = name.split(|c: char| !c.is_ascii_digit());
        parts.flat_map(str::parse).collect()
    };
    names
        .lines()
        .filter(|it| it.ends_with(FLAVOUR))
        .max_by_key(numbers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_image_is_chosen_by_number() {
        let names = "linux-image-6.1.0-9-cloud-amd64\nlinux-image-6.1.0-10-cloud-amd64\n\
            linux-image-6.1.0-11-cloud-amd64-dbg\nlinux-image-6.1.0-11-rt-amd64\n";
        assert_eq!(newest(names), Some("linux-image-6.1.0-10-cloud-amd64"));
        assert_eq!(newest(""), None);
    }
}
