/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/* Short ways to make changes and to take events. */
#ifndef KQUEUE_TESTS_COMMON_H
#define KQUEUE_TESTS_COMMON_H

#include <sys/event.h>

#include "kevent_test.h"

#define KEV(ident_, filter_, ...) \
	((struct kevent){ .ident = (ident_), .filter = EVFILT_##filter_, .flags = __VA_ARGS__ })

static const struct timespec at_once, patiently = { PATIENCE / SEC };

/* The errno of one change, or 0. */
static inline int try(int kq, struct kevent change)
{
	return error_of(kevent(kq, &change, 1, NULL, 0, NULL));
}

#define change(kq, ...)	check(!try(kq, __VA_ARGS__))

static inline int kqueue_with(struct kevent first)
{
	int kq = must(kqueue());

	change(kq, first);
	return kq;
}

/* The one event that is ready, or all zeros. */
static inline struct kevent ready(int kq)
{
	struct kevent events[2] = {};

	check(must(kevent(kq, NULL, 0, events, 2, &at_once)) < 2);
	return events[0];
}

static inline bool silent(int kq)
{
	return !ready(kq).filter;
}

static inline struct kevent awaited(int kq)
{
	struct kevent event;

	check(kevent(kq, NULL, 0, &event, 1, &patiently) == 1);
	return event;
}

static inline void put_bytes(int fd, int count)
{
	static const char zeros[PAGE];

	check(write(fd, zeros, count) == count);
}

#endif
