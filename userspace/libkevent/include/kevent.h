/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * libkevent: /dev/kevent for C and C++. Build with `pkg-config --cflags --libs kevent`.
 *
 * libkevent(3) is the overview, each function has a manual page, and kevent(4)
 * describes the records. On failure a function sets errno and returns -1, or else
 * NULL or a watch of 0. Times are in nanoseconds. Any thread may call any function,
 * but a loop is for one thread at a time.
 */
#ifndef KEVENT_H
#define KEVENT_H

#include <errno.h>
#include <signal.h>
#include <stddef.h>
#include <sys/select.h>
#include <sys/time.h>
#include <sys/types.h>
/* The kernel's version cannot be combined with this one, so the first stands for both. */
#ifndef _LINUX_EVENTPOLL_H
#define _LINUX_EVENTPOLL_H
#include <sys/epoll.h>
#endif

/* It has unnamed unions, which C99 lacks, and flexible arrays, which C++ lacks. */
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wpedantic"
#include <linux/kevent.h>
#pragma GCC diagnostic pop

/* <fcntl.h> would rule out <linux/fcntl.h>, and hides two of these in strict ISO C. */
#ifndef O_CLOEXEC
#define O_CLOEXEC	02000000
#endif
#ifndef O_NONBLOCK
#define O_NONBLOCK	04000
#endif
#ifndef AT_FDCWD
#define AT_FDCWD	(-100)
#endif

#define KEVENT_USEC	1000ULL
#define KEVENT_MSEC	1000000ULL
#define KEVENT_SEC	1000000000ULL

/* The message code with this number in a class from 0 to 15. */
#define KEVENT_CODE(class_, number) \
	((__u32)(class_) << KEVENT_MESSAGE_CLASS_SHIFT | (__u32)(number))
/* For an argument named codes: every code of the class, in place of one code. */
#define KEVENT_WHOLE_CLASS(class_)	(1ULL << 32 | (__u32)(class_))

