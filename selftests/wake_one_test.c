// SPDX-License-Identifier: GPL-2.0
/* KEVENT_REQ_WAKEUP_ONE. */
#include "kevent_test.h"

#define QUEUES		4
#define ONE_LEVEL	KEVENT_REQ_WAKEUP_ONE
#define ONE_EDGE	(KEVENT_REQ_WAKEUP_ONE | KEVENT_REQ_ET)

static void open_all(int *queues, struct ukevent record)
{
	for (int i = 0; i < QUEUES; i++)
		queues[i] = queue_with(record);
}

static int count_all(const int *queues)
{
	int events = 0;

	for (int i = 0; i < QUEUES; i++)
		events += count_events(queues[i]);
	return events;
}

/* The queue that has the turn. */
static int *holder(int *queues)
{
	int i = 0;

	while (!readable(queues[i]))
		check(++i < QUEUES);
	return &queues[i];
}

TEST(a_wake_up_readies_one_watch_and_all_without_the_flag)
{
	int fd = counter(0), plain = queue_with(POLL_IN_REC(fd, .req_flags = KEVENT_REQ_ET));
	int queues[QUEUES];

	open_all(queues, POLL_IN_REC(fd, .req_flags = ONE_EDGE));
	for (int i = 0; i < 2 * QUEUES; i++) {
		bump(fd);
		ASSERT_EQ(1, count_all(queues));
		ASSERT_EQ(1, count_events(plain));
	}
}

TEST(socket_and_poll_watches_of_one_file_share_the_turn)
{
	struct pair pair = unix_pair();
	int q = queue_with(SOCKET_IN_REC(pair.near, .req_flags = ONE_EDGE));

	watch(q, POLL_IN_REC(must(dup(pair.near)), .req_flags = ONE_EDGE));
	put_byte(pair.far);
	ASSERT_EQ(1, count_events(q));
}

TEST(the_turn_skips_watches_that_do_not_want_it)
{
	struct pair pair = unix_pair();
	struct ukevent record = SOCKET_IN_REC(pair.near, .req_flags = ONE_EDGE);
	int queues[QUEUES];

	open_all(queues, record);
	ASSERT_EQ(0, modify(queues[0], with_flags(record, ONE_EDGE | KEVENT_REQ_DISABLED)));
	record.event = KEVENT_SOCKET_RDHUP;
	ASSERT_EQ(0, modify(queues[1], record));
	for (int i = 0; i < 2 * QUEUES; i++) {
		put_byte(pair.far);
		ASSERT_EQ(1, count_all(queues));
	}
}

TEST(a_queue_with_a_sleeper_comes_first)
{
	int fd = counter(0), queues[QUEUES];
	struct sleeper sleeper;

	open_all(queues, POLL_IN_REC(fd, .req_flags = ONE_EDGE));
	for (int i = 0; i < 2 * QUEUES; i++) {
		sleeper_start(&sleeper, queues[i * 3 / 2 % QUEUES], 1);
		bump(fd);
		ASSERT_EQ(1, sleeper_finish(&sleeper));
		ASSERT_EQ(0, count_all(queues));
	}
}

TEST(a_level_watch_loses_the_turn_to_a_sleeper)
{
	struct ukevent record = POLL_IN_REC(counter(0), .req_flags = ONE_LEVEL);
	int first = queue_with(record), second = queue_with(record);
	struct sleeper sleeper;

	sleeper_start(&sleeper, first, 1);
	bump(record.id.raw[0]);
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	ASSERT_EQ(1, count_events(first));
	sleeper_start(&sleeper, second, 1);
	bump(record.id.raw[0]);
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	ASSERT_EQ(0, count_events(first));
	ASSERT_EQ(1, count_events(second));
}

TEST(a_hang_up_goes_to_all)
{
	struct pair pairs[] = { unix_pair(), pipe_pair() };
	int queues[QUEUES];

	for (int i = 0; i < 2; i++) {
		open_all(queues, POLL_IN_REC(pairs[i].near, .req_flags = ONE_EDGE));
		close(pairs[i].far);
		ASSERT_EQ(QUEUES, count_all(queues));
	}
}

TEST(an_error_goes_to_all)
{
	struct pair pair = udp_pair();
	int queues[QUEUES];

	open_all(queues, SOCKET_IN_REC(pair.near, .req_flags = ONE_EDGE));
	close(pair.far);
	put_byte(pair.near);
	for (int i = 0; i < QUEUES; i++) {
		struct ukevent event = next_event(queues[i]);

		ASSERT_EQ(KEVENT_SOCKET_ERROR, event.event);
	}
}

TEST(a_pending_watch_that_goes_passes_its_turn_on)
{
	struct ukevent record = POLL_IN_REC(counter(0), .req_flags = ONE_EDGE);
	int queues[QUEUES], *closing;

	open_all(queues, record);
	bump(record.id.raw[0]);
	ASSERT_EQ(0, del(*holder(queues), record));
	ASSERT_EQ(0, modify(*holder(queues), with_flags(record, ONE_EDGE | KEVENT_REQ_DISABLED)));
	closing = holder(queues);
	close(*closing);
	*closing = queue_open();
	ASSERT_EQ(1, count_all(queues));
}

TEST(a_watch_that_stays_ready_wakes_no_second_thread)
{
	int fd = counter(0), q = queue_with(POLL_IN_REC(fd, .req_flags = ONE_LEVEL));
	struct sleeper sleepers[2];

	sleeper_start(&sleepers[0], q, 1);
	sleeper_start(&sleepers[1], q, 1);
	bump(fd);
	ASSERT_TRUE(eventually(fdinfo(q, "delivered") > 0));
	nap(MOMENT);
	ASSERT_EQ(1, fdinfo(q, "delivered"));
	ASSERT_EQ(1, fdinfo(q, "waiters"));
	bump(fd);
	await_waiters(q, 0);
	ASSERT_EQ(2, sleeper_finish(&sleepers[0]) + sleeper_finish(&sleepers[1]));
}

TEST(not_on_a_queue)
{
	struct ukevent record = POLL_IN_REC(queue_open());
	int q = queue_open();

	ASSERT_EQ(EINVAL, add(q, with_flags(record, ONE_LEVEL)));
	ASSERT_EQ(EINVAL, modify(q, with_flags(watch(q, record), ONE_LEVEL)));
}

static void serve(int q, int listener, atomic_int *accepted)
{
	while (next_event(q).event) {
		int connection = accept(listener, NULL, NULL);

		if (connection < 0)
			continue;
		++*accepted;
		close(connection);
	}
}

TEST(four_processes_share_400_connections_evenly)
{
	atomic_int *accepted = shared_memory(QUEUES * sizeof(*accepted));
	int listener = tcp_listener(), queues[QUEUES], total = scaled(400, 100);

	add_file_flags(listener, O_NONBLOCK);
	open_all(queues, REC(KEVENT_SOCKET, listener, .event = KEVENT_SOCKET_ACCEPT,
			     .req_flags = ONE_LEVEL));
	for (int i = 0; i < QUEUES; i++)
		in_child(serve(queues[i], listener, &accepted[i]));
	for (int n = 0; n < total; n++) {
		int client;

		for (int i = 0; i < QUEUES; i++)
			await_waiters(queues[i], 1);
		client = tcp_client(listener);
		ASSERT_TRUE(becomes_readable(client));
		close(client);
	}
	for (int i = 0; i < QUEUES; i++) {
		EXPECT_GE((int)accepted[i], total * 20 / 100);
		EXPECT_LE((int)accepted[i], total * 30 / 100);
	}
}

TEST_HARNESS_MAIN
