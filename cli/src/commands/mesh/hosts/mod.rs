//! HOSTS: a line `NAME [ADDRESS] [GROUP]` for each host, or the lists that other tools keep.

mod ranges;
mod rows;

use std::collections::HashMap;
use std::io::Read;
use std::net::IpAddr;
use std::path::Path;

use ringperf_engine::{decode_text, printable};

use crate::failure::Failure;
use rows::Row;

const MAX_FILE: u64 = 1 << 20;
const MAX_HOSTS: usize = 4096;
const MAX_WORD: usize = 300;
const MAX_GROUP: usize = 60;
/// A larger number after a name and a colon is more likely a port.
const MAX_SLOTS: u32 = 512;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostLine {
    /// For the launcher.
    pub name: String,
    /// An address, or a name that the hosts look up.
    pub address: String,
    pub group: Option<String>,
}

pub fn read(path: &Path) -> Result<Vec<HostLine>, Failure> {
    if let Some(list) = path.to_str().filter(|list| list.contains([',', '[']) && !path.exists()) {
        let invalid = |problem| {
            Failure::usage(format_args!("'{list:.80}' is no file, and as a list of hosts: {problem}"))
        };
        return parse(list).map_err(invalid);
    }
    let (mut bytes, is_stdin) = (Vec::new(), path == Path::new("-"));
    let read = match is_stdin {
        true => std::io::stdin().take(MAX_FILE + 1).read_to_end(&mut bytes),
        false => std::fs::File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes)),
    };
    let parsed = match read.map_err(|cause| Failure::file("read", path, &cause))? as u64 {
        ..=MAX_FILE => parse(&decode_text(&bytes)),
        _ => Err("it is larger than 1 MiB; give a list with a line NAME [ADDRESS] for each host".into()),
    };
    let source = if is_stdin { "standard input".to_owned() } else { format!("'{}'", path.display()) };
    parsed.map_err(|problem| Failure::usage(format_args!("{source}: {problem}")))
}

/// ssh and its like hand their words to a shell, so a name holds nothing that a shell or getopt acts on.
fn is_plain(word: &str, punctuation: &str) -> bool {
    word.len() <= MAX_WORD
        && !word.starts_with(['-', '@', '/', '.'])
        && word.chars().all(|letter| letter.is_ascii_alphanumeric() || punctuation.contains(letter))
}

/// An address without the length of its network, as in `192.0.2.1/24`. The network's own address is no host's.
fn without_prefix(word: &str) -> Option<&str> {
    let (address, length) = word.split_once('/')?;
    let (bits, number) = match address.parse().ok()? {
        IpAddr::V4(address) => (32_u32, u128::from(address.to_bits())),
        IpAddr::V6(address) => (128, address.to_bits()),
    };
    let host_bits = bits.checked_sub(length.parse().ok()?)?;
    (host_bits < 2 || number.trailing_zeros() < host_bits).then_some(address)
}

/// An address in its one spelling, or a name that can be looked up.
fn address(word: &str) -> Option<String> {
    let bare = without_prefix(word).unwrap_or(word);
    match bare.parse::<IpAddr>().map(|address| address.to_canonical()) {
        Ok(address) => (!address.is_unspecified() && !address.is_multicast()).then(|| address.to_string()),
        // The C library reads 10.1 and 010.0.0.1 as addresses that no one meant.
        Err(_) if word.chars().all(|letter| letter.is_ascii_digit() || letter == '.') => None,
        Err(_) => is_plain(word, "._-").then(|| word.to_ascii_lowercase()),
    }
}

/// The name for the launcher, of a host that is given by one word.
fn bare_name(word: &str) -> &str {
    // MPICH writes `node1:4`.
    let with_slots =
        word.split_once(':').filter(|(_, slots)| slots.parse().is_ok_and(|slots: u32| slots <= MAX_SLOTS));
    without_prefix(word).or(with_slots.map(|(name, _)| name)).unwrap_or(word)
}

