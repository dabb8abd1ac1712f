//! The state of a network interface, as the kernel tells it.

use netlink_packet_route::link::{
    BondPortState, InfoBondPort, InfoKind, InfoPortData, LinkAttribute, LinkFlags, LinkInfo,
    LinkLayerType, LinkMessage, LinkXdp,
};

use super::MacAddress;

#[derive(Clone, Debug, Default)]
pub(crate) struct NetworkLink {
    pub(crate) index: u32,
    pub(crate) name: String,
    /// `None` unless it is Ethernet.
    pub(crate) mac: Option<MacAddress>,
    pub(crate) mtu: u32,
    /// Whether it has been set up, with or without a carrier.
    pub(crate) is_up: bool,
    pub(crate) carrier: bool,
    /// Whether the kernel must learn a next hop's MAC before it can send there.
    pub(crate) has_neighbours: bool,
    pub(crate) receive_queues: u32,
    /// The id of the XDP program on it.
    pub(crate) program: Option<u32>,
    pub(crate) is_bond: bool,
    /// The bond or bridge that it is a member of.
    pub(crate) controller: Option<u32>,
    /// Whether it is a member that its bond does not send on.
    pub(crate) is_standby: bool,
}

impl From<LinkMessage> for NetworkLink {
    fn from(LinkMessage { header, attributes, .. }: LinkMessage) -> Self {
        let ethernet = header.link_layer_type == LinkLayerType::Ether;
        let mut link = Self {
            index: header.index,
            is_up: header.flags.contains(LinkFlags::Up),
            carrier: header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
            has_neighbours: ethernet && !header.flags.contains(LinkFlags::Noarp),
            ..Self::default()
        };
        for attribute in attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::Address(mac) if ethernet => link.mac = mac.try_into().ok(),
                LinkAttribute::Mtu(mtu) => link.mtu = mtu,
                LinkAttribute::NumRxQueues(queues) => link.receive_queues = queues,
                LinkAttribute::Xdp(details) => link.program = details.iter().find_map(program_id),
                LinkAttribute::Controller(index) => link.controller = Some(index),
                LinkAttribute::LinkInfo(details) => {
                    link.is_bond = details.contains(&LinkInfo::Kind(InfoKind::Bond));
                    link.is_standby = details.iter().any(says_standby);
                }
                _ => {}
            }
        }
        link
    }
}

fn program_id(detail: &LinkXdp) -> Option<u32> {
    match *detail {
        LinkXdp::ProgId(id) | LinkXdp::DrvProgId(id) | LinkXdp::SkbProgId(id) => Some(id),
        _ => None,
    }
}

fn says_standby(detail: &LinkInfo) -> bool {
    let LinkInfo::PortData(InfoPortData::BondPort(port)) = detail else { return false };
    port.contains(&InfoBondPort::BondPortState(BondPortState::Backup))
}
