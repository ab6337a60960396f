//! Lays the live view out, at whatever size the terminal now has.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::{Line, Span};
use ratatui::widgets::{Axis, Bar, BarChart, Block, Chart, Dataset, GraphType, Paragraph};

use super::picture::{Picture, Series, WINDOW};
use crate::report::short_rate;

/// A server's word may lag this many seconds before that is worth a line.
const NOTABLE_LAG: f64 = 1.5;
const SHORTEST_AXIS: f64 = 10.0;
/// A port's five digits.
const LABELLED_BAR: u16 = 5;

struct Panel<'a> {
    name: &'a str,
    curves: Vec<(&'a str, Color, &'a Series)>,
    show: fn(f64) -> String,
    /// The least top of its axis.
    least_top: f64,
    /// What it says while it has nothing to draw.
    unknown: &'a str,
}

fn time_bounds(picture: &Picture) -> [f64; 2] {
    [(picture.now - WINDOW.as_secs_f64()).max(0.0), picture.now.max(SHORTEST_AXIS)]
}

fn chart(frame: &mut Frame<'_>, area: Rect, picture: &Picture, mut panel: Panel<'_>) {
    panel.curves.retain(|(.., series)| !series.0.is_empty());
    let mut title = vec![Span::from(format!(" {} ", panel.name)).bold()];
    for &(name, colour, series) in &panel.curves {
        title.push(format!(" {name} {} ", (panel.show)(series.latest().unwrap_or_default())).fg(colour));
    }
    let block = Block::bordered().title(Line::from(title));
    if panel.curves.is_empty() {
        return frame.render_widget(Paragraph::new(panel.unknown).dim().block(block), area);
    }
    let values = panel.curves.iter().flat_map(|(.., series)| &series.0).map(|point| point.1);
    let top = (values.fold(0.0, f64::max) * 1.1).max(panel.least_top);
    let dark: Vec<_> = picture.dark.0.iter().map(|point| (point.0, top)).collect();
    let mut curves =
        vec![Dataset::default().data(&dark).graph_type(GraphType::Bar).marker(Marker::Dot).red()];
    for &(_, colour, series) in &panel.curves {
        curves.push(
            Dataset::default().data(&series.0).graph_type(GraphType::Line).marker(Marker::Braille).fg(colour),
        );
    }
    let times = time_bounds(picture);
    let chart = Chart::new(curves)
        .x_axis(Axis::default().bounds(times).labels(times.map(|time| format!("{time:.0} s"))))
        .y_axis(Axis::default().bounds([0.0, top]).labels(["0".to_owned(), (panel.show)(top)]));
    frame.render_widget(chart.block(block), area);
}

fn streams(frame: &mut Frame<'_>, area: Rect, picture: &Picture) {
    let rates = || picture.streams.iter().map(|(_, rate)| rate.0 as f64);
    let title = match picture.streams.len() {
        0 => " Streams ".to_owned(),
        _ => {
            let [least, most] =
                [rates().fold(f64::MAX, f64::min), rates().fold(0.0, f64::max)].map(short_rate);
            format!(" Streams, by port: {least} to {most} ")
        }
    };
    let room = area.width.saturating_sub(2) / (picture.streams.len() as u16).max(1);
    let width = room.saturating_sub(1).clamp(1, 2 * LABELLED_BAR);
    let bar = |&(port, rate): &(u16, ringperf_engine::BitRate)| {
        let label = if width >= LABELLED_BAR { port.to_string() } else { String::new() };
        Bar::with_label(label, rate.0).text_value("")
    };
    let bars = BarChart::new(picture.streams.iter().map(bar).collect::<Vec<_>>());
    let bars = bars.bar_width(width).bar_gap(u16::from(room > 1)).bar_style(Color::Cyan);
    frame.render_widget(bars.block(Block::bordered().title(title.bold())), area);
}

fn outage_line(picture: &Picture) -> Line<'static> {
    let (count, time) = (picture.outages, picture.outage_time.as_secs_f64());
    let lag = picture.heard_until.map_or(0.0, |heard| picture.now - heard);
    match count {
        _ if lag > NOTABLE_LAG => format!("No word from the server for {lag:.0} s").red().into(),
        0 if picture.received_there.0.is_empty() && picture.received_here.0.is_empty() => {
            "Outages: unknown, since the receiver does not say".dim().into()
        }
        0 => "Outages: none so far".into(),
        _ => format!("Outages: {count}, with nothing received for {time:.2} s in all").red().into(),
    }
}

pub fn draw(frame: &mut Frame<'_>, picture: &Picture) {
    let rows = [Constraint::Length(2), Constraint::Fill(3), Constraint::Fill(2), Constraint::Fill(2)];
    let [top, rates, middle, bottom] = Layout::vertical(rows).areas(frame.area());
    let [losses, latencies] = Layout::horizontal([Constraint::Fill(1); 2]).areas(middle);
    let heading = Line::from(vec![picture.heading.clone().bold(), format!("  {}", picture.status).into()]);
    frame.render_widget(Paragraph::new(vec![heading, outage_line(picture)]), top);
    let rate = Panel {
        name: "Rate",
        curves: vec![
            ("sent", Color::Blue, &picture.sent),
            ("received", Color::Green, &picture.received_there),
            ("received here", Color::Magenta, &picture.received_here),
        ],
        show: short_rate,
        least_top: 1e3,
        unknown: "Starting",
    };
    let loss = Panel {
        name: "Loss",
        curves: vec![
            ("there", Color::Green, &picture.loss_there),
            ("here", Color::Magenta, &picture.loss_here),
        ],
        show: |percent| format!("{percent:.2}%"),
        least_top: 1.0,
        unknown: "Known only of UDP, from its receiver",
    };
    let latency = Panel {
        name: "Latency",
        curves: match picture.latency.0.is_empty() {
            true => vec![("TCP's", Color::Yellow, &picture.tcp_rtt)],
            false => {
                vec![("median", Color::Yellow, &picture.latency), ("max", Color::Cyan, &picture.latency_max)]
            }
        },
        show: |millis| format!("{millis:.2} ms"),
        least_top: 0.1,
        unknown: "Not probed",
    };
    for (area, panel) in [(rates, rate), (losses, loss), (latencies, latency)] {
        chart(frame, area, picture, panel);
    }
    streams(frame, bottom, picture);
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::super::picture::tests::with_outage;
    use super::*;

    fn screen(width: u16, height: u16, picture: &Picture) -> String {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| draw(frame, picture)).unwrap();
        terminal.backend().to_string()
    }

    #[test]
    fn it_names_what_was_sent_and_received_at_any_size() {
        let picture = with_outage(8, 3..5);
        let usual = screen(80, 24, &picture);
        for text in ["sent 1.000 Mbit/s", "received 1.000 Mbit/s", "Outages: 1,", "2.00 s", "40000"] {
            assert!(usual.contains(text), "no {text} in\n{usual}");
        }
        for (width, height) in [(1, 1), (3, 50), (200, 3), (12, 9)] {
            assert_eq!(screen(width, height, &picture).lines().count(), usize::from(height));
        }
    }
}
