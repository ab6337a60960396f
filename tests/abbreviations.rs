//! What a release took on its command line keeps its meaning. `cli/src/flags/released.rs` tries every prefix.

use crate::support::*;

#[test]
fn a_newer_flag_does_not_make_an_abbreviation_ambiguous() {
    // `--verify` and `--tuning` came later.
    run(RINGPERF, "--ver").succeeded().printed("ringperf version");
    run(RINGPERF, "--loopback --tun").exited(2).complained("--tun-dev is not supported");
}

/// They took only whole names, so no prefix has a meaning to keep.
#[test]
fn the_subcommands_keep_their_released_options() {
    let released = [
        ("compare", "tolerance format output"),
        ("plot", "output"),
        ("mesh", "via pattern ringperf timeout assert repeat save"),
    ];
    for program in BOTH {
        for (command, options) in released {
            for option in options.split(' ') {
                run(program, &format!("{command} --{option}"))
                    .complained(&format!("a value is required for '--{option} "));
            }
        }
        for option in ["json", "agent"] {
            run(program, &format!("mesh --{option}=1")).complained(&format!("'1' for '--{option}'"));
        }
    }
}
