//! Asks the kernel which driver an interface has, and what that can do for XDP.

use std::ffi::CStr;

use netlink_sys::protocols::NETLINK_GENERIC;

use crate::host::ethtool;

// From `linux/genetlink.h` and `linux/netdev.h`.
const GENL_ID_CTRL: u16 = 16;
const CTRL_CMD_GETFAMILY: u8 = 3;
const CTRL_ATTR_FAMILY_ID: u16 = 1;
const CTRL_ATTR_FAMILY_NAME: u16 = 2;
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_XDP_ACT_REDIRECT: u64 = 2;
const NETDEV_XDP_ACT_XSK_ZEROCOPY: u64 = 8;

/// The headers of netlink and of generic netlink.
const HEADERS: usize = 20;
const ATTRIBUTE_HEADER: usize = 4;

/// The best way in which a driver can serve AF_XDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpSupport {
    /// Only through the kernel's own, slower, XDP.
    Generic,
    /// In the driver, with a copy.
    Native,
    /// In the driver, without a copy.
    ZeroCopy,
}

/// As `ethtool -i` shows it.
pub(super) fn name(interface: &str) -> Option<String> {
    const ETHTOOL_GDRVINFO: u32 = 3;
    // `struct ethtool_drvinfo`: the command, the name in 32 bytes, and 160 bytes more.
    let mut info = [0; 49];
    info[0] = ETHTOOL_GDRVINFO;
    // SAFETY: `info` is as long as that structure.
    unsafe { ethtool(interface, &mut info) }?;
    let name: Vec<u8> = info.iter().skip(1).flat_map(|word| word.to_ne_bytes()).collect();
    Some(CStr::from_bytes_until_nul(&name).ok()?.to_string_lossy().into())
}

pub(super) fn xdp_support(index: u32) -> Option<XdpSupport> {
    let name = (CTRL_ATTR_FAMILY_NAME, &b"netdev\0"[..]);
    let family = ask(GENL_ID_CTRL, CTRL_CMD_GETFAMILY, name, CTRL_ATTR_FAMILY_ID)?;
    let device = (NETDEV_A_DEV_IFINDEX, &index.to_ne_bytes()[..]);
    let features =
        ask(u16::from_ne_bytes(family), NETDEV_CMD_DEV_GET, device, NETDEV_A_DEV_XDP_FEATURES)?;
    Some(match u64::from_ne_bytes(features) {
        features if features & NETDEV_XDP_ACT_XSK_ZEROCOPY != 0 => XdpSupport::ZeroCopy,
        features if features & NETDEV_XDP_ACT_REDIRECT != 0 => XdpSupport::Native,
        _ => XdpSupport::Generic,
    })
}

/// Sends a generic netlink command with one attribute, and returns one attribute of the answer.
fn ask<const N: usize>(
    family: u16,
    command: u8,
    (key, value): (u16, &[u8]),
    wanted: u16,
) -> Option<[u8; N]> {
    let attribute_length = ATTRIBUTE_HEADER + value.len();
    let length = HEADERS + attribute_length.next_multiple_of(4);
    let mut question = [
        &(length as u32).to_ne_bytes()[..],
        &family.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &[0; 8],
        &[command, 1, 0, 0],
        &(attribute_length as u16).to_ne_bytes(),
        &key.to_ne_bytes(),
        value,
    ]
    .concat();
    question.resize(length, 0);

    let socket = netlink_sys::Socket::new(NETLINK_GENERIC).ok()?;
    socket.send(&question, 0).ok()?;
    let mut answer = Vec::with_capacity(8 << 10);
    // The kernel answers before `send` returns.
    socket.recv(&mut answer, libc::MSG_DONTWAIT).ok()?;

    // An error has another type than the family.
    let mut rest = answer.get(HEADERS..).filter(|_| word(&answer, 4) == Some(family))?;
    loop {
        let length = usize::from(word(rest, 0)?);
        let value = rest.get(ATTRIBUTE_HEADER..length)?;
        if word(rest, 2)? == wanted {
            return value.try_into().ok();
        }
        rest = rest.get(length.next_multiple_of(4)..)?;
    }
}

fn word(bytes: &[u8], offset: usize) -> Option<u16> {
    bytes.get(offset..)?.first_chunk().copied().map(u16::from_ne_bytes)
}
