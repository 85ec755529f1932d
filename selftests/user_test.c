// SPDX-License-Identifier: GPL-2.0
/* KEVENT_USER: events that the program posts to itself. */
#include "kevent_test.h"

TEST(silent_until_posted)
{
	struct ukevent user = USER_REC(0xfedcba9876543210, .user_u64 = 5), event;
	int q = queue_open();

	ASSERT_EQ(0, apply(q, KEVENT_CTL_ADD, user).ret_flags);
	ASSERT_EQ(0, count_events(q));
	ASSERT_EQ(KEVENT_RET_DONE, apply(q, KEVENT_CTL_POST, user).ret_flags);
	event = next_event(q);
	ASSERT_EQ(KEVENT_USER, event.type);
	ASSERT_EQ(user.id.raw_u64, event.id.raw_u64);
	ASSERT_EQ(5, event.user_u64);
}

TEST(posts_merge_their_bits_and_keep_the_newest_word)
{
	int q = queue_with(REC(KEVENT_USER, 1));
	struct ukevent event;

	ASSERT_EQ(0, post(q, REC(KEVENT_USER, 1, .event = 0x80000001, .ext = { 7 })));
	ASSERT_EQ(0, post(q, REC(KEVENT_USER, 1, .event = 0x100, .ext = { 0x1111111122222222 })));
	event = next_event(q);
	ASSERT_EQ(0x80000101, event.event);
	ASSERT_EQ(0x22222222, event.ret_data[0]);
	ASSERT_EQ(0x11111111, event.ret_data[1]);
	ASSERT_EQ(0, count_events(q));
}

TEST(delivery_clears_the_bits_with_or_without_et)
{
	for (uint32_t flags = 0; flags <= KEVENT_REQ_ET; flags += KEVENT_REQ_ET) {
		int q = queue_with(USER_REC(1, .req_flags = flags));

		ASSERT_EQ(0, post(q, REC(KEVENT_USER, 1, .event = 2)));
		ASSERT_EQ(2, next_event(q).event);
		ASSERT_EQ(0, count_events(q));
		ASSERT_EQ(0, post(q, REC(KEVENT_USER, 1, .event = 4)));
		ASSERT_EQ(4, next_event(q).event);
	}
}

TEST(a_post_without_bits_is_an_event)
{
	int q = queue_with(USER_REC(1));
	struct ukevent event;

	ASSERT_EQ(0, post(q, REC(KEVENT_USER, 1)));
	ASSERT_EQ(1, take(q, &event, 1));
	ASSERT_EQ(0, event.event);
}

TEST(a_post_leaves_the_watch_as_it_is)
{
	int q = queue_with(USER_REC(1, .priority = 3, .group = 4, .ext = { 5, 6 }));
	struct ukevent event;

	ASSERT_EQ(0, post(q, USER_REC(1, .ext = { 9 })));
	event = next_event(q);
	ASSERT_EQ(3, event.priority);
	ASSERT_EQ(4, event.group);
	ASSERT_EQ(5, event.ext[0]);
	ASSERT_EQ(6, event.ext[1]);
}

TEST(a_post_names_id_and_user)
{
	int q = queue_with(USER_REC(1, .user_u64 = 2));

	ASSERT_EQ(ENOENT, post(q, USER_REC(1, .user_u64 = 3)));
	ASSERT_EQ(ENOENT, post(q, USER_REC(2, .user_u64 = 2)));
	ASSERT_EQ(0, count_events(q));
	ASSERT_EQ(0, post(q, REC(0, 1, .event = 8, .user_u64 = 2)));
	ASSERT_EQ(8, next_event(q).event);
}

TEST(posts_to_a_disabled_watch_are_kept)
{
	int q = queue_with(USER_REC(1, .req_flags = KEVENT_REQ_DISABLED));

	ASSERT_EQ(0, post(q, REC(KEVENT_USER, 1, .event = 2)));
	ASSERT_EQ(0, post(q, REC(KEVENT_USER, 1, .event = 4)));
	ASSERT_EQ(0, count_events(q));
	ASSERT_EQ(0, modify(q, USER_REC(1)));
	ASSERT_EQ(6, next_event(q).event);
}

TEST(a_post_wakes_another_thread)
{
	int q = queue_with(USER_REC(1));
	struct sleeper sleeper;

	sleeper_start(&sleeper, q, 1);
	ASSERT_EQ(0, post(q, USER_REC(1)));
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	ASSERT_EQ(KEVENT_USER, sleeper.events[0].type);
}

TEST_HARNESS_MAIN
