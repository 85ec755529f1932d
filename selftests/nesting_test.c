// SPDX-License-Identifier: GPL-2.0
/* Delivery rule 7: queues in queues and in epoll. */
#include "kevent_test.h"

#include <sys/signalfd.h>

#define MAX_CHAIN 5

TEST(the_outer_queue_reports_without_consuming)
{
	int inner = queue_open(), outer = wrap(inner, 1);

	ASSERT_EQ(0, count_events(outer));
	watch_posted(inner, USER_REC(1));
	ASSERT_EQ(inner, next_event(outer).id.raw[0]);
	ASSERT_EQ(EPOLLIN, next_event(outer).event);
	ASSERT_EQ(1, count_events(inner));
	ASSERT_EQ(0, count_events(outer));
}

TEST(an_edge_watch_sees_each_new_event)
{
	int inner = queue_open(), epoll = epoll_with(inner, EPOLLIN | EPOLLET);
	int outer = queue_with(POLL_IN_REC(inner, .req_flags = KEVENT_REQ_ET));

	for (int id = 0; id < 3; id++) {
		watch_posted(inner, USER_REC(id));
		ASSERT_EQ(1, count_events(outer));
		ASSERT_EQ(0, count_events(outer));
		ASSERT_EQ(1, epoll_count(epoll, 0));
		ASSERT_EQ(0, epoll_count(epoll, 0));
	}
}

TEST(a_wake_up_and_its_end_pass_through_the_longest_chain)
{
	struct pair pair = unix_pair();
	int outer = wrap(pair.near, MAX_CHAIN);
	struct sleeper sleeper;

	sleeper_start(&sleeper, outer, 1);
	put_byte(pair.far);
	await_waiters(outer, 0);
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	get_byte(pair.near);
	ASSERT_EQ(0, count_events(outer));
}

TEST(inherit_takes_the_inner_top_priority)
{
	int inner = queue_open(), plain = queue_with(POLL_IN_REC(inner, .priority = 2));
	int outer = queue_with(POLL_IN_REC(inner, .req_flags = KEVENT_REQ_INHERIT, .priority = 2));

	watch_posted(inner, USER_REC(1, .priority = 4));
	ASSERT_EQ(4, next_event(outer).priority);
	watch_posted(outer, USER_REC(2, .priority = 10));
	watch_posted(inner, USER_REC(3, .priority = 20));
	ASSERT_EQ(20, next_event(outer).priority);
	ASSERT_EQ(2, next_event(plain).priority);
	ASSERT_EQ(20, next_event(inner).priority);
	ASSERT_EQ(10, next_event(outer).priority);
	ASSERT_EQ(4, next_event(outer).priority);
}

TEST(a_cycle_of_queues)
{
	for (int levels = 0; levels < MAX_CHAIN; levels++) {
		int inner = queue_open();

		ASSERT_EQ(ELOOP, add(inner, POLL_IN_REC(must(dup(wrap(inner, levels))))));
		ASSERT_EQ(0, fdinfo(inner, "watches"));
	}
}

TEST(a_removed_watch_is_no_part_of_a_cycle)
{
	int inner = queue_open(), outer = wrap(inner, 1);

	ASSERT_EQ(0, del(outer, POLL_IN_REC(inner)));
	ASSERT_EQ(0, add(inner, POLL_IN_REC(outer)));
}

TEST(a_chain_that_is_too_long_wherever_it_is_joined)
{
	for (int below = 1; below <= MAX_CHAIN; below++) {
		int lower = wrap(queue_open(), below - 1), upper = queue_open();

		wrap(upper, MAX_CHAIN - below);
		ASSERT_EQ(ELOOP, add(upper, POLL_IN_REC(lower)));
	}
}

TEST(a_diamond_is_no_cycle)
{
	int inner = queue_open(), outer = wrap(inner, 2);

	ASSERT_EQ(0, add(outer, POLL_IN_REC(wrap(inner, 1))));
	watch_posted(inner, USER_REC(1));
	ASSERT_EQ(2, count_events(outer));
}

TEST(the_number_of_chains_to_a_queue)
{
	const int limits[] = { 500, 100, 50, 10 };

	for (size_t length = 1; length <= ARRAY_SIZE(limits); length++) {
		int target = wrap(queue_open(), length - 1), extra = queue_open(), last = -1;

		for (int i = 0; i < limits[length - 1]; i++)
			last = wrap(target, 1);
		ASSERT_EQ(EINVAL, add(extra, POLL_IN_REC(target)));
		close(last);
		ASSERT_EQ(0, add(extra, POLL_IN_REC(target)));
	}
}

TEST(a_queue_in_epoll)
{
	int q = queue_with(TIMER_REC(1, MOMENT, 0)), epoll = epoll_with(q, EPOLLIN);

	ASSERT_EQ(1, epoll_count(epoll, HOUR));
	ASSERT_EQ(1, epoll_count(epoll, 0));
	ASSERT_EQ(1, count_events(q));
	ASSERT_EQ(0, epoll_count(epoll, 0));
}

