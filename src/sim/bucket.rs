//! The objects in the simulated bucket, and what they must add up to.
//!
//! Every object is also archived as it was first written. So each commit, checkpoint and tag is
//! read here as it lands, with no help from the kernel, and held against the model.

use super::{
    image::{self, Image, LOST, Stamp},
    model::Model,
};
use crate::{
    Key,
    format::{
        Checkpoint, Cipher, Commit, Content, Frame, Lsn, PageMap, Pin, Segment, SegmentId, Source, Version,
        VolumeId, envelope,
        keys::{self, Folder},
        proto::{Control, Floor},
    },
};
use bytes::Bytes;
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

/// All that a volume has ever had.
#[derive(Default)]
pub(super) struct Record {
    /// Set once it has been given its name.
    pub control: Option<Control>,
    /// Garbage collection gave up on this fork, which its maker never finished.
    pub abandoned: bool,
    /// A client was told that this fork exists, or has pushed to this volume, so it must not vanish unasked.
    pub promised: bool,
    pub floor: Floor,
    pub commits: BTreeMap<Lsn, Arc<Commit>>,
    checkpoints: BTreeMap<u64, Arc<Checkpoint>>,
}

impl Record {
    pub fn is_live(&self) -> bool {
        self.control.is_some() && !self.abandoned && !self.floor.deleted
    }

    fn version(&self, commit: &Arc<Commit>, floor: &Floor) -> Version {
        let checkpoint = Version::required(commit, floor).map(|required| {
            let checkpoint = &self.checkpoints[&required.number];
            assert!(checkpoint.reference() == *required, "a checkpoint in a reopened slot is relied on");
            checkpoint.clone()
        });
        Version::new(commit.clone(), checkpoint)
    }
}

#[derive(Default)]
pub(super) struct Bucket {
    pub objects: BTreeMap<String, Bytes>,
    pub archive: BTreeMap<String, Bytes>,
    pub volumes: BTreeMap<VolumeId, Record>,
    /// Objects that arrived in a volume after it was deleted.
    pub posthumous: BTreeSet<String>,
    /// The names that someone has asked to remove.
    pub doomed: BTreeSet<String>,
    /// For each writer, the name of the volume that its machine follows.
    pub followed: BTreeMap<u64, String>,
    pub key: Option<Key>,
    /// Set once objects have been deleted behind the kernel's back.
    pub has_expired: bool,
    /// The page and stamps at each position of a segment.
    segments: BTreeMap<SegmentId, Vec<(u32, Vec<Stamp>)>>,
    audited: bool,
}

/// The volume and folder of a key. `None` for a name.
pub(super) fn place(key: &str) -> Option<(VolumeId, &str)> {
    let mut parts = key.split('/');
    Some((parts.next()?.parse().ok()?, parts.next()?))
}

impl Bucket {
    /// Returns false if the key is taken.
    pub fn create(&mut self, model: &mut Model, key: &str, object: &Bytes) -> bool {
        if self.objects.contains_key(key) {
            return false;
        }
        self.objects.insert(key.to_owned(), object.clone());
        self.audited = false;
        let first = !self.archive.contains_key(key);
        self.archive.entry(key.to_owned()).or_insert_with(|| object.clone());
        let Some((volume, folder)) = place(key) else {
            self.name(model, envelope::open(object).unwrap());
            return true;
        };
        let record = self.volumes.entry(volume).or_default();
        if record.floor.deleted {
            self.posthumous.insert(key.to_owned());
        }
        match folder {
            "log" if first => {
                let commit = Arc::new(Commit::decode(object).unwrap().0);
                record.commits.insert(commit.lsn, commit.clone());
                if self.is_rescue(&commit) {
                    let transactions =
                        self.volumes[&volume].commits.values().map(|commit| commit.transactions).sum();
                    model.extend_rescue(&commit, self.version_image(&commit), transactions);
                } else if self.volumes[&volume].control.is_some() {
                    model.land(&commit, self.version_image(&commit));
                }
            }
            "checkpoints" if first => {
                let checkpoint = Arc::new(Checkpoint::decode(object).unwrap());
                record.checkpoints.insert(checkpoint.number, checkpoint.clone());
                self.check_content(model, volume, &checkpoint.content);
            }
            "tags" => self.check_content(model, volume, &Pin::decode(object).unwrap().content),
            "control" => record.abandoned |= envelope::open::<Control>(object).unwrap().abandoned,
            "floor" => {
                let (old, new): (_, Floor) = (&record.floor, envelope::open(object).unwrap());
                assert!(new.number == old.number + 1 && new.lsn >= old.lsn && new.deleted >= old.deleted);
                record.floor = new;
            }
            _ => {}
        }
        true
    }