fn host(word: &str, tested: Option<&str>, group: Option<&str>) -> Result<HostLine, String> {
    let name = if tested.is_some() { word } else { bare_name(word) };
    let is_network = name.split_once('/').is_some_and(|(address, _)| address.parse::<IpAddr>().is_ok());
    let tested = tested.or(name.rsplit(['@', '/']).next().filter(|_| !is_network)).unwrap_or(name);
    if !is_plain(name, "._-@:/") {
        return Err(format!(
            "'{name:.80}' is no host name; use ASCII letters and digits, with . _ - @ : / between them"
        ));
    }
    let address = address(tested).ok_or_else(|| {
        format!("'{tested:.80}' is not the address of a host; write NAME ADDRESS, as in 'node1 192.0.2.1'")
    })?;
    if let Some(group) =
        group.filter(|&group| !(1..=MAX_GROUP).contains(&group.chars().count()) || printable(group) != group)
    {
        return Err(format!(
            "'{group:.80}' is no name for a group; use 1 to {MAX_GROUP} printable characters"
        ));
    }
    Ok(HostLine { name: name.to_owned(), address, group: group.map(str::to_owned) })
}

fn hosts_of(row: &Row<'_>) -> Result<Vec<HostLine>, String> {
    let names = ranges::expand(row.names)?;
    let addresses = row.addresses.map(ranges::expand).transpose()?;
    if let Some(addresses) = addresses.as_ref().filter(|addresses| addresses.len() != names.len()) {
        return Err(format!(
            "it has {} name(s) and {} address(es); give as many of each, or write a group as group=GROUP",
            names.len(),
            addresses.len()
        ));
    }
    let tested = |place: usize| Some(addresses.as_ref()?[place].as_str());
    names.iter().enumerate().map(|(place, name)| host(name, tested(place), row.group)).collect()
}

