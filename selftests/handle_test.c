// SPDX-License-Identifier: GPL-2.0
/* KEVENT_HANDLE and KEVENT_IOC_HANDLE. */
#include "kevent_test.h"

#define ID	0x1122334455667788
#define USER	9
#define HANDLE_REC(bits, ...) \
	REC(KEVENT_HANDLE, ID, .user_u64 = USER, .event = bits, __VA_ARGS__)

FIXTURE(handle) {
	int daemon;
	int fd;
};

FIXTURE_SETUP(handle)
{
	self->daemon = queue_open();
	self->fd = must(make_handle(self->daemon, ID, USER, 0));
}

FIXTURE_TEARDOWN(handle)
{
}

static int readiness(int fd)
{
	return polled(fd, POLLIN | POLLOUT | POLLPRI, 0);
}

TEST_F(handle, names_and_flags)
{
	int q = self->daemon;

	ASSERT_EQ(EEXIST, error_of(make_handle(q, ID, USER, 0)));
	ASSERT_EQ(1, fdinfo(q, "watches"));
	ASSERT_EQ(0, fcntl(self->fd, F_GETFD));
	ASSERT_EQ(FD_CLOEXEC, fcntl(make_handle(q, ID, 1, KEVENT_FD_CLOEXEC), F_GETFD));
	ASSERT_TRUE(must(fcntl(make_handle(q, ID, 2, KEVENT_FD_NONBLOCK), F_GETFL)) & O_NONBLOCK);
}

TEST_F(handle, a_post_replaces_the_readiness)
{
	ASSERT_EQ(0, readiness(self->fd));
	ASSERT_EQ(0, post(self->daemon, HANDLE_REC(EPOLLIN | EPOLLPRI)));
	ASSERT_EQ(POLLIN | POLLPRI, readiness(self->fd));
	ASSERT_EQ(0, post(self->daemon, HANDLE_REC(EPOLLOUT)));
	ASSERT_EQ(EINVAL, post(self->daemon, HANDLE_REC(1 << 24)));
	ASSERT_EQ(POLLOUT, readiness(self->fd));
	ASSERT_EQ(0, post(self->daemon, HANDLE_REC(0)));
	ASSERT_EQ(0, readiness(self->fd));
	ASSERT_EQ(0, count_events(self->daemon));
}

TEST_F(handle, wakes_a_queue_and_epoll)
{
	int client = queue_with(POLL_IN_REC(self->fd)), epoll = epoll_with(self->fd, EPOLLIN);
	struct sleeper sleeper;

	sleeper_start(&sleeper, client, 1);
	ASSERT_EQ(0, post(self->daemon, HANDLE_REC(EPOLLIN)));
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	ASSERT_TRUE(readable(epoll));
	ASSERT_EQ(0, post(self->daemon, HANDLE_REC(0)));
	ASSERT_EQ(0, count_events(client));
	ASSERT_FALSE(readable(epoll));
}

TEST_F(handle, each_post_is_an_edge)
{
	int client = queue_with(POLL_IN_REC(self->fd, .req_flags = KEVENT_REQ_ET));

	for (int i = 0; i < 3; i++) {
		ASSERT_EQ(0, post(self->daemon, HANDLE_REC(EPOLLIN)));
		ASSERT_EQ(1, count_events(client));
		ASSERT_EQ(0, count_events(client));
	}
}

TEST_F(handle, many_are_set_in_one_batch)
{
	struct ukevent posts[8];
	int client = queue_open();

	for (int id = 0; id < 8; id++) {
		watch(client, POLL_IN_REC(must(make_handle(self->daemon, id, 0, 0))));
		posts[id] = REC(KEVENT_HANDLE, id, .event = id % 2 ? EPOLLIN : EPOLLOUT);
	}
	ASSERT_EQ(0, ctl(self->daemon, KEVENT_CTL_POST, posts, 8));
	ASSERT_EQ(4, count_events(client));
}

TEST_F(handle, a_class_is_passed_on_if_both_sides_ask)
{
	struct ukevent own = POLL_IN_REC(self->fd, .priority = 2, .group = 3), event;
	struct ukevent urgent = HANDLE_REC(EPOLLIN, .priority = 20, .group = 10);
	int asking = queue_with(with_flags(own, KEVENT_REQ_INHERIT)), plain = queue_with(own);

	ASSERT_EQ(0, post(self->daemon, urgent));
	ASSERT_EQ(2, next_event(asking).priority);
	watch_posted(asking, USER_REC(1, .priority = 5));
	ASSERT_EQ(0, post(self->daemon, with_flags(urgent, KEVENT_REQ_INHERIT)));
	event = next_event(asking);
	ASSERT_EQ(20, event.priority);
	ASSERT_EQ(10, event.group);
	event = next_event(plain);
	ASSERT_EQ(2, event.priority);
	ASSERT_EQ(3, event.group);
}

TEST_F(handle, the_daemon_learns_of_the_last_close)
{
	pid_t client = in_child(watch(queue_open(), POLL_IN_REC(self->fd)),
				check(becomes_readable(self->fd)));
	struct ukevent event;

	close(self->fd);
	ASSERT_EQ(0, count_events(self->daemon));
	ASSERT_EQ(0, post(self->daemon, HANDLE_REC(EPOLLIN)));
	ASSERT_TRUE(succeeds(client));
	ASSERT_EQ(EPIPE, post(self->daemon, HANDLE_REC(EPOLLIN)));
	event = next_event(self->daemon);
	ASSERT_EQ(KEVENT_HANDLE, event.type);
	ASSERT_EQ(KEVENT_HANDLE_CLOSED, event.event);
	ASSERT_EQ(ID, event.id.raw_u64);
	ASSERT_EQ(USER, event.user_u64);
	ASSERT_EQ(ENOENT, post(self->daemon, HANDLE_REC(EPOLLIN)));
	ASSERT_EQ(0, error_of(make_handle(self->daemon, ID, USER, 0)));
}

TEST_F(handle, a_watch_of_the_client_does_not_keep_it_open)
{
	queue_with(POLL_IN_REC(self->fd));
	close(self->fd);
	ASSERT_EQ(1, count_events(self->daemon));
}

TEST_F(handle, the_client_learns_of_removal_and_of_the_queues_end)
{
	int other = must(make_handle(self->daemon, 1, 0, 0));
	int client = queue_with(POLL_IN_REC(self->fd, .req_flags = KEVENT_REQ_ET));

	watch(client, POLL_IN_REC(other));
	ASSERT_EQ(0, del(self->daemon, HANDLE_REC(0)));
	ASSERT_EQ(EPOLLHUP, next_event(client).event);
	ASSERT_EQ(0, readiness(other));
	close(self->daemon);
	ASSERT_EQ(EPOLLHUP, next_event(client).event);
}

TEST_F(handle, can_be_watched_by_the_queue_that_made_it)
{
	watch(self->daemon, POLL_IN_REC(self->fd));
	ASSERT_EQ(0, post(self->daemon, HANDLE_REC(EPOLLIN)));
	ASSERT_EQ(KEVENT_POLL, next_event(self->daemon).type);
	close(self->daemon);
	ASSERT_TRUE(readiness(self->fd) & POLLHUP);
}

TEST_HARNESS_MAIN
