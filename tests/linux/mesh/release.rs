//! The release of the files that a mesh's hosts run.

use super::*;

#[test]
fn a_tag_must_name_the_version() {
    let (check, version) =
        (concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging/check-tag"), env!("CARGO_PKG_VERSION"));
    run(check, &format!("v{version}")).succeeded();
    run(check, &format!("v{version}1")).exited(1).complained(&format!("the crate's version is {version};"));
}
