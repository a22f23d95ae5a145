//! Booting a kernel under qemu, with software emulation and no network device.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

/// Only a hang takes this long, even on a loaded machine.
const TIMEOUT: &str = "20m";
const PASSED: &str = "guest: passed";
const FAILED: &str = "guest: failed";

/// The guest's first process. It runs `script`, and fails it too if the kernel has complained.
pub fn init(script: &str) -> String {
    format!(
        "#!/usr/bin/sh
export PATH=/usr/bin:/bin
/usr/bin/busybox --install -s /bin
mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t devtmpfs devtmpfs /dev
chmod 1777 /tmp; ulimit -n 65536
echo Linux $(uname -r)
if ({script}) && ! dmesg | grep -E 'BUG:|WARNING:|Oops'; then echo {PASSED}; else echo {FAILED}; fi
poweroff -f
"
    )
}

/// Prints the guest's console, with `name` before each line. Fails unless its script passed.
pub fn boot(name: &str, kernel: &Path, initramfs: &Path) -> Result<()> {
    let mut qemu = Command::new("timeout");
    // In the foreground, Ctrl-C reaches qemu too.
    qemu.args(["--foreground", TIMEOUT, "qemu-system-x86_64"])
        // With a host thread for each CPU, a guest can crash while the kernel patches its own code.
        .args([
            "-accel",
            "tcg,thread=single",
            "-cpu",
            "max",
            "-smp",
            "2",
            "-m",
            "2G",
        ])
        .args([
            "-nodefaults",
            "-nic",
            "none",
            "-display",
            "none",
            "-serial",
            "stdio",
        ])
        .args([
            "-no-reboot",
            "-append",
            "console=ttyS0 quiet panic=-1 mitigations=off",
        ])
        .arg("-kernel")
        .arg(kernel)
        .arg("-initrd")
        .arg(initramfs);
    let qemu = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn();
    let mut qemu = qemu.context("cannot start qemu")?;
    let console = BufReader::new(qemu.stdout.take().context("qemu has no output")?);
    let mut passed = None;
    for line in console.split(b'\n').map_while(Result::ok) {
        match String::from_utf8_lossy(&line).trim_end() {
            PASSED => passed = Some(true),
            FAILED => passed = Some(false),
            "" => {}
            line => println!("[{name}] {line}"),
        }
    }
    let status = qemu.wait()?;
    match passed {
        Some(true) => Ok(()),
        Some(false) => bail!("a test failed, or the kernel logged a fault"),
        None => bail!("the guest did not finish, and qemu ended with {status}"),
    }
}
