// SPDX-License-Identifier: GPL-2.0
/*
 * Faults that users have reported of epoll, io_uring and kqueue. Three more are
 * with their topics: in stress_test.c, wake_one_test.c and inode_test.c.
 */
#include "kevent_test.h"

TEST(remove_by_a_closed_number_stops_the_events_of_its_duplicate)
{
	struct pair pair = unix_pair();
	int q = queue_with(SOCKET_IN_REC(pair.near)), copy = must(dup(pair.near));

	close(pair.near);
	put_byte(pair.far);
	ASSERT_EQ(1, count_events(q));
	ASSERT_EQ(0, del(q, SOCKET_IN_REC(pair.near)));
	put_byte(pair.far);
	ASSERT_TRUE(readable(copy));
	ASSERT_TRUE(quiet(q));
}

TEST(close_without_remove_gives_the_peer_end_of_file)
{
	struct pair local = unix_pair(), tcp = tcp_pair();
	int q = queue_with(SOCKET_IN_REC(local.near));
	char byte;

	watch(q, REC(KEVENT_SOCKET, tcp.near, .event = KEVENT_SOCKET_SEND));
	close(local.near);
	ASSERT_EQ(0, recv(local.far, &byte, 1, MSG_DONTWAIT));
	close(tcp.near);
	ASSERT_TRUE(becomes_readable(tcp.far));
	ASSERT_EQ(0, recv(tcp.far, &byte, 1, MSG_DONTWAIT));
	ASSERT_TRUE(quiet(q));
}

TEST(a_new_socket_under_an_old_number_and_user)
{
	struct pair old = unix_pair(), new;
	int q = queue_with(SOCKET_IN_REC(old.near, .user_u64 = 7, .ext = { 1 }));
	struct ukevent events[2];

	put_byte(old.far);
	close(old.near);
	new = unix_pair();
	ASSERT_EQ(old.near, new.near);
	ASSERT_EQ(0, add(q, SOCKET_IN_REC(new.near, .user_u64 = 7, .ext = { 2 })));
	ASSERT_TRUE(quiet(q));
	put_byte(new.far);
	ASSERT_EQ(1, take(q, events, 2));
	ASSERT_EQ(2, events[0].ext[0]);
}

TEST(each_write_to_an_unread_eventfd_is_an_edge)
{
	int fd = counter(0), q = queue_with(POLL_IN_REC(fd, .req_flags = KEVENT_REQ_ET));

	for (int i = 0; i < 2; i++) {
		bump(fd);
		ASSERT_EQ(EPOLLIN, next_event(q).event);
		ASSERT_EQ(0, count_events(q));
	}
}

TEST(each_write_to_an_unread_pipe_is_an_edge)
{
	struct pair born_edge = pipe_pair(), made_edge = pipe_pair();
	int q = queue_with(POLL_IN_REC(born_edge.near, .req_flags = KEVENT_REQ_ET));

	ASSERT_EQ(0, modify(q, with_flags(watch(q, POLL_IN_REC(made_edge.near)), KEVENT_REQ_ET)));
	for (int i = 0; i < 2; i++) {
		put_byte(born_edge.far);
		put_byte(made_edge.far);
		ASSERT_EQ(2, count_events(q));
		ASSERT_EQ(0, count_events(q));
	}
}

TEST(a_shortened_timer_fires_at_the_new_time_only)
{
	uint64_t old = 100 * MSEC, began;
	struct ukevent changes[] = {
		TIMER_REC(1, old, 0),
		TIMER_REC(1, 10 * MSEC, 0, .op = KEVENT_CTL_MODIFY),
	};
	int q = queue_open();

	began = now();
	ASSERT_EQ(sizeof(changes), write(q, changes, sizeof(changes)));
	ASSERT_EQ(1, next_event(q).ret_data[1]);
	ASSERT_GE(now() - began, 10 * MSEC);
	nap(old);
	ASSERT_TRUE(quiet(q));

	/* With an old time this far off, only the new one can explain an event. */
	ASSERT_EQ(0, modify(q, TIMER_REC(1, HOUR, 0)));
	ASSERT_EQ(0, modify(q, TIMER_REC(1, MSEC, 0)));
	ASSERT_EQ(KEVENT_TIMER_FIRED, next_event(q).event);
}

TEST(files_that_cannot_be_polled)
{
	int q = queue_open();

	ASSERT_EQ(EPERM, add(q, POLL_IN_REC(must(open(temp_root(), O_TMPFILE | O_RDWR, 0600)))));
	ASSERT_EQ(EPERM, add(q, POLL_IN_REC(must(open(temp_root(), O_RDONLY)))));
	ASSERT_EQ(EPERM, add(q, POLL_IN_REC(must(open("/dev/null", O_RDWR)))));
	ASSERT_EQ(0, fdinfo(q, "watches"));
}

TEST_HARNESS_MAIN