    /// Whether a machine made `commit` in a volume that it does not follow, and so in its rescue fork.
    fn is_rescue(&self, commit: &Commit) -> bool {
        let control = self.volumes[&commit.volume].control.as_ref();
        control.is_some_and(|control| self.followed[&commit.receipt().writer] != control.name)
    }

    pub fn delete(&mut self, key: &str) {
        assert!(place(key).is_none_or(|(_, folder)| folder != "floor"), "a floor was deleted");
        self.audited &= self.objects.remove(key).is_none();
    }

    /// A fork is whole by the time that it gets its name.
    fn name(&mut self, model: &mut Model, control: Control) {
        let record = self.volumes.entry(control.volume).or_default();
        if record.control.replace(control.clone()).is_some() {
            return;
        }
        let Some(commit) = record.commits.get(&control.first).cloned() else { return };
        let image = self.version_image(&commit);
        match control.parent {
            Some(parent) if commit.transactions == 0 && parent.lsn == control.first => {
                assert_eq!(&image, model.image(model.version(parent.volume, parent.lsn)), "a new fork");
            }
            _ => model.save(&image, commit.transactions),
        }
        model.branch(&commit, image);
    }

    fn check_content(&mut self, model: &Model, volume: VolumeId, content: &Content) {
        let expected = model.image(model.version(volume, content.lsn));
        assert_eq!(&self.image(volume, content), expected, "a copy of the map of version {}", content.lsn);
    }

    fn version_image(&mut self, commit: &Arc<Commit>) -> Image {
        let version = self.volumes[&commit.volume].version(commit, &Floor::default());
        self.image(commit.volume, version.content())
    }

    fn image(&mut self, volume: VolumeId, content: &Content) -> Image {
        let mut image = Image::empty(content.page_size);
        assert!(content.map.gaps(content.page_count).is_empty(), "version {} lacks pages", content.lsn);
        for extent in content.map.extents() {
            for (offset, page) in extent.pages.clone().enumerate() {
                match &extent.source {
                    Source::Zeros => image.write(page, std::iter::repeat(0)),
                    Source::Lost => image.write(page, std::iter::repeat(LOST)),
                    Source::Stored(segment, position) => {
                        let (label, stamps) = &self.pages(volume, segment)[*position as usize + offset];
                        assert_eq!(*label, page, "a map points at another page");
                        image.write(page, stamps.iter().copied());
                    }
                }
            }
        }
        image
    }

    fn pages(&mut self, volume: VolumeId, segment: &Segment) -> &[(u32, Vec<Stamp>)] {
        self.segments.entry(segment.id).or_insert_with(|| {
            let control = self.volumes[&volume].control.as_ref().unwrap();
            let cipher = Cipher::for_volume(control, self.key.as_ref()).unwrap();
            let start = segment.byte_range(0..0).start as usize;
            let frames = segment.decode(&cipher, 0..segment.frames(), &self.archive[&segment.key()][start..]);
            let frames: Vec<_> = frames.map(Result::unwrap).collect();
            let pages = frames.iter().flat_map(Frame::pages);
            pages.map(|(page, _, bytes)| (page, image::stamps(page, &bytes))).collect()
        })
    }

