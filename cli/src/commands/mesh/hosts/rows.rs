//! The layout of a list of hosts: which lines name hosts, and which of their words is what.

use std::collections::HashSet;
use std::net::IpAddr;

use super::ranges::{self, split, unbracketed};

/// No host is called so, and a line with one of them is always of headings.
const SURE_NAME_HEADINGS: [&str; 3] = ["name", "hostname", "nodename"];
const NAME_HEADINGS: [&str; 3] = ["host", "node", "server"];
const ADDRESS_HEADINGS: [&str; 10] = [
    "address",
    "addr",
    "ip",
    "ipaddress",
    "ipaddr",
    "ipv4",
    "ipv6",
    "ipv4address",
    "ipv6address",
    "internalip",
];
const GROUP_HEADINGS: [&str; 5] = ["group", "rack", "zone", "switch", "site"];
/// A spreadsheet may have so many above its headings.
const MAX_TITLE_LINES: usize = 4;
/// A line is searched no further for a comment, since each `#` costs a pass over it.
const MAX_HASHES: usize = 16;
/// What MPI's host files say of a host's processes.
const MPI_KEYS: [&str; 5] = ["slots", "max_slots", "max-slots", "cpu", "count"];
/// What `ansible` and `ansible-playbook` print around the hosts of `--list-hosts`.
const ANSIBLE_LINES: [&str; 5] = ["hosts (", "playbook: ", "play #", "pattern: ", "[WARNING]"];

/// A line with one host, or a list or range of them.
#[derive(Default)]
pub struct Row<'a> {
    pub number: usize,
    pub names: &'a str,
    pub addresses: Option<&'a str>,
    pub group: Option<&'a str>,
    /// Of an inventory.
    pub section: Option<&'a str>,
    /// A second word that is no IP address: a name to look up, or a group.
    pub unsure: Option<&'a str>,
}

/// Whether a word is meant as IP addresses, valid or not.
fn is_numeric(word: &str) -> bool {
    let address = unbracketed(word.split('/').next().unwrap_or(word));
    let is_dotted =
        address.contains('.') && address.chars().all(|letter| "0123456789.[]-,:".contains(letter));
    is_dotted || address.parse::<IpAddr>().is_ok() || address.contains("::")
}

fn without_comment(line: &str) -> &str {
    let begins_comment = |&(place, _): &(usize, &str)| {
        let (before, after) = (&line[..place], &line[place + 1..]);
        // A spreadsheet's cell may hold `Rack #1`.
        let is_in_cell = before.matches('"').count() % 2 == 1
            || (before.contains(is_cell_separator)
                && after
                    .split([',', ';', '#'])
                    .next()
                    .is_some_and(|rest| rest.trim_end().parse::<u32>().is_ok()));
        before.chars().next_back().is_none_or(char::is_whitespace) && !is_in_cell
    };
    line[..line
        .match_indices('#')
        .take(MAX_HASHES)
        .find(begins_comment)
        .map_or(line.len(), |(place, _)| place)]
        .trim_end()
}

fn is_cell_separator(letter: char) -> bool {
    matches!(letter, ',' | ';')
}

/// Blanks divide words, but not those beside a comma or in a setting's quotes.
fn words(line: &str) -> Vec<&str> {
    let mut words = Vec::new();
    let mut start = 0;
    let mut last = ',';
    let mut after_blank = false;
    let mut quote = None;
    for (place, letter) in line.char_indices() {
        if quote.is_some() {
            quote = quote.filter(|&quote| quote != letter);
            continue;
        }
        if !letter.is_whitespace() {
            quote = Some(letter).filter(|letter| last == '=' && matches!(letter, '"' | '\''));
            if after_blank && last != ',' && letter != ',' {
                words.push(line[start..place].trim());
                start = place;
            }
            last = letter;
        }
        after_blank = letter.is_whitespace();
    }
    words.push(line[start..].trim());
    words
}

/// The columns that a line of headings names.
struct Header {
    /// `None` for blanks.
    separator: Option<char>,
    name: usize,
    address: Option<usize>,
    group: Option<usize>,
}

fn cells(line: &str, separator: Option<char>) -> Vec<&str> {
    match separator {
        Some(separator) => split(line, |letter| letter == separator).collect(),
        None => words(line),
    }
}

