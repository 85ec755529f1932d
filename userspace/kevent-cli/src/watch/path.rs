// SPDX-License-Identifier: MIT OR Apache-2.0
//! The watched paths, their options, and the lines for their changes.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use globset::{GlobBuilder, GlobMatcher};
use kevent::InodeEvents;
use kevent::paths::{Change, Options, Watcher};

use super::source::line;
use crate::output::{Record, quote, warn};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Watch the directories below each PATH too
    #[arg(short, long)]
    recursive: bool,
    /// Watch whatever has the name PATH, now or later
    #[arg(short, long)]
    follow: bool,
    /// Watch a symbolic link itself
    #[arg(short = 'P', long)]
    no_dereference: bool,
    /// Print only these events of paths, such as create,close_write,open
    #[arg(short, long, value_name = "LIST", value_delimiter = ',', value_parser = event)]
    events: Vec<InodeEvents>,
    /// Print only entries that match this pattern
    #[arg(long, value_name = "GLOB", value_parser = pattern)]
    include: Vec<GlobMatcher>,
    /// Leave out entries that match this pattern, and do not enter them
    #[arg(long, value_name = "GLOB", value_parser = pattern)]
    exclude: Vec<GlobMatcher>,
}

/// It takes inotifywait's words too.
fn event(name: &str) -> Result<InodeEvents, String> {
    match &*name.to_uppercase() {
        "DELETE" => Ok(InodeEvents::REMOVE),
        "MOVE" => Ok(InodeEvents::MOVED_FROM | InodeEvents::MOVED_TO),
        "CLOSE" => Ok(InodeEvents::CLOSE_WRITE | InodeEvents::CLOSE_NOWRITE),
        name => InodeEvents::from_name(name).ok_or_else(|| {
            let all = Vec::from_iter(InodeEvents::all().iter_names().map(|(name, _)| name));
            format!("no such event; there are {}", all.join(", ").to_lowercase())
        }),
    }
}

/// As in .gitignore, a pattern without a slash inside matches at any depth.
fn pattern(text: &str) -> Result<GlobMatcher, globset::Error> {
    let text = text.trim_end_matches('/');
    let glob = match text.strip_prefix("./").or(text.strip_prefix('/')) {
        Some(rest) => rest.to_owned(),
        None if text.contains('/') => text.to_owned(),
        None => format!("**/{text}"),
    };
    let glob = GlobBuilder::new(&glob).literal_separator(true).build()?;
    Ok(glob.compile_matcher())
}

fn matches(patterns: &[GlobMatcher], name: &Path) -> bool {
    !name.as_os_str().is_empty() && patterns.iter().any(|glob| glob.is_match(name))
}

impl Args {
    pub fn watch(&self, paths: &[PathBuf]) -> Result<Watcher> {
        let mut options = Options::new()
            .recursive(self.recursive)
            .follow(self.follow)
            .dereference(!self.no_dereference);
        if !self.events.is_empty() {
            options = options.events(self.events.iter().copied().collect());
        }
        let (mut watcher, mut seen) = (Watcher::new()?, BTreeSet::new());
        for path in paths.iter().filter(|path| seen.insert(*path)) {
            let exclude = self.exclude.clone();
            let added = match exclude.is_empty() {
                true => watcher.add(path, options),
                false => watcher.add_filtered(path, options, move |dir| !matches(&exclude, dir)),
            };
            added.with_context(|| format!("cannot watch {}", quote(path)))?;
        }
        Ok(watcher)
    }

    /// One line for each event that is to be shown.
    pub fn describe(&self, change: &Change) -> Vec<Record> {
        let is_entry = !change.name.as_os_str().is_empty();
        if change
            .name
            .ancestors()
            .any(|name| matches(&self.exclude, name))
        {
            return Vec::new();
        }
        if let Some(error) = &change.error {
            warn(format_args!(
                "cannot watch {}: {error}",
                quote(change.path())
            ));
        }
        let is_chosen = self.include.is_empty() || matches(&self.include, &change.name);
        if is_entry && !is_chosen && change.events != InodeEvents::OVERFLOW {
            return Vec::new();
        }
        let describe = |(event, _): (&str, _)| {
            let mut line = line("path", &event.to_lowercase()).name("path", &change.root);
            if is_entry {
                line = line.name("name", &change.name);
            }
            if is_entry && change.is_dir {
                line = line.value("directory", true);
            }
            if change.cookie != 0 {
                line = line.value("cookie", change.cookie);
            }
            line
        };
        change.events.iter_names().map(describe).collect()
    }
}