#ifdef __cplusplus
extern "C" {
#endif

/* Queues */

/* Opens a new queue; close() ends it. flags takes O_CLOEXEC and O_NONBLOCK. */
int kevent_open(int flags);

/* Opens a new queue with a copy of each watch. flags is as for kevent_open(). */
int kevent_clone(int fd, int flags);

/* The ABI version, the types and flags that work, and the limits. Returns 0. */
int kevent_get_info(int fd, struct kevent_info *info);

/*
 * Records
 *
 * Each of these overwrites all of *record with an ADD, and returns record. Set ptr,
 * req_flags, priority, group or op afterwards.
 */

struct ukevent *kevent_init_socket(struct ukevent *record, int fd, __u32 events);
struct ukevent *kevent_init_poll(struct ukevent *record, int fd, __u32 events);
struct ukevent *kevent_init_bytes(struct ukevent *record, int fd, __u32 events, __u64 low_water);
/* With a period of 0 it is KEVENT_REQ_ONESHOT. */
struct ukevent *kevent_init_timer(struct ukevent *record, __u64 id, __u64 delay, __u64 period);
struct ukevent *kevent_init_interval(struct ukevent *record, __u64 id, __u64 period);
struct ukevent *kevent_init_inode(struct ukevent *record, int fd, __u32 events);
/* For kevent_add_paths(). It has KEVENT_REQ_INODE_JOURNAL. */
struct ukevent *kevent_init_path(struct ukevent *record, __u32 id, __u32 events);
struct ukevent *kevent_init_file(struct ukevent *record, int fd, __u32 events);
/* Block the signal in every thread first. */
struct ukevent *kevent_init_signal(struct ukevent *record, int signo);
struct ukevent *kevent_init_signal_count(struct ukevent *record, int signo);
/* It is KEVENT_REQ_ONESHOT. */
struct ukevent *kevent_init_proc(struct ukevent *record, pid_t pid);
struct ukevent *kevent_init_lifecycle(struct ukevent *record, pid_t pid, __u32 events);
struct ukevent *kevent_init_user(struct ukevent *record, __u64 id);
struct ukevent *kevent_init_latch(struct ukevent *record, __u64 id, __u32 events);
/* codes is one code or a KEVENT_WHOLE_CLASS(). A backlog of 0 is the default. */
struct ukevent *kevent_init_message(struct ukevent *record, __u64 codes, unsigned int backlog);
/* For kevent_add_handle(). */
struct ukevent *kevent_init_handle(struct ukevent *record, __u64 id);
struct ukevent *kevent_init_recv(struct ukevent *record, int fd, void *buf, size_t size);
struct ukevent *kevent_init_send(struct ukevent *record, int fd, const void *buf, size_t size);
struct ukevent *kevent_init_send_all(struct ukevent *record, int fd, const void *buf, size_t size);
/* For kevent_pool_open(). */
struct ukevent *kevent_init_pool(struct ukevent *record, __u64 id, __u32 count, __u32 size);
struct ukevent *kevent_init_recv_pooled(struct ukevent *record, int fd, __u64 pool_id, __u64 idle);
struct ukevent *kevent_init_provider(struct ukevent *record, __u32 type, __u64 id, __u32 events);
/* A POST to a user watch or a handle, for a change list. */
struct ukevent *kevent_init_post(struct ukevent *record, const struct ukevent *watch, __u32 bits,
				 __u64 data);

/* What an event says. Those that return int or pid_t give -1 if its type has no such thing. */

/* The errno of a broken record or event, or 0. */
int kevent_error_of(const struct ukevent *event);
__u64 kevent_id_of(const struct ukevent *event);
int kevent_fd_of(const struct ukevent *event);
int kevent_signal_of(const struct ukevent *event);
/* The process that is watched, or that sent the signal or message. */
pid_t kevent_pid_of(const struct ukevent *event);
/* The wait status of a process that has exited. */
int kevent_status_of(const struct ukevent *event);
/* Bytes, connections, expirations or signals. */
__u64 kevent_count_of(const struct ukevent *event);
/* The word of a post or a provider. */
__u64 kevent_data_of(const struct ukevent *event);
__u32 kevent_code_of(const struct ukevent *event);

/* Changes */

/* One change each. They return 0, or fail with the errno that the record broke with. */
int kevent_add(int fd, struct ukevent *record);
int kevent_modify(int fd, struct ukevent *record);
int kevent_remove(int fd, const struct ukevent *watch);
int kevent_post(int fd, const struct ukevent *watch, __u32 bits, __u64 data);

/*
 * Applies cmd, a KEVENT_CTL_*, to num records and sets their ret_flags and
 * ret_data. Returns the number of records that broke.
 */
int kevent_ctl(int fd, unsigned int cmd, unsigned int num, struct ukevent *arg);

/* The same, but each record by its own op. */
int kevent_apply(int fd, struct ukevent *records, unsigned int num);

/* Waiting */

/*
 * Waits for min_nr events or for timeout nanoseconds (-1 is for ever), and
 * returns the number put in buf, at most max_nr. flags takes KEVENT_WAIT_*.
 * A cancellation point.
 */
int kevent_get_events(int fd, unsigned int min_nr, unsigned int max_nr, __u64 timeout,
		      struct ukevent *buf, unsigned int flags);

/* Changes that go in with a wait, each by its own op. */
struct kevent_changes {
	struct ukevent *records;
	unsigned int num;	/* becomes 0 once they are applied, even if the wait fails */
	unsigned int applied;	/* out: how many this call applied, */
	unsigned int broken;	/* and how many of those broke */
};

/*
 * Applies changes, and then is kevent_get_events() under the signal mask sigmask.
 * Either can be NULL. It does not sleep if a change broke.
 */
int kevent_apply_and_get(int fd, struct kevent_changes *changes, unsigned int min_nr,
			 unsigned int max_nr, __u64 timeout, struct ukevent *buf,
			 unsigned int flags, const sigset_t *sigmask);

/* BSD's kevent() on the kernel's own records. */
int kevent_kqueue(int fd, const struct kevent_kqueue_record *changes, unsigned int nr_changes,
		  struct kevent_kqueue_record *events, unsigned int max_nr, __u64 timeout);

/* The ring */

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

/* Is to kevent_wait() what kevent_apply_and_get() is to kevent_get_events(). */
int kevent_apply_and_wait(int fd, struct kevent_changes *changes, unsigned int num, __u64 timeout,
			  unsigned int flags, const sigset_t *sigmask);

/*
 * Takes at most max_nr events out of the ring, with no lock and no system call,
 * and returns how many. Events of watches that the library removed are left out.
 */
unsigned int kevent_ring_take(struct kevent_consumer *ring, struct ukevent *buf,
			      unsigned int max_nr);

/* The memory that is shared with the kernel. */
struct kevent_ring *kevent_ring_header(struct kevent_consumer *ring);

/* Unmaps a ring, which until then keeps its queue open. NULL is ignored. */
void kevent_ring_close(struct kevent_consumer *ring);

/* Files */

/*
 * Adds each record on the path at the same index, and returns how many broke.
 * flags takes KEVENT_PATH_*.
 */
int kevent_add_paths(int fd, int dirfd, const char *const *paths, struct ukevent *records,
		     unsigned int num, unsigned int flags);

/*
 * These move entries into buf, which is aligned for them, and return their size in
 * bytes. *ret_flags gets KEVENT_JOURNAL_* or KEVENT_NAMES_*.
 */
int kevent_read_journal(int fd, void *buf, size_t size, unsigned int *ret_flags);
int kevent_read_names(int fd, const struct ukevent *watch, void *buf, size_t size,
		      unsigned int *ret_flags);

/* The entry after previous, or the first if that is NULL, in length bytes. NULL at the end. */
const struct kevent_journal_entry *kevent_next_entry(const void *buf, int length,
						     const struct kevent_journal_entry *previous);
const struct kevent_name *kevent_next_name(const void *buf, int length,
					   const struct kevent_name *previous);

/* Messages and handles. Any queue will do for sending. */

/* Returns 0, or fails with the message's result. */
int kevent_send_message(int fd, pid_t pid, __u32 code, __u64 data0, __u64 data1);

/* Sets each one's result, and returns how many failed. */
int kevent_send_messages(int fd, struct kevent_message *messages, unsigned int num);

/* Adds the watch and returns the client's descriptor. flags is as for kevent_open(). */
int kevent_add_handle(int fd, const struct ukevent *record, int flags);

/* Pools of receive buffers */

struct kevent_pool;

/* Allocates the pool that kevent_init_pool() described, and adds it to the queue. */
struct kevent_pool *kevent_pool_open(int fd, const struct ukevent *record);

/* The buffer of a pooled receive's event, yours until you release it. NULL if it has none. */
void *kevent_pool_take(struct kevent_pool *pool, const struct ukevent *event);

/* Hands a buffer back, with no system call. Returns 0. */
int kevent_pool_release(struct kevent_pool *pool, void *buf);

/* Removes and frees a pool, which until then keeps its queue open. NULL is ignored. */
void kevent_pool_close(struct kevent_pool *pool);

/* Callbacks */

/* A queue, with a handler for each watch. */
struct kevent_loop;

/* Names a watch of a loop. It is never 0, and never used again. */
typedef __u64 kevent_watch_t;

/* It may call any function, on its own watch and loop too. A broken event is the watch's last. */
typedef void kevent_handler_t(struct kevent_loop *loop, kevent_watch_t watch,
			      const struct ukevent *event, void *context);

/* flags is 0. */
struct kevent_loop *kevent_loop_open(unsigned int flags);

/* Ends all watches, and calls no handler. NULL is ignored. */
void kevent_loop_close(struct kevent_loop *loop);

/*
 * Has handler called with each event of the watch that record describes. Changes to
 * watches of descriptors and to timers are gathered for the next yield, and if one
 * is refused then, the handler gets a broken event. A timer with
 * KEVENT_REQ_TIMER_CLOCK_SET starts at once.
 */
kevent_watch_t kevent_loop_watch(struct kevent_loop *loop, const struct ukevent *record,
				 kevent_handler_t *handler, void *context);

/* The same, by way of kevent_add_paths() and kevent_add_handle(). */
kevent_watch_t kevent_loop_watch_path(struct kevent_loop *loop, int dirfd, const char *path,
				      const struct ukevent *record, unsigned int flags,
				      kevent_handler_t *handler, void *context);
kevent_watch_t kevent_loop_watch_handle(struct kevent_loop *loop, const struct ukevent *record,
					int flags, int *client, kevent_handler_t *handler,
					void *context);

/* kevent_pool_open(), for the pooled receives of a loop. */
struct kevent_pool *kevent_loop_open_pool(struct kevent_loop *loop, const struct ukevent *record);

/* Gives a watch new settings, or with NULL the same again, which rearms it. Returns 0. */
int kevent_loop_modify(struct kevent_loop *loop, kevent_watch_t watch,
		       const struct ukevent *record);

/* Copies a watch's record, unless record is NULL. Returns 0; ENOENT if the watch has ended. */
int kevent_loop_record(struct kevent_loop *loop, kevent_watch_t watch, struct ukevent *record);

/*
 * Ends a watch: its handler is not called again, and its context and buffer can be
 * freed at once. Returns 0; ENOENT if it had ended.
 */
int kevent_loop_ignore(struct kevent_loop *loop, kevent_watch_t watch);

/* Ignores all watches of a descriptor, and returns how many. Do that before closing it. */
int kevent_loop_ignore_fd(struct kevent_loop *loop, int fd);

/*
 * Hands in the gathered changes, waits for events or for timeout, calls their
 * handlers, and returns the number of calls. A cancellation point.
 */
int kevent_loop_yield(struct kevent_loop *loop, __u64 timeout);

/* Yields until a handler stops it or no watch is left. Returns 0. */
int kevent_loop_run(struct kevent_loop *loop);

/* Has the yields and runs that are under way return after this handler. No event is lost. */
void kevent_loop_stop(struct kevent_loop *loop);

/* Hands in the gathered changes. Returns 1 if a yield has handlers to call already, else 0. */
int kevent_loop_flush(struct kevent_loop *loop);

/* The loop's queue. */
int kevent_loop_fd(struct kevent_loop *loop);

/* Sets the handler, or NULL, for events of pools and of watches added straight to the queue. */
void kevent_loop_on_unhandled(struct kevent_loop *loop, kevent_handler_t *handler, void *context);

/*
 * These act on the watch of one code, or with KEVENT_WHOLE_CLASS() on the watch of the
 * class and those of its codes. They return 0; ENOENT if there is none.
 */
int kevent_loop_hold_messages(struct kevent_loop *loop, __u64 codes);
int kevent_loop_drop_messages(struct kevent_loop *loop, __u64 codes);
int kevent_loop_resume_messages(struct kevent_loop *loop, __u64 codes);
int kevent_loop_ignore_messages(struct kevent_loop *loop, __u64 codes);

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
