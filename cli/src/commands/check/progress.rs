//! Shows which step is running: in one changing line on a terminal, and in a line for each elsewhere.

use std::time::Instant;

use ringperf_engine::Event;

use crate::console::Console;

pub struct Progress<'a> {
    console: &'a mut Console,
    has_terminal: bool,
    began: Instant,
    steps: u32,
    label: String,
}

impl<'a> Progress<'a> {
    pub fn new(console: &'a mut Console) -> Self {
        Self {
            console,
            has_terminal: Console::has_terminal(),
            began: Instant::now(),
            steps: 0,
            label: String::new(),
        }
    }

    fn line(&self) -> String {
        format!("{:2} s, step {}: {}", self.began.elapsed().as_secs(), self.steps, self.label)
    }

    /// A test of the engine begins.
    pub fn step(&mut self, label: &str) {
        self.steps += 1;
        self.label = label.to_owned();
        let line = self.line();
        if self.has_terminal { self.console.progress(&line) } else { self.console.note(&line) }
    }

    pub fn event(&mut self, event: &Event) {
        self.console.watch(event);
        if self.has_terminal && matches!(event, Event::Interval(..)) {
            let line = self.line();
            self.console.progress(&line);
        }
    }
}
