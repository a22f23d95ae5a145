//! What Debian's memcached loses while atomsan is attached, on loopback, and what a hunt finds in it.

use std::fs::Permissions;
use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::attachment::{Attachment, Running};
use super::{number, read_report};
use crate::bench::Results;
use crate::bench::table::{Table, count};
use crate::{shell, tools};

const CLIENTS: u64 = 4;
const KEYS: u64 = 1000;
const VALUE: &str = "0123456789abcdef0123456789abcdef";
const SHORT: Duration = Duration::from_secs(10);
const MINUTE: Duration = Duration::from_secs(60);

const HUNT: Duration = Duration::from_secs(30);
/// The function of `planted_bug.c` that is not atomic.
const PLANTED: &str = "charge_quota";

/// The package is stripped, so an atomic function is a library's. All its locks are traced.
const SPECIFICATIONS: [(&str, Option<&str>, Duration, u32); 3] = [
    ("the default hunt, 5 times 30 s", None, HUNT, 5),
    ("every lock, 10 s", Some("event_add"), SHORT, 1),
    (
        "every lock, and a transaction for each reply, 60 s",
        Some("sendmsg"),
        MINUTE,
        1,
    ),
];

/// What the clients saw.
struct Load {
    requests_a_second: f64,
    /// The 99th percentile, in microseconds.
    slow_latency: f64,
}

impl Load {
    fn mean(loads: &[Self]) -> Self {
        let mean =
            |part: fn(&Self) -> f64| loads.iter().map(part).sum::<f64>() / loads.len() as f64;
        Self {
            requests_a_second: mean(|it| it.requests_a_second),
            slow_latency: mean(|it| it.slow_latency),
        }
    }
}

pub fn run() -> Result<Results> {
    ensure!(shell::is_root(), "the tracer's benchmarks need root");
    tools::require(&[("memcached", "memcached"), ("gcc", "gcc")])?;
    let (atomsan, report) = (
        shell::atomsan()?,
        shell::work_directory("bench")?.join("memcached.json"),
    );
    let tables = [cost(&atomsan, &report)?, planted_bug(&atomsan, &report)?];
    Ok(Results {
        tables: tables.iter().map(Table::to_string).collect(),
        chart: None,
    })
}

/// The machine's speed drifts, so each row is compared with the untraced runs around its own.
fn cost(atomsan: &Path, report: &Path) -> Result<Table> {
    let (server, address) = start_server(None)?;
    let mut table = Table::new(
        format!("memcached with 2 threads and {CLIENTS} clients, nine gets to a set:"),
        [
            "traced",
            "requests a second",
            "throughput lost",
            "99th percentile, µs",
            "events",
            "events lost",
        ],
    );
    let (mut untraced, mut rows) = (vec![load(address, SHORT)?], Vec::new());
    for (name, atomic, duration, rounds) in SPECIFICATIONS {
        let (first, mut traced, mut events, mut lost) = (untraced.len() - 1, Vec::new(), 0.0, 0.0);
        for _ in 0..rounds {
            let attachment = Attachment::new(atomsan, &server, atomic, report)?;
            traced.push(load(address, duration)?);
            attachment.detach()?;
            let report = read_report(report)?;
            events += number(&report["events"])?;
            lost += number(&report["lost_events"])?;
            untraced.push(load(address, SHORT)?);
        }
        let (traced, alone) = (Load::mean(&traced), Load::mean(&untraced[first..]));
        rows.push([
            name.into(),
            count(traced.requests_a_second),
            format!(
                "{:.0}%",
                100.0 * (1.0 - traced.requests_a_second / alone.requests_a_second)
            ),
            format!("{:.0}", traced.slow_latency),
            count(events),
            count(lost),
        ]);
    }
    let alone = Load::mean(&untraced);
    table.row([
        "nothing",
        &count(alone.requests_a_second),
        "",
        &format!("{:.0}", alone.slow_latency),
        "",
        "",
    ]);
    for row in rows {
        table.row(row);
    }
    Ok(table)
}

