//! A volume that a later release has marked with a writer feature.

use super::Handle;
use crate::{
    Options, PageIdx, Point,
    format::{Lsn, envelope, keys, proto},
};
use std::fs;

#[test]
fn a_replica_that_has_not_seen_the_feature_neither_forks_nor_moves_the_volume() {
    let folder = tempfile::tempdir().unwrap();
    let url = |name| format!("file://{}/{name}", folder.path().display());
    let open = |machine| {
        let path = folder.path().join(machine);
        fs::create_dir(&path).unwrap();
        let options = Options::new().set("remote", &url("old")).unwrap().set("sync", "manual").unwrap();
        Handle::open(path.join("app"), options).wait().unwrap()
    };
    let first = open("first");
    let publish = |byte| {
        let mut writer = first.writer().wait().unwrap();
        writer.write_page(PageIdx::FIRST, &[byte; 4096]).unwrap();
        writer.commit().wait().unwrap();
        first.push().wait().unwrap();
    };
    publish(1);
    let behind = open("behind");
    publish(2);

    let volume = first.peek().unwrap().state.replica.control.volume;
    let path = folder.path().join("old").join(keys::commit(volume, Lsn(2)));
    let (sealed, frames) = envelope::detach(&fs::read(&path).unwrap().into()).unwrap();
    let marked = proto::Commit { writer_features: Some(1), ..envelope::open(&sealed).unwrap() };
    fs::write(&path, envelope::seal_with_frames(&marked, &frames)).unwrap();

    let forked = behind.fork("fork", Some("2".parse::<Point>().unwrap())).wait().map(drop);
    for refused in [forked, behind.move_to(&url("new")).wait().map(drop)] {
        assert!(refused.unwrap_err().to_string().contains("upgrade Graft"));
    }
    assert_eq!(behind.pull().wait().unwrap(), 2);
}
