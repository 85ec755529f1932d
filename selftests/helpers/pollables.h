/* SPDX-License-Identifier: GPL-2.0 */
/* Every kind of file that can be polled, and a way to see its release. Some need root. */
#ifndef HELPERS_POLLABLES_H
#define HELPERS_POLLABLES_H

#include <linux/perf_event.h>
#include <sys/fanotify.h>
#include <sys/inotify.h>
#include <sys/signalfd.h>
#include <sys/stat.h>
#include <sys/timerfd.h>

#include "protocols.h"
#include "tasks.h"
#include "uring.h"

static inline struct pair alone(int fd)
{
	return (struct pair){ must(fd), -1 };
}

static inline struct pair fifo_pair(void)
{
	struct pair pair;
	char path[128];

	snprintf(path, sizeof(path), "%s/fifo.%d", temp_root(), getpid());
	must(mkfifo(path, 0600));
	pair.near = must(open(path, O_RDONLY | O_NONBLOCK));
	pair.far = must(open(path, O_WRONLY));
	must(unlink(path));
	return pair;
}

static inline struct pair pty_slave_pair(void)
{
	struct pair pty = pty_pair();

	return (struct pair){ pty.far, pty.near };
}

static inline struct pair inotify_pair(void)
{
	struct pair pair = { must(inotify_init()), temp_file() };

	must(inotify_add_watch(pair.near, path_of(pair.far), IN_MODIFY));
	return pair;
}

static inline int fanotify_on(const char *path, unsigned int class, uint64_t mask)
{
	int group = must(fanotify_init(class, O_RDONLY));

	must(fanotify_mark(group, FAN_MARK_ADD, mask, AT_FDCWD, path));
	return group;
}

static inline struct pair fanotify_pair(void)
{
	int file = temp_file();

	return (struct pair){ fanotify_on(path_of(file), FAN_CLASS_NOTIF, FAN_MODIFY), file };
}

/* The descriptor in an event of fanotify, whose close fsnotify must not hear of. */
static inline struct pair from_fanotify(void)
{
	int group = fanotify_on("/proc/self/mounts", FAN_CLASS_NOTIF, FAN_OPEN);
	struct fanotify_event_metadata event;

	close(must(open("/proc/self/mounts", O_RDONLY)));
	check(becomes_readable(group));
	must(read(group, &event, sizeof(event)));
	close(group);
	return alone(event.fd);
}

static inline struct pair epoll_pair(void)
{
	int fd = counter(0);

	return (struct pair){ epoll_with(fd, EPOLLIN), fd };
}

static inline struct pair an_eventfd(void)
{
	return alone(counter(1));
}

static inline struct pair a_timerfd(void)
{
	int fd = must(timerfd_create(CLOCK_MONOTONIC, 0));

	must(timerfd_settime(fd, 0, &(struct itimerspec){ .it_value.tv_nsec = 1 }, NULL));
	return alone(fd);
}

/* Its signal is pending for the process, so later threads and not children find it ready. */
static inline struct pair a_signalfd(void)
{
	sigset_t set = only_signal(SIGUSR2);

	block_signal(SIGUSR2);
	must(kill(getpid(), SIGUSR2));
	return alone(signalfd(-1, &set, 0));
}

static inline struct pair a_pidfd(void)
{
	pid_t child = in_child();
	struct pair pair = alone(syscall(SYS_pidfd_open, child, 0));

	check(succeeds(child));
	return pair;
}

/* Before its handshake it polls as an error. */
static inline struct pair a_userfaultfd(void)
{
	return alone(syscall(SYS_userfaultfd, O_NONBLOCK));
}

/* A disabled event that samples each page fault of this thread. */
static inline int perf_open(void)
{
	struct perf_event_attr attributes = {
		.size = sizeof(attributes),
		.type = PERF_TYPE_SOFTWARE,
		.config = PERF_COUNT_SW_PAGE_FAULTS,
		.sample_period = 1,
		.wakeup_events = 1,
		.disabled = 1,
	};

	return must(syscall(SYS_perf_event_open, &attributes, 0, -1, -1, 0));
}

/* Without a buffer it polls as hung up. */
static inline struct pair a_perf_event(void)
{
	return alone(perf_open());
}

static inline struct pair an_io_uring(void)
{
	struct uring uring = uring_open();

	uring_submit(&uring, (struct io_uring_sqe){ .opcode = IORING_OP_NOP });
	uring_unmap(&uring);
	return alone(uring.fd);
}

static inline struct pair the_mount_table(void)
{
	return alone(open("/proc/self/mounts", O_RDONLY));
}

static inline int pressure_trigger(const char *path, const char *trigger)
{
	int fd = must(open(path, O_RDWR));

	must(write(fd, trigger, strlen(trigger) + 1));
	return fd;
}

