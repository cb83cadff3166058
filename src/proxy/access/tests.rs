//! Objects that no Graft client would make, each sent beside the honest one that it was made from.

use super::*;
use crate::{
    Handle, Options, PageIdx, Retain,
    format::{
        Checkpoint, Commit, Content, Extent, Lsn, PageMap, Pin, Segment, SegmentId, Source, Version,
        envelope,
        keys::Folder,
        proto::{self, Floor},
        segment::SegmentKind,
    },
    kernel::Runtime,
    proxy::{Settings, refusal::Code},
    store::Location,
    volume::Volume,
};
use bytes::Bytes;
use std::{ops::Range, time::Duration};
use tempfile::TempDir;

const PAGE: usize = 4096;
/// Three frames, which is enough for a segment of their own.
const PAGES: u32 = 80;

struct Scene {
    dir: TempDir,
    proxy: Arc<Proxy>,
}

/// A volume's newest version.
struct Newest {
    volume: Volume,
    version: Arc<Version>,
}

impl Scene {
    /// `mine` has two versions, of which the second rewrote the first frame. `secret` has one.
    async fn new() -> (Self, Handle) {
        let dir = tempfile::tempdir().unwrap();
        let location = Location::directory(&dir.path().join("bucket")).unwrap();
        let settings = Settings {
            listen: ([127, 0, 0, 1], 0).into(),
            signer: None,
            tls: None,
            cache_dir: dir.path().into(),
            cache_limit: 8 << 20,
            interval: Duration::from_secs(1),
            max_body: 1 << 20,
            max_connections: 1,
        };
        let remote = Runtime::global().remote(location.clone(), &Default::default(), Arc::default());
        let scene = Self { proxy: Proxy::new(remote, location, settings).unwrap(), dir };
        let mine = scene.open("mine", Options::new()).await;
        push(&mine, 1..PAGES + 1, 1).await;
        push(&mine, 1..33, 2).await;
        push(&scene.open("secret", Options::new()).await, 1..PAGES + 1, 3).await;
        (scene, mine)
    }

    async fn open(&self, name: &str, options: Options) -> Handle {
        let options = options.set("remote", &self.dir.path().join("bucket").to_string_lossy()).unwrap();
        Handle::open(self.dir.path().join(name), options.set("sync", "manual").unwrap()).await.unwrap()
    }

    async fn newest(&self, name: &str) -> Newest {
        let named = self.proxy.heads.fresh(name).await.unwrap().unwrap();
        Newest { volume: named.volume.clone(), version: named.head.as_ref().unwrap().version.clone() }
    }

    fn caller(&self, access: Access, names: &[&str]) -> Caller {
        let volumes = names.iter().map(|&name| (access, name.to_owned())).collect();
        Caller {
            proxy: self.proxy.clone(),
            grants: Arc::new(Grants { expires_ms: i64::MAX, prefix: false, volumes }),
        }
    }

    /// Uploads `pages` of `newest`, filled with `byte`, and returns its content with them moved there.
    async fn rewritten(&self, newest: &Newest, kind: SegmentKind, pages: Range<u32>, byte: u8) -> Content {
        let (content, id) = (newest.version.content(), self.proxy.platform.id(SegmentId::new));
        let origin = content.map.find(pages.start).unwrap().origin;
        let mut segment = Segment::new(newest.volume.id(), id, kind, 1, PAGE as u32);
        let labels: Vec<_> = pages.clone().map(|page| (page, origin)).collect();
        let (stored, _) =
            segment.fill(&newest.volume.cipher, &labels, &vec![byte; pages.len() * PAGE]).unwrap();
        self.proxy.remote.create(&segment.key(), &stored).await.unwrap();
        let moved =
            PageMap::from_iter([Extent { pages, origin, source: Source::Stored(Arc::new(segment), 0) }]);
        Content { map: content.map.overlay(&moved), ..**content }
    }
}

async fn push(handle: &Handle, pages: Range<u32>, byte: u8) {
    let mut writer = handle.writer().await.unwrap();
    pages.for_each(|page| writer.write_page(PageIdx::new(page).unwrap(), &[byte; PAGE]).unwrap());
    writer.commit().await.unwrap();
    handle.push().await.unwrap();
}

type Object = (String, Bytes);

impl Newest {
    fn commit(&self, map: &PageMap, craft: impl FnOnce(&mut proto::Commit)) -> Object {
        let mut fields =
            proto::Commit { page_size: PAGE as u32, page_count: PAGES, ..self.version.successor() };
        craft(&mut fields);
        (keys::commit(self.volume.id(), fields.lsn), Commit::seal(fields, map, 7, &[]))
    }

