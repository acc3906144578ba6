//! The terminal under `watch`: its modes, its keys and its colours.

use std::io::{self, Write};
use std::iter::{from_fn, repeat_with};
use std::sync::mpsc::{self, SyncSender};
use std::thread;

use crossterm::cursor::{Hide, MoveTo, Show};
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::{PrintStyledContent, Stylize};
use crossterm::terminal::{
    self, Clear, ClearType, DisableLineWrap, EnableLineWrap, EnterAlternateScreen,
    LeaveAlternateScreen,
};
use crossterm::{execute, queue};
use signal_hook::consts::{SIGINT, SIGQUIT, SIGSTOP, SIGTERM};
use signal_hook::iterator::Signals;

use super::Sample;
use super::screen::{Line, Size, Tone, View};

/// For a terminal that doesn't know its own, as on a serial line.
const USUAL_SIZE: Size = Size {
    width: 80,
    height: 24,
};

enum Input {
    Sample(Box<Sample>),
    Terminal(io::Result<Event>),
    Signal,
}

/// Shows the latest of `samples` until the user quits.
pub(super) fn show(samples: impl Iterator<Item = Sample> + Send + 'static) -> io::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGQUIT, SIGTERM])?;
    let mut modes = Modes::take()?;
    // Each source has a thread, so that a daemon which doesn't answer can't hold up a key.
    let (sender, inputs) = mpsc::sync_channel(0);
    feed(&sender, samples.map(Box::new).map(Input::Sample));
    feed(&sender, repeat_with(event::read).map(Input::Terminal));
    let signals = from_fn(move || signals.forever().next());
    feed(&sender, signals.map(|_| Input::Signal));

    let (mut view, mut sample, mut painted) = (View::default(), Sample::default(), Vec::new());
    loop {
        let size = size();
        let lines = view.draw(&sample, Some(size));
        paint(&lines, &painted)?;
        painted = lines;
        let event = match inputs.recv() {
            Ok(Input::Sample(latest)) => {
                sample = *latest;
                continue;
            }
            Ok(Input::Terminal(event)) => event?,
            Ok(Input::Signal) | Err(_) => return Ok(()),
        };
        painted.clear();
        let Event::Key(key) = event else { continue };
        let control = key.modifiers.contains(KeyModifiers::CONTROL);
        let page = (size.height / 2).max(1) as isize;
        match key.code {
            KeyCode::Char('c' | 'd') if control => return Ok(()),
            KeyCode::Char('z') if control => {
                drop(modes);
                signal_hook::low_level::raise(SIGSTOP)?;
                modes = Modes::take()?;
            }
            KeyCode::Char('q' | 'Q') | KeyCode::Esc => return Ok(()),
            KeyCode::Tab => view.turn(1),
            KeyCode::BackTab => view.turn(-1),
            KeyCode::Down | KeyCode::Char('j') => view.scroll(1),
            KeyCode::Up | KeyCode::Char('k') => view.scroll(-1),
            KeyCode::PageDown | KeyCode::Char(' ') => view.scroll(page),
            KeyCode::PageUp => view.scroll(-page),
            KeyCode::End => view.scroll(isize::MAX),
            KeyCode::Home => view.scroll(isize::MIN),
            _ => {}
        }
    }
}

fn feed(sender: &SyncSender<Input>, mut inputs: impl Iterator<Item = Input> + Send + 'static) {
    let sender = sender.clone();
    thread::spawn(move || inputs.try_for_each(|input| sender.send(input)));
}

fn size() -> Size {
    match terminal::window_size().map(|it| (it.columns.into(), it.rows.into())) {
        Ok((width @ 1.., height @ 1..)) => Size { width, height },
        _ => USUAL_SIZE,
    }
}

/// Writes only the lines that changed: the terminal may be at the far end of the mesh.
fn paint(lines: &[Line], painted: &[Line]) -> io::Result<()> {
    let mut bytes = Vec::new();
    for (row, line) in (0..).zip(lines) {
        if painted.get(usize::from(row)) == Some(line) {
            continue;
        }
        let text = line.text.as_str();
        let styled = match line.tone {
            Tone::Plain => text.stylize(),
            Tone::Bar => text.reverse(),
            Tone::Heading => text.bold(),
            Tone::Faint => text.dim(),
            Tone::Good => text.dark_green(),
            Tone::Warning => text.dark_yellow(),
            Tone::Bad => text.dark_red(),
        };
        let (start, clear) = (MoveTo(0, row), Clear(ClearType::CurrentLine));
        queue!(bytes, start, clear, PrintStyledContent(styled))?;
    }
    let mut out = io::stdout();
    out.write_all(&bytes).and_then(|()| out.flush())
}

/// The terminal is ours for as long as this lives.
struct Modes;

impl Modes {
    fn take() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let modes = Self;
        execute!(io::stdout(), EnterAlternateScreen, DisableLineWrap, Hide)?;
        Ok(modes)
    }
}

impl Drop for Modes {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), Show, EnableLineWrap, LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}
