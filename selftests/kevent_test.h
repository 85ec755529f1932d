/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What every test program includes. Each test runs in a process of its own, so
 * it need not close what it opens.
 */
#ifndef KEVENT_TEST_H
#define KEVENT_TEST_H

#include <kselftest_harness.h>

#include "helpers/base.h"
#include "helpers/files.h"
#include "helpers/queue.h"
#include "helpers/ring.h"
#include "helpers/tasks.h"

/* Seconds. An emulated debug kernel on a busy host needs more than the default. */
#undef TEST_TIMEOUT_DEFAULT
#define TEST_TIMEOUT_DEFAULT 150

#endif