    fn checkpoint(&self, number: u64, content: &Content) -> Object {
        let object = Checkpoint::seal(&self.version.commit, number, content, &self.volume.cipher);
        (Folder::Checkpoints.slot(self.volume.id(), number), object)
    }

    fn pin(&self, folder: Folder, leaf: impl std::fmt::Display, name: &str, content: &Content) -> Object {
        let pin = Pin {
            name: name.into(),
            created_ms: 0,
            content: Arc::new(content.clone()),
            until: None,
            tag_id: None,
        };
        (folder.key(self.volume.id(), leaf), pin.encode(&self.volume.cipher))
    }
}

impl Caller {
    async fn is_refused(&self, (key, object): Object, why: &str) {
        let before = self.proxy.remote.get(&key).await.unwrap();
        let refusal = self.create(&key, object).await.expect_err(why);
        assert!(refusal.code == Code::Forbidden && refusal.message.contains(why), "{refusal:?}, not {why:?}");
        assert_eq!(self.proxy.remote.get(&key).await.unwrap(), before);
    }

    async fn is_allowed(&self, (key, object): Object) {
        self.create(&key, object.clone()).await.unwrap();
        assert_eq!(self.proxy.remote.get(&key).await.unwrap(), Some(object));
    }
}

const FOREIGN: &str = "neither owns nor inherits";

#[tokio::test]
async fn no_page_map_may_point_at_another_volume() {
    let (scene, _) = Scene::new().await;
    let (mine, secret) = (scene.newest("mine").await, scene.newest("secret").await);
    let stolen = Content { map: secret.version.content().map.clone(), ..**mine.version.content() };
    let id = scene.proxy.platform.id(VolumeId::new);
    for access in [Access::Write, Access::Admin] {
        let caller = scene.caller(access, &["mine", "fork"]);
        caller.is_refused(mine.commit(&stolen.map, |_| ()), FOREIGN).await;
        caller.is_refused(mine.checkpoint(1, &stolen), FOREIGN).await;
        caller.is_refused(mine.pin(Folder::Tags, "tag", "tag", &stolen), FOREIGN).await;
        caller.is_refused(mine.pin(Folder::Holds, id, "", &stolen), FOREIGN).await;
        caller.is_refused(mine.pin(Folder::Forks, id, "fork", &stolen), FOREIGN).await;
    }
    scene.caller(Access::Write, &["mine"]).is_allowed(mine.commit(&mine.version.changes(), |_| ())).await;
}

#[tokio::test]
async fn a_crafted_commit_that_is_already_in_the_bucket_is_not_followed() {
    let (scene, _) = Scene::new().await;
    let (key, object) =
        scene.newest("mine").await.commit(&scene.newest("secret").await.version.changes(), |_| ());
    scene.proxy.remote.create(&key, &object).await.unwrap();

    let mine = scene.newest("mine").await;
    let read = scene.proxy.read_pages(&mine.volume, mine.version.content(), 1..2).await;
    assert!(read.unwrap_err().message.contains(FOREIGN));
}

#[tokio::test]
async fn a_fork_may_point_only_at_the_frames_that_its_pin_lists() {
    let (scene, handle) = Scene::new().await;
    handle.fork("fork", None).await.unwrap();
    let (fork, caller) = (scene.newest("fork").await, scene.caller(Access::Admin, &["fork"]));
    let first = scene.newest("mine").await.volume.version(Lsn::FIRST, &Floor::default(), None).await.unwrap();

    caller.is_refused(fork.commit(&first.unwrap().version.changes(), |_| ()), FOREIGN).await;
    caller.is_allowed(fork.commit(&fork.version.changes(), |_| ())).await;
}

#[tokio::test]
async fn no_name_or_control_may_adopt_another_volume() {
    let (scene, _) = Scene::new().await;
    let (mine, secret) = (scene.newest("mine").await, scene.newest("secret").await);
    let (caller, id) =
        (scene.caller(Access::Admin, &["mine", "new"]), scene.proxy.platform.id(VolumeId::new));
    let alias = envelope::seal(&Control { name: "new".into(), ..(*secret.volume.control).clone() });
    caller.is_refused((keys::name("new"), alias.clone()), "does not grant").await;
    caller.is_refused((keys::intent(secret.volume.id()), alias.clone()), "does not grant").await;
    caller
        .is_refused(mine.pin(Folder::Forks, secret.volume.id(), "new", mine.version.content()), "id is taken")
        .await;
    caller.is_refused(mine.pin(Folder::Forks, id, "other", mine.version.content()), "does not grant").await;

    let parent = proto::Parent { volume: secret.volume.id(), name: "secret".into(), lsn: Lsn::FIRST };
    let honest = Control { volume: id, name: "new".into(), first: Lsn::FIRST, ..Control::default() };
    let child = Control { parent: Some(parent), ..honest.clone() };
    caller.is_refused((keys::control(id), envelope::seal(&child)), "no pin").await;
    caller.is_allowed((keys::control(id), envelope::seal(&honest))).await;
    caller.is_refused((keys::name("new"), envelope::seal(&child)), "not the volume's own").await;
}

