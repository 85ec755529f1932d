// SPDX-License-Identifier: MIT OR Apache-2.0
//! Another module's source: the sample provider.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};
use std::{env, io};

use kevent::{Kind, Watch, raw, sys};

use crate::support::*;

/// `struct kevent_sample_request`, of `samples/kevent_sample.h`.
#[repr(C, align(8))]
#[derive(Clone, Copy)]
struct Request {
    channel: u32,
    bits: u32,
    data: u64,
    error: u32,
    priority: u8,
    group: u8,
    reserved: [u8; 2],
}

const RAISE: u32 = 0x80;
const CLOSE: u32 = 0x83;

fn load_sample() -> Result {
    let directory = env::var("KEVENT_KO").expect("KEVENT_KO says where kevent_sample.ko is");
    let module = File::open(format!("{directory}/kevent_sample.ko"))?;
    // SAFETY: the parameters are a C string.
    let status =
        unsafe { libc::syscall(libc::SYS_finit_module, module.as_raw_fd(), c"".as_ptr(), 0) };
    match io::Error::last_os_error() {
        error if status != 0 && error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}

fn tell_sample(command: u32, mut request: Request) -> Result {
    let sample = File::options()
        .read(true)
        .write(true)
        .open("/dev/kevent_sample")?;
    let command = libc::_IOW::<Request>(sys::KEVENT_IOC_MAGIC, command);
    // SAFETY: the structure matches the request and holds no address.
    unsafe { raw::ioctl(sample.as_fd(), command, &mut request) }.map(drop)
}

#[test]
fn it_raises_an_event_and_ends_the_watch() -> Result {
    load_sample()?;
    let request = Request {
        channel: 3,
        bits: 0x5,
        data: 0xfeed_0000_beef,
        error: libc::ENODEV as u32,
        priority: 6,
        group: 1,
        reserved: [0; 2],
    };
    on_each_queue(|queue, waiter| {
        let channel = sys::kevent_id::new(request.channel).raw_u64();
        let watch = Watch::provider(sys::KEVENT_PROVIDER_FIRST, channel, 0xff, [0; 2]);
        queue.add(watch.inherit_priority(), 0)?;

        tell_sample(RAISE, request)?;
        let event = next(waiter);
        assert_eq!((event.priority, event.group, event.last), (6, 1, false));
        unpack!(
            Kind::Provider {
                bits: 0x5,
                data: 0xfeed_0000_beef,
                ..
            } = event.kind
        );

        tell_sample(CLOSE, request)?;
        let event = next(waiter);
        assert!(event.last);
        unpack!(Kind::Failed(error) = event.kind);
        assert_eq!(error.raw_os_error(), Some(libc::ENODEV));
        Ok(())
    })
}
