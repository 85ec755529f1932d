/* SPDX-License-Identifier: GPL-2.0 */
/* A consumer of the shared ring. */
#ifndef HELPERS_RING_H
#define HELPERS_RING_H

#include "queue.h"

/* Gives the queue a ring and maps it. */
static inline struct kevent_ring *ring_open(int q, uint32_t num, uint32_t flags)
{
	struct kevent_ring_args args = { .num = num, .flags = flags };
	struct kevent_ring *ring;

	must(ioctl(q, KEVENT_IOC_RING_INIT, &args));
	ring = mmap(NULL, args.size, PROT_READ | PROT_WRITE, MAP_SHARED, q, 0);
	check(ring != MAP_FAILED);
	return ring;
}

static inline int ring_wait(int q, uint32_t num, uint64_t timeout)
{
	struct kevent_wait_args args = { .num = num, .timeout = timeout };

	return ioctl(q, KEVENT_IOC_WAIT, &args);
}

static inline uint64_t ring_written(struct kevent_ring *ring)
{
	return __atomic_load_n(&ring->ring_kidx, __ATOMIC_ACQUIRE);
}

static inline bool ring_has_more(struct kevent_ring *ring)
{
	return __atomic_load_n(&ring->ring_flags, __ATOMIC_ACQUIRE) & KEVENT_RING_MORE;
}

/* Claims the oldest unconsumed event, if there is one. */
static inline bool ring_claim(struct kevent_ring *ring, struct ukevent *event)
{
	__u64 next = __atomic_load_n(&ring->ring_uidx, __ATOMIC_ACQUIRE);

	while (next != ring_written(ring)) {
		*event = ring->event[next & (ring->ring_num - 1)];
		if (__atomic_compare_exchange_n(&ring->ring_uidx, &next, next + 1, false,
						__ATOMIC_SEQ_CST, __ATOMIC_ACQUIRE))
			return true;
	}
	return false;
}

/* The same, giving all zeros for an empty ring. */
static inline struct ukevent ring_next(struct kevent_ring *ring)
{
	struct ukevent event;

	return ring_claim(ring, &event) ? event : (struct ukevent){};
}

#endif
