// SPDX-License-Identifier: GPL-2.0
/* Delivery rule 6: nothing is reported after the last close. See also release_test.c. */
#include <sys/inotify.h>
#include <sys/signalfd.h>
#include <sys/timerfd.h>

#include "kevent_test.h"

/* Each of these makes a file that is readable, or soon will be, for good. */

static int with_data(struct pair pair)
{
	check(write(pair.far, "x\n", 2) == 2);
	return pair.near;
}

static int ready_unix(void)
{
	return with_data(unix_pair());
}

static int ready_tcp(void)
{
	return with_data(tcp_pair());
}

static int ready_udp(void)
{
	return with_data(udp_pair());
}

static int ready_pipe(void)
{
	return with_data(pipe_pair());
}

static int ready_pty_master(void)
{
	return with_data(pty_pair());
}

static int ready_pty_slave(void)
{
	struct pair pty = pty_pair();

	return with_data((struct pair){ pty.far, pty.near });
}

static int ready_eventfd(void)
{
	return counter(1);
}

static int ready_timerfd(void)
{
	int fd = must(timerfd_create(CLOCK_MONOTONIC, 0));

	must(timerfd_settime(fd, 0, &(struct itimerspec){ .it_value.tv_nsec = 1 }, NULL));
	return fd;
}

static int ready_signalfd(void)
{
	sigset_t set = only_signal(SIGUSR1);

	block_signal(SIGUSR1);
	raise(SIGUSR1);
	return must(signalfd(-1, &set, 0));
}

static int ready_epoll(void)
{
	return epoll_with(counter(1), EPOLLIN);
}

static int ready_pidfd(void)
{
	return must(syscall(__NR_pidfd_open, in_child(), 0));
}

static int ready_inotify(void)
{
	int fd = must(inotify_init());

	must(inotify_rm_watch(fd, must(inotify_add_watch(fd, "/", IN_MOVE_SELF))));
	return fd;
}

static int ready_queue(void)
{
	return queue_with(POLL_IN_REC(counter(1)));
}

static int ready_handle(void)
{
	int daemon = queue_open(), fd = must(make_handle(daemon, 1, 0, 0));

	check(!post(daemon, REC(KEVENT_HANDLE, 1, .event = EPOLLIN)));
	return fd;
}

FIXTURE(file) {
	int q;
	int fd;
};

FIXTURE_VARIANT(file) {
	int (*make)(void);
};

FIXTURE_VARIANT_ADD(file, unix_socket) { ready_unix };
FIXTURE_VARIANT_ADD(file, tcp) { ready_tcp };
FIXTURE_VARIANT_ADD(file, udp) { ready_udp };
FIXTURE_VARIANT_ADD(file, pipe) { ready_pipe };
FIXTURE_VARIANT_ADD(file, pty_master) { ready_pty_master };
FIXTURE_VARIANT_ADD(file, pty_slave) { ready_pty_slave };
FIXTURE_VARIANT_ADD(file, eventfd) { ready_eventfd };
FIXTURE_VARIANT_ADD(file, timerfd) { ready_timerfd };
FIXTURE_VARIANT_ADD(file, signalfd) { ready_signalfd };
FIXTURE_VARIANT_ADD(file, epoll) { ready_epoll };
FIXTURE_VARIANT_ADD(file, pidfd) { ready_pidfd };
FIXTURE_VARIANT_ADD(file, inotify) { ready_inotify };
FIXTURE_VARIANT_ADD(file, queue) { ready_queue };
FIXTURE_VARIANT_ADD(file, handle) { ready_handle };

FIXTURE_SETUP(file)
{
	self->fd = variant->make();
	self->q = queue_with(POLL_IN_REC(self->fd));
	ASSERT_EQ(EPOLLIN, next_event(self->q).event);
}

FIXTURE_TEARDOWN(file)
{
}

TEST_F(file, is_reported_until_its_last_close)
{
	int copy = must(dup(self->fd)), other = queue_with(POLL_IN_REC(copy));
	pid_t holder = in_child(pause());
	int removal;

	close(self->fd);
	ASSERT_EQ(self->fd, next_event(self->q).id.raw[0]);
	close(copy);
	ASSERT_EQ(1, count_events(self->q));
	ASSERT_EQ(1, count_events(other));
	must(kill(holder, SIGKILL));
	await_exit(holder);
	ASSERT_EQ(0, count_events(self->q));
	ASSERT_EQ(0, count_events(other));

	ASSERT_EQ(ENOENT, post(self->q, POLL_IN_REC(self->fd)));
	ASSERT_EQ(ENOENT, modify(self->q, POLL_IN_REC(self->fd)));
	removal = del(self->q, POLL_IN_REC(self->fd));
	ASSERT_TRUE(removal == 0 || removal == ENOENT);
	ASSERT_EQ(0, fdinfo(self->q, "watches"));
}

