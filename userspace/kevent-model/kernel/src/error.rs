// SPDX-License-Identifier: MIT OR Apache-2.0
//! Error numbers.

/// A negative errno.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error(i32);

pub type Result<T = (), E = Error> = std::result::Result<T, E>;

impl Error {
    pub fn from_errno(errno: i32) -> Self {
        Self(errno)
    }

    pub fn to_errno(self) -> i32 {
        self.0
    }
}

pub mod code {
    macro_rules! codes {
        ($($name:ident = $number:literal),*) => {
            $(pub const $name: super::Error = super::Error(-$number);)*
        };
    }

    codes!(
        EPERM = 1,
        ENOENT = 2,
        ESRCH = 3,
        EINTR = 4,
        EBADF = 9,
        EAGAIN = 11,
        ENOMEM = 12
    );
    codes!(
        EFAULT = 14,
        EBUSY = 16,
        EEXIST = 17,
        EINVAL = 22,
        EFBIG = 27,
        ENOSPC = 28
    );
    codes!(
        EMLINK = 31,
        EDEADLK = 35,
        ELOOP = 40,
        ENOTSOCK = 88,
        EMSGSIZE = 90
    );
    codes!(ECONNREFUSED = 111);
}
