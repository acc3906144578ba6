//! Classic BPF with named jumps, for the filters of packet sockets.

use libc::{
    BPF_ABS, BPF_ADD, BPF_ALU, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JA, BPF_JEQ, BPF_JGT, BPF_JMP,
    BPF_JSET, BPF_LD, BPF_LDX, BPF_MISC, BPF_MSH, BPF_MUL, BPF_RET, BPF_RSH, BPF_TAX, BPF_W, BPF_X,
};
use socket2::SockFilter;

/// Offsets at which a filter reads facts about a frame, rather than its bytes.
pub(super) const ETHERTYPE: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_PROTOCOL) as u32;
pub(super) const PACKET_TYPE: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32;
pub(super) const HAS_VLAN_TAG: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_VLAN_TAG_PRESENT) as u32;
pub(super) const RANDOM: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_RANDOM) as u32;
/// The last four bytes of the sender's hardware address, on a socket that starts after it.
pub(super) const SENDER: u32 = (libc::SKF_LL_OFF + 8) as u32;

type Label = &'static str;

/// One step. A is the accumulator and X the index register. Jumps only go forward.
#[derive(Clone, Copy, Debug)]
pub(super) enum Op {
    Mark(Label),
    Byte(u32),
    Half(u32),
    Word(u32),
    HalfAfterX(u32),
    WordAfterX(u32),
    Constant(u32),
    ConstantToX(u32),
    /// X = the length of the IPv4 header at this offset.
    HeaderLengthToX(u32),
    CopyToX,
    AddX,
    Multiply(u32),
    ShiftRight(u32),
    IfEqual(u32, Label),
    UnlessEqual(u32, Label),
    IfAnyBit(u32, Label),
    IfAbove(u32, Label),
    IfAboveX(Label),
    Goto(Label),
    /// Ends the program, keeping this many bytes of the frame; none drops it.
    Keep(u32),
}

/// A jump goes to the next mark with its label, which must lie within 255 steps.
pub(super) fn assemble(ops: &[Op]) -> Vec<SockFilter> {
    let encode = |(position, op): (usize, &Op)| {
        let to = |label: Label| {
            let ahead = &ops[position + 1..];
            let mark = ahead
                .iter()
                .position(|op| matches!(op, Op::Mark(mark) if *mark == label));
            let between = &ahead[..mark.expect("every label is marked")];
            let steps = between
                .iter()
                .filter(|op| !matches!(op, Op::Mark(_)))
                .count();
            u8::try_from(steps).expect("every jump is short")
        };
        let (code, yes, no, constant) = match *op {
            Op::Mark(_) => return None,
            Op::Byte(offset) => (BPF_LD | BPF_B | BPF_ABS, 0, 0, offset),
            Op::Half(offset) => (BPF_LD | BPF_H | BPF_ABS, 0, 0, offset),
            Op::Word(offset) => (BPF_LD | BPF_W | BPF_ABS, 0, 0, offset),
            Op::HalfAfterX(offset) => (BPF_LD | BPF_H | BPF_IND, 0, 0, offset),
            Op::WordAfterX(offset) => (BPF_LD | BPF_W | BPF_IND, 0, 0, offset),
            Op::Constant(value) => (BPF_LD | BPF_IMM, 0, 0, value),
            Op::ConstantToX(value) => (BPF_LDX | BPF_IMM, 0, 0, value),
            Op::HeaderLengthToX(offset) => (BPF_LDX | BPF_B | BPF_MSH, 0, 0, offset),
            Op::CopyToX => (BPF_MISC | BPF_TAX, 0, 0, 0),
            Op::AddX => (BPF_ALU | BPF_ADD | BPF_X, 0, 0, 0),
            Op::Multiply(factor) => (BPF_ALU | BPF_MUL, 0, 0, factor),
            Op::ShiftRight(bits) => (BPF_ALU | BPF_RSH, 0, 0, bits),
            Op::IfEqual(value, label) => (BPF_JMP | BPF_JEQ, to(label), 0, value),
            Op::UnlessEqual(value, label) => (BPF_JMP | BPF_JEQ, 0, to(label), value),
            Op::IfAnyBit(mask, label) => (BPF_JMP | BPF_JSET, to(label), 0, mask),
            Op::IfAbove(value, label) => (BPF_JMP | BPF_JGT, to(label), 0, value),
            Op::IfAboveX(label) => (BPF_JMP | BPF_JGT | BPF_X, to(label), 0, 0),
            Op::Goto(label) => (BPF_JMP | BPF_JA, 0, 0, to(label).into()),
            Op::Keep(bytes) => (BPF_RET, 0, 0, bytes),
        };
        Some(SockFilter::new(code as u16, yes, no, constant))
    };
    ops.iter().enumerate().filter_map(encode).collect()
}
