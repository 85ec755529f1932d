// SPDX-License-Identifier: MIT OR Apache-2.0
//! A step that reads or writes a queue through io_uring.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use kevent::sys::ukevent;
use memmap2::MmapOptions;

use super::dice::Dice;
use super::lane::Lane;
use super::{calls, files, records};
use crate::os;

const OP_READ: u8 = 22;
const OP_WRITE: u8 = 23;
const SQE_ASYNC: u8 = 1 << 4;
const OFF_SQES: u64 = 0x1000_0000;
/// The word of `struct io_uring_params` that is `sq_off.tail`.
const TAIL_OFFSET: usize = 11;

/// The start of `struct io_uring_sqe`. The rest is zero in a new ring.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
struct Request {
    opcode: u8,
    flags: u8,
    priority: u16,
    fd: RawFd,
    offset: u64,
    address: u64,
    len: u32,
}

/// A new ring with the request in it, not yet submitted.
fn ring_with(request: Request) -> io::Result<OwnedFd> {
    let (ring, params) = os::io_uring()?;
    let page = |offset| MmapOptions::new().offset(offset).len(4096).map_raw(&ring);
    let (indices, requests) = (page(0)?, page(OFF_SQES)?);
    // SAFETY: both places are aligned and inside their pages, which nothing else uses yet.
    unsafe {
        requests.as_mut_ptr().cast::<Request>().write(request);
        let tail = indices.as_mut_ptr().add(params[TAIL_OFFSET] as usize);
        tail.cast::<u32>().write(1);
    }
    Ok(ring)
}

/// The ring takes the place of the last one, so it can be watched, and a request
/// that still waits is cancelled by a later step.
fn submit(lane: &mut Lane<'_>, request: Request) -> Option<usize> {
    let ring = ring_with(request).ok()?;
    let submitted = lane.call("io_uring_enter", request, || {
        // SAFETY: the request's address is from the arena, and the call gets no other.
        os::check(unsafe {
            libc::syscall(
                libc::SYS_io_uring_enter,
                ring.as_raw_fd(),
                1,
                0,
                0,
                0usize,
                0usize,
            )
        })
    });
    lane.world
        .files
        .install(ring, files::number(files::IO_URING));
    submitted
}

pub fn transfer(lane: &mut Lane<'_>, dice: &mut Dice) {
    let fd = lane.world.busy_queue(dice);
    let flags = dice.mostly(0, 3, &[SQE_ASYNC]);
    let request = |opcode, address, records: usize| Request {
        opcode,
        flags,
        priority: 0,
        fd,
        offset: 0,
        address,
        len: (records * size_of::<ukevent>()) as u32,
    };
    if dice.one_in(2) {
        // The read may complete at any time, so it keeps away from later steps' arguments.
        let address = lane.arena.transfer_buffer(dice);
        submit(lane, request(OP_READ, address, dice.pick(&[1, 2, 100])));
    } else {
        let changes = records::list(lane, 3, dice);
        calls::with_records(lane, fd, &changes, dice, |lane, address, _| {
            submit(lane, request(OP_WRITE, address, changes.len()))
        });
    }
}
