//! `compare` and `plot` on the results of meshes.

use serde_json::json;

use super::*;

/// A mesh of twelve hosts. A pair without a rate has failed.
fn saved(scratch: &Scratch, name: &str, rate: impl Fn(u32, u32) -> Option<f64>) -> String {
    let (mut pairs, mut failed) = (Vec::new(), Vec::new());
    for (from, to) in (0..144).map(|cell| (cell / 12, cell % 12)).filter(|(from, to)| from != to) {
        let [sender, receiver] = [from, to].map(|host| format!("<i>{host}"));
        match rate(from, to) {
            Some(rate) => pairs.push(json!({ "from": sender, "to": receiver, "bits_per_second": rate })),
            None => {
                failed.push(json!({ "from": sender, "to": receiver, "round": 1, "error": "\"refused\"" }))
            }
        }
    }
    scratch.write(
        name,
        json!({ "start": { "pattern": "pairs" }, "pairs": pairs, "failed_pairs": failed }).to_string(),
    )
}

fn damaged(from: u32, to: u32) -> Option<f64> {
    ((from, to) != (3, 4)).then_some(if (from, to) == (1, 2) { 1e9 } else { 9e9 })
}

#[test]
fn compare_names_the_pairs_that_slowed_or_failed() {
    let scratch = Scratch::new();
    let (base, new) = (saved(&scratch, "base", |_, _| Some(9e9)), saved(&scratch, "new", damaged));
    run(RINGPERF, &format!("compare {base} {base}")).succeeded().printed("132 other figures are ok");
    let output = run(RINGPERF, &format!("compare {base} {new}")).exited(3).printed("2 regression(s)");
    output.printed("<i>1 -> <i>2: rate").printed("-88.9%").printed("<i>3 -> <i>4: rate").printed("no result");
    let single = scratch.write("single", r#"{"end": {"sum_received": {"bits_per_second": 9e9}}}"#);
    run(RINGPERF, &format!("compare {base} {single}")).exited(2).complained("one is of a mesh");
}

#[test]
fn a_saved_mesh_is_read_back() {
    let scratch = Scratch::new();
    let (file, page) = (scratch.path("mesh.json"), scratch.path("page.html"));
    let flags = format!("--pattern ring --save {file} -- -n 10K");
    loopback::mesh(RINGPERF, "a 127.0.0.2\nb 127.0.0.3", "env HOST={host}", &flags).succeeded();
    run(RINGPERF, &format!("compare {file} {file}")).succeeded().printed("b -> a: rate");
    run(RINGPERF, &format!("plot {file} -o {page}")).succeeded();
    assert!(std::fs::read_to_string(page).unwrap().contains("2 hosts, pattern ring, TCP"));
}

/// The page's tree, once it has loaded.
fn browse(scratch: &Scratch, page: &str) -> String {
    // In its namespace the browser is root, which it accepts only without its sandbox.
    let flags = format!(
        "--headless --no-sandbox --disable-gpu --no-first-run --disable-background-networking \
         --user-data-dir={} --dump-dom file://{page}",
        scratch.path("profile")
    );
    Host::isolated().run("chromium", &flags).succeeded().stdout
}

#[test]
#[ignore = "needs chromium and network namespaces"]
fn a_browser_shows_the_heat_map() {
    let scratch = Scratch::new();
    let page = scratch.path("page.html");
    run(RINGPERF, &format!("plot {} -o {page}", saved(&scratch, "new", damaged))).succeeded();
    let tree = browse(&scratch, &page);
    let count = |text: &str| tree.matches(text).count();
    assert_eq!(
        (count("<td"), count("background:#fde725"), count("class=\"failed\"")),
        (144, 130, 1),
        "{tree}"
    );
    assert!(
        count(">1.000 Gbit/s</td>") == 1 && count("<th>&lt;i&gt;11") == 2 && count("</i>") == 0,
        "{tree}"
    );
}

#[test]
#[ignore = "needs chromium and network namespaces"]
fn a_column_without_results_is_as_wide_as_the_others() {
    let scratch = Scratch::new();
    let (page, mesh) = (scratch.path("page.html"), saved(&scratch, "new", |_, to| (to != 4).then_some(9e8)));
    run(RINGPERF, &format!("plot {mesh} -o {page}")).succeeded();
    // It comes before the page's policy, which allows no script.
    let script = "<head><script>onload = () => {
        const widths = [...document.querySelectorAll('td')].map(cell => cell.offsetWidth);
        document.title = Math.min(...widths) / Math.max(...widths) > 0.9 ? 'even' : widths }</script>";
    let probe = std::fs::read_to_string(page).unwrap().replace("<head>", script);
    let tree = browse(&scratch, &scratch.write("probe.html", probe));
    assert!(tree.contains("<title>even</title>"), "{tree}");
}
