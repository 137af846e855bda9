//! `pagemesh up`.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use pagemesh_client::{Card, random_number};
use pagemesh_membership::MemberId;
use pagemesh_mesh::{Privacy, Secret};
use pagemesh_node::provider::saves::{self, SaveFile};
use pagemesh_standing::save::SaveId;
use pagemesh_standing::{Catalogue, Settings, party};

use super::down::warn_of_leftovers;
use super::recruits::{Commission, Invitation, Recruit, commission, recruit};
use super::{Remote, UpOptions, folder};
use crate::cluster::outer::Outer;
use crate::cluster::{address, letter};
use crate::console::say;
use crate::values::Transport;

/// The newest that is whole.
fn last_save<'a>(files: impl Iterator<Item = &'a SaveFile>) -> Result<Option<SaveId>> {
    let saves: BTreeSet<_> =
        files.filter(|file| file.name.is_committed).map(|file| file.name.save).collect();
    let is_rival = |last: &SaveId| {
        saves.iter().any(|other| {
            other != last && (other.store != last.store || other.number == last.number)
        })
    };
    ensure!(
        !saves.last().is_some_and(is_rival),
        "the nodes' folders have the saves of two different stores. Move one store's save-* files away"
    );
    Ok(saves.last().copied())
}

/// Gives each of the save's files to one of the agents that can read it.
fn deal_files(recruits: &[Recruit], save: Option<SaveId>) -> Vec<Vec<SaveFile>> {
    let mut readers = BTreeMap::<_, Vec<_>>::new();
    for (place, recruit) in recruits.iter().enumerate() {
        let files = recruit.arrival.saves.iter().filter(|file| Some(file.name.save) == save);
        files.for_each(|file| readers.entry(file.folder).or_default().push((place, *file)));
    }
    let mut dealt = vec![Vec::new(); recruits.len()];
    for (folder, readers) in readers {
        let best =
            readers.into_iter().min_by_key(|&(place, _)| (place != folder, dealt[place].len()));
        best.into_iter().for_each(|(place, file)| dealt[place].push(file));
    }
    dealt
}

impl UpOptions {
    /// As many as it went down with, or as its files are striped over.
    fn usual_count(&self) -> usize {
        let files = saves::find(&self.nodes.dir).unwrap_or_default();
        let last = last_save(files.iter()).ok().flatten();
        match files.iter().filter(|file| Some(file.name.save) == last).count() {
            0 => crate::store::open(&self.nodes.dir, None)
                .map_or(1, |store| store.catalogue().layout.nodes),
            count => count,
        }
    }

