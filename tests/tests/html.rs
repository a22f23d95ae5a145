//! The HTML report, as headless Chromium lays it out.

use std::fs;
use std::process::Command;

use atomsan_tests::{Atomsan, Build, Process, Sample, is_root, require_tool};
use serde_json::{Value, json};
use tempfile::TempDir;

/// The report forbids other scripts, so the test's own runs in a page that frames it.
fn evaluate(atomsan: Atomsan, flags: &[&str], body: &str) -> Value {
    evaluate_in("", atomsan, flags, body)
}

/// `frame` has more attributes for the frame.
fn evaluate_in(frame: &str, atomsan: Atomsan, flags: &[&str], body: &str) -> Value {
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
        }}</script><iframe {frame} width=1200 height=800 src=report.html onload="probe(contentWindow)"></iframe>"#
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
         return [texts(all('small')).slice(1).map(text => text.split(' · ')[0]), texts(shown('.thread')), texts(shown('.broken text')),
                 texts(shown('.step')), shown('.card text').every(inside)]",
    );
    assert_eq!(
        seen,
        json!([
            ["violation 2", "violation 1", "violation 3"],
            ["T1", "T2", "T3"],
            ["checkout"],
            ["1", "2", "3", "4", "5", "6"],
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
        "return [all('img, main script, i, u, [src]').length, texts(all('.broken text, .source, tbody code'))]",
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
        "return [all('svg').length, shown('svg').length, all('.index a')[2].hash]",
    );
    assert_eq!(seen, json!([1000, 1, "#v3"]));
}

/// `f` is interrupted in two places, and `g` in one that ranks between them.
fn two_functions() -> Atomsan {
    let cases = [
        ("f", "apples", 10, 3),
        ("g", "pears", 20, 2),
        ("f", "plums", 30, 1),
    ];
    let trace = cases
        .map(|(name, object, line, times)| Sample::interrupted(name, object, line).repeat(times));
    let locks = "T1|begin(h)|1\nT1|acq(m)|2\nT1|rel(m)|3\nT2|acq(m)|4\nT2|rel(m)|5\nT1|acq(m)|6\n";
    Atomsan::new("check").file("t.std", trace.concat() + locks)
}

#[test]
fn findings_can_be_searched_filtered_and_ungrouped() {
    require_tool!("chromium");
    let seen = evaluate(
        two_functions(),
        &[],
        "const ranks = () => texts(shown('.rank')).join('') + '/' + shown('.group').length;
         const click = selector => (all(selector)[0].click(), ranks());
         const type = text => {
             all('#search')[0].value = text;
             all('#search')[0].dispatchEvent(new view.Event('input', {bubbles: true}));
             return ranks();
         };
         view.dispatchEvent(new view.Event('pageshow'));
         return [ranks(), type('PLUMS t2'), type('pears'), texts(all('#shown'))[0], type(''),
                 click('#grouped'), click('#grouped'), click('[value=data]')]",
    );
    assert_eq!(
        seen,
        json!([
            "1324/1",
            "3/1",
            "2/0",
            "1 of 4 shown",
            "1324/1",
            "1234/0",
            "1324/1",
            "4/0"
        ])
    );
}

#[test]
fn without_scripts_every_finding_is_there_and_the_controls_are_not() {
    require_tool!("chromium");
    let seen = evaluate_in(
        "sandbox=allow-same-origin",
        two_functions(),
        &[],
        "return [texts(shown('.violation .badge')), shown('input').length, texts(shown('.event b'))]",
    );
    let events = [
        "1. T1 reads apples",
        "2. T2 writes apples",
        "3. T1 writes apples",
    ];
    assert_eq!(seen, json!([["data", "data", "data", "locks"], 0, events]));
}

#[test]
fn the_command_is_shown_as_text() {
    require_tool!("chromium");
    let program = Build::new("naming/two_accounts.c").instrumented().compile();
    let atomsan = Atomsan::new("run").args(["--atomic", "transfer"]);
    let seen = evaluate(
        atomsan.program(&program).program("<img>"),
        &[],
        "return [all('img').length, texts(shown('.facts code'))]",
    );
    let command = format!("{} '<img>'", program.path().display());
    assert_eq!(seen, json!([0, [command]]));
}
