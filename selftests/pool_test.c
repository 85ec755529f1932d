// SPDX-License-Identifier: GPL-2.0
/* KEVENT_POOL: its memory, its slots, and what happens when it is empty. */
#include <limits.h>

#include "kevent_test.h"
#include "helpers/pool.h"

/* Adds a receive that has data, and lets it find the pool empty. */
static struct pair starved(struct pool *pool, const char *text)
{
	struct pair pair = pooled(pool, unix_pair(), 0);

	say(pair.far, text);
	check(!count_events(pool->q));
	return pair;
}

TEST(pools_that_are_refused)
{
	static const uint32_t flags[] = {
		KEVENT_REQ_ONESHOT, KEVENT_REQ_DISPATCH, KEVENT_REQ_DISABLED,
	};
	struct pool pool = full_pool(1, 8);
	char *memory = shared_memory(PAGE);
	int q = pool.q;

	EXPECT_EQ(EINVAL, add(q, POOL_REC(1, memory, 0, 8)));
	EXPECT_EQ(EINVAL, add(q, POOL_REC(1, memory, 1, 0)));
	EXPECT_EQ(EINVAL, add(q, POOL_REC(1, memory, KEVENT_POOL_MAX_BUFFERS + 1, 8)));
	EXPECT_EQ(EINVAL, add(q, POOL_REC(1, memory, 1, INT_MAX + 1U)));
	EXPECT_EQ(EINVAL, add(q, POOL_REC(1, memory + 2, 1, 8)));
	EXPECT_EQ(EINVAL, add(q, POOL_REC(1, memory, 1, 8, .user_u64 = 1)));
	EXPECT_EQ(EINVAL, add(q, POOL_REC(1, memory, 1, 8, .event = 2)));
	EXPECT_EQ(EFAULT, add(q, REC(KEVENT_POOL, 1, .ext = { -64ULL, KEVENT_POOL_SHAPE(1, 8) })));
	for (int i = 0; i < ARRAY_SIZE(flags); i++)
		EXPECT_EQ(EINVAL, add(q, POOL_REC(1, memory, 1, 8, .req_flags = flags[i])));
	EXPECT_EQ(EEXIST, add(q, pool.record));
	EXPECT_EQ(EINVAL, modify(q, pool.record));
	EXPECT_EQ(EINVAL, post(q, pool.record));
	EXPECT_EQ(1, fdinfo(q, "watches"));
	EXPECT_EQ(0, add(q, POOL_REC(~0ULL, memory + 4, 1, 8)));
}

TEST(slots_are_taken_in_order_and_cleared)
{
	static const uint32_t order[] = { 2, 0, 1 };
	struct pool pool = empty_pool(3, 5, 0);
	struct pair pair = pooled(&pool, unix_pair(), 0);

	for (int i = 0; i < 3; i++)
		hand_in(&pool, order[i]);
	for (int i = 0; i < 10; i++) {
		struct ukevent event;

		say(pair.far, "hello");
		event = next_event(pool.q);
		ASSERT_TRUE(brings(&pool, event, pair.near, "hello"));
		ASSERT_EQ(order[i % 3], event.ext[0]);
		ASSERT_EQ(0, pool.slots[i % 3]);
		memset(pool_buffer(&pool, event.ext[0]), 0, 5);
		hand_in(&pool, event.ext[0]);
	}
}

TEST(the_last_buffer_of_the_largest_pool)
{
	struct pool pool = empty_pool(KEVENT_POOL_MAX_BUFFERS, 3, 0);
	struct pair pair = pooled(&pool, unix_pair(), 0);

	hand_in(&pool, KEVENT_POOL_MAX_BUFFERS - 1);
	say(pair.far, "abcd");
	ASSERT_TRUE(receives(&pool, pair.near, "abc"));
	ASSERT_TRUE(receives(&pool, pair.near, "d"));
}

TEST(idle_connections_and_stale_reports_take_no_buffer)
{
	struct pool pool = full_pool(1, 8);
	struct pair pair;

	for (int i = 0; i < 20; i++) {
		pair = pooled(&pool, unix_pair(), 0);
		put_byte(pair.far);
		get_byte(pair.near);
	}
	ASSERT_EQ(0, count_events(pool.q));
	say(pair.far, "a");
	ASSERT_TRUE(receives(&pool, pair.near, "a"));
}