fn planted_bug(atomsan: &Path, report: &Path) -> Result<Table> {
    // The server gives up root, so the library must be where anyone can read it.
    let directory = tempfile::Builder::new()
        .permissions(Permissions::from_mode(0o755))
        .tempdir()?;
    let (library, source) = (
        directory.path().join("planted_bug.so"),
        shell::root().join("xtask/programs/planted_bug.c"),
    );
    shell::run(
        Command::new("gcc")
            .args(["-O2", "-g", "-shared", "-fPIC", "-o"])
            .args([&library, &source]),
    )?;
    let (server, address) = start_server(Some(&library))?;
    let mut table = Table::new(
        "The default hunt on the same server and load, with a lost update planted in one reply of a thousand:",
        ["hunt", "the planted bug", "violations", "possible"],
    );
    for duration in [SHORT, HUNT] {
        let attachment = Attachment::new(atomsan, &server, None, report)?;
        load(address, duration)?;
        attachment.detach()?;
        let report = read_report(report)?;
        let lists = ["violations", "possible"]
            .map(|key| (key, report[key].as_array().map_or(&[][..], Vec::as_slice)));
        let place = lists.iter().find_map(|(key, list)| {
            let index = list
                .iter()
                .position(|finding| finding["blamed"] == PLANTED)?;
            Some(format!("number {} of `{key}`", index + 1))
        });
        let [violations, possible] = lists.map(|(_, list)| list.len().to_string());
        table.row([
            format!("{} s", duration.as_secs()),
            place.unwrap_or("not found".into()),
            violations,
            possible,
        ]);
    }
    Ok(table)
}

fn start_server(preload: Option<&Path>) -> Result<(Running, SocketAddr)> {
    let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    let server = Running::start(
        Command::new("memcached")
            .envs(preload.map(|library| ("LD_PRELOAD", library)))
            .args(["--user=nobody", "--threads=2", "--udp-port=0"])
            .args([
                format!("--listen={}", address.ip()),
                format!("--port={}", address.port()),
            ]),
    )?;
    let deadline = Instant::now() + SHORT;
    while TcpStream::connect(address).is_err() {
        ensure!(Instant::now() < deadline, "memcached did not start");
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok((server, address))
}

fn load(address: SocketAddr, duration: Duration) -> Result<Load> {
    let deadline = Instant::now() + duration;
    let latencies = std::thread::scope(|scope| {
        let clients =
            Vec::from_iter((0..CLIENTS).map(|_| scope.spawn(|| client(address, deadline))));
        let results = clients
            .into_iter()
            .map(|client| client.join().ok().context("a client panicked")?);
        results.collect::<Result<Vec<_>>>()
    })?;
    let mut latencies = latencies.concat();
    ensure!(!latencies.is_empty(), "memcached answered nothing");
    let requests = latencies.len();
    Ok(Load {
        requests_a_second: requests as f64 / duration.as_secs_f64(),
        slow_latency: latencies
            .select_nth_unstable(requests * 99 / 100)
            .1
            .as_secs_f64()
            * 1e6,
    })
}

/// Sends one request at a time, checks each reply, and returns how long each took.
fn client(address: SocketAddr, deadline: Instant) -> Result<Vec<Duration>> {
    let mut stream = BufReader::new(TcpStream::connect(address)?);
    stream.get_ref().set_nodelay(true)?;
    stream.get_ref().set_read_timeout(Some(SHORT))?;
    let (mut latencies, mut reply) = (Vec::new(), String::new());
    while let start = Instant::now()
        && start < deadline
    {
        let requests = latencies.len() as u64;
        let (key, length) = (requests / 10 % KEYS, VALUE.len());
        let (request, expected) = match requests % 10 {
            0 => (
                format!("set k{key} 0 0 {length}\r\n{VALUE}\r\n"),
                "STORED\r\n".into(),
            ),
            _ => (
                format!("get k{key}\r\n"),
                format!("VALUE k{key} 0 {length}\r\n{VALUE}\r\nEND\r\n"),
            ),
        };
        stream.get_mut().write_all(request.as_bytes())?;
        reply.clear();
        while reply.len() < expected.len() && stream.read_line(&mut reply)? > 0 {}
        ensure!(
            reply == expected,
            "memcached answered {request:?} with {reply:?}"
        );
        latencies.push(start.elapsed());
    }
    Ok(latencies)
}