TEST_F(file, gives_way_to_a_new_file_and_outlives_the_queue)
{
	must(dup2(variant->make(), self->fd));
	ASSERT_TRUE(becomes_readable(self->fd));
	ASSERT_EQ(0, add(self->q, POLL_IN_REC(self->fd)));
	ASSERT_EQ(1, count_events(self->q));
	ASSERT_EQ(1, fdinfo(self->q, "watches"));
	close(self->q);
	ASSERT_TRUE(readable(self->fd));
}

static bool at_end_of_file(int fd)
{
	char byte;

	add_file_flags(fd, O_NONBLOCK);
	return read(fd, &byte, 1) == 0;
}

TEST(a_pipe_closes_at_once_from_either_end)
{
	struct pair reading = pipe_pair(), writing = pipe_pair();
	int q = queue_with(POLL_IN_REC(reading.near));

	watch(q, REC(KEVENT_POLL, writing.far, .event = EPOLLOUT));
	signal(SIGPIPE, SIG_IGN);
	close(reading.near);
	ASSERT_EQ(EPIPE, error_of(write(reading.far, "x", 1)));
	close(writing.far);
	ASSERT_TRUE(at_end_of_file(writing.near));
	ASSERT_EQ(0, count_events(q));
}

TEST(closing_one_end_of_a_pipe_leaves_the_watch_of_the_other)
{
	struct pair pair = pipe_pair();
	int q = queue_with(POLL_IN_REC(pair.near));
	struct ukevent events[2];

	watch(q, REC(KEVENT_POLL, pair.far, .event = EPOLLOUT));
	close(pair.far);
	ASSERT_EQ(1, take(q, events, 2));
	ASSERT_EQ(pair.near, events[0].id.raw[0]);
	ASSERT_EQ(EPOLLHUP, events[0].event);
}

TEST(a_listener_gives_up_its_port)
{
	int listener = tcp_listener(), q = queue_with(SOCKET_IN_REC(listener));
	int successor = must(socket(AF_INET, SOCK_STREAM, 0));
	struct sockaddr_in name;
	socklen_t size = sizeof(name);

	must(getsockname(listener, (struct sockaddr *)&name, &size));
	close(listener);
	ASSERT_EQ(0, bind(successor, (struct sockaddr *)&name, size));
	ASSERT_EQ(0, count_events(q));
}

TEST(a_sleeper_that_has_checked_a_file_does_not_hold_it)
{
	struct pair pairs[] = { unix_pair(), pipe_pair() };
	struct sleeper sleeper;
	int q = queue_open();

	for (int i = 0; i < 2; i++) {
		watch(q, POLL_IN_REC(pairs[i].near));
		put_byte(pairs[i].far);
		get_byte(pairs[i].near);
	}
	sleeper_start(&sleeper, q, 1);
	close(pairs[0].near);
	close(pairs[1].near);
	ASSERT_TRUE(at_end_of_file(pairs[0].far));
	ASSERT_EQ(POLLERR, polled(pairs[1].far, 0, 0));
	watch_posted(q, USER_REC(1));
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	ASSERT_EQ(KEVENT_USER, sleeper.events[0].type);
}

TEST(a_socket_in_flight_is_still_open)
{
	struct pair pair = unix_pair(), courier = unix_pair();
	int q = queue_with(SOCKET_IN_REC(pair.near));

	send_descriptor(courier.far, pair.near);
	close(pair.near);
	put_byte(pair.far);
	ASSERT_EQ(1, count_events(q));
	/* A plain read discards the descriptor. */
	get_byte(courier.near);
	ASSERT_EQ(0, count_events(q));
}

TEST(a_watched_queue_is_released_at_its_last_close)
{
	int inner = queue_with(MESSAGE_REC(1)), outer = queue_with(POLL_IN_REC(inner));

	close(inner);
	ASSERT_EQ(ECONNREFUSED, send_message(outer, getpid(), 1, 0));
}

TEST_HARNESS_MAIN
