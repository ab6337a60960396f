//! An emulated machine with Debian's kernel and real drivers, in which a test runs as root.
//!
//! Emulation is slow and uneven, so it shows whether figures are right, never how fast the code is.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use crate::{Host, Pair};

/// Far longer than a download, a boot or a test takes on a busy host.
const TIMEOUT: Duration = Duration::from_secs(900);

/// A machine's shape. Each shape costs a boot, and tests with the same one take turns in the same machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Guest {
    pub cores: usize,
    /// NUMA nodes, which share the cores out in order. The cards are on the last.
    pub nodes: usize,
    pub kernel_flags: &'static str,
    pub model: Model,
}

/// A machine's kernel and cards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    /// Debian's standard kernel, with virtio-net and e1000e.
    Standard,
    /// Debian's newest kernel, with igb. It has one NUMA node.
    Igb,
    /// The same, and each instruction takes 1 ns of its time. It has one core.
    Counting,
}

/// The driver of a pair of cards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    /// Without offloads.
    VirtioNet,
    E1000e,
    /// It has XDP, and AF_XDP without a copy.
    Igb,
}

impl Guest {
    pub const SMALL: Self = Self { cores: 2, nodes: 1, kernel_flags: "", model: Model::Standard };
    pub const IGB: Self = Self { model: Model::Igb, ..Self::SMALL };
    pub const COUNTING: Self = Self { cores: 1, model: Model::Counting, ..Self::SMALL };

    /// Boots the machine for one shell command, and returns whether that succeeded and what it printed.
    pub fn execute(self, command: &str) -> (bool, String) {
        Console::boot(self).run(command)
    }

    /// Starts the calling test again inside the guest, where `test` runs, and passes on its output and its failure.
    /// So it must be the whole body of a `#[test]`. What the test sets in `net.core` is undone afterwards.
    pub fn run(self, test: impl FnOnce()) {
        static BOOTED: Mutex<Vec<(Guest, Console)>> = Mutex::new(Vec::new());
        if is_inside() {
            return test();
        }
        let name: String = std::thread::current().name().expect("a test's thread has its name").to_owned();
        let program: String = std::env::current_exe().unwrap().display().to_string().replace('\'', r"'\''");

        let mut booted = BOOTED.lock().unwrap_or_else(PoisonError::into_inner);
        // A machine that hangs is dropped by the panic, and the next test boots another.
        let mut console: Console = match booted.iter().position(|(shape, _)| *shape == self) {
            Some(index) => booted.swap_remove(index).1,
            None => Console::boot(self),
        };
        let (succeeded, output) =
            console.run(&format!("'{program}' --exact {name} --include-ignored --nocapture --color never"));
        booted.push((self, console));
        assert!(succeeded && output.contains(" 1 passed"), "in the guest:\n{output}");
        print!("{output}");
    }
}

fn is_inside() -> bool {
    std::env::var_os("RINGPERF_IN_GUEST").is_some()
}

/// The serial line to `guest/serve`. The machine ends when the line closes, at the latest with this process.
struct Console {
    emulator: Child,
    lines: Receiver<String>,
}

impl Console {
    fn boot(guest: Guest) -> Self {
        let (reader, writer) = std::io::pipe().unwrap();
        let emulator: Child = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/guest/boot"))
            .args([&guest.cores.to_string(), &guest.nodes.to_string(), guest.kernel_flags])
            .arg(format!("{:?}", guest.model).to_lowercase())
            .stdin(Stdio::piped())
            .stdout(writer.try_clone().unwrap())
            .stderr(writer)
            .spawn()
            .expect("cannot start the guest's boot script");
        let (sender, lines) = mpsc::channel::<String>();
        std::thread::spawn(move || {
            let mut read = BufReader::new(reader).split(b'\n').map_while(Result::ok);
            read.try_for_each(|line| sender.send(String::from_utf8_lossy(&line).into_owned()))
        });
        let console = Self { emulator, lines };
        console.await_exit();
        console
    }

    /// Whether the command succeeded, and what it printed.
    fn run(&mut self, command: &str) -> (bool, String) {
        writeln!(self.emulator.stdin.as_mut().unwrap(), "{command}").expect("the guest has ended");
        self.await_exit()
    }

    fn await_exit(&self) -> (bool, String) {
        let mut output = String::new();
        loop {
            let line: String = self.lines.recv_timeout(TIMEOUT).unwrap_or_else(|cause| {
                panic!("the guest ended or hung ({cause}); see docs/developers/testing.md:\n{output}")
            });
            match line.split_once("guest: exit ") {
                Some((_, status)) => return (status.trim() == "0", output),
                None => output.extend([&line, "\n"]),
            }
        }
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        // Waiting closes the line first.
        let _ = self.emulator.wait();
    }
}

impl Pair {
    /// Like [`Pair::new`], with two freshly reset cards and a cable in place of veth. Only inside [`Guest::run`],
    /// and one pair for each driver at a time. Under a flood the cable reorders frames.
    pub fn cabled(driver: Driver) -> Self {
        assert!(is_inside(), "only a guest has cards to give to a test");
        let (module, pci_id): (&str, &str) = match driver {
            Driver::VirtioNet => ("virtio_net", "0x1000"),
            Driver::E1000e => ("e1000e", "0x10d3"),
            Driver::Igb => ("igb", "0x10c9"),
        };
        let (client, server) = (Host::with_own_sysfs(), Host::with_own_sysfs());
        Host::LOCAL.shell(&format!(
            "set -- {} {}
             for card in /sys/bus/pci/devices/*; do
                 read -r id < $card/device; [ $id = {pci_id} ] || continue
                 if [ -d /sys/module/{module} ]; then
                     echo ${{card##*/}} > $card/driver/unbind; echo ${{card##*/}} > /sys/bus/pci/drivers_probe
                 fi
                 cards=\"$cards $card\"
             done
             [ -d /sys/module/{module} ] || /run/modprobe {module}
             for card in $cards; do
                 for device in $card/net/* $card/virtio*/net/*; do
                     [ ! -e $device ] || ip link set ${{device##*/}} netns $1 name link0
                 done
                 shift
             done",
            client.id(),
            server.id()
        ));
        let pair: Self = Self::addressed(client, server);
        if driver == Driver::Igb {
            // qemu's igb would turn a batch into IP fragments.
            pair.make_datagrams_cross_alone(true);
        }
        pair
    }
}