TEST(two_pools_of_one_queue_are_apart)
{
	struct pool pool = empty_pool(1, 8, 0), other = full_pool(1, 8);
	struct pair pair = unix_pair();

	starved(&pool, "a");
	other.q = pool.q;
	other.record.id.raw_u64 = 1ULL << 40;
	watch(pool.q, other.record);
	watch(pool.q, REC(KEVENT_RECV_POOLED, pair.near, .ext[1] = 1ULL << 40));
	say(pair.far, "b");
	ASSERT_TRUE(receives(&other, pair.near, "b"));
	ASSERT_TRUE(quiet(pool.q));
}

TEST(an_empty_pool_holds_back_data_and_end_of_file)
{
	for (int kind = 0; kind < SOCKET_KINDS; kind++) {
		struct pool pool = empty_pool(1, 8, 0);
		struct pair pair = pooled(&pool, socket_kinds[kind](), 0);
		struct ukevent event;

		say(pair.far, "hello");
		if (kind < CONNECTIONS)
			close(pair.far);
		ASSERT_TRUE(becomes_readable(pair.near));
		ASSERT_TRUE(quiet(pool.q));
		hand_in(&pool, 0);
		ASSERT_EQ(1, take(pool.q, &event, 1));
		ASSERT_TRUE(brings(&pool, event, pair.near, "hello"));
		ASSERT_EQ(0, count_events(pool.q));
		hand_in(&pool, 0);
		ASSERT_TRUE(kind >= CONNECTIONS || ending(pool.q) == 0);
	}
}

TEST(an_empty_pool_says_so_once_until_all_are_served)
{
	struct pool pool = empty_pool(2, 8, KEVENT_POOL_EMPTY);
	struct pair pairs[] = { pooled(&pool, unix_pair(), 0), pooled(&pool, unix_pair(), 0) };

	ASSERT_EQ(0, count_events(pool.q));
	for (int round = 0; round < 2; round++) {
		struct ukevent event;

		say(pairs[0].far, "a");
		say(pairs[1].far, "b");
		event = next_event(pool.q);
		ASSERT_EQ(KEVENT_POOL, event.type);
		ASSERT_EQ(POOL_ID, event.id.raw_u64);
		ASSERT_EQ(KEVENT_POOL_EMPTY, event.event);
		ASSERT_EQ(2, event.ret_data[0]);
		for (int i = 0; i < 2; i++) {
			ASSERT_TRUE(quiet(pool.q));
			hand_in(&pool, i);
			ASSERT_TRUE(brings(&pool, next_event(pool.q), pairs[i].near, i ? "b" : "a"));
		}
		ASSERT_TRUE(quiet(pool.q));
	}
}

TEST(a_socket_that_has_left_is_not_counted)
{
	struct pool pool = empty_pool(1, 8, KEVENT_POOL_EMPTY);
	struct pair pair = unix_pair();

	say(pair.far, "a");
	for (int round = 0; round < 3; round++) {
		struct ukevent record = watch(pool.q, POOLED_REC(pair.near, 0));

		ASSERT_EQ(1, next_event(pool.q).ret_data[0]);
		ASSERT_EQ(0, del(pool.q, record));
		ASSERT_EQ(0, count_events(pool.q) + fdinfo(pool.q, "pending"));
	}
}

TEST(sockets_are_served_in_the_order_in_which_they_began_to_wait)
{
	struct pool pool = empty_pool(1, 1, 0);
	struct pair pairs[5];

	for (int i = 0; i < 5; i++)
		pairs[i] = starved(&pool, "a");
	/* More data does not move a socket up or down. */
	say(pairs[3].far, "b");
	say(pairs[0].far, "b");
	/* Nor does a new timeout. */
	ASSERT_EQ(0, modify(pool.q, POOLED_REC(pairs[1].near, HOUR)));
	hand_in(&pool, 0);
	for (int i = 0; i < 5; i++)
		ASSERT_TRUE(receives(&pool, pairs[i].near, "a"));
	ASSERT_TRUE(receives(&pool, pairs[0].near, "b"));
	ASSERT_TRUE(receives(&pool, pairs[3].near, "b"));
}

TEST(a_busy_connection_starves_no_other)
{
	for (int priority = 0; priority < 2; priority++) {
		struct pool pool = full_pool(1, 1);
		struct pair busy = unix_pair(), modest = unix_pair();
		struct ukevent events[8];
		int calls = 0;

		watch(pool.q, POOLED_REC(busy.near, 0, .priority = priority));
		watch(pool.q, POOLED_REC(modest.near, 0, .priority = priority));
		fill_socket(busy.far);
		say(modest.far, "a");
		ASSERT_EQ(1, take(pool.q, events, 8));
		ASSERT_EQ(0, count_events(pool.q));
		do {
			ASSERT_LT(calls++, 3);
			hand_in(&pool, 0);
			ASSERT_EQ(1, get_events(pool.q, events, 1, 8, PATIENCE));
		} while (events[0].id.raw[0] != modest.near);
	}
}

