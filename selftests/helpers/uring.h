/* SPDX-License-Identifier: GPL-2.0 */
/* As much of io_uring as it takes to submit one request at a time. */
#ifndef HELPERS_URING_H
#define HELPERS_URING_H

#include <limits.h>
#include <linux/io_uring.h>
#include <sys/syscall.h>

#include "files.h"

/* The result of a request that did not complete in time. */
#define URING_STUCK INT_MIN

struct uring {
	int fd;
	struct io_uring_params params;
	void *rings;
	struct io_uring_sqe *request;
};

static inline void *uring_map(int fd, off_t offset)
{
	void *memory = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, fd, offset);

	check(memory != MAP_FAILED);
	return memory;
}

static inline struct uring uring_open(void)
{
	struct uring uring = { .params = { .flags = IORING_SETUP_CQSIZE, .cq_entries = 8 } };

	uring.fd = must(syscall(SYS_io_uring_setup, 1, &uring.params));
	uring.rings = uring_map(uring.fd, IORING_OFF_SQ_RING);
	uring.request = uring_map(uring.fd, IORING_OFF_SQES);
	return uring;
}

/* After this, only descriptors keep the ring open. */
static inline void uring_unmap(struct uring *uring)
{
	must(munmap(uring->rings, PAGE));
	must(munmap(uring->request, PAGE));
}

static inline _Atomic uint32_t *uring_index(struct uring *uring, uint32_t offset)
{
	return uring->rings + offset;
}

static inline void uring_submit(struct uring *uring, struct io_uring_sqe request)
{
	*uring->request = request;
	++*uring_index(uring, uring->params.sq_off.tail);
	check(syscall(SYS_io_uring_enter, uring->fd, 1, 0, 0, NULL, 0) == 1);
}

static inline bool uring_has_result(struct uring *uring)
{
	return *uring_index(uring, uring->params.cq_off.head) !=
	       *uring_index(uring, uring->params.cq_off.tail);
}

/* Waits for the next completion, and consumes it. */
static inline int uring_result(struct uring *uring)
{
	struct io_uring_cqe *completions = uring->rings + uring->params.cq_off.cqes;
	_Atomic uint32_t *head = uring_index(uring, uring->params.cq_off.head);
	int result;

	if (!eventually(uring_has_result(uring)))
		return URING_STUCK;
	result = completions[*head % uring->params.cq_entries].res;
	++*head;
	return result;
}

#endif