#[tokio::test]
async fn a_volume_that_has_no_control_yet_cannot_be_claimed() {
    let (scene, _) = Scene::new().await;
    let secret = scene.newest("secret").await.volume.control;
    scene.proxy.remote.delete(&keys::control(secret.volume)).await.unwrap();

    let (key, alias) = (keys::control(secret.volume), Control { name: "new".into(), ..(*secret).clone() });
    scene
        .caller(Access::Admin, &["new"])
        .is_refused((key.clone(), envelope::seal(&alias)), "id is taken")
        .await;
    scene.caller(Access::Write, &["secret"]).is_allowed((key, envelope::seal(&*secret))).await;
}

#[tokio::test]
async fn a_writers_commit_must_tell_the_truth_about_earlier_versions() {
    let (scene, _) = Scene::new().await;
    let (mine, writer) = (scene.newest("mine").await, scene.caller(Access::Write, &["mine"]));
    type Craft = fn(&mut proto::Commit);
    let crafts: [(Craft, &str); 11] = [
        (|commit| commit.floor.lsn = commit.lsn, "floor was never published"),
        (
            |commit| commit.floor = Floor { number: 9, deleted: true, ..Floor::default() },
            "floor was never published",
        ),
        (|commit| commit.retain_ms = Some(0), "shortening"),
        (|commit| commit.lsn = Lsn(9), "gap"),
        (|commit| commit.parent_hash = Bytes::new(), "does not continue"),
        (|commit| commit.earlier_restore = Some(Lsn::FIRST), "does not continue"),
        (|commit| commit.last_replacement = Some(Lsn::MAX), "does not continue"),
        (|commit| commit.receipts.clear(), "does not continue"),
        (|commit| commit.time_ms = i64::MAX, "dated"),
        (|commit| commit.writer_features = Some(1), "shut other writers out"),
        (
            |commit| {
                commit.checkpoint =
                    Some(proto::CheckpointRef { number: 1, lsn: commit.since, hash: Bytes::new() })
            },
            "checkpoint",
        ),
    ];
    for (craft, why) in crafts {
        writer.is_refused(mine.commit(&mine.version.changes(), craft), why).await;
    }
    writer
        .is_refused((Folder::Floor.slot(mine.volume.id(), 1), envelope::seal(&Floor::default())), "admin")
        .await;
    writer.is_allowed(mine.commit(&mine.version.changes(), |commit| commit.retain_ms = Some(u64::MAX))).await;
}

#[tokio::test]
async fn a_writers_commit_has_only_its_own_pages_and_its_parents() {
    let (scene, _) = Scene::new().await;
    let (mine, writer) = (scene.newest("mine").await, scene.caller(Access::Write, &["mine"]));
    let first = mine.volume.version(Lsn::FIRST, &Floor::default(), None).await.unwrap().unwrap().version;
    // Garbage collection would delete the segments of version 1's map. `relabelled` has new bytes under old
    // origins, so caches would mix up its pages.
    let relabelled = scene.rewritten(&mine, SegmentKind::Push, 1..9, 99).await.map;
    for map in [&first.changes(), &relabelled] {
        writer.is_refused(mine.commit(map, |_| ()), "misstates").await;
    }
    let restore = |from| {
        move |commit: &mut proto::Commit| (commit.restored_from, commit.since) = (Some(from), commit.lsn)
    };
    writer.is_refused(mine.commit(&relabelled, restore(Lsn(2))), "change the content").await;
    writer.is_refused(mine.commit(&first.changes(), restore(Lsn(2))), "change the content").await;
    writer.is_allowed(mine.commit(&first.changes(), restore(Lsn::FIRST))).await;
}

#[tokio::test]
async fn a_fork_may_not_pin_a_commit_that_is_still_to_come() {
    let (scene, _) = Scene::new().await;
    let (mine, id) = (scene.newest("mine").await, scene.proxy.platform.id(VolumeId::new));
    let mut future = scene.rewritten(&mine, SegmentKind::Push, 1..9, 2).await;
    let mut extent = future.map.extents()[0].clone();
    let mut segment = Segment::clone(extent.segment().unwrap());
    (segment.kind, segment.slot) = (SegmentKind::Inline, 3);
    extent.source = Source::Stored(Arc::new(segment), 0);
    future.map = PageMap::from_iter([extent]);

    let caller = scene.caller(Access::Admin, &["mine", "fork"]);
    caller.is_refused(mine.pin(Folder::Forks, id, "fork", &future), "does not exist yet").await;
    caller.is_allowed(mine.pin(Folder::Forks, id, "fork", mine.version.content())).await;
}

