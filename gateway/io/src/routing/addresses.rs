//! Finds the interface that has an address. A bind proves nothing under `ip_nonlocal_bind`.

use std::io;
use std::net::IpAddr;

use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::route::{RouteAttribute, RouteFlags, RouteType};

use super::netlink::{NetlinkSocket, family, route_question};

impl NetlinkSocket {
    /// The index of the interface that has this address.
    pub(super) fn interface_with_address(&mut self, local: IpAddr) -> io::Result<Option<u32>> {
        if let Some(index) = self.interface_with_local_route(local) {
            return Ok(Some(index));
        }
        // An address in a VRF is in no table that was asked.
        let mut question = AddressMessage::default();
        question.header.family = family(local);
        let holders = self.dump(RouteNetlinkMessage::GetAddress(question), |answer| {
            let RouteNetlinkMessage::NewAddress(entry) = answer else { return None };
            (usable_address(&entry) == Some(local)).then_some(entry.header.index)
        })?;
        Ok(holders.first().copied())
    }

    fn interface_with_local_route(&mut self, local: IpAddr) -> Option<u32> {
        let mut question = route_question(local);
        question.header.flags = RouteFlags::FibMatch;
        let answer = self.ask(RouteNetlinkMessage::GetRoute(question));
        let Ok(RouteNetlinkMessage::NewRoute(answer)) = answer else { return None };
        let is_local = answer.header.kind == RouteType::Local;
        answer.attributes.iter().find_map(|attribute| match attribute {
            RouteAttribute::Oif(index) if is_local => Some(*index),
            _ => None,
        })
    }
}

/// Where an entry has both kinds of address, the plain one is the far end's.
fn usable_address(entry: &AddressMessage) -> Option<IpAddr> {
    let mut found = None;
    for attribute in &entry.attributes {
        match *attribute {
            AddressAttribute::Local(address) => found = Some(address),
            AddressAttribute::Address(address) => found = found.or(Some(address)),
            _ => {}
        }
    }
    found.filter(|_| !entry.header.flags.contains(AddressHeaderFlags::Tentative))
}
