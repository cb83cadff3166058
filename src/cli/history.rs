//! The verbs that read, mark and prune a volume's history.

use super::{
    output::{self, Report, bytes, count, titled},
    progress,
    target::Target,
};
use crate::{Point, Result, Retain, error::err};
use serde_json::json;

pub(super) fn log(target: &Target, limit: usize) -> Result<Report> {
    let db = target.visit()?;
    let (tags, mut history) = (db.tags(), db.history().wait()?);
    let (limit, mut entries) = (if limit == 0 { usize::MAX } else { limit }, Vec::new());
    // One more than is shown tells whether there are more.
    while entries.len() <= limit {
        let batch = history.next_batch().wait()?;
        if batch.is_empty() {
            break;
        }
        entries.extend(batch);
    }
    let has_more = entries.len() > limit;
    entries.truncate(limit);
    let tags = tags.wait()?;
    let rows = entries.iter().map(|entry| {
        let tagged =
            tags.iter().filter(|tag| tag.version == entry.version).map(|tag| format!("tag {}", tag.name));
        let notes: Vec<_> = entry
            .restored_from
            .map(|from| format!("restore of {from}"))
            .into_iter()
            .chain(tagged)
            .chain(entry.message.iter().flat_map(|message| message.lines().map(str::to_owned)))
            .collect();
        let [version, transactions, pages] =
            [entry.version, entry.transactions, entry.pages_changed].map(|n| n.to_string());
        [
            version,
            entry.time.clone(),
            transactions,
            pages,
            bytes(entry.bytes),
            entry.author.clone().unwrap_or_default(),
            notes.join(", "),
        ]
    });
    let mut text = titled(["VERSION", "TIME", "TRANSACTIONS", "PAGES", "SIZE", "AUTHOR", ""], rows);
    if has_more {
        text += "(-n 0 lists all)";
    } else if entries.is_empty() {
        text = "Nothing has been pushed yet.".into();
    }
    Report::new(entries, text)
}

pub(super) fn diff(target: &Target, a: Point, b: Option<Point>) -> Result<Report> {
    let db = target.visit()?;
    let b = b.map_or_else(|| db.fetch().wait().map(Point::Version), Ok)?;
    let changes = progress::watch("Comparing", || (0, 0), || crate::sqlite::diff(&db, a, b))?;
    let rows = changes.iter().map(|change| [change.name.clone(), change.pages_changed.to_string()]);
    let text = if changes.is_empty() {
        "No table or index differs.".into()
    } else {
        titled(["NAME", "PAGES CHANGED"], rows)
    };
    Report::new(changes, text)
}

pub(super) fn tags(target: &Target) -> Result<Report> {
    let tags = target.visit()?.tags().wait()?;
    let rows = tags.iter().map(|tag| [tag.name.clone(), tag.version.to_string(), tag.time.clone()]);
    let text =
        if tags.is_empty() { "There are no tags.".into() } else { titled(["TAG", "VERSION", "TIME"], rows) };
    Report::new(tags, text)
}

pub(super) fn tag(target: &Target, name: &str, point: Option<Point>) -> Result<Report> {
    let db = target.visit()?;
    let tag = progress::wait(&db, "Pushing", db.tag(name, point))?;
    Report::new(&tag, format!("Tagged version {}, from {}, as {name:?}.", tag.version, tag.time))
}

pub(super) fn untag(target: &Target, name: &str) -> Result<Report> {
    let tag = target.visit()?.untag(name).wait()?;
    Report::new(&tag, format!("Removed the tag {name:?} from version {}.", tag.version))
}

pub(super) fn fork(target: &Target, name: &str, point: Option<Point>) -> Result<Report> {
    let db = target.visit()?;
    let fork = progress::wait(&db, "Pushing", db.fork(name, point))?;
    Report::new(&fork, format!("Forked version {}, from {}, as {name:?}.", fork.version, fork.time))
}

pub(super) fn restore(target: &Target, point: Option<Point>) -> Result<Report> {
    let db = target.visit()?;
    let point = point.ok_or_else(|| err!(Invalid, "restore needs a point"))?;
    let done = progress::wait(&db, "Pushing", db.restore(point))?;
    let (version, from, time) = (done.version, done.restored_from, &done.time);
    Report::new(
        &done,
        format!(
            "Version {version} has the content of version {from}, from {time}. To undo that, restore {}.",
            version - 1
        ),
    )
}

pub(super) fn checkpoint(target: &Target) -> Result<Report> {
    let db = target.visit()?;
    let version = progress::wait(&db, "Compacting", db.checkpoint())?;
    Report::new(json!({ "version": version }), format!("Checkpointed version {version}."))
}

pub(super) fn gc(target: &Target, retain: Option<Retain>, dry_run: bool) -> Result<Report> {
    let db = target.visit()?;
    let done = progress::wait(&db, "Collecting", db.gc(retain, dry_run))?;
    let (verb, is) = if dry_run { ("Would delete", "would be") } else { ("Deleted", "is") };
    let (objects, freed) = (count(done.deleted_objects, "object"), bytes(done.freed_bytes));
    let mut text =
        format!("{verb} {objects}, freeing {freed}. The oldest version {is} {}.\n", done.oldest_version);
    text.extend(done.objects.iter().filter(|_| dry_run).map(|key| format!("  {key}\n")));
    let kept = done
        .kept
        .iter()
        .map(|kept| ["Kept".into(), count(kept.objects, "object"), bytes(kept.bytes), kept.reason.clone()]);
    done.warning.iter().for_each(|warning| output::note(&format!("graft: {warning}\n")));
    Report::new(&done, text + &output::table(kept))
}

pub(super) fn verify(target: &Target) -> Result<Report> {
    let db = target.visit()?;
    let read = progress::wait(&db, "Verifying", db.verify())?;
    let (versions, segments) = (count(read.versions, "version"), count(read.segments, "segment"));
    Report::new(&read, format!("Every hash is right, in {versions} and {segments} ({}).", bytes(read.bytes)))
}
