// SPDX-License-Identifier: GPL-2.0
/* KEVENT_POLL, and its epoll rules. close_test.c has many more kinds of file. */
#include <sys/signalfd.h>
#include <sys/timerfd.h>

#include "kevent_test.h"

#define EPOLL_REC(fd, ...) POLL_IN_REC(fd, .req_flags = KEVENT_REQ_POLL_EPOLL, __VA_ARGS__)

TEST(descriptors_that_are_refused)
{
	int q = queue_open();

	ASSERT_EQ(EBADF, add(q, POLL_IN_REC(CLOSED_FD)));
	ASSERT_EQ(EBADF, add(q, POLL_IN_REC(must(open("/dev/kevent", O_PATH)))));
}

TEST(the_mode_bits_of_epoll_are_no_readiness_bits)
{
	int fd = counter(0), q = queue_open();

	ASSERT_EQ(EINVAL, add(q, REC(KEVENT_POLL, fd, .event = EPOLLIN | EPOLLET)));
	ASSERT_EQ(EINVAL, add(q, REC(KEVENT_POLL, fd, .event = EPOLLIN | EPOLLONESHOT)));
}

TEST(the_bits_are_those_of_poll)
{
	uint32_t all = EPOLLIN | EPOLLPRI | EPOLLOUT | EPOLLRDNORM | EPOLLRDBAND | EPOLLWRNORM |
		       EPOLLWRBAND | EPOLLMSG | EPOLLRDHUP;
	struct pair pair = unix_pair();
	int q = queue_with(REC(KEVENT_POLL, pair.near, .event = all));

	ASSERT_EQ(polled(pair.near, all, 0), next_event(q).event);
	put_byte(pair.far);
	ASSERT_EQ(polled(pair.near, all, 0), next_event(q).event);
	close(pair.far);
	ASSERT_EQ(polled(pair.near, all, 0), next_event(q).event);
}

TEST(error_and_hang_up_are_always_on)
{
	struct pair no_writer = pipe_pair(), no_reader = pipe_pair();
	int q = queue_with(REC(KEVENT_POLL, no_writer.near));

	watch(q, REC(KEVENT_POLL, no_reader.far));
	close(no_writer.far);
	close(no_reader.near);
	ASSERT_EQ(EPOLLHUP, next_event(q).event);
	ASSERT_EQ(EPOLLERR, next_event(q).event);
}

TEST(a_file_with_two_wait_queues)
{
	static char page[PAGE];
	char path[64];
	int fd, q;

	snprintf(path, sizeof(path), "/proc/self/fd/%d", pipe_pair().near);
	fd = must(open(path, O_RDWR));
	must(fcntl(fd, F_SETPIPE_SZ, PAGE));
	q = queue_with(REC(KEVENT_POLL, fd, .event = EPOLLIN | EPOLLOUT,
			   .req_flags = KEVENT_REQ_ET));
	ASSERT_EQ(EPOLLOUT, next_event(q).event);
	must(write(fd, page, PAGE));
	ASSERT_EQ(EPOLLIN, next_event(q).event);
	must(read(fd, page, PAGE));
	ASSERT_EQ(EPOLLOUT, next_event(q).event);
}

TEST(a_timerfd_wakes_from_its_interrupt)
{
	int fd = must(timerfd_create(CLOCK_MONOTONIC, 0)), q = queue_with(POLL_IN_REC(fd));

	must(timerfd_settime(fd, 0, &(struct itimerspec){ .it_value.tv_nsec = MSEC }, NULL));
	ASSERT_EQ(EPOLLIN, next_event(q).event);
}

/* A signalfd waits on a queue of the process that polled it, which goes with that process. */
TEST(a_wait_queue_that_is_freed_before_its_file)
{
	sigset_t set = only_signal(SIGUSR1);
	int fd = must(signalfd(-1, &set, 0)), q = queue_open();

	ASSERT_TRUE(succeeds(in_child(watch(q, POLL_IN_REC(fd)))));
	ASSERT_TRUE(quiet(q));
	ASSERT_EQ(0, del(q, POLL_IN_REC(fd)));
}

TEST(epoll_rules_make_the_file_part_of_the_name)
{
	int fd = counter(1), old = must(dup(fd)), q = queue_with(EPOLL_REC(fd, .ext = { 1 }));

	ASSERT_EQ(EEXIST, add(q, EPOLL_REC(fd)));
	must(dup2(counter(1), fd));
	ASSERT_EQ(ENOENT, modify(q, EPOLL_REC(fd)));
	ASSERT_EQ(ENOENT, del(q, EPOLL_REC(fd)));
	ASSERT_EQ(0, add(q, EPOLL_REC(fd, .ext = { 2 })));
	ASSERT_EQ(2, count_events(q));
	ASSERT_EQ(0, del(q, EPOLL_REC(fd)));
	ASSERT_EQ(1, next_event(q).ext[0]);
	close(old);
	ASSERT_EQ(0, count_events(q));
}

TEST(epoll_rules_look_the_descriptor_up)
{
	int fd = counter(1), kept = must(dup(fd)), q = queue_with(EPOLL_REC(fd));

	must(dup2(must(open("/dev/null", O_RDONLY)), fd));
	ASSERT_EQ(EPERM, modify(q, EPOLL_REC(fd)));
	ASSERT_EQ(EPERM, del(q, EPOLL_REC(fd)));
	close(fd);
	ASSERT_EQ(EBADF, modify(q, EPOLL_REC(fd)));
	ASSERT_EQ(EBADF, del(q, EPOLL_REC(fd)));
	ASSERT_EQ(1, count_events(q));
	must(dup2(kept, fd));
	ASSERT_EQ(0, del(q, EPOLL_REC(fd)));
}

TEST(epoll_rules_refuse_the_queue_itself)
{
	int q = queue_open();

	ASSERT_EQ(EINVAL, add(q, EPOLL_REC(q)));
	ASSERT_EQ(EINVAL, modify(q, EPOLL_REC(q)));
	ASSERT_EQ(EINVAL, del(q, EPOLL_REC(q)));
}

TEST(epoll_rules_do_not_modify_wake_one)
{
	uint32_t exclusive = KEVENT_REQ_POLL_EPOLL | KEVENT_REQ_WAKEUP_ONE;
	struct ukevent plain = EPOLL_REC(counter(0)), other = EPOLL_REC(counter(0));
	int q = queue_with(plain);

	ASSERT_EQ(EINVAL, modify(q, with_flags(plain, exclusive)));
	ASSERT_EQ(0, add(q, with_flags(other, exclusive)));
	ASSERT_EQ(EINVAL, modify(q, other));
	ASSERT_EQ(0, del(q, other));
}

TEST_HARNESS_MAIN
