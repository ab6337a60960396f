//! Chooses the interface to attach to, and says what stands in the way.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::attachment::Attachment;
use super::unsupported;
use crate::cancel::Cancel;
use crate::host::XdpSupport;
use crate::lock::lock;
use crate::plan::Dial;
use crate::sys::next_hop::{self, Link, RouteQuery};
use crate::sys::{self, interfaces};

/// The first with `bpf_xdp_load_bytes`.
const OLDEST_KERNEL: (u8, u8) = (5, 18);
const CAPABILITIES: [(u32, &str); 3] = [(39, "cap_bpf"), (12, "cap_net_admin"), (13, "cap_net_raw")];
const CAP_SYS_ADMIN: u32 = 21;
const LINK_WAIT: Duration = Duration::from_secs(60);
const LINK_POLL: Duration = Duration::from_millis(20);

/// The programs that a plan has attached. Its clones share them, so a series of tests restarts a link only once. They
/// are detached when the last clone is dropped.
#[derive(Clone, Default)]
pub(crate) struct Attachments(Arc<Mutex<Vec<Arc<Attachment>>>>);

/// A link that went down as the program was attached.
pub(crate) struct Restart(Link);

/// Whether this process and this kernel can do it. It loads nothing, and touches no interface.
pub(crate) fn probe() -> io::Result<()> {
    let (major, minor) = OLDEST_KERNEL;
    if aya::util::KernelVersion::current()
        .is_ok_and(|own| own < aya::util::KernelVersion::new(major, minor, 0))
    {
        return Err(unsupported(format!("it needs Linux {major}.{minor} or later")));
    }
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let has = |bit: u32| effective.is_none_or(|set| set & 1 << bit != 0);
    let lacks = |&&(bit, name): &&(u32, &str)| !(has(bit) || (name == "cap_bpf" && has(CAP_SYS_ADMIN)));
    let missing: Vec<&str> = CAPABILITIES.iter().filter(lacks).map(|&(_, name)| name).collect();
    if missing.is_empty() {
        Ok(())
    } else {
        Err(not_permitted(&format!("this process lacks {}", missing.join(", "))))
    }
}

fn not_permitted(why: &str) -> io::Error {
    let fix = "run it as root, or `setcap cap_bpf,cap_perfmon,cap_net_admin,cap_net_raw,cap_ipc_lock=ep` on the program";
    io::Error::new(io::ErrorKind::PermissionDenied, format!("{why}; {fix}"))
}

/// Names the fix, for the errors that have one.
pub(super) fn explain(card: &Link, error: io::Error) -> io::Error {
    let name = &card.name;
    unsupported(match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => {
            return not_permitted(
                "the kernel refuses this process its program, as it does in a user namespace",
            );
        }
        Some(libc::ENOBUFS) => {
            "its frames are above the limit on locked memory; raise `ulimit -l`".to_owned()
        }
        Some(libc::EAFNOSUPPORT) => "this kernel has no AF_XDP; use one with CONFIG_XDP_SOCKETS".to_owned(),
        Some(libc::EBUSY | libc::EEXIST) => is_taken(name),
        Some(libc::EOPNOTSUPP) => {
            format!("the driver of {name} has no XDP, or none with its present settings; use another card")
        }
        Some(libc::EINVAL | libc::ERANGE | libc::ENOSPC) => format!(
            "the driver of {name} refuses XDP with its present settings; try an MTU of 1500, `ethtool -K {name} lro \
             off`, or fewer queues (`ethtool -L {name}`)"
        ),
        _ => return error,
    })
}

fn is_taken(name: &str) -> String {
    format!("{name} already has an XDP program, which is never replaced; end its owner")
}

/// What the driver says of itself. It attaches nothing.
pub(crate) fn support(name: &str) -> Option<XdpSupport> {
    let card = next_hop::card_named(name).ok()?;
    // Kernels before 6.3 do not tell.
    let told = xdp::nic::NicIndex(card.index).query_capabilities().ok();
    Some(XdpSupport {
        in_driver: told.as_ref().map(|told| told.xdp_features.basic()),
        zero_copy: told.as_ref().map(|told| told.xdp_features.zero_copy()),
        queues: sys::transmit_queues(&card.name),
        has_program: card.has_xdp_program,
    })
}