#[tokio::test]
async fn a_writer_cannot_release_the_hold_of_a_restore() {
    let (scene, _) = Scene::new().await;
    let (mine, id) = (scene.newest("mine").await, scene.proxy.platform.id(VolumeId::new));
    let hold = Pin {
        name: String::new(),
        created_ms: 0,
        content: mine.version.content().clone(),
        until: Some(Lsn(3)),
        tag_id: None,
    };
    let key = Folder::Holds.key(mine.volume.id(), id);
    scene.proxy.remote.create(&key, &hold.encode(&mine.volume.cipher)).await.unwrap();

    for (access, stays) in [(Access::Write, true), (Access::Admin, false)] {
        scene.caller(access, &["mine"]).delete(&key).await.unwrap();
        assert_eq!(scene.proxy.remote.get(&key).await.unwrap().is_some(), stays);
    }
}

#[tokio::test]
async fn a_huge_message_is_refused_undecoded() {
    let (scene, _) = Scene::new().await;
    let mine = scene.newest("mine").await;
    let (key, object) =
        mine.commit(&mine.version.changes(), |commit| commit.changed = vec![0; 9 << 20].into());
    let refusal = scene.caller(Access::Write, &["mine"]).create(&key, object).await.unwrap_err();
    assert_eq!(refusal.code, Code::TooLarge);
}

#[tokio::test]
async fn a_writers_checkpoint_or_tag_may_move_pages_and_not_change_them() {
    let (scene, _) = Scene::new().await;
    let (mine, writer) = (scene.newest("mine").await, scene.caller(Access::Write, &["mine"]));
    let truth = mine.version.content();
    let zeroed = truth.map.within(1..2).map(|extent| Extent { source: Source::Zeros, ..extent }).collect();
    let first = mine.volume.version(Lsn::FIRST, &Floor::default(), None).await.unwrap().unwrap();
    let forgeries = [
        (scene.rewritten(&mine, SegmentKind::Checkpoint, 1..9, 99).await, "change the content"),
        (Content { map: first.version.changes(), ..**truth }, "change the content"),
        (Content { map: truth.map.truncated(9), page_count: 9, ..**truth }, "change the content"),
        (Content { map: truth.map.overlay(&zeroed), ..**truth }, ""),
        (Content { lsn: Lsn(3), ..(**truth).clone() }, "not retained"),
    ];
    for (forged, why) in &forgeries {
        writer.is_refused(mine.checkpoint(1, forged), why).await;
        writer.is_refused(mine.pin(Folder::Tags, "tag", "tag", forged), why).await;
        writer.is_refused(mine.pin(Folder::Holds, mine.volume.id(), "", forged), why).await;
    }
    // The pages are right, but garbage collection takes this segment for an orphan.
    writer
        .is_refused(
            mine.checkpoint(1, &scene.rewritten(&mine, SegmentKind::Push, 1..9, 2).await),
            "not its own",
        )
        .await;

    let compacted = scene.rewritten(&mine, SegmentKind::Checkpoint, 1..9, 2).await;
    writer.is_refused(mine.checkpoint(2, &compacted), "does not follow").await;
    writer.is_allowed(mine.checkpoint(1, &compacted)).await;
}

#[tokio::test]
async fn a_writer_may_not_move_pages_that_the_proxy_cannot_read() {
    let (scene, _) = Scene::new().await;
    push(&scene.open("locked", Options::new().key(crate::Key::new([1; 32]))).await, 1..9, 1).await;
    let (locked, writer) = (scene.newest("locked").await, scene.caller(Access::Write, &["locked"]));

    writer
        .is_refused(
            locked.checkpoint(1, &scene.rewritten(&locked, SegmentKind::Checkpoint, 1..9, 1).await),
            "encrypted",
        )
        .await;
    writer.is_allowed(locked.checkpoint(1, locked.version.content())).await;
}

#[tokio::test]
async fn a_writer_cannot_fill_a_collected_slot() {
    let (scene, handle) = Scene::new().await;
    let stale = scene.newest("mine").await;
    push(&handle, 1..2, 4).await;
    push(&handle, 1..2, 5).await;
    handle.gc(Some(Retain::For(Duration::ZERO)), false).await.unwrap();

    let (key, object) = stale.commit(&stale.version.changes(), |_| ());
    scene.caller(Access::Write, &["mine"]).create(&key, object).await.unwrap();
    assert_eq!(scene.proxy.remote.get(&key).await.unwrap(), None);
}