TEST(epoll_in_a_queue)
{
	int fd = counter(0), q = wrap(epoll_with(fd, EPOLLIN), 1);
	struct sleeper sleeper;

	sleeper_start(&sleeper, q, 1);
	bump(fd);
	await_waiters(q, 0);
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	ASSERT_EQ(1, count_events(q));
	clear(fd);
	ASSERT_EQ(0, count_events(q));
}

TEST(queues_and_epoll_in_alternate_layers)
{
	/* The longer chains are more than a wake-up goes through without a pause. */
	for (int layers = 1; layers <= 32; layers *= 2) {
		int fd = counter(0), outer = fd;

		for (int i = 0; i < layers; i++)
			outer = wrap(epoll_with(outer, EPOLLIN), 1);
		ASSERT_EQ(0, count_events(outer));
		bump(fd);
		ASSERT_EQ(EPOLLIN, next_event(outer).event);
	}
}

TEST(closing_a_chain_that_a_wake_up_is_passing_through)
{
	int sender = queue_open();

	for (int round = 0; round < scaled(50, 10); round++) {
		int fd = counter(0), outer = fd;

		for (int i = 0; i < 12; i++)
			outer = wrap(epoll_with(outer, EPOLLIN), 1);
		watch(outer, MESSAGE_REC(1));
		bump(fd);
		must(close_range(fd, outer, 0));
		ASSERT_EQ(ECONNREFUSED, send_message(sender, getpid(), 1, 0));
	}
}

/* The cycle stops feeding itself: a thread gets to sleep, and stays asleep. */
static bool comes_to_rest(int q, int epoll)
{
	struct sleeper sleeper;
	long wakeups;
	bool rested;

	check(eventually(!count_events(q) && !epoll_count(epoll, 0)));
	sleeper_start(&sleeper, q, 1);
	wakeups = fdinfo(q, "wakeups");
	nap(MOMENT);
	rested = fdinfo(q, "wakeups") <= wakeups + 1;
	watch_posted(q, USER_REC(100, .priority = 1));
	return sleeper_finish(&sleeper) == 1 && sleeper.events[0].type == KEVENT_USER && rested;
}

TEST(a_cycle_through_epoll_delivers_and_comes_to_rest)
{
	for (int levels = 0; levels < 3; levels++) {
		int q = queue_open(), epoll = epoll_with(wrap(q, levels), EPOLLIN);

		ASSERT_EQ(0, add(q, POLL_IN_REC(epoll)));
		ASSERT_EQ(0, count_events(q));
		for (int id = 0; id < 10; id++) {
			watch_posted(q, USER_REC(id, .priority = 1));
			ASSERT_EQ(1, epoll_count(epoll, PATIENCE));
			ASSERT_EQ(KEVENT_USER, next_event(q).type);
			count_events(q);
		}
		ASSERT_TRUE(comes_to_rest(q, epoll));
	}
}

/* Delivery polls the epoll, which scans the queue and finds the signal's watch stale. */
TEST(a_cycle_through_epoll_and_signals_comes_to_rest)
{
	block_signal(SIGRTMIN);
	for (int with_ring = 0; with_ring < 2; with_ring++) {
		int q = queue_open(), epoll = epoll_with(q, EPOLLIN);
		struct kevent_ring *ring = with_ring ? ring_open(q, 64, 0) : NULL;
		sigset_t never = only_signal(SIGUSR1);
		struct ukevent events[4];
		int signals = 0;

		watch(q, POLL_IN_REC(epoll));
		watch(q, POLL_IN_REC(must(signalfd(-1, &never, 0))));
		make_async(q, SIGRTMIN);
		watch_posted(q, USER_REC(1, .priority = 1, .req_flags = KEVENT_REQ_ONESHOT));
		ASSERT_EQ(KEVENT_USER, next_event(q).type);
		if (ring)
			ring_next(ring);
		ASSERT_EQ(0, get_events(q, events, 1, 4, MOMENT));
		while (signal_arrives(SIGRTMIN, 0))
			signals++;
		ASSERT_GT(5, signals);
		ASSERT_EQ(0, fdinfo(q, "pending"));
	}
}

/* Delivering from `other` polls the outer epoll, the inner one, and then `q`, which cannot tell. */
TEST(an_epoll_inside_a_cycle_hears_of_the_next_event)
{
	int q = queue_open(), inner = epoll_with(q, EPOLLIN), outer = epoll_with(inner, EPOLLIN);
	int fd = counter(0), other = queue_with(POLL_IN_REC(outer));

	must(epoll_add(outer, fd, EPOLLIN));
	watch(q, POLL_IN_REC(outer));
	bump(fd);
	clear(fd);
	ASSERT_EQ(0, count_events(other));
	bump(fd);
	ASSERT_EQ(1, epoll_count(inner, PATIENCE));
}

TEST(a_cycle_through_epoll_does_not_keep_the_queue_alive)
{
	for (int order = 0; order < 2; order++) {
		int q = queue_with(MESSAGE_REC(1)), epoll = epoll_with(q, EPOLLIN);

		watch(q, POLL_IN_REC(epoll));
		watch_posted(q, USER_REC(1));
		close(order ? q : epoll);
		close(order ? epoll : q);
		ASSERT_EQ(ECONNREFUSED, send_message(queue_open(), getpid(), 1, 0));
	}
}

TEST_HARNESS_MAIN