/* Has a pool with no buffer find that the socket has data. */
static struct pair waiting_at(struct pool *pool, uint8_t priority, const char *text)
{
	struct pair pair = unix_pair();

	say(pair.far, text);
	watch(pool->q, POOLED_REC(pair.near, 0, .priority = priority));
	count_events(pool->q);
	return pair;
}

TEST(an_urgent_receive_waits_for_no_lower_priority)
{
	struct pool pool = empty_pool(1, 8, 0);
	struct pair low = waiting_at(&pool, 0, "low"), urgent;
	struct ukevent poll_watch = watch(pool.q, POLL_IN_REC(counter(1), .priority = 1));

	urgent = waiting_at(&pool, 2, "urgent");
	hand_in(&pool, 0);
	ASSERT_TRUE(receives(&pool, urgent.near, "urgent"));
	ASSERT_EQ(0, del(pool.q, poll_watch));
	ASSERT_TRUE(receives(&pool, low.near, "low"));
}

TEST(it_takes_the_buffer_of_one_that_cannot_have_its_turn)
{
	struct pool pool = empty_pool(1, 8, 0);
	struct pair low = waiting_at(&pool, 0, "low"), urgent = waiting_at(&pool, 2, "one");
	struct ukevent poll_watch = watch(pool.q, POLL_IN_REC(counter(1), .priority = 1));

	hand_in(&pool, 0);
	ASSERT_TRUE(receives(&pool, urgent.near, "one"));
	for (int i = 0; i < 3; i++)
		ASSERT_EQ(KEVENT_POLL, next_event(pool.q).type);
	say(urgent.far, "two");
	ASSERT_TRUE(receives(&pool, urgent.near, "two"));
	ASSERT_EQ(0, del(pool.q, poll_watch));
	ASSERT_TRUE(receives(&pool, low.near, "low"));
}

TEST(modify_makes_a_waiting_receive_urgent)
{
	struct pool pool = empty_pool(1, 8, 0);
	struct pair pair;

	waiting_at(&pool, 0, "first");
	pair = waiting_at(&pool, 0, "second");
	watch(pool.q, POLL_IN_REC(counter(1), .priority = 1));
	ASSERT_EQ(0, modify(pool.q, POOLED_REC(pair.near, 0, .priority = 2)));
	hand_in(&pool, 0);
	ASSERT_TRUE(receives(&pool, pair.near, "second"));
}

TEST(a_waiting_socket_that_leaves_passes_its_turn_on)
{
	enum { REMOVED, PAUSED, CLOSED, DRAINED, WAYS };

	for (int way = 0; way < WAYS; way++) {
		struct pool pool = empty_pool(1, 8, 0);
		struct pair first = starved(&pool, "a"), second = starved(&pool, "b");
		struct ukevent record = POOLED_REC(first.near, 0);

		if (way == REMOVED)
			ASSERT_EQ(0, del(pool.q, record));
		if (way == PAUSED)
			ASSERT_EQ(0, modify(pool.q, with_flags(record, KEVENT_REQ_DISABLED)));
		if (way == CLOSED)
			close(first.near);
		if (way == DRAINED)
			get_byte(first.near);
		hand_in(&pool, 0);
		ASSERT_TRUE(receives(&pool, second.near, "b"));
		ASSERT_EQ(0, count_events(pool.q));
		if (way == PAUSED) {
			ASSERT_EQ(0, modify(pool.q, record));
			ASSERT_TRUE(receives(&pool, first.near, "a"));
		}
	}
}

TEST(one_call_uses_all_the_buffers_that_came_back)
{
	struct pool pool = empty_pool(8, 8, 0);

	for (int i = 0; i < 8; i++)
		starved(&pool, "a");
	for (int i = 0; i < 6; i++)
		hand_in(&pool, i);
	ASSERT_EQ(6, count_events(pool.q));
}

TEST(a_sleeping_thread_finds_a_buffer_that_came_back)
{
	struct pool pool = empty_pool(1, 8, 0);
	struct pair pair = starved(&pool, "a");
	struct sleeper sleeper;

	sleeper_start(&sleeper, pool.q, 1);
	nap(MOMENT);
	hand_in(&pool, 0);
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	ASSERT_TRUE(brings(&pool, sleeper.events[0], pair.near, "a"));
}

