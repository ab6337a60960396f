//! The release of the files that a mesh's hosts run.

use super::*;

#[test]
fn a_tag_must_name_the_version() {
    let (check, version) =
        (concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging/check-tag"), env!("CARGO_PKG_VERSION"));
    run(check, &format!("v{version}")).succeeded();
    run(check, &format!("v{version}1")).exited(1).complained(&format!("the crate's version is {version};"));
}

#[test]
#[ignore = "needs the builds of scripts/build-released"]
fn the_released_mesh_works_with_this_one() {
    let released = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/released/86c1ccd/ringperf");
    let scratch = Scratch::new();
    let hosts = scratch.write("hosts", "a 127.0.0.2\nb 127.0.0.3\nc 127.0.0.4\nd 127.0.0.5\n");
    let mesh = |controller: &str, agent: &str, flags: &str| {
        let mut command = Host::LOCAL.command(controller);
        command
            .args(["mesh", &hosts, "--via", "env HOST={host}", "--ringperf", agent])
            .args(flags.split(' '));
        Process::start(command).finish()
    };
    let [old, new, page] = ["old", "new", "page.html"].map(|name| scratch.path(name));
    mesh(released, RINGPERF, &format!("--save {old} -- -n 10K")).succeeded();
    // Each pair misses this, and so is tested again.
    let result =
        json(mesh(RINGPERF, released, &format!("--save {new} -J --assert rate>=900G -- -n 10K")).exited(3));
    assert_eq!(figures(&result, "trials.1.bytes"), [10_240.0; 12]);
    run(RINGPERF, &format!("compare {old} {old}")).succeeded().printed("d -> c: rate");
    run(RINGPERF, &format!("plot {old} {new} -o {page}")).succeeded();
    mesh(RINGPERF, released, "-- --verify -n 10K").exited(1).complained("host a has an older ringperf");
}