static inline struct pair a_pressure_trigger(void)
{
	return alone(pressure_trigger("/proc/pressure/io", "full 2000000 2000000"));
}

static inline struct pair a_sysfs_file(void)
{
	return alone(open("/sys/devices/system/cpu/online", O_RDONLY));
}

static inline struct pair a_device(void)
{
	return alone(open("/dev/kmsg", O_RDONLY));
}

static inline struct pair a_queue(void)
{
	int q = queue_open();

	watch(q, TIMER_REC(0, 1, 1));
	return alone(q);
}

static inline struct pair a_cloned_queue(void)
{
	int q = a_queue().near, copy = queue_clone(q, 0);

	close(q);
	return alone(copy);
}

static inline struct pair a_handle(void)
{
	int daemon = queue_open(), fd = make_handle(daemon, 0, 0, 0);

	close(daemon);
	return alone(fd);
}

/* `open` gives a file that is ready for good, after a write to `far` if there is one. */
static const struct pollable {
	const char *name;
	struct pair (*open)(void);
	bool pins_the_module;
} pollables[] = {
	{ "Unix socket", unix_pair },
	{ "MPTCP socket", mptcp_pair },
	{ "SCTP socket", sctp_pair },
	{ "TLS socket", tls_pair },
	{ "pipe", pipe_pair },
	{ "FIFO", fifo_pair },
	{ "pty master", pty_pair },
	{ "pty slave", pty_slave_pair },
	{ "inotify", inotify_pair },
	{ "fanotify", fanotify_pair },
	{ "file from fanotify", from_fanotify },
	{ "epoll", epoll_pair },
	{ "eventfd", an_eventfd },
	{ "timerfd", a_timerfd },
	{ "signalfd", a_signalfd },
	{ "pidfd", a_pidfd },
	{ "userfaultfd", a_userfaultfd },
	{ "perf event", a_perf_event },
	{ "io_uring", an_io_uring },
	{ "mount table", the_mount_table },
	{ "pressure trigger", a_pressure_trigger },
	{ "sysfs file", a_sysfs_file },
	{ "device", a_device },
	{ "queue", a_queue, true },
	{ "cloned queue", a_cloned_queue, true },
	{ "handle", a_handle, true },
};

/* One open file of some kind. */
struct specimen {
	const struct pollable *kind;
	int fd;
	int far;
	int witness;			/* an epoll, which forgets the file at its release */
	struct ukevent record;		/* a level watch */
};

/* Wakes the file's watchers, if that can be done from outside. It may have closed. */
static inline void specimen_stir(struct specimen *specimen)
{
	if (specimen->far >= 0)
		eventfd_write(specimen->far, '\n');
}

/* The descriptor is a high one, so that nothing else takes its number after a close. */
static inline struct specimen specimen_open(const struct pollable *kind)
{
	struct pair ends = kind->open();
	struct specimen specimen = { kind, must(fcntl(ends.near, F_DUPFD, 500)), ends.far };

	close(ends.near);
	block_signal(SIGPIPE);
	if (ends.far >= 0)
		add_file_flags(ends.far, O_NONBLOCK);
	specimen_stir(&specimen);
	check(polled(specimen.fd, POLLIN, PATIENCE));
	specimen.witness = epoll_with(specimen.fd, 0);
	specimen.record = POLL_IN_REC(specimen.fd);
	return specimen;
}

static inline bool is_released(struct specimen *specimen)
{
	return !strstr(fdinfo_text(specimen->witness), "tfd:");
}

/* Closes all but the file itself. */
static inline void specimen_forget(struct specimen *specimen)
{
	close(specimen->far);
	close(specimen->witness);
}

/* Like EXPECT_TRUE, and names the kind of file. */
#define EXPECT_OF(specimen, condition) ({		\
	EXPECT_TRUE(condition)				\
		TH_LOG("%s", (specimen)->kind->name);	\
})

static inline void try_each_pollable(struct __test_metadata *_metadata, int rounds,
				     void (*body)(struct __test_metadata *_metadata,
						  struct specimen *file, int q, int round))
{
	for (int i = 0; i < rounds * ARRAY_SIZE(pollables); i++) {
		struct specimen file = specimen_open(&pollables[i / rounds]);
		int q = queue_open();

		body(_metadata, &file, q, i % rounds);
		close(q);
		specimen_forget(&file);
	}
}

/* Defines a test whose body gets a new `file` of each kind in turn, and an empty queue `q`. */
#define TEST_EACH_POLLABLE(name, rounds)						\
	static void name##_with(struct __test_metadata *, struct specimen *, int, int);	\
	TEST(name) { try_each_pollable(_metadata, rounds, name##_with); }		\
	static void name##_with(struct __test_metadata *_metadata,			\
				struct specimen *file, int q, int round)

#endif
