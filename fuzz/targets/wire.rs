//! Any bytes are a message or an error, and a message survives being written and read again.

#![no_main]

use libfuzzer_sys::fuzz_target;
use manetd::wire::{Bulletin, Family, Frame, diagnostics, multicast};

fuzz_target!(|bytes: &[u8]| {
    if let Ok(message) = multicast::Message::decode(bytes) {
        let written = message.encode();
        let again = multicast::Message::decode(&written).expect("what is written can be read");
        assert_eq!(again.encode(), written, "{message:?}");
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
            assert_eq!(Bulletin::decode(&bulletin.encode(), family), Ok(bulletin));
        }
    }
});
