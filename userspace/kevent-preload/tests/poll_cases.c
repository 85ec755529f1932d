// SPDX-License-Identifier: MIT OR Apache-2.0
/* poll, ppoll, select and pselect. */
#include <linux/io_uring.h>
#include <setjmp.h>
#include <sys/select.h>
#include <sys/wait.h>

#include "common.h"

#define ALWAYS (POLLIN | POLLOUT)

static long with_poll(int fd)
{
	return poll(&(struct pollfd){ fd, POLLIN }, 1, -1);
}

static long with_ppoll(int fd)
{
	return ppoll(&(struct pollfd){ fd, POLLIN }, 1, NULL, NULL);
}

static long with_fortified_poll(int fd)
{
	return __poll_chk(&(struct pollfd){ fd, POLLIN }, 1, -1, sizeof(struct pollfd));
}

static long with_fortified_ppoll(int fd)
{
	return __ppoll_chk(&(struct pollfd){ fd, POLLIN }, 1, NULL, NULL, sizeof(struct pollfd));
}

static long with_select(int fd)
{
	fd_set set;

	return select(fd + 1, only(&set, fd), NULL, NULL, NULL);
}

static long with_pselect(int fd)
{
	fd_set set;

	return pselect(fd + 1, only(&set, fd), NULL, NULL, NULL, NULL);
}

static long (*const waits[])(int) = {
	with_poll, with_ppoll, with_fortified_poll, with_fortified_ppoll, with_select, with_pselect,
};

TEST(each_call_sleeps_on_a_queue)
{
	for (size_t i = 0; i < ARRAY_SIZE(waits); i++) {
		struct sleeper sleeper;
		int fd = eventfd(0, 0);

		put_to_sleep(&sleeper, waits[i], fd);
		EXPECT_EQ(preloaded(), held(QUEUE));
		EXPECT_EQ(0, held(EPOLL));
		eventfd_write(fd, 1);
		EXPECT_EQ(1, outcome(&sleeper));
		EXPECT_EQ(0, held(QUEUE));
	}
}

TEST(cancellation_leaks_nothing)
{
	for (size_t i = 0; i < ARRAY_SIZE(waits); i++) {
		struct sleeper sleeper;

		put_to_sleep(&sleeper, waits[i], eventfd(0, 0));
		pthread_cancel(sleeper.thread);
		EXPECT_EQ((long)PTHREAD_CANCELED, outcome(&sleeper));
		EXPECT_EQ(0, held(QUEUE));
	}
}

static sigjmp_buf way_out;

static void jump_out(int number)
{
	siglongjmp(way_out, 1);
}

TEST(a_jump_from_a_handler_leaks_nothing)
{
	struct pollfd idle = { eventfd(0, 0), POLLIN };
	sigset_t open;

	hold_a_signal(&open);
	signal(SIGUSR1, jump_out);
	if (!sigsetjmp(way_out, 1)) {
		ppoll(&idle, 1, NULL, &open);
		abort();
	}
	EXPECT_EQ(0, held(QUEUE));
}

TEST(poll_reports_each_entry)
{
	int file = open("/proc/self/exe", O_RDONLY), counter = eventfd(1, 0), ends[2];

	ASSERT_EQ(0, pipe(ends));
	close(ends[1]);

	struct pollfd fds[] = {
		{ file, ALWAYS | POLLPRI }, { file, POLLPRI }, { counter, POLLIN },
		{ counter, POLLOUT }, { counter, 0 }, { ends[0], 0 },
		{ -1, POLLIN }, { ends[1], POLLIN }, { 999, 0 },
	};
	short expected[] = { ALWAYS, 0, POLLIN, POLLOUT, 0, POLLHUP, 0, POLLNVAL, POLLNVAL };

	for (size_t i = 0; i < ARRAY_SIZE(fds); i++)
		fds[i].revents = -1;
	errno = EDOM;
	ASSERT_EQ(6, poll(fds, ARRAY_SIZE(fds), -1));
	EXPECT_EQ(EDOM, errno);
	for (size_t i = 0; i < ARRAY_SIZE(fds); i++)
		EXPECT_EQ(expected[i], fds[i].revents);
}

TEST(many_descriptors)
{
	struct pollfd fds[300];
	fd_set set;

	FD_ZERO(&set);
	for (int i = 0; i < 300; i++) {
		fds[i] = (struct pollfd){ eventfd(i % 3, 0), POLLIN };
		FD_SET(fds[i].fd, &set);
	}
	EXPECT_EQ(200, poll(fds, 300, 0));
	EXPECT_EQ(200, select(FD_SETSIZE, &set, NULL, NULL, NULL));
	for (int i = 0; i < 300; i++) {
		ASSERT_EQ(i % 3 ? POLLIN : 0, fds[i].revents);
		ASSERT_EQ(!!(i % 3), !!FD_ISSET(fds[i].fd, &set));
	}
}

TEST(select_counts_bits)
{
	int file = open("/proc/self/exe", O_RDONLY), counter = eventfd(0, 0);
	fd_set read, write, except;

	FD_SET(counter, only(&read, file));
	write = read;
	except = read;
	ASSERT_EQ(3, select(counter + 1, &read, &write, &except, NULL));
	EXPECT_TRUE(FD_ISSET(file, &read) && !FD_ISSET(counter, &read));
	EXPECT_TRUE(FD_ISSET(file, &write) && FD_ISSET(counter, &write));
	EXPECT_FALSE(FD_ISSET(file, &except) || FD_ISSET(counter, &except));
}

