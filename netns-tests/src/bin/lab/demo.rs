//! `lab demo`: a call across a small mesh, and a link that dies under it.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use netns_tests::{Flow, FlowSpec, Lab, NodeId, Router, Topology, wait_until};

const SOURCE: NodeId = 0;
const SINK: NodeId = 5;

const PICTURE: &str = "
      n2 ---- n3
     /          \\
   n1            n6        nN is 10.77.0.N
     \\          /
      n4 ---- n5
";

pub fn run() -> Result<()> {
    println!("Six network namespaces, each running `manetd wlan0`:\n{PICTURE}");
    let lab = Lab::start(Topology::ladder(), Router::manetd())?;
    let source = lab.node(SOURCE);
    let show = |line: &str| -> Result<()> {
        println!("n1# {line}");
        let output = match line.strip_prefix("manetctl") {
            Some(arguments) => source.manetctl(arguments)?,
            None => source.run(line)?,
        };
        println!("{output}");
        Ok(())
    };

    println!("Nobody has a route yet. The first packet waits while one is found.\n");
    show("ping -c 3 -i 0.3 -W 10 10.77.0.6")?;
    let call = lab.flow(FlowSpec::new(SOURCE, SINK, 100.0))?;
    wait_until("a second path to be found", || {
        Ok(source.next_hops(lab.address(SINK))?.len() > 1)
    })?;
    show("ip route")?;
    show("manetctl routes")?;

    println!("A call from n1 to n6, at 100 packets a second:");
    watch(&lab, &call, 2)?;
    let path = lab.data_path(SOURCE, SINK)?;
    lab.cut(path[1], path[2])?;
    let (near, far) = (lab.node(path[1]).name(), lab.node(path[2]).name());
    println!("  The link from {near} to {far} goes silent. Nothing tells either node.");
    watch(&lab, &call, 3)?;
    call.wait_for_delivery(10)?;
    println!("The call: {}.\n", call.finish()?);

    show("ip route show 10.77.0.6")?;
    show("ping -c 3 -i 0.3 -W 10 10.77.0.6")?;
    println!("To try a mesh of your own, see docs/lab.md.");
    lab.check_daemons()
}

/// Prints, for each of the next `seconds`, how the call went and by which path.
fn watch(lab: &Lab, call: &Flow, seconds: usize) -> Result<()> {
    for _ in 0..seconds {
        let (before, started) = (lab.counters()?, Instant::now());
        sleep(Duration::from_secs(1));
        let report = call.report();
        let path = lab.counters()?.since(&before).busiest_path(SOURCE, SINK);
        let names = path
            .unwrap_or_default()
            .into_iter()
            .map(|id| lab.node(id).name());
        println!(
            "  {:4} packets so far, by {}; longest gap in this second {} ms",
            report.delivered(),
            names.collect::<Vec<_>>().join("-"),
            report
                .since(started - Duration::from_millis(100))
                .longest_gap()
                .as_millis(),
        );
    }
    Ok(())
}
