use super::*;

const VERSION_1: &str = include_str!("version-1.toml");

fn load(text: &str) -> Result<Config, Error> {
    parse(text, Path::new("a.toml"))
}

#[test]
fn reads_version_1() {
    let config = load(VERSION_1).unwrap();
    let patterns: Vec<_> = config
        .patterns()
        .map(|p| format!("{} {p}", p.origin()))
        .collect();
    let expected = [
        "a.toml:3 transfer",
        "a.toml:3 bank::Account::*",
        "a.toml:4 bank::Account::audit",
        "a.toml:5 g_session.user",
        "a.toml:24 log_mutex",
        "a.toml:24 stats",
        "a.toml:25 log_*",
        "a.toml:10 txn_begin",
        "a.toml:11 txn_commit",
        "a.toml:14 spin_lock",
        "a.toml:15 spin_unlock",
        "a.toml:19 map_put",
    ];
    assert_eq!(patterns, expected);
    assert_eq!(
        (config.waits, config.lock_conflicts),
        (Waits::Report, false)
    );
    assert_eq!(config.locks[0].argument, 1);
    assert_eq!(
        (config.accesses[0].kind, config.accesses[0].argument),
        (AccessKind::Write, 0)
    );
}

#[test]
fn reads_files_as_editors_save_them() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let expected = format!("{:?}", parse(VERSION_1, file.path()).unwrap());
    let marked = format!("\u{feff}{VERSION_1}");
    let variants: [Vec<u8>; 6] = [
        marked.clone().into(),
        VERSION_1.replace('\n', "\r\n").into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        VERSION_1
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
        [VERSION_1.as_bytes(), b"# caf\xe9"].concat(),
    ];
    for bytes in variants {
        std::fs::write(&file, bytes).unwrap();
        assert_eq!(format!("{:?}", read(file.path()).unwrap()), expected);
    }
}

#[test]
fn look_alike_characters_are_named() {
    for (text, code) in [
        ("atomic\u{a0}= 'f'", "U+00A0"),
        ("atomic = [\u{201c}f\u{201d}]", "U+201C"),
    ] {
        let error = load(text).unwrap_err().to_string();
        assert!(error.contains(code), "{error}");
    }
}

#[test]
fn errors_give_the_line_and_the_fix() {
    for (text, expected) in [
        (
            "\natomics = []",
            "a.toml:2: unknown key `atomics`\n  did you mean `atomic`?",
        ),
        (
            "[ignore]\natomic = []",
            "a.toml:2: unknown key `atomic` in [ignore]\n  move `atomic`",
        ),
        (
            "\n[[lock]]\nacquire = 'a'",
            "a.toml:2: [[lock]] lacks `release`",
        ),
        (
            "waits = 'never'",
            "a.toml:1: `waits` must be \"split\" or \"report\", not \"never\"",
        ),
        (
            "atomic = [\n1]",
            "a.toml:2: `atomic` must be a name in quotes",
        ),
        ("atomic = ['']", "a.toml:1: the pattern is empty"),
        ("\n\natomic = [f]", "a.toml:3: "),
        (
            "version = 2\nnew = 1",
            "a.toml:1: this atomsan reads only `version = 1`",
        ),
    ] {
        let error = load(text).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}
