// SPDX-License-Identifier: GPL-2.0

//! `/dev/kevent_sample`: the ioctls of `kevent_sample.h`.

use kernel::{
    fs::File,
    ioctl::{_IOC_SIZE, _IOW, _IOWR},
    miscdevice::{MiscDevice, MiscDeviceRegistration},
    prelude::*,
    transmute::{AsBytes, FromBytes},
    uaccess::UserSlice,
};

use crate::{
    bindings::{kevent_sample_counts, kevent_sample_request, KEVENT_IOC_MAGIC},
    channel,
    provider::Class,
};

const RAISE: u32 = _IOW::<kevent_sample_request>(KEVENT_IOC_MAGIC, 0x80);
const PRIORITY: u32 = _IOW::<kevent_sample_request>(KEVENT_IOC_MAGIC, 0x81);
const WITHDRAW: u32 = _IOW::<kevent_sample_request>(KEVENT_IOC_MAGIC, 0x82);
const CLOSE: u32 = _IOW::<kevent_sample_request>(KEVENT_IOC_MAGIC, 0x83);
const COUNTS: u32 = _IOWR::<kevent_sample_counts>(KEVENT_IOC_MAGIC, 0x84);

// SAFETY: It consists of integers, for which any bits are valid.
unsafe impl FromBytes for kevent_sample_request {}
// SAFETY: It consists of `u32`s, and so has no padding.
unsafe impl AsBytes for kevent_sample_counts {}

pub(crate) struct Device;

#[vtable]
impl MiscDevice for Device {
    type Ptr = ();

    fn open(_: &File, _: &MiscDeviceRegistration<Self>) -> Result {
        Ok(())
    }

    fn ioctl((): (), _: &File, cmd: u32, arg: usize) -> Result<isize> {
        let argument = UserSlice::new(UserPtr::from_addr(arg), _IOC_SIZE(cmd));
        match cmd {
            RAISE | PRIORITY | WITHDRAW | CLOSE => carry_out(cmd, argument.reader().read()?),
            COUNTS => report_counts(argument).map(|()| 0),
            _ => Err(ENOTTY),
        }
    }
}

fn carry_out(cmd: u32, request: kevent_sample_request) -> Result<isize> {
    if request.reserved != [0; 2] {
        return Err(EINVAL);
    }
    let class = Class {
        priority: request.priority,
        group: request.group,
    };
    channel::with(request.channel as usize, |channel| {
        match (cmd, request.error) {
            (RAISE, _) => channel.raise(request.bits, request.data, class),
            (PRIORITY, _) => channel.set_priority(class),
            (WITHDRAW, _) => return Ok(channel.withdraw() as isize),
            (CLOSE, errno @ 1..=kernel::bindings::MAX_ERRNO) => {
                channel.close(Error::from_errno(-(errno as c_int)))
            }
            _ => return Err(EINVAL),
        }
        Ok(0)
    })?
}

fn report_counts(argument: UserSlice) -> Result {
    let (mut reader, mut writer) = argument.reader_writer();
    let number: u32 = reader.read()?;
    let counts = channel::with(number as usize, |channel| channel.counts)?;
    writer.write(&kevent_sample_counts {
        channel: number,
        switched_on: counts.switched_on,
        switched_off: counts.switched_off,
        offered: counts.offered,
        offered_bits: counts.offered_bits,
    })
}
