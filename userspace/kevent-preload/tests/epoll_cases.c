// SPDX-License-Identifier: MIT OR Apache-2.0
/* What epoll promises beyond the wake-ups that the kernel's own tests cover. */
#include <limits.h>
#include <linux/io_uring.h>
#include <sys/inotify.h>
#include <sys/timerfd.h>
#include <sys/wait.h>

#include "common.h"

#define MAX_EVENTS (INT_MAX / (int)sizeof(struct epoll_event))

#define DATA 0xfedcba9876543210ULL

static int ctl(int epoll, int op, int fd, unsigned int events)
{
	struct epoll_event event = { .events = events, .data.u64 = DATA };

	return FAILURE(epoll_ctl(epoll, op, fd, &event));
}

static int add(int epoll, int fd, unsigned int events)
{
	return ctl(epoll, EPOLL_CTL_ADD, fd, events);
}

/* The bits of the one event that is ready, 0 if none is, and otherwise -1. */
static int ready(int epoll)
{
	struct epoll_event events[2];
	int count = epoll_wait(epoll, events, 2, 0);

	if (count == 1 && events[0].data.u64 == DATA)
		return events[0].events;
	return count ? -1 : 0;
}

static long wait_for_ever(int epoll)
{
	struct epoll_event event;

	return epoll_wait(epoll, &event, 1, -1);
}

FIXTURE(epoll) {
	int fd, readable, idle;
	struct epoll_event event;
};

FIXTURE_SETUP(epoll)
{
	self->fd = epoll_create1(0);
	self->readable = eventfd(1, 0);
	self->idle = eventfd(0, 0);
	ASSERT_EQ(1, held(preloaded() ? QUEUE : EPOLL));
	ASSERT_EQ(0, held(preloaded() ? EPOLL : QUEUE));
}

FIXTURE_TEARDOWN(epoll)
{
}

TEST_F(epoll, creation)
{
	EXPECT_EQ(EINVAL, FAILURE(epoll_create(0)));
	EXPECT_EQ(EINVAL, FAILURE(epoll_create(-1)));
	EXPECT_EQ(EINVAL, FAILURE(epoll_create1(O_NONBLOCK)));
	EXPECT_EQ(0, fcntl(epoll_create(1), F_GETFD));
	EXPECT_EQ(FD_CLOEXEC, fcntl(epoll_create1(EPOLL_CLOEXEC), F_GETFD));
	ASSERT_EQ(0, use_up_descriptors());
	EXPECT_EQ(EMFILE, FAILURE(epoll_create1(0)));
}

TEST_F(epoll, ctl_errors_in_order)
{
	int file = open("/proc/self/exe", O_RDONLY), null = open("/dev/null", O_RDWR);

	EXPECT_EQ(EFAULT, FAILURE(epoll_ctl(-1, EPOLL_CTL_ADD, -1, NULL)));
	EXPECT_EQ(EFAULT, FAILURE(epoll_ctl(self->fd, EPOLL_CTL_ADD, self->idle, page(PROT_NONE))));
	EXPECT_EQ(EBADF, add(-1, self->idle, EPOLLIN));
	EXPECT_EQ(EBADF, add(self->fd, -1, EPOLLIN));
	EXPECT_EQ(EBADF, add(self->fd, open("/", O_PATH), EPOLLIN));
	EXPECT_EQ(EBADF, add(null, 999, EPOLLIN));
	EXPECT_EQ(EPERM, add(null, file, EPOLLIN));
	EXPECT_EQ(EINVAL, add(null, self->idle, EPOLLIN));
	for (int op = 0; op <= 4; op++) {
		EXPECT_EQ(EBADF, ctl(self->fd, op, 999, EPOLLIN));
		EXPECT_EQ(EPERM, ctl(self->fd, op, file, EPOLLIN));
		EXPECT_EQ(EPERM, ctl(self->fd, op, null, EPOLLIN | EPOLLEXCLUSIVE));
		EXPECT_EQ(EINVAL, ctl(self->fd, op, dup(self->fd), EPOLLIN));
	}
	EXPECT_EQ(EINVAL, ctl(self->fd, 4, self->idle, EPOLLIN));
	EXPECT_EQ(ENOENT, ctl(self->fd, EPOLL_CTL_MOD, self->idle, EPOLLIN));
	EXPECT_EQ(ENOENT, ctl(self->fd, EPOLL_CTL_DEL, self->idle, EPOLLIN));
	EXPECT_EQ(0, FAILURE(epoll_ctl(self->fd, EPOLL_CTL_ADD, self->idle, page(PROT_READ))));
	EXPECT_EQ(EEXIST, add(self->fd, self->idle, EPOLLOUT));
	EXPECT_EQ(0, FAILURE(epoll_ctl(self->fd, EPOLL_CTL_DEL, self->idle, NULL)));
}

