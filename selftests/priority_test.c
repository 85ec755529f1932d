// SPDX-License-Identifier: GPL-2.0
/* Delivery rule 4: priorities and groups. */
#include "kevent_test.h"

/* The ids of what one call returns, each being a letter. */
static const char *next_batch(int q)
{
	static char letters[17];
	struct ukevent events[16];
	int count = must(take(q, events, 16));

	for (int i = 0; i < count; i++)
		letters[i] = events[i].id.raw[0];
	letters[count] = '\0';
	return letters;
}

TEST(every_priority_in_turn)
{
	struct ukevent events[4];
	int q = queue_open();

	for (int i = 0; i <= KEVENT_PRIORITY_MAX; i++)
		watch_posted(q, USER_REC(i, .priority = i * 13 % 32));
	for (int priority = KEVENT_PRIORITY_MAX; priority >= 0; priority--) {
		ASSERT_EQ(1, take(q, events, 4));
		ASSERT_EQ(priority, events[0].priority);
	}
}

TEST(a_class_is_first_in_first_out)
{
	int q = queue_open();

	for (const char *id = "abcd"; *id; id++)
		watch(q, USER_REC(*id));
	for (const char *id = "cadbc"; *id; id++)
		check(!post(q, USER_REC(*id)));
	ASSERT_STREQ("cadb", next_batch(q));
}

TEST(the_group_with_the_oldest_event_comes_first)
{
	int q = queue_open();

	watch_posted(q, USER_REC('a', .group = 7));
	watch_posted(q, USER_REC('b', .group = 15));
	watch_posted(q, USER_REC('c', .group = 0));
	watch_posted(q, USER_REC('d', .group = 7));
	watch_posted(q, USER_REC('e', .group = 15, .priority = 1));
	ASSERT_STREQ("e", next_batch(q));
	ASSERT_STREQ("ad", next_batch(q));
	ASSERT_STREQ("b", next_batch(q));
	ASSERT_STREQ("c", next_batch(q));
}

TEST(a_group_is_as_old_as_its_oldest_remaining_event)
{
	int q = queue_open();

	watch_posted(q, USER_REC('a', .group = 1));
	watch_posted(q, USER_REC('b', .group = 2));
	watch_posted(q, USER_REC('c', .group = 1));
	watch_posted(q, USER_REC('d', .group = 3));
	watch_posted(q, USER_REC('e', .group = 2));
	ASSERT_EQ('a', next_event(q).id.raw[0]);
	ASSERT_STREQ("be", next_batch(q));
	watch_posted(q, USER_REC('f', .group = 1));
	ASSERT_EQ(0, del(q, USER_REC('c')));
	ASSERT_STREQ("d", next_batch(q));
	ASSERT_STREQ("f", next_batch(q));
}

TEST(level_groups_take_turns)
{
	int q = queue_with(POLL_IN_REC(counter(1), .group = 0));

	watch(q, POLL_IN_REC(counter(1), .group = 1));
	for (int i = 0; i < 6; i++) {
		struct ukevent events[2];

		ASSERT_EQ(1, take(q, events, 2));
		ASSERT_EQ(i % 2, events[0].group);
	}
}

TEST(an_urgent_level_watch_keeps_its_place_while_ready)
{
	int fd = counter(1), q = queue_with(POLL_IN_REC(fd, .priority = 1));

	watch_posted(q, USER_REC('a'));
	ASSERT_EQ(KEVENT_POLL, next_event(q).type);
	ASSERT_EQ(KEVENT_POLL, next_event(q).type);
	/* Its report is stale now, and must not hide the class below. */
	clear(fd);
	ASSERT_STREQ("a", next_batch(q));
}

TEST(modify_moves_a_pending_event_to_its_new_class)
{
	int q = queue_open();

	watch_posted(q, USER_REC('a', .priority = 5));
	watch_posted(q, USER_REC('b', .priority = 3));
	watch_posted(q, USER_REC('c', .priority = 3));
	ASSERT_EQ(0, modify(q, USER_REC('a', .priority = 1)));
	ASSERT_EQ(0, modify(q, USER_REC('c', .priority = 9)));
	ASSERT_STREQ("c", next_batch(q));
	ASSERT_STREQ("b", next_batch(q));
	ASSERT_STREQ("a", next_batch(q));
}

TEST(min_nr_counts_all_classes)
{
	struct sleeper sleeper;
	int q = queue_open();

	sleeper_start(&sleeper, q, 3);
	watch_posted(q, USER_REC('a'));
	watch_posted(q, USER_REC('b', .priority = 1));
	watch_posted(q, USER_REC('c', .group = 1));
	await_waiters(q, 0);
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	ASSERT_EQ('b', sleeper.events[0].id.raw[0]);
}

TEST(one_urgent_event_behind_10000_comes_first_and_alone)
{
	static struct ukevent crowd[10000];
	int q = queue_open();

	for (int i = 0; i < 10000; i++)
		crowd[i] = USER_REC(i);
	ASSERT_EQ(0, ctl(q, KEVENT_CTL_ADD, crowd, 10000));
	ASSERT_EQ(0, ctl(q, KEVENT_CTL_POST, crowd, 10000));
	watch_posted(q, USER_REC(10000, .priority = 1));
	ASSERT_EQ(1, take(q, crowd, 10000));
	ASSERT_EQ(10000, crowd[0].id.raw[0]);
	ASSERT_EQ(10000, take(q, crowd, 10000));
}

TEST_HARNESS_MAIN
