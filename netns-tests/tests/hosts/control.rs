//! Reloading, and the control socket.

use super::*;

#[test]
fn a_reload_loses_nothing_and_a_bad_file_changes_nothing() {
    let lab = Lab::start(Topology::chain(3), Router::manetd_configured("")).unwrap();
    let call = Call::on(lab);
    let reload = |text: &str, logged: &str| {
        fs::write(call.relay().folder().join("manetd.toml"), text).unwrap();
        call.relay().signal_daemon(Signal::SIGHUP).unwrap();
        call.relay().wait_for_log(logged).unwrap();
        call.goes_on();
        call.relay().status()["metric"].clone()
    };
    assert_eq!(
        reload("metric = \"latency\"\ndata_cache = false", "reloaded"),
        "latency"
    );
    assert_eq!(
        reload("metric = \"hops\"\nmax_path = 2", "manetd.toml:2: "),
        "latency"
    );
    assert_eq!(call.lost(), 0);
}

#[test]
fn anyone_may_read_and_only_root_may_search() {
    let lab = chain(3);
    let node = lab.node(0);
    assert!(
        as_nobody(node, "manetctl")
            .arg("status")
            .output()
            .unwrap()
            .status
            .success()
    );
    let search = complaint(as_nobody(node, "manetctl").args(["discover", "10.77.0.3"]));
    assert!(search.contains("only root"), "{search}");

    assert_eq!(
        node.manetctl_json("discover 10.77.0.3").unwrap()["paths"][0]["hops"],
        2
    );
    assert!(
        node.manetctl("routes 10.77.0.3")
            .unwrap()
            .contains("10.77.0.2 on wlan0")
    );
    assert_eq!(
        node.manetctl_json("neighbors").unwrap()[0]["address"],
        "10.77.0.2"
    );
    for (address, why) in [
        ("10.77.0.1", "this host"),
        ("10.78.0.1", "outside"),
        ("10.77.9.9", "no route"),
    ] {
        let error = node.manetctl(&format!("discover {address}")).unwrap_err();
        assert!(error.to_string().contains(why), "{error}");
    }
}

#[test]
fn a_client_that_says_nothing_is_dropped() {
    let lab = chain(1);
    let connect = || {
        Ok(UnixStream::connect_addr(&SocketAddr::from_abstract_name(
            "manetd",
        )?)?)
    };
    let mut silent = lab.node(0).netns().enter(connect).unwrap();
    assert_eq!(lab.node(0).status()["address"], "10.77.0.1");
    silent.set_read_timeout(Some(netns_tests::TIMEOUT)).unwrap();
    assert_eq!(silent.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_user_who_holds_the_control_socket_s_name_is_not_believed_and_stops_nothing() {
    let lab = unstarted(1);
    let node = lab.node(0);
    let listen = || {
        // SAFETY: the call takes no pointers. Unlike the C library's wrapper, it changes only this
        // thread, which ends with the closure.
        let changed = unsafe { nix::libc::syscall(nix::libc::SYS_setresuid, -1, 65534, -1) };
        assert_eq!(changed, 0);
        Ok(UnixListener::bind_addr(&SocketAddr::from_abstract_name(
            "manetd",
        )?)?)
    };
    let _holder = node.netns().enter(listen).unwrap();
    assert!(
        node.manetctl("status")
            .unwrap_err()
            .to_string()
            .contains("user 65534")
    );
    node.start(&Router::manetd()).unwrap();
    assert_eq!(node.status()["address"], "10.77.0.1");
}

#[test]
fn root_is_answered_behind_a_crowd_of_other_users() {
    let lab = chain(1);
    let node = lab.node(0);
    node.signal_daemon(Signal::SIGSTOP).unwrap();
    let crowd = || {
        // SAFETY: as in the test above.
        assert_eq!(
            unsafe { nix::libc::syscall(nix::libc::SYS_setresuid, -1, 65534, -1) },
            0
        );
        let address = SocketAddr::from_abstract_name("manetd")?;
        Ok((0..3000).try_for_each(|_| UnixStream::connect_addr(&address).map(drop))?)
    };
    node.netns().enter(crowd).unwrap();
    node.signal_daemon(Signal::SIGCONT).unwrap();
    assert_eq!(node.status()["address"], "10.77.0.1");
}
