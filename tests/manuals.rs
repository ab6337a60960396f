//! The man pages that `ringperf manuals` writes.

use crate::support::*;

#[test]
fn each_page_has_its_sections_and_a_short_synopsis() {
    let scratch = Scratch::new();
    run(RINGPERF, &format!("manuals {}", scratch.path(""))).succeeded();
    let page = |name: &str| std::fs::read_to_string(scratch.path(&format!("man/{name}.1"))).unwrap();
    for (name, program) in [("ringperf", RINGPERF), ("ringperf3", RINGPERF3)] {
        let text = page(name);
        for section in ["DESCRIPTION", "OPTIONS", "EXAMPLES", "ENVIRONMENT", "EXIT STATUS", "COMPATIBILITY"] {
            assert!(text.contains(&format!("\n.SH {section}\n")), "{name} lacks {section}");
        }
        let synopsis = text.split(".SH ").find(|section| section.starts_with("SYNOPSIS")).unwrap();
        assert!(synopsis.len() < 300 && !text.contains('@'), "{text}");
        let help = run(program, "--help").succeeded().stdout;
        for flag in help.split(|letter: char| !letter.is_alphanumeric() && letter != '-') {
            assert!(
                !flag.starts_with("--") || text.contains(&flag.replace('-', "\\-")),
                "{name} lacks {flag}"
            );
        }
        for command in ["check", "doctor", "suite", "compare", "trend", "export", "plot", "manuals"] {
            let text = page(&format!("{name}-{command}"));
            assert!(text.contains(".SH EXAMPLES") && !text.contains('@'), "{text}");
        }
    }
    assert!(page("ringperf").contains("RINGPERF_REPORT_AS"));
}
