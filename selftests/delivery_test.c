// SPDX-License-Identifier: GPL-2.0
/* Level, edge, one-shot, dispatch and disabled watches, and delivery rules 2, 3 and 5. */
#include "kevent_test.h"

#define THREADS 4

TEST(level_repeats_while_ready)
{
	int fd = counter(1), q = queue_with(POLL_IN_REC(fd));

	ASSERT_EQ(1, count_events(q));
	ASSERT_EQ(1, count_events(q));
	clear(fd);
	ASSERT_EQ(0, count_events(q));
	bump(fd);
	ASSERT_EQ(1, count_events(q));
}

TEST(level_goes_to_the_back_of_the_line)
{
	int q = queue_open();

	for (int i = 0; i < 3; i++)
		watch(q, POLL_IN_REC(counter(1), .user_u64 = i));
	for (int i = 0; i < 9; i++)
		check(next_event(q).user_u64 == i % 3);
	ASSERT_EQ(3, count_events(q));
}

TEST(edge_reports_each_wake_up_once)
{
	struct pair pair = unix_pair();
	int q = queue_with(SOCKET_IN_REC(pair.near, .req_flags = KEVENT_REQ_ET));

	for (int i = 0; i < 3; i++) {
		put_byte(pair.far);
		ASSERT_EQ(1, count_events(q));
		ASSERT_EQ(0, count_events(q));
	}
}

TEST(oneshot_is_removed_by_delivery)
{
	for (uint32_t edge = 0; edge <= KEVENT_REQ_ET; edge += KEVENT_REQ_ET) {
		struct ukevent once = with_flags(POLL_IN_REC(counter(1)), KEVENT_REQ_ONESHOT | edge);
		int q = queue_with(once);

		ASSERT_EQ(1, count_events(q));
		bump(once.id.raw[0]);
		ASSERT_EQ(0, count_events(q));
		ASSERT_EQ(0, fdinfo(q, "watches"));
		ASSERT_EQ(ENOENT, modify(q, once));
		ASSERT_EQ(0, add(q, once));
		ASSERT_EQ(1, count_events(q));
	}
}

TEST(dispatch_is_disabled_until_modify)
{
	for (uint32_t edge = 0; edge <= KEVENT_REQ_ET; edge += KEVENT_REQ_ET) {
		int fd = counter(1);
		struct ukevent record = POLL_IN_REC(fd, .req_flags = KEVENT_REQ_DISPATCH | edge);
		int q = queue_with(record);

		ASSERT_EQ(1, count_events(q));
		bump(fd);
		ASSERT_EQ(0, count_events(q));
		ASSERT_EQ(EEXIST, add(q, record));
		ASSERT_EQ(0, modify(q, record));
		ASSERT_EQ(1, count_events(q));
		ASSERT_EQ(0, count_events(q));
	}
}

TEST(disabled_reports_nothing_until_enabled)
{
	struct pair pair = unix_pair();
	int q = queue_with(SOCKET_IN_REC(pair.near, .req_flags = KEVENT_REQ_DISABLED));

	put_byte(pair.far);
	close(pair.far);
	ASSERT_FALSE(readable(q));
	ASSERT_EQ(0, count_events(q));
	ASSERT_EQ(0, modify(q, SOCKET_IN_REC(pair.near, .req_flags = KEVENT_REQ_ET)));
	ASSERT_EQ(KEVENT_SOCKET_RECV | KEVENT_SOCKET_HUP, next_event(q).event);
}

TEST(disabling_withdraws_a_pending_event)
{
	struct ukevent record = POLL_IN_REC(counter(1));
	int q = queue_with(record);

	ASSERT_EQ(0, modify(q, with_flags(record, KEVENT_REQ_DISABLED)));
	ASSERT_EQ(0, fdinfo(q, "pending"));
	ASSERT_EQ(0, count_events(q));
}

TEST(events_of_one_watch_coalesce)
{
	int fd = counter(0), q = queue_with(POLL_IN_REC(fd, .req_flags = KEVENT_REQ_ET));

	for (int i = 0; i < 100; i++)
		bump(fd);
	ASSERT_EQ(1, fdinfo(q, "pending"));
	ASSERT_EQ(1, count_events(q));
	ASSERT_EQ(0, count_events(q));
}