fn parse(text: &str) -> Result<Vec<HostLine>, String> {
    if text.contains('\0') {
        return Err("it has zero bytes, like UTF-16 without a byte order mark; save it as UTF-8".into());
    }
    let (mut hosts, mut first_lines) = (Vec::new(), HashMap::new());
    let text = text.replace("\r\n", "\n");
    let mut sections = HashMap::new();
    for row in rows::rows(&text)? {
        let number = row.number;
        for host in hosts_of(&row).map_err(|problem| format!("line {number}: {problem}"))? {
            // An inventory lists a host in each of its groups. The first is its group here.
            let (section, place) = *sections.entry(host.name.clone()).or_insert((row.section, hosts.len()));
            let is_same = |first: &HostLine| row.addresses.is_none() || first.address == host.address;
            if section != row.section && hosts.get(place).is_some_and(is_same) {
                continue;
            }
            for (kind, word) in [("name", &host.name), ("address", &host.address)] {
                if let Some(first) = first_lines.insert((kind, word.clone()), number) {
                    let group = if kind == "address" && word.parse::<IpAddr>().is_err() {
                        ", and write a group as group=GROUP"
                    } else {
                        ""
                    };
                    return Err(format!(
                        "line {number}: the {kind} '{word}' is a duplicate of line {first}; list each host once{group}"
                    ));
                }
            }
            hosts.push(host);
        }
        if hosts.len() > MAX_HOSTS {
            return Err(format!("it lists over {MAX_HOSTS} hosts, which is the most in a mesh"));
        }
    }
    match hosts.len() {
        2..=MAX_HOSTS => Ok(hosts),
        count => Err(format!(
            "it lists {count} host(s), and a mesh has 2 to {MAX_HOSTS}; write a line NAME [ADDRESS] for each"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_file_is_read_as_people_write_it() {
        let text = "\u{feff}# rack 1\r\n\r\n ci@Node1 \r\npod/b\t[fd00:0::2] # slow\rc\u{a0}192.0.2.3";
        let hosts = parse(&decode_text(text.as_bytes())).unwrap();
        let found: Vec<_> = hosts.iter().map(|host| (&host.name[..], &host.address[..])).collect();
        assert_eq!(found, [("ci@Node1", "node1"), ("pod/b", "fd00::2"), ("c", "192.0.2.3")]);
    }

    /// Each host as `name=address/group`, without what is the same as the name.
    fn read_as(text: &str) -> String {
        let show = |host: HostLine| {
            let address =
                if host.address == host.name { String::new() } else { format!("={}", host.address) };
            format!("{}{address}{}", host.name, host.group.map_or(String::new(), |group| format!("/{group}")))
        };
        parse(text).unwrap().into_iter().map(show).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn the_lists_of_other_tools_are_read() {
        let playbook = "\nplaybook: site.yml\n\n  play #1 (all): all\tTAGS: []\n    pattern: ['all']\n    hosts (2):\n      a\n      b\n";
        for (text, hosts) in [
            ("node[08-10]", "node08 node09 node10"),
            ("n[9-10,3],gpu1\n", "n9 n10 n3 gpu1"),
            ("r[1-2]n[1:2].lab", "r1n1.lab r1n2.lab r2n1.lab r2n2.lab"),
            ("a, b ,c,\nd,e", "a b c d e"),
            ("a,192.0.2.2", "a 192.0.2.2"),
            ("n[1-2] 192.0.2.[7-8]/24", "n1=192.0.2.7 n2=192.0.2.8"),
            ("n[1-2] n[1-2]-ib", "n1=n1-ib n2=n2-ib"),
            ("a slots=4 max_slots=8\nb 192.0.2.2 slots=4", "a b=192.0.2.2"),
            ("a:4\nb:4", "a b"),
            ("192.0.2.1/24\nb fd00::2/64", "192.0.2.1 b=fd00::2"),
            ("  hosts (2):\n    a\n    b\n", "a b"),
            (playbook, "a b"),
            (
                "[r1]\na ansible_host=192.0.2.1 ansible_user=ci\n[r1:vars]\nx=1\n[r2]\nb",
                "a=192.0.2.1/r1 b/r2",
            ),
            (
                "; web\n[web]\na ansible_host=192.0.2.1 port=80 args='-o A=b' # c\nb\n[db]\na\nc",
                "a=192.0.2.1/web b/web c/db",
            ),
            ("hostname\na\nb", "a b"),
            ("hostname,slots\na,4\nb,4", "a b"),
            ("NAME STATUS ROLES\na Ready worker\nb Ready worker", "a b"),
            ("server\nclient", "server client"),
        ] {
            assert_eq!(read_as(text), hosts, "{text}");
        }
    }

    #[test]
    fn a_group_is_told_from_an_address() {
        for (text, hosts) in [
            ("a 192.0.2.1 r1\nb r2 192.0.2.2", "a=192.0.2.1/r1 b=192.0.2.2/r2"),
            ("a r1\nb r1\nc r2", "a/r1 b/r1 c/r2"),
            ("a 1\nb 1\nc 2\nd 2", "a/1 b/1 c/2 d/2"),
            ("a a-ib\nb b-ib", "a=a-ib b=b-ib"),
            ("n[1-2] r1\nn3,n4 r2", "n1/r1 n2/r1 n3/r2 n4/r2"),
            ("a rack=r1\nb b-ib group=r2", "a/r1 b=b-ib/r2"),
            ("a,192.0.2.1\nb", "a=192.0.2.1 b"),
            ("a,r1\nb,r1\nc,r2", "a/r1 b/r1 c/r2"),
            ("a;192.0.2.1;Rack 1\n;;\nb;192.0.2.2;Rack 2", "a=192.0.2.1/Rack 1 b=192.0.2.2/Rack 2"),
            ("Rack,Owner,Hostname,IP\n\"A, left\",x,a,192.0.2.1\nB,,b,", "a=192.0.2.1/A, left b/B"),
            ("Inventory,\nhost,rack\na,r1\nb,r2", "a/r1 b/r2"),
            ("Node Name,IPv4,Rack\na,192.0.2.1,r1\nb,192.0.2.2,r1", "a=192.0.2.1/r1 b=192.0.2.2/r1"),
            ("rack,host\n\"Rack #1\",a\n\"Rack #2\",b # 2", "a/Rack #1 b/Rack #2"),
            ("host,rack\na,Rack #1\nb,Rack #2 # new", "a/Rack #1 b/Rack #2"),
            ("host rack\na r1\nb r2", "a/r1 b/r2"),
        ] {
            assert_eq!(read_as(text), hosts, "{text}");
        }
    }

    #[test]
    fn utf16_is_read_or_named() {
        for unit in [u16::to_le_bytes, u16::to_be_bytes] {
            let read =
                |text: &str| parse(&decode_text(&text.encode_utf16().flat_map(unit).collect::<Vec<_>>()));
            assert_eq!(read("\u{feff}#\u{8282}\r\na\r\nb\r\n"), parse("a\nb"));
            assert!(read("a\nb\n").unwrap_err().contains("UTF-16"));
        }
    }

    #[test]
    fn a_bad_line_is_named() {
        for (text, problem) in [
            ("a\n\na 192.0.2.1", "line 3: the name 'a' is a duplicate of line 1"),
            ("a ::1\nb 0::1", "line 2: the address '::1' is a duplicate of line 1"),
            ("a\nb c d e", "line 2: 'b c d e' has too many words"),
            ("a\nb port=22", "line 2: 'port=' is no setting"),
            ("a\nb:2222", "line 2: 'b:2222' is not the address"),
            ("a\nn[6-1]", "line 2: '[6-1]' is no range"),
            ("n[1-3", "has a [ without its ]"),
            ("n[1-4294967295]", "over 4096 hosts"),
            ("a[1-99]b[1-99]c[1-99]", "over 4096 hosts"),
            ("a[1-3000]\nb[1-3000]", "over 4096 hosts"),
            ("n[1-3] 192.0.2.[1-2]", "3 name(s) and 2 address(es)"),
            ("a\n192.0.2.0/24", "line 2: '192.0.2.0/24' is not the address"),
            ("a 192.0.2.1/33\nb", "line 1: '192.0.2.1/33' is not the address"),
            ("a a-ib\nb a-ib\nc c-ib\nd d-ib", "line 2: the address 'a-ib' is a duplicate"),
            ("a group=\u{1b}[2J\nb", "is no name for a group"),
            ("a\n-v", "line 2: '-v' is no host name"),
            ("a 192.0.2.300\nb", "line 1: '192.0.2.300' is not the address"),
            ("a 192.0.2.1:22\nb", "line 1: '192.0.2.1:22' is not the address"),
            ("a 0.0.0.0\nb", "line 1: '0.0.0.0' is not the address"),
            ("host,data,rack\na,192.0.2.1,r1\nb,192.0.2.2,r1", "line 2: column 2 has an address"),
            ("a,192.0.2.1\nhost,ip\nb,192.0.2.2\nc,192.0.2.3", "line 1: it has an address, but stands above"),
            ("[x]\na 192.0.2.1\n[y]\na 192.0.2.2", "line 4: the name 'a' is a duplicate"),
            ("a\n", "lists 1 host"),
        ] {
            assert!(parse(text).unwrap_err().contains(problem), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn a_range_has_each_number_at_its_width(low in 0u32..1200, more in 1u32..40, width in 1usize..6) {
            let names: Vec<String> = (low..=low + more).map(|number| format!("n{number:0width$}")).collect();
            prop_assert_eq!(read_as(&format!("n[{low:0width$}-{:0width$}]", low + more)), names.join(" "));
        }

        #[test]
        fn no_text_makes_it_panic(text in "([ab1-3,;:=/#\" \t\n.\u{e9}\\[\\]-]|rack|host){0,30}") {
            prop_assert!(parse(&text).is_err() || parse(&text).unwrap().len() >= 2);
        }

        #[test]
        fn a_name_is_one_word_to_a_shell_and_no_option(name in "[a-c]{0,2}[ -~][a-c]{0,2}") {
            for host in parse(&format!("{name} 192.0.2.1\nz")).unwrap_or_default() {
                prop_assert_eq!(shlex::try_quote(&host.name).unwrap(), &host.name[..]);
                prop_assert!(!host.name.starts_with('-'));
            }
        }
    }
}