impl Header {
    fn of(line: &str) -> Option<Self> {
        let separator = [',', ';', '\t'].into_iter().find(|&separator| line.contains(separator));
        let plain = |cell: &str| cell.to_ascii_lowercase().replace([' ', '_', '-'], "");
        let cells: Vec<String> = cells(line, separator).into_iter().map(plain).collect();
        let column = |headings: &[&str]| cells.iter().position(|cell| headings.contains(&&cell[..]));
        let (address, group) = (column(&ADDRESS_HEADINGS), column(&GROUP_HEADINGS));
        let name = column(&[SURE_NAME_HEADINGS, NAME_HEADINGS].concat()).or(address)?;
        let is_header = address.is_some_and(|address| address != name)
            || group.is_some()
            || column(&SURE_NAME_HEADINGS).is_some();
        is_header.then_some(Self { separator, name, address, group })
    }

    fn row<'a>(&self, line: &'a str) -> Result<Row<'a>, String> {
        let cells = cells(line, self.separator);
        let cell = |column: Option<usize>| cells.get(column?).copied().filter(|cell| !cell.is_empty());
        let names = cell(Some(self.name)).ok_or("the column of the name is empty")?;
        // Else the hosts would be tested by their names, and perhaps on another network.
        let is_address =
            |cell: &str| cell.split('/').next().is_some_and(|cell| cell.parse::<IpAddr>().is_ok());
        let stray = (0..cells.len()).find(|&column| is_address(cells[column]) && Some(column) != self.group);
        if let Some(column) = stray.filter(|_| self.address.is_none() && !is_address(names)) {
            return Err(format!(
                "column {} has an address, under a heading that is not known; call it 'ip' to test on it, or remove it",
                column + 1
            ));
        }
        let addresses = cell(self.address.filter(|&address| address != self.name));
        Ok(Row { names, addresses, group: cell(self.group), ..Row::default() })
    }
}

/// `NAME [ADDRESS] [GROUP]`, and settings such as `slots=4`. In an inventory, a host may have any variable.
fn row_of<'a>(words: &[&'a str], is_inventory: bool) -> Result<Row<'a>, String> {
    let (&names, rest) = words.split_first().ok_or("it names no host")?;
    let mut row = Row { names, ..Row::default() };
    let mut plain = Vec::new();
    for &word in rest {
        match word.split_once('=').map(|(key, value)| (key, value.trim_matches(['"', '\'']))) {
            None => plain.push(word),
            Some(("ansible_host", address)) => row.addresses = Some(address),
            Some((key, group)) if GROUP_HEADINGS.contains(&key) => row.group = Some(group),
            Some((key, _)) if is_inventory || MPI_KEYS.contains(&key) || key.starts_with("ansible_") => {}
            Some((key, _)) => {
                return Err(format!(
                    "'{key:.40}=' is no setting of a host; write NAME [ADDRESS] [GROUP], or group=GROUP"
                ));
            }
        }
    }
    match plain[..] {
        [] => {}
        [address] if is_numeric(address) || row.group.is_some() => row.addresses = Some(address),
        [word] => row.unsure = Some(word),
        [one, other] if row.group.is_none() && !(is_numeric(one) && is_numeric(other)) => {
            let (address, group) = if is_numeric(other) { (other, one) } else { (one, other) };
            (row.addresses, row.group) = (Some(address), Some(group));
        }
        _ => {
            return Err(format!(
                "'{:.80}' has too many words; write NAME [ADDRESS] [GROUP]",
                words.join(" ")
            ));
        }
    }
    Ok(row)
}

fn filled_cells(line: &str) -> Vec<&str> {
    split(line, is_cell_separator).filter(|cell| !cell.is_empty()).collect()
}