    pub fn run(&self) -> Result<()> {
        let (dir, reach) = (&self.nodes.dir, &self.nodes.reach);
        if let Some(Outer { launcher, .. }) = Outer::detect()? {
            bail!(
                "`pagemesh up` starts the nodes itself. Run it once, without {launcher}, and give it --hosts"
            );
        }
        let posts = self.nodes.posts(|| self.usual_count())?;
        folder::create(dir)?;
        if let Some((_, overview)) = Remote::find(dir)? {
            bail!(
                "the store in {dir:?} is already up, with {} nodes. Add nodes with `pagemesh join`, or restart dead ones with `pagemesh rejoin`",
                overview.nodes.len()
            );
        }
        let privacy = if matches!(self.transport, Transport::Tcp) {
            Privacy::Clear
        } else {
            Privacy::Encrypted
        };
        let mut card = Card::new(Secret::generate()?, privacy, self.client_timeout);
        let settings = Settings {
            release: letter::VERSION.to_owned(),
            node_timeout: self.node_timeout,
            client_timeout: self.client_timeout,
            accepts_loss: self.accept_loss,
            reach: serde_json::to_string(reach)?,
        };
        let toward = address::toward_hosts(posts.iter().filter_map(|post| post.login.as_deref()));
        let toward =
            Some(address::choose_for_launcher(reach, toward)?.ip).filter(|ip| !ip.is_loopback());
        let invitation = Invitation::new(dir, &card, &settings, reach, toward)?;
        let recruits = recruit(&invitation.for_posts(0.., &posts, self.nodes.memory))?;

        let files = || recruits.iter().flat_map(|recruit| &recruit.arrival.saves);
        let last = last_save(files())?;
        let next = SaveId {
            number: files().map(|file| file.name.save.number).max().unwrap_or(0),
            store: last.map_or_else(random_number, |save| Ok(save.store))?,
            run: random_number()?,
        };
        if recruits.iter().any(|recruit| recruit.arrival.finds_old_key) {
            let contents =
                if last.is_some() { "as it was when it last went down" } else { "empty" };
            say(format_args!(
                "warning: the store ended without `pagemesh down`, and comes up {contents}"
            ));
        }
        let is_later =
            |file: &&SaveFile| last.is_none_or(|last| file.name.save.number > last.number);
        if let Some(SaveFile { folder, name }) =
            files().filter(is_later).max_by_key(|file| file.name.save.number)
        {
            say(format_args!(
                "warning: node-{folder}/{name} is of a later save that was never marked as whole, and is passed over. To have what it holds instead, run `down --without-saving`, rename it to end in .committed, and run `up` again"
            ));
        }
        let founders: Vec<_> =
            recruits.iter().map(|recruit| recruit.arrival.applicant.clone()).collect();
        card.agents = founders
            .iter()
            .map(|founder| (party(MemberId::first_at(founder.place)), founder.address))
            .collect();
        let catalogue = Catalogue::founding(settings, founders, next, last.is_some());
        let commissions =
            deal_files(&recruits, last).into_iter().enumerate().map(|(place, saves)| Commission {
                id: MemberId::first_at(place),
                founding: Some(catalogue.clone()),
                saves,
            });
        commission(recruits.into_iter().zip(commissions))?;
        wait_until_serving(Remote::new(dir, card)?)
    }
}

fn wait_until_serving(mut remote: Remote) -> Result<()> {
    const STUCK: &str = "the store has not come up. Its hosts must reach each other: choose a network with --interface or \
                         --subnet, and give --ports if there is a firewall";
    let outcome = remote.wait_until(STUCK, |overview| {
        overview.failure.is_some() || !overview.is_starting && overview.is_steady
    });
    let overview = outcome.as_ref().cloned().or_else(|_| remote.describe()).context(STUCK)?;
    overview.troubles.iter().for_each(|trouble| say(format_args!("warning: {trouble}")));
    if let Some(failure) = outcome.err().or(overview.failure.clone().map(anyhow::Error::msg)) {
        warn_of_leftovers(remote.quit(&overview)?);
        remote.wait_for_end(None)?;
        return Err(failure);
    }
    remote.refresh_card(&overview)?;
    let hosts = BTreeSet::from_iter(overview.nodes.iter().map(|node| &node.host));
    if hosts.len() == 2 {
        say(
            "warning: a store on two hosts survives the death of a node's process, but not that of a host. That takes three",
        );
    }
    let short =
        overview.blocks.iter().filter(|block| !block.redundant && !block.nodes.is_empty()).count()
            + overview.spaces.iter().filter(|space| !space.redundant && !space.is_lost()).count();
    if short > 0 {
        say(format_args!(
            "warning: too few nodes have room for all the copies of some blocks or spaces ({short}). Add some with `pagemesh join`"
        ));
    }
    if let Some(node) = overview.nodes.iter().find(|node| node.used_bytes > node.offered_bytes) {
        say(format_args!(
            "warning: node {} has loaded {}, which is more than it offers. Use `pagemesh reconfigure`",
            node.id,
            ByteSize(node.used_bytes as u64)
        ));
    }
    say(format_args!(
        "the store is up. Nodes: {}; blocks: {}; tuple spaces: {}",
        overview.nodes.len(),
        overview.blocks.len(),
        overview.spaces.len()
    ));
    Ok(())
}