/// The card of `device` or of `address`, or else the only one that has an address.
fn server_card(address: IpAddr, device: Option<&str>) -> io::Result<Link> {
    if address.is_multicast() {
        return Err(unsupported("it would take a multicast group's datagrams from the host's other members"));
    }
    if let Some(name) = device {
        return next_hop::card_named(name);
    }
    if !address.is_unspecified() {
        let owner = interfaces::with_address(address);
        return next_hop::card_named(
            &owner.ok_or_else(|| unsupported(format!("no interface has {address}")))?.name,
        );
    }
    let mut cards: Vec<Link> =
        interfaces::all().iter().filter_map(|interface| next_hop::card_named(&interface.name).ok()).collect();
    cards.sort_by_key(|card| card.index);
    cards.dedup_by_key(|card| card.index);
    let names: Vec<&str> = cards.iter().map(|card| card.name.as_str()).collect();
    match names[..] {
        [] => Err(unsupported("this host has no Ethernet interface with an address")),
        [_] => Ok(cards.remove(0)),
        _ => Err(unsupported(format!("choose one of {} by its address, with -B", names.join(", ")))),
    }
}

fn client_card(dial: &Dial) -> io::Result<Link> {
    if dial.peer.ip().is_multicast() {
        return Err(unsupported("it does not send to a multicast group"));
    }
    let query = RouteQuery {
        from: dial.local.map(|local| SocketAddr::new(local.ip().to_canonical(), local.port())),
        to: dial.peer,
        device: dial.device.as_deref().and_then(interfaces::index_of),
        tos: 0,
    };
    next_hop::path(query).map(|path| path.card)
}

impl Attachments {
    /// Attaches to the card that leads to the first of `dials` that has one, for so many sending streams.
    pub fn attach_client(&self, dials: &[Dial], senders: u32) -> io::Result<Option<Restart>> {
        let card =
            dials.iter().map(client_card).reduce(|first, next| first.or_else(|error| next.or(Err(error))));
        // A server may begin to send before this end's streams are ready, and binding a queue drops what it receives.
        self.attach(card.ok_or(io::ErrorKind::NotFound)??, senders)
    }

    pub fn attach_server(&self, address: IpAddr, device: Option<&str>) -> io::Result<Option<Restart>> {
        self.attach(server_card(address.to_canonical(), device)?, 0)
    }

    fn attach(&self, card: Link, senders: u32) -> io::Result<Option<Restart>> {
        let mut attached = lock(&self.0);
        if let Some(attachment) = attached.iter().find(|attachment| attachment.card.index == card.index) {
            attachment.queues.bind_ahead(&card, senders);
            return Ok(None);
        }
        if card.has_xdp_program {
            return Err(unsupported(is_taken(&card.name)));
        }
        let attachment = Attachment::new(card.clone()).map_err(|error| explain(&card, error))?;
        attachment.queues.bind_ahead(&card, senders);
        attached.push(Arc::new(attachment));
        let after = next_hop::link(card.index)?;
        let restarted =
            card.is_running && (!after.is_running || after.carrier_changes != card.carrier_changes);
        Ok(restarted.then_some(Restart(card)))
    }

    pub(super) fn on(&self, card: &Link) -> Option<Arc<Attachment>> {
        lock(&self.0).iter().find(|attachment| attachment.card.index == card.index).cloned()
    }
}

impl Restart {
    pub fn notice(&self) -> String {
        format!("attaching the XDP program restarts the link of {}; waiting for it", self.0.name)
    }

    pub fn wait(&self, cancel: &Cancel) -> io::Result<()> {
        let began = Instant::now();
        while !next_hop::link(self.0.index)?.is_running && !cancel.is_cancelled() {
            if began.elapsed() > LINK_WAIT {
                let (name, seconds) = (&self.0.name, LINK_WAIT.as_secs());
                return Err(io::Error::other(format!(
                    "the link of {name} did not come back within {seconds} s"
                )));
            }
            std::thread::sleep(LINK_POLL);
        }
        Ok(())
    }
}