/// Whether commas divide columns, and not hosts. They do if addresses follow names, or the last column repeats.
fn is_table(lines: &[(usize, &str)]) -> bool {
    let table: Vec<Vec<&str>> = lines.iter().map(|(_, line)| filled_cells(line)).collect();
    let wide = || table.iter().filter(|cells| cells.len() > 1);
    let has_address =
        |cells: &Vec<&str>| !is_numeric(cells[0]) && cells[1..].iter().any(|cell| is_numeric(cell));
    let repeats = wide().filter_map(|cells| cells.last()).collect::<HashSet<_>>().len() < wide().count();
    // In `a,b rack1` the comma divides hosts.
    let has_plain_cells =
        |cells: &Vec<&str>| cells[..2].iter().all(|cell| !cell.contains(char::is_whitespace));
    table.len() > 1 && wide().all(has_plain_cells) && (wide().any(has_address) || repeats)
}

/// No two hosts have one address, so a second column whose words are shared by several hosts each holds groups.
fn settle_second_words(rows: &mut [Row<'_>]) {
    let count = |list: &str| ranges::expand(list).map_or(1, |names| names.len());
    let (mut hosts, mut distinct) = (0, HashSet::new());
    for row in rows.iter() {
        if let Some(word) = row.unsure.filter(|word| !word.contains(['[', ','])) {
            hosts += count(row.names);
            distinct.insert(word);
        }
    }
    let are_groups = distinct.len() * 2 <= hosts + 1 && distinct.len() < hosts;
    for row in rows {
        match row.unsure.take() {
            Some(word) if are_groups && !word.contains(['[', ',']) => row.group = Some(word),
            Some(word) => row.addresses = Some(word),
            None => {}
        }
    }
}

/// The name in a heading such as `[rack1]`, of Ansible's inventories.
fn section(line: &str) -> Option<&str> {
    let name = line.trim().strip_prefix('[')?.strip_suffix(']')?;
    Some(name).filter(|name| name.starts_with(|letter: char| letter.is_alphabetic()) && !is_numeric(name))
}

pub fn rows(text: &str) -> Result<Vec<Row<'_>>, String> {
    let is_ansibles = |line: &str| ANSIBLE_LINES.iter().any(|start| line.trim_start().starts_with(start));
    let is_blank =
        |line: &str| line.chars().all(|letter| letter.is_whitespace() || is_cell_separator(letter));
    let lines = (1..).zip(text.split(['\n', '\r'])).filter(|(_, line)| !is_ansibles(line));
    let mut lines: Vec<(usize, &str)> = lines
        .map(|(number, line)| (number, without_comment(line)))
        .filter(|(_, line)| !is_blank(line))
        .collect();
    let is_inventory = lines.iter().any(|(_, line)| section(line).is_some());
    lines.retain(|(_, line)| !(is_inventory && line.trim_start().starts_with(';')));
    let header = lines
        .iter()
        .take(MAX_TITLE_LINES + 1)
        .enumerate()
        .find_map(|(place, (_, line))| Some((place, Header::of(line)?)));
    if let Some(&(place, _)) = header.as_ref() {
        // A title is dropped, but a host must not be.
        let is_host = |line: &str| {
            split(line, |letter| is_cell_separator(letter) || letter.is_whitespace())
                .any(|word| word.parse::<IpAddr>().is_ok())
        };
        if let Some((number, _)) = lines[..place].iter().find(|(_, line)| is_host(line)) {
            return Err(format!(
                "line {number}: it has an address, but stands above the headings of line {}; move it below them, or begin it with #",
                lines[place].0
            ));
        }
        lines.drain(..=place);
    }
    let header = header.map(|(_, header)| header);
    let is_table = is_table(&lines);
    let mut rows = Vec::new();
    let mut group = None;
    for (number, line) in lines {
        if let Some(name) = section(line) {
            group = Some(name);
            continue;
        }
        let row = match &header {
            // `[rack1:vars]` and `[all:children]` list no hosts.
            _ if group.is_some_and(|name| name.contains(':')) => continue,
            Some(header) => header.row(line),
            None if is_table => row_of(&filled_cells(line), is_inventory),
            None => row_of(&words(line), is_inventory),
        };
        let row = row.map_err(|problem| format!("line {number}: {problem}"))?;
        if rows.len() == super::MAX_HOSTS {
            return Err(format!("it lists over {} hosts, which is the most in a mesh", super::MAX_HOSTS));
        }
        rows.push(Row { number, section: group, group: row.group.or(group), ..row });
    }
    settle_second_words(&mut rows);
    Ok(rows)
}
