//! The manners that a scenario gives the servers and handsets of each kind of group.
//!
//! They stand beside [`Scenario`], which others build field by field.

use anyhow::{Context, Result, ensure};
use toml::{Table, Value};

use super::scenario::{self, Class, Scenario};
use crate::manners::{HandsetManner, MannerKind, MannerSet, ServerManner};

const SERVER_KEY: &str = "server_manners";
const HANDSET_KEY: &str = "handset_manners";

#[derive(Clone, Debug, Default)]
pub(super) struct GroupManners {
    pub(super) server: MannerSet<ServerManner>,
    pub(super) handsets: MannerSet<HandsetManner>,
}

/// A scenario by name or path, and the equipment of each of its groups.
pub(super) fn find(name: &str) -> Result<(Scenario, Vec<GroupManners>)> {
    parse(&scenario::read(name)?).with_context(|| format!("scenario {name}"))
}

/// Gives the equipment in the order of [`Scenario::layout`], or none if all of it is plain.
pub(super) fn parse(text: &str) -> Result<(Scenario, Vec<GroupManners>)> {
    let mut file: Table = text.parse()?;
    let sections = file.get_mut("groups").and_then(Value::as_array_mut).into_iter().flatten();
    let take_lists = |section: &mut Table| [SERVER_KEY, HANDSET_KEY].map(|key| section.remove(key));
    let lists = Vec::from_iter(sections.filter_map(Value::as_table_mut).map(take_lists));
    if lists.iter().flatten().all(Option::is_none) {
        // Errors in text come with their line.
        return Ok((Scenario::parse(text)?, Vec::new()));
    }
    let mut scenario: Scenario = file.try_into()?;
    scenario.validate()?;
    let mut by_class = Vec::new();
    for (class, lists) in scenario.groups.iter().zip(lists) {
        let equipment = GroupManners::read(class, lists);
        let equipment = equipment.with_context(|| format!("groups {:?}", class.name))?;
        let names = [equipment.server.names(), equipment.handsets.names()].concat();
        if !names.is_empty() {
            scenario.description += &format!(" [{}: {}]", class.name, names.join(", "));
        }
        by_class.extend(std::iter::repeat_n(equipment, class.count as usize));
    }
    let groups = by_class.len() * scenario.bearer_count();
    // An overriding talker takes the number of a further group.
    let most = scenario::MAX_GROUPS / 2;
    ensure!(groups as u64 <= most, "that makes {groups} groups; with manners, keep to {most}");
    Ok((scenario, by_class.into_iter().cycle().take(groups).collect()))
}

impl GroupManners {
    fn read(class: &Class, [server, handsets]: [Option<Value>; 2]) -> Result<Self> {
        let server = manners(server).context(SERVER_KEY)?;
        let handsets: MannerSet<HandsetManner> = manners(handsets).context(HANDSET_KEY)?;
        let unplayed = Vec::from_iter(handsets.names().into_iter().filter(|it| *it != "map-ssrc"));
        let unplayed = unplayed.join(", ");
        let problem = format!("a load's listeners cannot play {unplayed}; give map-ssrc, or none");
        ensure!(unplayed.is_empty(), "{HANDSET_KEY}: {problem}");
        let lacks_asker = server.has(ServerManner::AnonymousAnswers)
            && class.listeners + class.unicast_listeners == 0;
        let problem = "anonymous-answers needs someone who asks; give listeners = 1 or more";
        ensure!(!lacks_asker, "{SERVER_KEY}: {problem}");
        Ok(Self { server, handsets })
    }
}

fn manners<M: MannerKind>(list: Option<Value>) -> Result<MannerSet<M>> {
    let names = list.map_or(Ok(Vec::<String>::new()), Value::try_into);
    MannerSet::named(names.ok().context("give a list of names, each in quotes")?)
}