TEST_F(epoll, exclusive_rules)
{
	const unsigned int exclusive = EPOLLIN | EPOLLEXCLUSIVE;

	EXPECT_EQ(EINVAL, add(self->fd, self->idle, exclusive | EPOLLONESHOT));
	EXPECT_EQ(EINVAL, add(self->fd, self->idle, exclusive | EPOLLRDHUP));
	EXPECT_EQ(EINVAL, add(self->fd, epoll_create1(0), exclusive));
	EXPECT_EQ(EINVAL, ctl(self->fd, EPOLL_CTL_MOD, self->idle, exclusive));
	ASSERT_EQ(0, add(self->fd, self->idle, EPOLLIN));
	EXPECT_EQ(EINVAL, ctl(self->fd, EPOLL_CTL_MOD, self->idle, exclusive));
	ASSERT_EQ(0, add(self->fd, self->readable, exclusive | EPOLLET | EPOLLWAKEUP));
	EXPECT_EQ(EINVAL, ctl(self->fd, EPOLL_CTL_MOD, self->readable, EPOLLIN));
	EXPECT_EQ(EPOLLIN, ready(self->fd));
	EXPECT_EQ(0, ctl(self->fd, EPOLL_CTL_DEL, self->readable, exclusive));
}

TEST_F(epoll, exclusive_wakes_one)
{
	int other = epoll_create1(0);
	struct sleeper sleeper;

	ASSERT_EQ(0, add(self->fd, self->idle, EPOLLIN | EPOLLEXCLUSIVE));
	ASSERT_EQ(0, add(other, self->idle, EPOLLIN | EPOLLEXCLUSIVE));
	put_to_sleep(&sleeper, wait_for_ever, self->fd);
	eventfd_write(self->idle, 1);
	EXPECT_EQ(1, outcome(&sleeper));
	EXPECT_EQ(0, ready(other));
}

TEST_F(epoll, unknown_bits_are_ignored)
{
	ASSERT_EQ(0, add(self->fd, self->readable, ~(EPOLLEXCLUSIVE | EPOLLOUT | EPOLLWRNORM)));
	EXPECT_EQ(EPOLLIN, ready(self->fd));
	EXPECT_EQ(0, ready(self->fd));
}

TEST_F(epoll, wait_errors)
{
	int (*wait)(int, struct epoll_event *, int, int) = epoll_wait;
	struct timespec bad[] = { { -1, 0 }, { 0, -1 }, { 0, 1000 * MS } };
	/* From the stack, 2 GB can reach past the end of userspace. */
	static struct epoll_event far_from_the_end;

	asm("" : "+r"(wait)); /* The compiler would object to these sizes. */
	EXPECT_EQ(EBADF, FAILURE(wait(-1, &self->event, 0, 0)));
	EXPECT_EQ(EINVAL, FAILURE(wait(self->idle, &self->event, 1, 0)));
	EXPECT_EQ(EINVAL, FAILURE(wait(self->fd, &self->event, 0, 0)));
	EXPECT_EQ(EINVAL, FAILURE(wait(self->fd, &self->event, -1, 0)));
	EXPECT_EQ(EINVAL, FAILURE(wait(self->fd, &self->event, MAX_EVENTS + 1, 0)));
	EXPECT_EQ(0, wait(self->fd, &far_from_the_end, MAX_EVENTS, 0));
	for (size_t i = 0; i < ARRAY_SIZE(bad); i++)
		EXPECT_EQ(EINVAL, FAILURE(epoll_pwait2(self->fd, &self->event, 1, &bad[i], NULL)));
	EXPECT_EQ(EFAULT, FAILURE(epoll_pwait2(self->fd, &self->event, 1, page(PROT_NONE), NULL)));
	EXPECT_EQ(EFAULT, FAILURE(epoll_pwait(self->fd, &self->event, 1, 1, page(PROT_NONE))));
}