TEST(select_finds_a_path_descriptor_ready)
{
	int counter = eventfd(1, 0), path = open("/", O_PATH);
	fd_set read, except;

	FD_SET(counter, only(&read, path));
	ASSERT_EQ(3, select(path + 1, &read, NULL, only(&except, path), NULL));
	EXPECT_TRUE(FD_ISSET(counter, &read) && FD_ISSET(path, &read) && FD_ISSET(path, &except));
}

TEST(select_sleeps_through_a_hang_up_that_it_cannot_report)
{
	struct timeval timeout = { 0, 20000 };
	long long start = now();
	fd_set set;
	int ends[2];

	ASSERT_EQ(0, pipe(ends));
	close(ends[1]);
	EXPECT_EQ(0, select(ends[0] + 1, NULL, NULL, only(&set, ends[0]), &timeout));
	EXPECT_GE(now() - start, 20 * MS);
	EXPECT_FALSE(FD_ISSET(ends[0], &set));
	EXPECT_FALSE(timeout.tv_sec || timeout.tv_usec);
	EXPECT_EQ(1, with_select(ends[0]));
}

TEST(timeouts)
{
	struct pollfd idle = { eventfd(0, 0), POLLIN, -1 };
	struct timespec time = { 0, 20 * MS };
	struct timeval left = { 1000, 2000000 };
	long long start = now();
	fd_set set;

	EXPECT_EQ(0, poll(&idle, 1, 20));
	EXPECT_EQ(0, idle.revents);
	EXPECT_EQ(0, ppoll(&idle, 1, &time, NULL));
	EXPECT_EQ(0, pselect(idle.fd + 1, only(&set, idle.fd), NULL, NULL, &time, NULL));
	EXPECT_EQ(0, poll(NULL, 0, 20));
	EXPECT_GE(now() - start, 80 * MS);
	EXPECT_EQ(1, select(idle.fd + 1, NULL, only(&set, idle.fd), NULL, &left));
	EXPECT_TRUE(left.tv_sec > 960 && left.tv_sec <= 1002 && left.tv_usec < 1000000);
}

TEST(errors)
{
	int counter = eventfd(1, 0), closed = dup(counter);
	struct pollfd fds[33] = { { counter, POLLIN } };
	fd_set set;

	close(closed);
	EXPECT_EQ(EFAULT, FAILURE(poll(page(PROT_NONE), 1, 0)));
	EXPECT_EQ(EFAULT, FAILURE(ppoll(fds, 1, NULL, page(PROT_NONE))));
	EXPECT_EQ(EINVAL, FAILURE(ppoll(fds, 1, &(struct timespec){ 0, -1 }, NULL)));
	EXPECT_EQ(EFAULT, FAILURE(select(1, page(PROT_NONE), NULL, NULL, NULL)));
	EXPECT_EQ(EINVAL, FAILURE(select(-1, only(&set, counter), NULL, NULL, NULL)));
	EXPECT_EQ(EINVAL, FAILURE(select(closed, &set, NULL, NULL, &(struct timeval){ -1 })));
	FD_SET(closed, &set);
	EXPECT_EQ(EBADF, FAILURE(select(closed + 1, &set, NULL, NULL, NULL)));
	EXPECT_TRUE(FD_ISSET(counter, &set) && FD_ISSET(closed, &set));
	ASSERT_EQ(0, setrlimit(RLIMIT_NOFILE, &(struct rlimit){ 32, 32 }));
	EXPECT_EQ(EINVAL, FAILURE(poll(fds, 33, 0)));
}

TEST(signal_mask)
{
	struct pollfd entry = { eventfd(0, 0), POLLOUT };
	sigset_t open;
	fd_set set;

	hold_a_signal(&open);
	EXPECT_EQ(1, ppoll(&entry, 1, NULL, &open));
	EXPECT_EQ(0, signals);
	entry.events = POLLIN;
	EXPECT_EQ(EINTR, FAILURE(ppoll(&entry, 1, &(struct timespec){ 0, 0 }, &open)));
	EXPECT_EQ(0, entry.revents);
	raise(SIGUSR1);
	EXPECT_EQ(1, signals);
	only(&set, entry.fd);
	EXPECT_EQ(EINTR, FAILURE(pselect(entry.fd + 1, &set, NULL, NULL, NULL, &open)));
	EXPECT_EQ(2, signals);
	EXPECT_TRUE(FD_ISSET(entry.fd, &set));
}

TEST(an_epoll_can_be_polled)
{
	struct pollfd entry = { epoll_create1(0), ALWAYS };
	struct epoll_event event = { .events = EPOLLIN | EPOLLET };

	EXPECT_EQ(0, poll(&entry, 1, 0));
	ASSERT_EQ(0, epoll_ctl(entry.fd, EPOLL_CTL_ADD, eventfd(1, 0), &event));
	EXPECT_EQ(1, poll(&entry, 1, -1));
	EXPECT_EQ(POLLIN, entry.revents);
	EXPECT_EQ(1, epoll_wait(entry.fd, &event, 1, 0));
}

TEST(what_a_queue_cannot_serve_still_works)
{
	struct io_uring_params params = {};
	struct pollfd ring = { syscall(SYS_io_uring_setup, 8, &params), ALWAYS };
	int counter = eventfd(1, 0);

	EXPECT_EQ(1, poll(&ring, 1, 0));
	EXPECT_EQ(POLLOUT, ring.revents);
	ASSERT_EQ(0, use_up_descriptors());
	EXPECT_EQ(1, with_poll(counter));
}

TEST(fortify_catches_a_short_array)
{
	struct pollfd fds[2] = {};
	int status;

	if (!fork()) {
		close(STDERR_FILENO);
		_exit(__poll_chk(fds, 2, 0, sizeof(fds) - 1));
	}
	ASSERT_GT(wait(&status), 0);
	EXPECT_EQ(SIGABRT, WTERMSIG(status));
}

TEST_HARNESS_MAIN
