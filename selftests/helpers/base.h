/* SPDX-License-Identifier: GPL-2.0 */
/* Checks that work outside a test's body, time, and test memory. */
#ifndef HELPERS_BASE_H
#define HELPERS_BASE_H

#include <errno.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#define USEC		1000ULL
#define MSEC		(1000 * USEC)
#define SEC		(1000 * MSEC)
#define HOUR		(3600 * SEC)
/* How long to wait for something that must happen. */
#define PATIENCE	(30 * SEC)
/* How long to wait for something that must not. */
#define MOMENT		(20 * MSEC)

#define PAGE		4096

static inline void check_at(bool holds, const char *what, const char *file, int line)
{
	if (holds)
		return;
	dprintf(STDERR_FILENO, "# %s:%d: failed: %s (errno: %m)\n", file, line, what);
	_exit(1);
}

static inline long must_at(long result, const char *what, const char *file, int line)
{
	check_at(result >= 0, what, file, line);
	return result;
}

/* Like ASSERT_TRUE, for helpers, threads and children: it ends the process. */
#define check(condition)	check_at(condition, #condition, __FILE__, __LINE__)
/* The result of a call that has to succeed. */
#define must(call)		must_at(call, #call, __FILE__, __LINE__)

/* The errno of a call that failed, or 0. */
static inline int error_of(long result)
{
	return result < 0 ? errno : 0;
}

/* The result of a call, or its errno negated. */
static inline long or_errno(long result)
{
	return result < 0 ? -errno : result;
}

static inline uint64_t addr(const void *pointer)
{
	return (uintptr_t)pointer;
}

static inline uint64_t clock_ns(clockid_t clock)
{
	struct timespec time;

	must(clock_gettime(clock, &time));
	return time.tv_sec * SEC + time.tv_nsec;
}

static inline uint64_t now(void)
{
	return clock_ns(CLOCK_MONOTONIC);
}

static inline void nap(uint64_t ns)
{
	struct timespec left = { ns / SEC, ns % SEC };

	while (nanosleep(&left, &left))
		;
}

/* Waits for a condition, and says whether it came true in time. */
#define eventually(condition) ({					\
	uint64_t deadline_ = now() + PATIENCE;				\
	bool holds_;							\
									\
	while (!(holds_ = (condition)) && now() < deadline_)		\
		nap(200 * USEC);					\
	holds_;								\
})

/* A repeat count: `full`, or `reduced` on the much slower debug kernel. */
static inline int scaled(int full, int reduced)
{
	const char *kernel = getenv("KEVENT_KERNEL");

	return kernel && !strcmp(kernel, "debug") ? reduced : full;
}

static inline void *map_anonymous(size_t size, int protection, int sharing)
{
	void *memory = mmap(NULL, size, protection, sharing | MAP_ANONYMOUS, -1, 0);

	check(memory != MAP_FAILED);
	return memory;
}

/* Zeroed memory that stays shared with children. */
static inline void *shared_memory(size_t size)
{
	return map_anonymous(size, PROT_READ | PROT_WRITE, MAP_SHARED);
}

/* A page that can be neither read nor written. */
static inline void *bad_memory(void)
{
	return map_anonymous(PAGE, PROT_NONE, MAP_PRIVATE);
}

/* `size` zeroed bytes, at most a page, with a bad page right behind them. */
static inline void *before_bad_memory(size_t size)
{
	char *pages = map_anonymous(2 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE);

	must(mprotect(pages + PAGE, PAGE, PROT_NONE));
	return pages + PAGE - size;
}

#endif
