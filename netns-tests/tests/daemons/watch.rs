//! `manetctl watch`, in a real terminal and without one.

use std::process::Command;

use netns_tests::{Node, Process, Signal, Topology, program, run, wait_until};
use serde_json::Value;

use crate::{SOURCE, call, mesh};

/// A tmux server of its own on a node, with `manetctl watch` in its window.
struct Terminal<'a> {
    node: &'a Node,
    _server: Process,
}

fn tmux(node: &Node) -> Command {
    let mut tmux = node.command("tmux");
    tmux.env("SHELL", "/bin/sh").env_remove("TMUX");
    tmux.args(["-u", "-f", "/dev/null", "-S"]);
    tmux.arg(node.folder().join("tmux"));
    tmux
}

impl<'a> Terminal<'a> {
    fn open(node: &'a Node) -> Self {
        let mut server = tmux(node);
        server.arg("-D");
        let _server = node.spawn(server).unwrap();
        let answers = || Ok(run(tmux(node).args(["-N", "show", "-s"])).is_ok());
        wait_until("tmux to start", answers).unwrap();
        let script = r#"before=$(stty -g); "$0" watch --interval 100ms; status=$?
            [ "$(stty -g)" = "$before" ] && echo "restored, with status $status"; read -r _"#;
        let mut window = tmux(node);
        window.args(["new", "-d", "-x", "132", "-y", "40", "sh", "-c", script]);
        run(window.arg(program("manetctl").unwrap())).unwrap();
        Self { node, _server }
    }

    fn tell(&self, line: &str) -> String {
        run(tmux(self.node).args(line.split(' '))).unwrap()
    }

    fn expect(&self, present: &[&str], absent: &[&str]) {
        let mut screen = String::new();
        let outcome = wait_until(&format!("{present:?} without {absent:?}"), || {
            screen = self.tell("capture-pane -p");
            let shown = |words: &&str| screen.contains(words);
            Ok(present.iter().all(shown) && !absent.iter().any(shown))
        });
        outcome.unwrap_or_else(|error| panic!("{error}:\n{screen}"));
    }
}

#[test]
fn it_fits_its_terminal_outlives_the_daemon_and_leaves_no_trace() {
    let lab = mesh(Topology::ladder());
    let (node, _flow) = (lab.node(SOURCE), call(&lab, 50.0));
    let terminal = Terminal::open(node);
    terminal.expect(
        &["EVIDENCE", "10.77.0.4", "the best", "found 10.77.0.6"],
        &[],
    );
    terminal.tell("resize-window -x 44 -y 20");
    terminal.expect(&["LOSS", "10.77.0.6", "active", "q quit"], &["REASON"]);
    terminal.tell("send Tab Tab");
    terminal.expect(&["[routes]", "DESTINATION"], &["LOSS"]);

    node.stop_daemon(Signal::SIGKILL).unwrap();
    terminal.expect(&["manetd isn't running"], &["DESTINATION"]);
    node.start_daemon(lab.router()).unwrap();
    terminal.expect(&["DESTINATION", "active"], &["isn't running"]);

    terminal.tell("send q");
    terminal.expect(&["restored, with status 0"], &["DESTINATION"]);
}

#[test]
fn without_a_terminal_it_prints_one_look_after_another() {
    let lab = mesh(Topology::chain(1));
    let node = lab.node(0);
    let text = node.manetctl("watch --count 2 --interval 100ms").unwrap();
    assert_eq!(text.matches("routing on wlan0").count(), 2, "{text}");
    assert!(!text.contains('\x1b'));

    let mut manetctl = node.command(program("manetctl").unwrap());
    manetctl.args(["watch", "--json", "--interval", "100ms"]);
    let watch = node.spawn(manetctl).unwrap();
    let wait_for_look = |what, test: fn(&Value) -> bool| {
        wait_until(what, || {
            let log = watch.log();
            let mut whole = log.split_inclusive('\n').filter(|it| it.ends_with('\n'));
            let last = whole.next_back().map(serde_json::from_str).transpose()?;
            Ok(last.as_ref().is_some_and(test))
        })
        .unwrap();
    };
    let is_routing = |it: &Value| it["error"].is_null() && it["status"]["address"] == "10.77.0.1";
    wait_for_look("a status", is_routing);
    node.stop_daemon(Signal::SIGTERM).unwrap();
    wait_for_look("an error", |it| it["error"].is_string());
    node.manetctl("watch --count 1").unwrap_err();
    node.start_daemon(lab.router()).unwrap();
    wait_for_look("a status again", is_routing);
}