    pub fn within<'a>(&'a self, folder: &str) -> impl Iterator<Item = (&'a String, &'a Bytes)> + use<'a> {
        self.objects.range(format!("{folder}/")..format!("{folder}0"))
    }

    /// The volumes that have a name now.
    pub fn named(&self) -> Vec<Control> {
        self.within(keys::NAMES).map(|(_, object)| envelope::open(object).unwrap()).collect()
    }

    pub fn pins(&self, volume: VolumeId, folder: Folder) -> Vec<Pin> {
        self.within(&folder.of(volume)).map(|(_, object)| Pin::decode(object).unwrap()).collect()
    }

    /// The tags that have no tombstone.
    pub fn tags(&self, volume: VolumeId) -> Vec<Pin> {
        let mut tags = self.pins(volume, Folder::Tags);
        tags.retain(|tag| !self.objects.contains_key(&keys::untagged(volume, tag.tag_id.unwrap())));
        tags
    }

    /// Whether collection may have taken pages of a version.
    pub fn has_let_go(&self, volume: VolumeId, lsn: Lsn) -> bool {
        self.volumes.get(&volume).is_some_and(|record| record.floor.deleted || lsn < record.floor.lsn)
    }

    /// The objects that the retained versions and the tags of a live volume need.
    pub fn needed(&self, volume: VolumeId) -> BTreeSet<String> {
        let (record, mut needed) = (&self.volumes[&volume], BTreeSet::new());
        // A fork gets its control last.
        needed.extend(Some(keys::control(volume)).filter(|key| self.archive.contains_key(key)));
        let mut versions: Vec<_> = record
            .commits
            .range(record.floor.lsn..)
            .map(|(_, commit)| record.version(commit, &record.floor))
            .collect();
        // A new reader takes the newest checkpoint, even before any commit names it.
        let newest = versions.last().map(|version| version.commit.clone());
        versions.extend(
            newest.map(|commit| (commit, record.checkpoints.values().next_back().cloned())).and_then(
                |(commit, checkpoint)| {
                    Some(Version::new(commit, checkpoint)).filter(|v| v.checkpoint.is_some())
                },
            ),
        );
        let mut segments = BTreeMap::new();
        for version in &versions {
            needed.insert(keys::commit(volume, version.commit.lsn));
            needed.extend(version.checkpoint.iter().map(|c| Folder::Checkpoints.slot(volume, c.number)));
            segments.extend(version.content().map.segments());
        }
        segments.extend(self.tags(volume).iter().flat_map(|pin| pin.content.map.segments()));
        needed.extend(segments.values().map(|(segment, _)| segment.key()));
        needed
    }

    pub fn promise(&mut self, volume: VolumeId) {
        let record = self.volumes.get_mut(&volume).filter(|record| record.control.is_some());
        let record = record.expect("a volume with no name was promised");
        self.audited &= std::mem::replace(&mut record.promised, true);
    }

    /// Every retained version, tag and fork is readable.
    pub fn audit(&mut self) {
        if std::mem::replace(&mut self.audited, true) || self.has_expired {
            return;
        }
        for (&volume, record) in &self.volumes {
            let Some(Control { name, .. }) = &record.control else { continue };
            if !record.is_live() {
                assert!(
                    !record.promised || self.doomed.contains(name),
                    "{volume} is gone, and no one removed it"
                );
                continue;
            }
            let name = keys::name(name);
            assert!(self.objects.contains_key(&name), "{volume} is live, and has lost {name}");
            for key in self.needed(volume) {
                assert!(
                    self.objects.get(&key) == Some(&self.archive[&key]),
                    "{volume} needs {key}, which is gone"
                );
            }
        }
    }
}

pub(super) fn segment_keys(map: &PageMap) -> impl Iterator<Item = String> + use<> {
    map.segments().into_values().map(|(segment, _)| segment.key())
}
