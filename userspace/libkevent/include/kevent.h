/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * libkevent: /dev/kevent for C and C++. Build with `pkg-config --cflags --libs kevent`.
 *
 * kevent(4) describes the records. Functions that return int give -1 and set
 * errno on failure. Any thread may call any of them.
 */
#ifndef KEVENT_H
#define KEVENT_H

#include <linux/kevent.h>
#include <sys/time.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Opens a new queue; close() ends it. flags takes O_CLOEXEC and O_NONBLOCK. */
int kevent_open(int flags);

/*
 * Applies cmd, a KEVENT_CTL_*, to num records and sets their ret_flags and
 * ret_data. Returns the number of records that broke.
 */
int kevent_ctl(int fd, unsigned int cmd, unsigned int num, struct ukevent *arg);

/*
 * Waits for min_nr events or for timeout nanoseconds (-1 is for ever), and
 * returns the number put in buf, at most max_nr. flags takes KEVENT_WAIT_*.
 * A cancellation point.
 */
int kevent_get_events(int fd, unsigned int min_nr, unsigned int max_nr, __u64 timeout,
		      struct ukevent *buf, unsigned int flags);

/* A queue's ring, mapped into this process. */
struct kevent_consumer;

/*
 * Gives the queue a ring of num slots, a power of two, and maps it. flags takes
 * KEVENT_RING_EAGER. Returns 0.
 */
int kevent_ring_init(int fd, struct kevent_consumer **ring, unsigned int num, unsigned int flags);

/* Maps the ring that the queue has already. Returns 0. */
int kevent_ring_attach(int fd, struct kevent_consumer **ring);

/*
 * Waits for an event or for timeout nanoseconds, moves at most num events into
 * the ring, and returns the number of unconsumed slots. A cancellation point.
 */
int kevent_wait(int fd, unsigned int num, __u64 timeout);

/*
 * Takes at most max_nr events out of the ring, with no lock and no system call,
 * and returns how many. Events of watches that kevent_ctl() removed are left out.
 */
unsigned int kevent_ring_take(struct kevent_consumer *ring, struct ukevent *buf,
			      unsigned int max_nr);

/* The memory that is shared with the kernel. */
struct kevent_ring *kevent_ring_header(struct kevent_consumer *ring);

/* Unmaps a ring, which until then keeps its queue open. NULL is ignored. */
void kevent_ring_close(struct kevent_consumer *ring);

/* Descriptor events on a queue of the calling thread's own. */

#define EVENT_READ		0x1
#define EVENT_WRITE		0x2
#define EVENT_EXCEPT		0x4
/* In interestmask: of the threads that say this, each arrival goes to one. */
#define EVENT_WAKEUP_ONE	0x100

typedef struct {
	int fd;
	unsigned int mask;
} event_descr_t;

/*
 * Replaces the thread's interest in fd; 0 ends it. statemask, unless NULL, gets
 * those of the bits that hold now. Returns 0.
 */
int declare_interest(int fd, int interestmask, int *statemask);

/*
 * Waits for an arrival or for timeout (NULL is for ever), and returns the number
 * of events put in ev_array, oldest first. A cancellation point.
 */
int get_next_event(int array_max, event_descr_t *ev_array, struct timeval *timeout);

#ifdef __cplusplus
}
#endif

#endif /* KEVENT_H */
