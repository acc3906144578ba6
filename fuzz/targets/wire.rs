//! Any bytes are a message or an error, and a message survives being written and read again.

#![no_main]

use libfuzzer_sys::fuzz_target;
use manetd::wire::closed::{Greeting, Notice, Revocation};
use manetd::wire::{Bulletin, Family, Frame, Guest, diagnostics, multicast};

fuzz_target!(|bytes: &[u8]| {
    if let Ok(message) = multicast::Message::decode(bytes) {
        let written = message.encode();
        let again = multicast::Message::decode(&written).expect("what is written can be read");
        assert_eq!(again.encode(), written, "{message:?}");
    }
    if let Ok(notice) = Notice::decode(bytes) {
        assert_eq!(Notice::decode(&notice.encode()), Ok(notice));
    }
    if let Ok(greeting) = Greeting::decode(bytes) {
        // The first writing cuts a list of addresses that is too long.
        let written = greeting.encode();
        assert_eq!(
            Greeting::decode(&written).map(|it| it.encode()),
            Ok(written)
        );
    }
    if let Some(revocation) = Revocation::from_hex(&String::from_utf8_lossy(bytes)) {
        assert_eq!(Revocation::from_hex(&revocation.to_hex()), Some(revocation));
    }
    for family in [Family::V4, Family::V6] {
        if let Ok(frame) = Frame::decode(bytes, family) {
            // The first writing may shorten a list or round a value. After that nothing changes.
            let written = frame.encode();
            let again = Frame::decode(&written, family).expect("what is written can be read");
            assert_eq!(again.encode(), written, "{frame:?}");
        }
        if let Ok(message) = diagnostics::Message::decode(bytes, family) {
            if let diagnostics::Body::Report(_, records) = &message.body {
                for record in records
                    .iter()
                    .filter_map(|record| record.unpack(family).ok())
                {
                    assert!(record.pack().size() <= diagnostics::RECORDS_BYTES);
                }
            }
            assert_eq!(
                diagnostics::Message::decode(&message.encode(), family),
                Ok(message)
            );
        }
        if let Ok(bulletin) = Bulletin::decode(bytes, family) {
            if let Bulletin::Announcements(all) = &bulletin {
                for mut announcement in all.iter().cloned() {
                    if let Some(guest) = Guest::of(&announcement) {
                        announcement.items = guest.items();
                        assert_eq!(Guest::of(&announcement), Some(guest));
                    }
                }
            }
            assert_eq!(Bulletin::decode(&bulletin.encode(), family), Ok(bulletin));
        }
    }
});
