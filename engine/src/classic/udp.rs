//! The steps around a classic UDP stream: asking for it, ending it, and the report.

use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::{Promise, reason_to_give};
use crate::error::{Error, ErrorKind, Result};
use crate::listen::FlowLease;
use crate::report::{DatagramFigures, End, Figures};
use crate::session::{TICK, Terms};
use crate::stats::Spread;
use crate::stream::{
    Control, DatagramReceiver, DatagramSender, Entry, Fin, Handshake, Inbox, Job, Order, Outcome, Source,
};
use crate::sys::{self, Interest, Link, clock};
use crate::units::ByteCount;
use crate::wire::datagram::Layout;
use crate::wire::frames::FrameFields;
use crate::wire::server_report::{self, ServerReport, Transit};
use crate::wire::settings::{Settings, UDP_LEN, bare_udp_header};
use crate::wire::side::{self, Side};

const FIN_TRIES: u32 = 10;
const FIN_PAUSE: Duration = Duration::from_millis(250);
/// Where no report confirms the end, it is repeated this often, and this far apart.
const BLIND_FINS: u32 = 3;
const BLIND_PAUSE: Duration = Duration::from_millis(10);
const REQUEST_PAUSE: Duration = Duration::from_millis(100);
/// Receivers take a datagram of 16 bytes from ringperf for an abridged one.
const SMALLEST: usize = 18;

/// How a stream's datagrams begin.
#[derive(Clone, Debug)]
pub(crate) struct Dress {
    pub layout: Layout,
    pub header: Vec<u8>,
    pub frame_fields: FrameFields,
}

impl Dress {
    /// With all of `settings` if `room` holds them, and else with none.
    pub fn new(settings: &Settings, room: ByteCount) -> Self {
        let header = if room.as_usize() >= UDP_LEN { settings.to_udp() } else { bare_udp_header() };
        Self { layout: Layout::Classic16, header, frame_fields: FrameFields::of_version(None) }
    }

    /// In the layout of iperf 1.7.
    pub fn old(header: Vec<u8>) -> Self {
        Self { layout: Layout::Classic12, header, frame_fields: FrameFields::of_version(None) }
    }

    pub fn sender(&self, terms: &Terms, source: Source) -> DatagramSender {
        DatagramSender {
            load: terms.load(),
            source,
            layout: self.layout,
            header: self.header.clone(),
            smallest: if terms.frames.is_some() { UDP_LEN } else { SMALLEST },
            frame_fields: self.frame_fields,
            trip_times: terms.trip_times,
            stops_on_icmp: false,
            entry: None,
        }
    }
}

pub(crate) fn receiver(
    terms: &Terms,
    inbox: Option<Inbox>,
    version: Option<[u16; 3]>,
    starts_on_arrival: bool,
) -> Job {
    let frames = terms.frames.map(|_| FrameFields::of_version(version));
    let (trip_times, watch) = (terms.trip_times, terms.watch());
    Job::ReceiveDatagrams(DatagramReceiver {
        dialect: None,
        starts_on_arrival,
        inbox,
        trip_times,
        frames,
        watch,
    })
}

fn closed_or(cause: &io::Error) -> Error {
    match Error::io("cannot reach the peer", cause) {
        error if matches!(error.kind(), ErrorKind::Refused | ErrorKind::PeerGone) => Error::udp_port_closed(),
        error => error,
    }
}

/// The next datagram, if one comes in time. A refusal or a closed port is an error.
fn listen(link: &Link, patience: Duration) -> Result<Option<Vec<u8>>> {
    let mut buffer = [0; 2048];
    match link.patiently(Interest::Read, patience, || link.receive(&mut buffer)) {
        Ok(length) => match Side::decode(&buffer[..length]) {
            Some(Side::Refusal(reason)) => Err(Error::refused_by_server(reason)),
            _ => Ok(Some(buffer[..length].to_vec())),
        },
        // Windows fails a read that it has cut short.
        Err(cause) if sys::is_too_long(&cause) => Ok(Some(buffer.to_vec())),
        Err(cause) => {
            Some(closed_or(&cause)).filter(|error| error.kind() == ErrorKind::Refused).map_or(Ok(None), Err)
        }
    }
}

/// Sends a datagram that is repeated until it is answered, so only a closed port is an error.
pub(crate) fn offer(link: &Link, datagram: &[u8]) -> Result<()> {
    link.send(datagram)
        .err()
        .map(|cause| closed_or(&cause))
        .filter(|error| error.kind() == ErrorKind::Refused)
        .map_or(Ok(()), Err)
}