TEST_F(epoll, a_bad_buffer_loses_no_event)
{
	ASSERT_EQ(0, add(self->fd, self->readable, EPOLLIN | EPOLLONESHOT));
	EXPECT_EQ(EFAULT, FAILURE(epoll_wait(self->fd, page(PROT_READ), 1, -1)));
	EXPECT_EQ(EPOLLIN, ready(self->fd));
}

TEST_F(epoll, one_call_returns_each_event_once)
{
	static struct epoll_event events[1001];
	static bool seen[1000];

	for (int i = 0; i < 1000; i++) {
		struct epoll_event event = { .events = EPOLLIN, .data.u64 = i };

		ASSERT_EQ(0, epoll_ctl(self->fd, EPOLL_CTL_ADD, eventfd(1, 0), &event));
	}
	ASSERT_EQ(1000, epoll_wait(self->fd, events, 1001, -1));
	for (int i = 0; i < 1000; i++) {
		ASSERT_FALSE(seen[events[i].data.u64]);
		seen[events[i].data.u64] = true;
	}
	EXPECT_EQ(0, events[1000].events);
	/* With little room, level events take turns. */
	for (int i = 0; i < 10; i++) {
		ASSERT_EQ(1, epoll_wait(self->fd, &self->event, 1, 0));
		EXPECT_EQ(events[i].data.u64, self->event.data.u64);
	}
}

TEST_F(epoll, timeouts_are_never_early)
{
	struct timespec time = { 0, 20 * MS }, endless = { LONG_MAX, 0 };
	long long start = now();

	ASSERT_EQ(0, fcntl(self->fd, F_SETFL, O_NONBLOCK));
	EXPECT_EQ(0, epoll_wait(self->fd, &self->event, 1, 20));
	EXPECT_EQ(0, epoll_pwait2(self->fd, &self->event, 1, &time, NULL));
	EXPECT_GE(now() - start, 40 * MS);

	int timer = timerfd_create(CLOCK_MONOTONIC, 0);

	ASSERT_EQ(0, add(self->fd, timer, EPOLLIN));
	timerfd_settime(timer, 0, &(struct itimerspec){ .it_value = time }, NULL);
	EXPECT_EQ(1, epoll_pwait2(self->fd, &self->event, 1, &endless, NULL));
}

TEST_F(epoll, signal_mask)
{
	sigset_t open;

	hold_a_signal(&open);
	EXPECT_EQ(0, epoll_pwait(self->fd, &self->event, 1, 0, &open));
	ASSERT_EQ(0, add(self->fd, self->readable, EPOLLIN | EPOLLET));
	EXPECT_EQ(1, epoll_pwait(self->fd, &self->event, 1, -1, &open));
	EXPECT_EQ(0, signals);
	EXPECT_EQ(EINTR, FAILURE(epoll_pwait(self->fd, &self->event, 1, -1, &open)));
	raise(SIGUSR1);
	EXPECT_EQ(1, signals);
}

TEST_F(epoll, a_wait_is_not_restarted)
{
	struct sleeper sleeper;

	signal(SIGUSR1, count_signal);
	put_to_sleep(&sleeper, wait_for_ever, self->fd);
	pthread_kill(sleeper.thread, SIGUSR1);
	EXPECT_EQ(-EINTR, outcome(&sleeper));
}

static long wait_once_cancelled(int epoll)
{
	pthread_cancel(pthread_self());
	return ready(epoll);
}

TEST_F(epoll, a_wait_can_be_cancelled)
{
	struct sleeper sleeper, doomed = { wait_once_cancelled, self->fd };

	put_to_sleep(&sleeper, wait_for_ever, self->fd);
	pthread_cancel(sleeper.thread);
	EXPECT_EQ((long)PTHREAD_CANCELED, outcome(&sleeper));

	ASSERT_EQ(0, add(self->fd, self->readable, EPOLLIN | EPOLLET));
	pthread_create(&doomed.thread, NULL, sleeper_main, &doomed);
	EXPECT_EQ((long)PTHREAD_CANCELED, outcome(&doomed));
	EXPECT_EQ(EPOLLIN, ready(self->fd));
}