TEST(so_does_one_that_waits_for_several_events)
{
	struct pool pool = empty_pool(3, 8, 0);
	struct sleeper sleeper;
	uint64_t began = now();

	for (int i = 0; i < 3; i++)
		starved(&pool, "a");
	sleeper_start(&sleeper, pool.q, 3);
	for (int i = 0; i < 3; i++)
		hand_in(&pool, i);
	ASSERT_EQ(3, sleeper_finish(&sleeper));
	ASSERT_LT(now() - began, PATIENCE);
}

TEST(so_does_a_poller)
{
	for (int levels = 0; levels < 2; levels++) {
		struct pool pool = empty_pool(1, 8, 0);
		struct pair pair = starved(&pool, "a");
		int outer = wrap(pool.q, levels);
		struct ukevent event;

		ASSERT_TRUE(quiet(pool.q));
		hand_in(&pool, 0);
		ASSERT_TRUE(becomes_readable(outer));
		ASSERT_EQ(1, take(pool.q, &event, 1));
		ASSERT_TRUE(brings(&pool, event, pair.near, "a"));
	}
}

TEST(even_if_the_call_that_emptied_the_pool_was_the_last)
{
	struct pool pool = full_pool(1, 8);
	struct pair pairs[] = { pooled(&pool, unix_pair(), 0), pooled(&pool, unix_pair(), 0) };
	int epoll = epoll_with(pool.q, EPOLLIN);

	say(pairs[0].far, "a");
	say(pairs[1].far, "b");
	ASSERT_EQ(1, count_events(pool.q));
	ASSERT_EQ(0, epoll_count(epoll, 0));
	hand_in(&pool, 0);
	ASSERT_EQ(1, epoll_count(epoll, PATIENCE));
	ASSERT_TRUE(receives(&pool, pairs[1].near, "b"));
}

TEST(so_does_the_consumer_of_a_ring)
{
	for (uint32_t flags = 0; flags <= KEVENT_RING_EAGER; flags++) {
		struct pool pool = empty_pool(1, 8, 0);
		struct kevent_ring *ring = ring_open(pool.q, 4, flags);
		struct pair pair = pooled(&pool, unix_pair(), 0);

		say(pair.far, "a");
		ASSERT_EQ(0, ring_wait(pool.q, 4, MOMENT));
		hand_in(&pool, 0);
		ASSERT_TRUE(eventually(ring_has_more(ring)));
		ASSERT_EQ(1, ring_wait(pool.q, 4, 0));
		ASSERT_TRUE(brings(&pool, ring_next(ring), pair.near, "a"));
	}
}

TEST(an_empty_pool_makes_nobody_spin)
{
	struct pool pool = empty_pool(1, 8, 0);
	struct ukevent event;
	uint64_t began = now();
	int rounds = 0;

	starved(&pool, "a");
	ASSERT_EQ(0, get_events(pool.q, &event, 1, 1, 100 * MSEC));
	ASSERT_LE(fdinfo(pool.q, "wakeups"), 10 + (now() - began) / (16 * MSEC));
	for (began = now(); now() - began < 100 * MSEC; rounds++) {
		polled(pool.q, POLLIN, 100 * MSEC);
		ASSERT_EQ(0, count_events(pool.q));
	}
	ASSERT_LE(rounds, 10 + (now() - began) / (16 * MSEC));
}

TEST(a_number_that_is_too_large_ends_one_receive)
{
	struct pool pool = empty_pool(2, 8, 0);
	struct pair first = starved(&pool, "a"), second = starved(&pool, "b");

	hand_in(&pool, 2);
	hand_in(&pool, 1);
	ASSERT_EQ(EINVAL, ending(pool.q));
	ASSERT_TRUE(receives(&pool, second.near, "b"));
	ASSERT_EQ(0, modify(pool.q, POOLED_REC(first.near, 0)));
	ASSERT_TRUE(receives(&pool, first.near, "a"));
}

TEST(bad_memory_costs_no_stream_data_and_no_buffer)
{
	/* The slots fill the first page, and buffer 0 is the second. */
	static const struct {
		int page, protection;
	} faults[] = { { 0, PROT_NONE }, { 0, PROT_READ }, { 1, PROT_NONE }, { 1, PROT_READ } };

	for (int i = 0; i < STREAMS * ARRAY_SIZE(faults); i++) {
		struct pool pool = empty_pool(PAGE / 4, PAGE, 0);
		struct pair pair = pooled(&pool, socket_kinds[i % STREAMS](), 0);
		char *page = (char *)pool.slots + faults[i / STREAMS].page * PAGE;

		hand_in(&pool, 0);
		must(mprotect(page, PAGE, faults[i / STREAMS].protection));
		say(pair.far, "hello");
		ASSERT_EQ(EFAULT, ending(pool.q));
		ASSERT_EQ(0, count_events(pool.q));
		must(mprotect(page, PAGE, PROT_READ | PROT_WRITE));
		ASSERT_EQ(0, modify(pool.q, POOLED_REC(pair.near, 0)));
		ASSERT_TRUE(receives(&pool, pair.near, "hello"));
	}
}

