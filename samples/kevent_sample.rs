// SPDX-License-Identifier: GPL-2.0

//! A module that provides a type of kevent source.
//!
//! [`provider`] wraps `<linux/kevent_provider.h>` and can be reused as it is.
//! [`channel`] is the source, and [`device`] lets a program stand in for the
//! hardware that would drive it.

mod channel;
mod device;
mod provider;

#[allow(
    clippy::all,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    non_camel_case_types,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]
mod bindings {
    use kernel::bindings::module;

    include!(env!("KEVENT_SAMPLE_BINDINGS"));
}

use kernel::{
    miscdevice::{MiscDeviceOptions, MiscDeviceRegistration},
    prelude::*,
};

module! {
    type: Sample,
    name: "kevent_sample",
    description: "Sample provider of kevent events",
    license: "GPL",
    params: {
        source_type: u32 {
            default: 32,
            description: "The type of source to provide, from 32 to 63",
        },
    },
}

#[pin_data]
struct Sample {
    #[pin]
    _device: MiscDeviceRegistration<device::Device>,
    _provider: provider::Registration,
}

impl kernel::InPlaceModule for Sample {
    fn init(module: &'static ThisModule) -> impl PinInit<Self, Error> {
        // SAFETY: A module is initialised once, and nothing can take the lock
        // before the registrations below.
        unsafe { channel::CHANNELS.init() };
        // Linux 7.2 gives a reference, and later ones the value.
        let source_type = u32::clone(&module_parameters::source_type.value());

        try_pin_init!(Self {
            _device <- MiscDeviceRegistration::register(MiscDeviceOptions {
                name: c"kevent_sample",
            }),
            // Last, because a watch may be added at once and cannot be taken back.
            _provider: provider::Registration::new::<channel::Channels>(module, source_type)?,
        })
    }
}