TEST_F(epoll, success_leaves_errno_alone)
{
	int fds[] = { self->fd, real_epoll() };

	for (int i = 0; i < 2; i++) {
		errno = EDOM;
		if (epoll_create1(0) >= 0 && !add(fds[i], self->readable, EPOLLIN))
			ready(fds[i]);
		EXPECT_EQ(EDOM, errno);
	}
}

/* Newer architectures have only the newer calls. */
#ifdef SYS_epoll_create
#define oldest_create()		syscall(SYS_epoll_create, 1)
#define oldest_wait(fd, event)	syscall(SYS_epoll_wait, fd, event, 1, -1)
#else
#define oldest_create()		syscall(SYS_epoll_create1, 0)
#define oldest_wait(fd, event)	syscall(SYS_epoll_pwait, fd, event, 1, -1, NULL, 8L)
#endif

TEST_F(epoll, through_syscall)
{
	int fds[] = { oldest_create(), syscall(SYS_epoll_create1, 0) }, fd = fds[1];
	struct epoll_event *event = &self->event;
	struct timespec zero = { 0, 0 };
	sigset_t mask;

	sigemptyset(&mask);
	EXPECT_EQ(3, held(preloaded() ? QUEUE : EPOLL));
	event->events = EPOLLIN;
	ASSERT_EQ(0, syscall(SYS_epoll_ctl, fd, EPOLL_CTL_ADD, self->readable, event));
	EXPECT_EQ(1, oldest_wait(fd, event));
	EXPECT_EQ(1, syscall(SYS_epoll_pwait, fd, event, 1, -1, &mask, 8L));
	EXPECT_EQ(1, syscall(SYS_epoll_pwait2, fd, event, 1, &zero, NULL, 0L));
	EXPECT_EQ(EINVAL, FAILURE(syscall(SYS_epoll_pwait, fd, event, 1, -1, &mask, sizeof(mask))));
	EXPECT_EQ(getpid(), syscall(SYS_getpid));
	EXPECT_EQ(EBADF, FAILURE(syscall(SYS_close, -1)));
}

TEST_F(epoll, only_the_ring_of_libuv_is_refused)
{
	struct io_uring_params libuv = {}, other = {};
	int no_such_call = FAILURE(syscall(-1));

	EXPECT_EQ(preloaded() ? no_such_call : 0,
		  FAILURE(syscall(SYS_io_uring_setup, 256, &libuv)));
	EXPECT_EQ(0, FAILURE(syscall(SYS_io_uring_setup, 64, &other)));
}

TEST_F(epoll, an_io_uring_can_be_an_item)
{
	struct io_uring_params params = {};
	int ring = syscall(SYS_io_uring_setup, 1, &params);
	struct sleeper sleeper;
	char *rings;

	ASSERT_EQ(0, add(self->fd, ring, EPOLLIN | EPOLLOUT));
	EXPECT_EQ(EPOLLOUT, ready(self->fd));
	ASSERT_EQ(0, ctl(self->fd, EPOLL_CTL_MOD, ring, EPOLLIN));
	put_to_sleep(&sleeper, wait_for_ever, self->fd);
	/* The one entry is still all zero, which makes it a NOP. */
	rings = mmap(NULL, 1, PROT_READ | PROT_WRITE, MAP_SHARED, ring, IORING_OFF_SQ_RING);
	ASSERT_NE(MAP_FAILED, rings);
	*(unsigned int *)(rings + params.sq_off.tail) = 1;
	ASSERT_EQ(1, syscall(SYS_io_uring_enter, ring, 1, 0, 0, NULL, 0L));
	EXPECT_EQ(1, outcome(&sleeper));
	EXPECT_EQ(EPOLLIN, ready(self->fd));
	munmap(rings, 1);
	close(ring);
	EXPECT_EQ(0, ready(self->fd));
}

TEST_F(epoll, closing_a_pty_master_hangs_up_at_once)
{
	int master = posix_openpt(O_RDWR | O_NOCTTY);
	struct pollfd slave = {};

	ASSERT_EQ(0, unlockpt(master));
	slave.fd = open(ptsname(master), O_RDWR | O_NOCTTY);
	ASSERT_EQ(0, add(self->fd, master, EPOLLIN));
	ASSERT_EQ(0, poll(&slave, 1, 0));
	close(master);
	EXPECT_EQ(1, poll(&slave, 1, 0));
	EXPECT_TRUE(slave.revents & POLLHUP);
}