TEST(a_stale_report_is_dropped_and_uses_up_nothing)
{
	const uint32_t modes[] = { 0, KEVENT_REQ_ET, KEVENT_REQ_ONESHOT, KEVENT_REQ_DISPATCH };

	for (size_t i = 0; i < ARRAY_SIZE(modes); i++) {
		int fd = counter(0), q = queue_with(POLL_IN_REC(fd, .req_flags = modes[i]));

		bump(fd);
		clear(fd);
		ASSERT_EQ(0, count_events(q));
		bump(fd);
		ASSERT_EQ(1, count_events(q));
	}
}

TEST(the_bits_are_those_at_delivery)
{
	int fd = counter(1), q = queue_with(REC(KEVENT_POLL, fd, .event = EPOLLIN | EPOLLOUT));

	clear(fd);
	ASSERT_EQ(EPOLLOUT, next_event(q).event);
}

TEST(a_stale_report_does_not_end_a_wait)
{
	int fd = counter(1), q = queue_with(POLL_IN_REC(fd));
	struct sleeper sleeper;

	clear(fd);
	sleeper_start(&sleeper, q, 1);
	bump(fd);
	ASSERT_EQ(1, sleeper_finish(&sleeper));
}

static void start_all(struct sleeper *sleepers, int q)
{
	for (int i = 0; i < THREADS; i++)
		sleeper_start(&sleepers[i], q, 1);
}

static int finish_all(struct sleeper *sleepers)
{
	int events = 0;

	for (int i = 0; i < THREADS; i++)
		events += sleeper_finish(&sleepers[i]);
	return events;
}

TEST(one_event_wakes_one_thread)
{
	int fd = counter(0), q = queue_with(POLL_IN_REC(fd, .req_flags = KEVENT_REQ_ET));
	struct sleeper sleepers[THREADS];

	start_all(sleepers, q);
	for (int sent = 1; sent <= THREADS; sent++) {
		bump(fd);
		ASSERT_TRUE(eventually(fdinfo(q, "delivered") == sent));
		ASSERT_EQ(THREADS - sent, fdinfo(q, "waiters"));
		ASSERT_EQ(sent, fdinfo(q, "wakeups"));
	}
	ASSERT_EQ(THREADS, finish_all(sleepers));
}

TEST(a_burst_is_shared_out_among_threads)
{
	struct sleeper sleepers[THREADS];
	struct ukevent burst[THREADS];
	int q = queue_open(), seen = 0;

	for (int i = 0; i < THREADS; i++)
		burst[i] = watch(q, USER_REC(1 << i));
	start_all(sleepers, q);
	ASSERT_EQ(0, ctl(q, KEVENT_CTL_POST, burst, THREADS));
	ASSERT_EQ(THREADS, finish_all(sleepers));
	for (int i = 0; i < THREADS; i++)
		seen |= sleepers[i].events[0].id.raw[0];
	ASSERT_EQ((1 << THREADS) - 1, seen);
}

TEST(a_level_watch_that_stays_ready_wakes_the_next_thread)
{
	int fd = counter(0), q = queue_with(POLL_IN_REC(fd));
	struct sleeper sleepers[THREADS];

	start_all(sleepers, q);
	bump(fd);
	await_waiters(q, 0);
	ASSERT_EQ(THREADS, finish_all(sleepers));
}

TEST(adding_a_ready_source_wakes_a_sleeper)
{
	struct sleeper sleeper;
	int q = queue_open();

	sleeper_start(&sleeper, q, 1);
	watch(q, POLL_IN_REC(counter(1)));
	await_waiters(q, 0);
	ASSERT_EQ(1, sleeper_finish(&sleeper));
}

static void *wait_with_bad_buffer(void *q)
{
	get_events(*(int *)q, bad_memory(), 1, 1, PATIENCE);
	return NULL;
}

TEST(a_thread_that_cannot_copy_passes_the_event_on)
{
	struct sleeper sleeper;
	int q = queue_open();

	spawn(wait_with_bad_buffer, &q);
	await_waiters(q, 1);
	sleeper_start(&sleeper, q, 1);
	spawn(wait_with_bad_buffer, &q);
	await_waiters(q, 3);
	watch_posted(q, USER_REC(1));
	ASSERT_EQ(1, sleeper_finish(&sleeper));
}

TEST_HARNESS_MAIN