/// Listens until `read` accepts a datagram, for up to `limit`.
pub(crate) fn await_datagram<T>(
    link: &Link,
    limit: Duration,
    mut read: impl FnMut(&[u8]) -> Option<T>,
) -> Result<Option<T>> {
    let deadline = clock::now() + limit;
    while clock::now() < deadline {
        if let Some(found) = listen(link, deadline.since(clock::now()))?.and_then(|datagram| read(&datagram))
        {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

/// Whether the receiver answers the end of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Report {
    Required,
    Optional,
    None,
}

pub(crate) struct Sending {
    pub dress: Dress,
    /// The settings, where the datagrams are too small to carry them.
    pub opener: Option<Vec<u8>>,
    pub report: Report,
    /// Answer the report with this end's account.
    pub shares_account: bool,
    /// A receiver on the same socket; until it is done, it does all the reading.
    pub reader: Weak<()>,
    pub entry: Option<Entry>,
    /// Keeps a server's stream known to its port.
    pub _lease: Option<Arc<FlowLease>>,
}

impl Sending {
    pub fn new(dress: Dress, report: Report) -> Self {
        Self {
            dress,
            opener: None,
            report,
            shares_account: false,
            reader: Weak::new(),
            entry: None,
            _lease: None,
        }
    }

    fn can_read(&self, link: &Link) -> bool {
        self.reader.strong_count() == 0 && link.route.is_none()
    }

    fn last_datagram(&self, fin: Fin, length: usize) -> Vec<u8> {
        let mut datagram = self.dress.header.clone();
        datagram.resize(length, 0);
        fin.layout.stamp_fin(&mut datagram, fin.total, fin.sent);
        datagram
    }

    fn await_report(&self, link: &Link, control: &Control, fin: Fin) -> Result<Option<ServerReport>> {
        let (mut length, mut partial) = (fin.length, None);
        let mut tries = if self.report == Report::Required { FIN_TRIES } else { BLIND_FINS };
        let mut queued = sys::unacknowledged(&link.socket);
        while tries > 0 && control.order() != Order::Abort {
            offer(link, &self.last_datagram(fin, length))?;
            // A server cuts its answer to an unproved address down to the size of the question.
            let was_cut = |answer: &[u8]| answer.len() == length && length < server_report::FULL_LEN;
            let read = |answer: &[u8]| {
                Some((ServerReport::decode(answer), was_cut(answer)))
                    .filter(|(report, cut)| report.is_some() || *cut)
            };
            match await_datagram(link, FIN_PAUSE, read) {
                Ok(Some((report, true))) => {
                    (partial, length, tries) = (report, server_report::FULL_LEN, tries.min(BLIND_FINS + 1))
                }
                Ok(Some((report, false))) => return Ok(report),
                Err(error) if partial.is_none() => return Err(error),
                _ => {}
            }
            // While this host's own queue is still draining, the receiver has not seen the end.
            let before = std::mem::replace(&mut queued, sys::unacknowledged(&link.socket));
            tries -= u32::from(queued >= before);
        }
        Ok(partial)
    }
}

impl Handshake for Sending {
    fn open(&mut self, link: &Link, _control: &Control) -> Result<Option<ByteCount>> {
        // Twice, because a lost one would leave the server with other settings.
        self.opener.iter().cycle().take(2).try_for_each(|opener| offer(link, opener))?;
        Ok(None)
    }

    fn check(&mut self, link: &Link) -> Result<()> {
        if self.entry.take().is_some() {
            // The first look comes while the server may still be between two listening sockets.
            return Ok(());
        }
        for _ in 0..8 {
            if !self.can_read(link) || listen(link, Duration::ZERO)?.is_none() {
                break;
            }
        }
        Ok(())
    }

    fn shares_socket(&self) -> bool {
        self.reader.strong_count() > 0
    }

    fn close(&mut self, link: &Link, control: &Control, outcome: &mut Outcome) -> Result<()> {
        let Some(fin) = outcome.fin.filter(|_| outcome.failure.is_none()) else { return Ok(()) };
        let unanswered =
            self.report == Report::None || !self.can_read(link) || control.order() == Order::Abort;
        for repeat in (0..BLIND_FINS).filter(|_| unanswered) {
            std::thread::sleep(BLIND_PAUSE * repeat.min(1));
            if offer(link, &self.last_datagram(fin, fin.length)).is_err() {
                break;
            }
        }
        if self.report == Report::None || link.route.is_some() {
            return Ok(());
        }
        while self.reader.strong_count() > 0 {
            std::thread::sleep(Duration::from_millis(2));
        }
        match self.await_report(link, control, fin) {
            Ok(Some(report)) => outcome.remote = Some(remote_end(&report)),
            _ if self.report == Report::Optional || control.order() == Order::Abort => return Ok(()),
            Ok(None) => {
                return Err(Error::new(
                    ErrorKind::NoReport,
                    "no report came from the receiver, so the loss is unknown",
                ));
            }
            Err(error) => return Err(error),
        }
        if self.shares_account {
            // The client does without it if it is lost.
            let _ = link.send(&Side::Account(Box::new(outcome.local.to_account())).encode(fin.layout));
        }
        Ok(())
    }
}

fn remote_end(report: &ServerReport) -> End {
    let mut end = report.account.as_ref().map(End::from_account).unwrap_or_else(|| {
        let ServerReport { total, lost, reordered, jitter, .. } = *report;
        let datagrams = Some(DatagramFigures { total, lost, reordered, duplicates: 0, jitter });
        End {
            figures: Figures { end: report.duration, bytes: report.bytes, datagrams, ..Figures::default() },
            ..End::default()
        }
    });
    let spread = |transit: Transit| {
        Spread::from_summary(
            transit.count.into(),
            [transit.mean, transit.min, transit.max, transit.deviation],
        )
    };
    end.figures.delay = end.figures.delay.or(report.transit.map(spread));
    end
}

fn report_of(end: &End, layout: Layout) -> ServerReport {
    let (figures, counts) = (&end.figures, end.figures.datagrams.unwrap_or_default());
    ServerReport {
        bytes: figures.bytes,
        duration: figures.duration(),
        lost: counts.lost,
        reordered: counts.reordered,
        total: counts.total,
        jitter: counts.jitter,
        transit: figures.delay.map(|delay| Transit {
            count: u32::try_from(delay.count()).unwrap_or(u32::MAX),
            min: delay.min(),
            max: delay.max(),
            mean: delay.mean(),
            deviation: delay.deviation(),
        }),
        account: (layout != Layout::Classic12).then(|| end.to_account()),
    }
}

pub(crate) struct Receiving {
    pub promise: Promise,
    /// A client's request for the stream (empty if its sender asks), and how long the answer may take.
    pub request: Option<(Vec<u8>, Duration)>,
    pub reports: bool,
    /// A sender shares the socket; it reads once this is dropped.
    pub shared: Option<Arc<()>>,
    /// Wait a moment for a ringperf server's account.
    pub wants_account: bool,
    pub lease: Option<Arc<FlowLease>>,
}

impl Handshake for Receiving {
    fn open(&mut self, link: &Link, control: &Control) -> Result<Option<ByteCount>> {
        let Some((request, limit)) = &self.request else { return Ok(None) };
        let (deadline, mut next_request) = (clock::now() + *limit, clock::now());
        let mut start = [0; 256];
        while control.order() == Order::Run {
            if !request.is_empty() && clock::now() >= next_request {
                // One datagram alone starts nothing on a ringperf server.
                (0..2).try_for_each(|_| offer(link, request))?;
                next_request = clock::now() + REQUEST_PAUSE;
            }
            match link.patiently(Interest::Read, TICK, || link.peek(&mut start)) {
                Ok(length) if Side::decode(&start[..length]).is_some() => drop(listen(link, Duration::ZERO)?),
                Err(cause) if closed_or(&cause).kind() == ErrorKind::Refused => {
                    return Err(closed_or(&cause));
                }
                Err(cause) if !sys::is_too_long(&cause) && clock::now() < deadline => {}
                Err(cause) if !sys::is_too_long(&cause) => {
                    return Err(Error::new(
                        ErrorKind::Unreachable,
                        "the server sent nothing back, as is usual before iperf 2.1",
                    ));
                }
                _ => break,
            }
        }
        Ok(Some(ByteCount(0)))
    }

    fn close(&mut self, link: &Link, control: &Control, outcome: &mut Outcome) -> Result<()> {
        let Some(fin) = outcome.fin else {
            let reason = reason_to_give(control, outcome);
            self.lease.iter().for_each(|lease| lease.refuse(link, &reason));
            return Ok(());
        };
        let report = self.reports.then(|| {
            let mut header = [0; 16];
            fin.layout.stamp_fin(&mut header, fin.total, fin.sent);
            let mut report = report_of(&outcome.local, fin.layout).encode(fin.layout, &header);
            if self.shared.is_some() {
                side::mark_report(&mut report);
            }
            report
        });
        self.lease.iter().for_each(|lease| lease.leave_report(report.clone(), fin.sent));
        if let Some(mut report) = report {
            let unlimited = self.lease.as_ref().is_none_or(|lease| lease.reply_limit == usize::MAX);
            ServerReport::shorten(&mut report, if unlimited { usize::MAX } else { fin.length });
            // The sender asks again if this is lost, and may already be gone.
            let _ = link.send(&report);
        }
        if self.wants_account && link.route.is_none() {
            let account = |datagram: &[u8]| {
                if let Some(Side::Account(account)) = Side::decode(datagram) { Some(account) } else { None }
            };
            outcome.remote =
                await_datagram(link, FIN_PAUSE, account).ok().flatten().as_deref().map(End::from_account);
        }
        self.promise.check(control, outcome)
    }
}
