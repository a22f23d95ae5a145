//! The throughput that Debian's memcached loses while atomsan is attached, on loopback.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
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

/// The package is stripped, so the atomic function is a library's. All its locks are traced.
const SPECIFICATIONS: [(&str, &str, Duration); 2] = [
    ("every lock, 10 s", "event_add", SHORT),
    (
        "every lock, and a transaction for each reply, 60 s",
        "sendmsg",
        MINUTE,
    ),
];

pub fn run() -> Result<Results> {
    ensure!(shell::is_root(), "the tracer's benchmarks need root");
    tools::require(&[("memcached", "memcached")])?;
    let (atomsan, report) = (
        shell::atomsan()?,
        shell::work_directory("bench")?.join("memcached.json"),
    );
    let (server, address) = start_server()?;
    let alone = load(address, SHORT)?;
    let mut table = Table::new(
        format!("memcached with 2 threads and {CLIENTS} clients, nine gets to a set:"),
        [
            "traced",
            "requests a second",
            "throughput lost",
            "events",
            "events lost",
        ],
    );
    table.row(["nothing, 10 s", &count(alone), "", "", ""]);
    for (name, atomic, duration) in SPECIFICATIONS {
        let attachment = Attachment::new(&atomsan, &server, atomic, &report)?;
        let traced = load(address, duration)?;
        attachment.detach()?;
        let report = read_report(&report)?;
        table.row([
            name.into(),
            count(traced),
            format!("{:.0}%", 100.0 * (1.0 - traced / alone)),
            count(number(&report["events"])?),
            count(number(&report["lost_events"])?),
        ]);
    }
    Ok(Results {
        tables: table.to_string(),
        chart: None,
    })
}

fn start_server() -> Result<(Running, SocketAddr)> {
    let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    let server = Running::start(
        Command::new("memcached")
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

/// Returns requests a second.
fn load(address: SocketAddr, duration: Duration) -> Result<f64> {
    let deadline = Instant::now() + duration;
    let requests = std::thread::scope(|scope| {
        let clients =
            Vec::from_iter((0..CLIENTS).map(|_| scope.spawn(|| client(address, deadline))));
        let results = clients
            .into_iter()
            .map(|client| client.join().ok().context("a client panicked")?);
        results.sum::<Result<u64>>()
    })?;
    Ok(requests as f64 / duration.as_secs_f64())
}

/// Sends one request at a time, and checks each reply.
fn client(address: SocketAddr, deadline: Instant) -> Result<u64> {
    let mut stream = BufReader::new(TcpStream::connect(address)?);
    stream.get_ref().set_nodelay(true)?;
    stream.get_ref().set_read_timeout(Some(SHORT))?;
    let (mut requests, mut reply) = (0, String::new());
    while Instant::now() < deadline {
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
        requests += 1;
    }
    Ok(requests)
}
