// SPDX-License-Identifier: MIT OR Apache-2.0
//! As much of HTTP as the server needs.

const LONGEST_REQUEST: usize = 8192;

pub const HELLO: &[u8] = b"HTTP/1.1 200 OK\r\n\
    Content-Type: text/plain\r\nContent-Length: 18\r\n\r\nHello from kevent\n";
const NOT_IMPLEMENTED: &[u8] = b"HTTP/1.1 501 Not Implemented\r\n\
    Content-Type: text/plain\r\nContent-Length: 0\r\n\r\n";
const TOO_LARGE: &[u8] = b"HTTP/1.1 431 Request Header Fields Too Large\r\n\
    Content-Type: text/plain\r\nContent-Length: 0\r\n\r\n";

/// The requests of one connection. It takes memory only while one is incomplete.
#[derive(Default)]
pub struct Requests {
    partial: Vec<u8>,
}

impl Requests {
    /// Replies to each request that `data` completes. Returns whether to read on.
    pub fn answer(&mut self, data: &[u8], mut reply: impl FnMut(&'static [u8])) -> bool {
        let mut joined = std::mem::take(&mut self.partial);
        let mut input = data;
        if !joined.is_empty() {
            joined.extend_from_slice(data);
            input = &joined;
        }
        while let Some(end) = end_of_request(input) {
            let mut lines = input[..end]
                .split(|&byte| byte == b'\n')
                .map(<[u8]>::trim_ascii);
            let request = lines.next().unwrap_or_default();
            if !request.starts_with(b"GET ") {
                reply(NOT_IMPLEMENTED);
                return false;
            }
            reply(HELLO);
            if request.ends_with(b"HTTP/1.0")
                || lines.any(|line| line.eq_ignore_ascii_case(b"connection: close"))
            {
                return false;
            }
            input = &input[end + 4..];
        }
        if input.len() >= LONGEST_REQUEST {
            reply(TOO_LARGE);
            return false;
        }
        self.partial = input.to_vec();
        true
    }
}

fn end_of_request(input: &[u8]) -> Option<usize> {
    let allowed = &input[..input.len().min(LONGEST_REQUEST)];
    allowed.windows(4).position(|four| four == b"\r\n\r\n")
}