/* A user may have 128 of these. No later call visits the epoll of a closed one. */
TEST_F(epoll, closed_inotify_items_count_against_no_limit)
{
	for (int i = 0; i < 200; i++) {
		int fd = inotify_init();

		ASSERT_EQ(0, FAILURE(fd));
		ASSERT_EQ(0, add(epoll_create1(0), fd, EPOLLIN));
		close(fd);
	}
}

TEST_F(epoll, a_real_epoll_works_and_nests)
{
	int inner = real_epoll(), outer = real_epoll();

	ASSERT_EQ(0, add(inner, self->idle, EPOLLIN));
	ASSERT_EQ(0, add(self->fd, inner, EPOLLIN));
	ASSERT_EQ(0, add(outer, self->fd, EPOLLIN));
	EXPECT_EQ(EEXIST, add(inner, self->idle, EPOLLIN));
	EXPECT_EQ(0, ready(outer));
	eventfd_write(self->idle, 1);
	EXPECT_EQ(1, wait_for_ever(outer));
	EXPECT_EQ(EPOLLIN, ready(self->fd));
	EXPECT_EQ(EPOLLIN, ready(inner));
}

TEST_F(epoll, nesting_is_limited)
{
	int outer = self->fd;

	for (int depth = 1; depth <= 5; depth++) {
		int inner = outer;

		outer = epoll_create1(0);
		ASSERT_EQ(depth < 5 ? 0 : ELOOP, add(outer, inner, EPOLLIN));
		if (depth < 5)
			EXPECT_EQ(ELOOP, add(self->fd, outer, EPOLLIN));
	}
}

TEST_F(epoll, an_item_follows_its_file)
{
	int copy = dup(self->readable);

	ASSERT_EQ(0, add(self->fd, self->readable, EPOLLIN));
	ASSERT_EQ(self->readable, dup2(self->idle, self->readable));
	EXPECT_EQ(ENOENT, ctl(self->fd, EPOLL_CTL_DEL, self->readable, 0));
	EXPECT_EQ(0, add(self->fd, self->readable, EPOLLIN));
	EXPECT_EQ(EPOLLIN, ready(dup(self->fd)));
	close(copy);
	EXPECT_EQ(0, ready(self->fd));
}

TEST_F(epoll, survives_fork_and_exec)
{
	char number[16];
	int status;

	ASSERT_EQ(0, add(self->fd, self->readable, EPOLLIN | EPOLLONESHOT));
	snprintf(number, sizeof(number), "%d", self->fd);
	if (!fork()) {
		setenv("INHERITED_EPOLL", number, 1);
		_exit(execl("/proc/self/exe", "heir", NULL));
	}
	ASSERT_GT(wait(&status), 0);
	EXPECT_EQ(W_EXITCODE(EPOLLIN, 0), status);
	EXPECT_EQ(0, ready(self->fd));
}

static void __attribute__((constructor)) be_the_heir(void)
{
	const char *number = getenv("INHERITED_EPOLL");

	if (number)
		_exit(ready(atoi(number)));
}

TEST_F(epoll, survives_being_passed)
{
	union {
		struct cmsghdr header;
		char space[CMSG_SPACE(sizeof(int))];
	} control = { .header = { CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS } };
	struct msghdr message = { .msg_control = &control, .msg_controllen = sizeof(control) };
	int pair[2], received;

	ASSERT_EQ(0, add(self->fd, self->readable, EPOLLIN));
	ASSERT_EQ(0, socketpair(AF_UNIX, SOCK_DGRAM, 0, pair));
	memcpy(CMSG_DATA(&control.header), &self->fd, sizeof(int));
	ASSERT_EQ(0, sendmsg(pair[0], &message, 0));
	dup2(self->idle, self->fd);
	ASSERT_EQ(0, recvmsg(pair[1], &message, 0));
	memcpy(&received, CMSG_DATA(&control.header), sizeof(int));
	EXPECT_EQ(EPOLLIN, ready(received));
	EXPECT_EQ(0, ctl(received, EPOLL_CTL_DEL, self->readable, 0));
}

TEST_HARNESS_MAIN
