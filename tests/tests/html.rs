//! The HTML report, as headless Chromium lays it out.

use std::fs;
use std::process::Command;

use atomsan_tests::{Atomsan, Process, Sample, is_root, require_tool};
use serde_json::{Value, json};
use tempfile::TempDir;

/// The report forbids scripts, so the test's own runs in a page that frames it.
fn evaluate(atomsan: Atomsan, flags: &[&str], body: &str) -> Value {
    let directory = TempDir::new().unwrap();
    atomsan
        .arg("--output")
        .arg(directory.path().join("report.html"))
        .run()
        .assert_code(66);
    let page = format!(
        r#"<pre id=result></pre><script>function probe(view) {{
            const all = selector => [...view.document.querySelectorAll(selector)];
            const shown = selector => all(selector).filter(element => element.checkVisibility());
            const texts = elements => elements.map(element => element.textContent);
            result.textContent = JSON.stringify((() => {{ {body} }})());
        }}</script><iframe width=1200 height=800 src=report.html onload="probe(contentWindow)"></iframe>"#
    );
    fs::write(directory.path().join("probe.html"), page).unwrap();
    let mut chromium = Command::new("chromium");
    chromium
        .args([
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-sync",
        ])
        .args([
            "--disable-background-networking",
            "--disable-component-update",
        ])
        .args([
            "--allow-file-access-from-files",
            "--user-data-dir=profile",
            "--dump-dom",
        ])
        .arg("--host-resolver-rules=MAP * ~NOTFOUND")
        .args(is_root().then_some("--no-sandbox"))
        .args(flags)
        .arg(format!("file://{}/probe.html", directory.path().display()))
        .current_dir(&directory);
    let outcome = Process::spawn(&mut chromium).finish();
    let result = outcome
        .stdout
        .split_once(r#"<pre id="result">"#)
        .and_then(|(_, rest)| rest.split_once("</pre>"));
    let json = result
        .unwrap_or_else(|| panic!("{outcome}"))
        .0
        .replace("&lt;", "<")
        .replace("&gt;", ">")
        .replace("&amp;", "&");
    serde_json::from_str(&json).unwrap_or_else(|_| panic!("{outcome}"))
}

#[test]
fn the_most_frequent_violation_is_first_and_drawn() {
    require_tool!("chromium");
    let seen = evaluate(
        Sample::check(),
        &[],
        "const inside = text => text.getBBox().x + text.getBBox().width < text.parentNode.firstChild.getBBox().x + 380;
         return [texts(all('.count')), texts(shown('.thread')), texts(shown('.broken text')),
                 texts(shown('.arrow text')), shown('.card text').every(inside)]",
    );
    assert_eq!(
        seen,
        json!([
            ["2×", "1×", "1×"],
            ["T1", "T2", "T3"],
            ["checkout"],
            ["1", "2", "3"],
            true
        ])
    );
}

#[test]
fn source_and_coverage_are_one_focusable_link_away() {
    require_tool!("chromium");
    let seen = evaluate(
        Sample::check(),
        &[],
        "const follow = link => {
             link.focus();
             view.document.activeElement.dispatchEvent(new view.MouseEvent('click', {bubbles: true}));
         };
         const before = shown('mark, table').length;
         follow(all('.card')[0]);
         const source = texts(shown('mark'));
         follow(all('nav a')[1]);
         return [before, source, texts(shown('tbody tr:first-child > *')).map(text => text.trim()), shown('svg').length]",
    );
    assert_eq!(
        seen,
        json!([
            0,
            ["    7      order = PLACED;"],
            ["checkout", "2", "2", "2"],
            0
        ])
    );
}

#[test]
fn it_follows_the_light_or_dark_preference() {
    require_tool!("chromium");
    let is_dark =
        "return +view.getComputedStyle(view.document.body).backgroundColor.match(/\\d+/)[0] < 128";
    assert_eq!(
        evaluate(
            Sample::check(),
            &["--blink-settings=preferredColorScheme=1"],
            is_dark
        ),
        false
    );
    assert_eq!(
        evaluate(
            Sample::check(),
            &["--blink-settings=preferredColorScheme=0"],
            is_dark
        ),
        true
    );
}

#[test]
fn names_and_source_stay_text() {
    require_tool!("chromium");
    let markup = "</svg></details><img src=x>\"'&amp;<script>";
    let sources = TempDir::new().unwrap();
    fs::write(sources.path().join("<i>.c"), markup).unwrap();
    let trace = Sample::interrupted(markup, markup, 2)
        .replace("|2\n", "|<i>.c:1\n")
        .replace("T2", "<u>");
    let seen = evaluate(
        Atomsan::new("check")
            .file("t.std", trace)
            .current_dir(&sources),
        &[],
        "return [all('img, script, i, u, [src]').length, texts(all('.broken text, .source, tbody code'))]",
    );
    assert_eq!(seen, json!([0, [markup, markup, markup]]));
}

#[test]
fn of_a_thousand_violations_only_the_open_one_is_laid_out() {
    require_tool!("chromium");
    let trace: String = (0..1000)
        .map(|n| Sample::interrupted(&format!("f{n}"), "x", 2))
        .collect();
    let seen = evaluate(
        Atomsan::new("check").file("t.std", trace),
        &[],
        "return [all('svg').length, shown('svg').length]",
    );
    assert_eq!(seen, json!([1000, 1]));
}
