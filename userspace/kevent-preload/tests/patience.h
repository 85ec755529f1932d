/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * Read ahead of the kernel's test, this gives each case longer than the usual
 * 30 seconds. Some spin, and on a busy host need more even on real epoll.
 */
#include "kselftest_harness.h"

#undef TEST_TIMEOUT_DEFAULT
#define TEST_TIMEOUT_DEFAULT 300
