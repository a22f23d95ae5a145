//! `atomsan check` takes files as people have them, and says where one cannot be read.

use std::io::Write;
use std::process::Command;

use atomsan_tests::{Atomsan, Process, binary, require_tool};

const TRACE: &str = "T1|begin(größe)|1\nT1|r(x)|2\nT2|w(x)|3\nT1|w(x)|4\nT1|end|5\n";

fn check(trace: impl AsRef<[u8]>) -> Atomsan {
    Atomsan::new("check").file("trace.txt", trace)
}

#[track_caller]
fn assert_reads_like_the_trace(file: &[u8]) {
    for outcome in [
        check(file).run(),
        Atomsan::new("check").arg("-").stdin(file).run(),
    ] {
        assert_eq!(outcome.assert_violation("größe").stderr, "");
        assert_eq!(outcome.violations()[0]["event"], 4, "{outcome}");
        assert_eq!(outcome.report()["events"], 5, "{outcome}");
    }
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

fn compress(tool: &str, data: impl AsRef<[u8]>) -> Vec<u8> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(data.as_ref()).unwrap();
    let output = Command::new(tool)
        .arg("-c")
        .stdin(file.reopen().unwrap())
        .output()
        .unwrap();
    assert!(output.status.success());
    output.stdout
}

#[test]
fn text_may_be_untidy() {
    for text in [
        format!("\u{feff}{TRACE}"),
        format!("# a comment\n\n  // another\n{TRACE}\n \t\n\u{1a}"),
        TRACE.replace('\n', "\r\n"),
        TRACE.replace('\n', "\r"),
        TRACE.replace('\n', " # why\n\u{feff}\u{a0}"),
        TRACE.replace('|', " |\t").replace('(', " ( "),
        TRACE.replace("begin", "BEGIN").replace("|w", "|W"),
        TRACE.replace("|2", "").replace("|3", "|").replace("|5", ""),
        TRACE.trim_end().to_owned(),
    ] {
        assert_reads_like_the_trace(text.as_bytes());
    }
}

#[test]
fn text_may_be_utf16_with_or_without_its_mark() {
    for text in [
        TRACE.to_owned(),
        format!("\u{feff}{}", TRACE.replace('\n', "\r\n")),
    ] {
        assert_reads_like_the_trace(&utf16(&text, u16::to_le_bytes));
        assert_reads_like_the_trace(&utf16(&text, u16::to_be_bytes));
    }
}

#[test]
fn names_in_a_legacy_code_page_stay_apart() {
    check(b"A|begin\nA|r(\xe9)\nB|w(\xe8)\nA|r(\xe9)\nA|end\n")
        .run()
        .assert_clean();
    check(b"A|begin\nA|r(\xe9)\nB|w(\xe9)\nA|r(\xe9)\nA|end\n")
        .run()
        .assert_says(r"\xe9");
}

#[test]
fn compression_is_told_by_content() {
    require_tool!("zstd");
    for tool in ["gzip", "zstd"] {
        let (start, rest) = TRACE.split_at(25);
        assert_reads_like_the_trace(&compress(tool, TRACE));
        assert_reads_like_the_trace(&[compress(tool, start), compress(tool, rest)].concat());
        assert_reads_like_the_trace(&compress(tool, utf16(TRACE, u16::to_le_bytes)));
    }
    let skippable_frame = b"\x50\x2a\x4d\x18\x02\0\0\0ab";
    assert_reads_like_the_trace(&[skippable_frame, &compress("zstd", TRACE)[..]].concat());
}

#[test]
fn broken_compression_is_an_error() {
    require_tool!("zstd");
    let text: String = (0..40_000).map(|n| format!("T1|r(V{n})|{n}\n")).collect();
    for tool in ["gzip", "zstd"] {
        let mut file = compress(tool, &text);
        for cut in [6, file.len() / 2, file.len() - 1] {
            check(&file[..cut])
                .run()
                .assert_error("the file is cut off");
        }
        *file.last_mut().unwrap() ^= 1;
        check(&file).run().assert_error("the file is damaged");
    }
}

#[test]
fn an_unreadable_line_is_an_error_with_its_number() {
    // Long enough that some line breaks straddle two reads.
    let many = "T1|r(x)|12\r\n\r\n".repeat(100_000);
    for (text, message) in [
        (
            format!("{many}T1|frob(x)|1\n"),
            "line 200001: cannot read \"T1|frob(x)|1\"",
        ),
        (
            format!("My trace\n{TRACE}"),
            "line 1: cannot read \"My trace\"",
        ),
        ("\nnot a trace\nat all\n".into(), "line 2: cannot read"),
        (
            "T1|r(x)|1\nT1|w(\x1b[2J".into(),
            r#"line 2: cannot read "T1|w(\u{1b}[2J""#,
        ),
        (
            format!("T1|r(x)|1\nT1|r({})|2\n", "x".repeat(2 << 20)),
            "line 2: the line is too long",
        ),
    ] {
        check(text).run().assert_error(message);
    }
    check(format!("T1|begin\nT1|r({})|2\n", "x".repeat(1_000_000)))
        .run()
        .assert_clean();
}

#[test]
fn what_came_before_an_error_is_still_reported() {
    let outcome = check(format!("{TRACE}T1|r(")).run();
    assert_eq!(outcome.assert_error("line 6").blamed(), ["größe"]);
}

#[test]
fn other_files_are_named_for_what_they_are() {
    check(b"\xfd7zXZ\0\0\x04").run().assert_error("xz -dc");
    check([0x89, b'P', b'N', b'G', 0, 0, 0, 0xff].repeat(9))
        .run()
        .assert_error("no RapidBin trace");
    Atomsan::new("check")
        .arg(binary())
        .run()
        .assert_error("atomsan run");
    Atomsan::new("check")
        .arg("/")
        .run()
        .assert_error("is a directory");
    Atomsan::new("check")
        .arg("/no/such.std")
        .run()
        .assert_error("cannot open /no/such.std");
}

#[test]
fn a_trace_without_events_is_incomplete() {
    let no_rapidbin_records = vec![0; 18];
    for file in [
        Vec::new(),
        "\u{feff}# a comment\n\n".into(),
        utf16("\u{feff}", u16::to_le_bytes),
        compress("gzip", ""),
        no_rapidbin_records,
    ] {
        for command in [check(&file), Atomsan::new("check").arg("-").stdin(&file)] {
            command
                .run()
                .assert_incomplete()
                .assert_says("holds no events");
        }
    }
    check("").args(["--atomic", "f"]).run().assert_incomplete();
    check("T1|r(x)|1")
        .run()
        .assert_clean()
        .assert_says("nothing was checked");
}

#[test]
fn the_trace_is_never_overwritten() {
    let outcome = check(TRACE).arg("--record").file("trace.txt", TRACE).run();
    outcome.assert_error("is the trace being checked");
}

#[test]
fn a_terminal_shows_progress() {
    require_tool!("script");
    let endless = r#"while echo 'T1|r(x)|1'; do sleep 0.05; done | "$ATOMSAN" check -"#;
    let mut terminal = Command::new("script");
    terminal
        .args(["-qefc", endless, "/dev/null"])
        .env("ATOMSAN", binary());
    terminal.env("TERM", "xterm").env("SHELL", "/bin/sh");
    let mut terminal = Process::spawn(&mut terminal);
    terminal.wait_for_stdout("checking: ");
    terminal.send("\x03");
    assert!(!terminal.finish().status.success());
}
