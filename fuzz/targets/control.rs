//! Both directions of the control socket: any bytes as a client's request, and as the daemon's
//! answer. No answer may put a control character on the user's terminal.

#![no_main]

use libfuzzer_sys::fuzz_target;
use manetd::control::{Names, Request, Target, render};
use serde_json::Value;

fuzz_target!(|bytes: &[u8]| {
    if let Ok(request) = serde_json::from_slice::<Request>(bytes) {
        let line = serde_json::to_vec(&request).unwrap();
        assert_eq!(serde_json::from_slice::<Request>(&line).unwrap(), request);
    }
    let Ok(answer) = serde_json::from_slice::<Value>(bytes) else {
        return;
    };
    let (node, format) = (Target::Address([10, 77, 0, 1].into()), render::Format::Svg);
    let address = Some(node.clone());
    for request in [
        Request::Status,
        Request::Events,
        Request::Neighbors,
        Request::Routes { address: None },
        Request::Routes { address },
        Request::Nodes,
        Request::Topology { format },
        Request::Trace { address: node },
    ] {
        if let Ok(text) = render::answer(&request, answer.clone(), &Names::default()) {
            assert!(
                !text.contains(|it: char| it.is_control() && it != '\n'),
                "{text:?}"
            );
        }
    }
});