TEST(slots_that_go_away_end_the_receives_that_wait)
{
	struct pool pool = empty_pool(1, 8, 0);
	struct pair first = starved(&pool, "a");

	starved(&pool, "b");
	must(mprotect(pool.slots, PAGE, PROT_NONE));
	ASSERT_EQ(EFAULT, ending(pool.q));
	ASSERT_EQ(EFAULT, ending(pool.q));
	ASSERT_TRUE(readable(first.near));
}

TEST(after_remove_the_memory_is_untouched)
{
	struct pool pool = empty_pool(2, 8, 0);
	struct pair waiting = starved(&pool, "a"), idle = pooled(&pool, unix_pair(), 0);

	ASSERT_EQ(0, del(pool.q, pool.record));
	hand_in(&pool, 0);
	ASSERT_EQ(ENOBUFS, ending(pool.q));
	ASSERT_EQ(0, count_events(pool.q));
	/* A new pool of that name is not theirs. */
	watch(pool.q, pool.record);
	say(idle.far, "b");
	ASSERT_EQ(ENOBUFS, ending(pool.q));
	ASSERT_EQ(1, pool.slots[0]);
	ASSERT_STREQ("", pool_buffer(&pool, 0));
	ASSERT_EQ(0, del(pool.q, POOLED_REC(waiting.near, 0)));
	ASSERT_TRUE(receives(&pool, pooled(&pool, waiting, 0).near, "a"));
}

TEST(even_by_a_receive_that_had_been_given_a_buffer)
{
	struct pool pool = empty_pool(1, 8, 0);
	struct pair pair = waiting_at(&pool, 0, "data");

	hand_in(&pool, 0);
	watch_posted(pool.q, USER_REC(0));
	ASSERT_EQ(1, count_events(pool.q));
	ASSERT_EQ(0, del(pool.q, pool.record));
	ASSERT_EQ(ENOBUFS, ending(pool.q));
	ASSERT_STREQ("", pool_buffer(&pool, 0));
	ASSERT_TRUE(readable(pair.near));
}

TEST(a_pool_stays_while_it_has_data_that_no_event_has_named)
{
	struct pool pool = full_pool(1, 8);
	struct pair pair = pooled(&pool, unix_pair(), 0);

	say(pair.far, "data");
	for (int i = 0; i < 2; i++)
		ASSERT_EQ(EFAULT, error_of(take(pool.q, bad_memory(), 1)));
	ASSERT_EQ(EBUSY, del(pool.q, pool.record));
	ASSERT_TRUE(receives(&pool, pair.near, "data"));
	ASSERT_EQ(0, del(pool.q, pool.record));
}

TEST(a_socket_that_comes_back_has_lost_its_turn)
{
	struct pool pool = empty_pool(1, 8, 0);
	struct pair first = waiting_at(&pool, 0, "a"), second = waiting_at(&pool, 0, "b");

	ASSERT_EQ(0, modify(pool.q, POOLED_REC(first.near, 0, .req_flags = KEVENT_REQ_DISABLED)));
	ASSERT_EQ(0, modify(pool.q, POOLED_REC(first.near, 0)));
	ASSERT_EQ(0, count_events(pool.q));
	hand_in(&pool, 0);
	ASSERT_TRUE(receives(&pool, second.near, "b"));
	ASSERT_TRUE(receives(&pool, first.near, "a"));
}

TEST(remove_wakes_a_sleeper_for_the_receives_that_wait)
{
	struct pool pool = empty_pool(1, 8, 0);
	struct sleeper sleeper;

	starved(&pool, "a");
	sleeper_start(&sleeper, pool.q, 1);
	ASSERT_EQ(0, del(pool.q, pool.record));
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	ASSERT_EQ(ENOBUFS, broken(sleeper.events[0]));
}

TEST(a_queue_closes_while_sockets_wait)
{
	struct pool pool = empty_pool(1, 8, 0);
	struct pair pair = starved(&pool, "a");

	close(pool.q);
	get_byte(pair.near);
	close(pair.near);
	ASSERT_EQ(POLLHUP, polled(pair.far, 0, 0));
}

TEST_HARNESS_MAIN
