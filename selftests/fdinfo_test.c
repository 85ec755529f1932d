// SPDX-License-Identifier: GPL-2.0
/* /proc/PID/fdinfo of a queue. */
#include "kevent_test.h"

static bool shows(int q, const char *text)
{
	return strstr(fdinfo_text(q), text);
}

TEST(a_new_queue_counts_nothing)
{
	static const char *const names[] = {
		"watches", "pending", "waiters", "calls", "wakeups", "delivered",
	};
	int q = queue_open();

	for (size_t i = 0; i < ARRAY_SIZE(names); i++) {
		EXPECT_EQ(0, fdinfo(q, names[i]))
			TH_LOG("%s", names[i]);
	}
	ASSERT_FALSE(shows(q, "watch:"));
}

TEST(watches_pending_and_delivered)
{
	int q = queue_with(USER_REC(1));

	watch_posted(q, USER_REC(2));
	watch_posted(q, USER_REC(3));
	ASSERT_EQ(3, fdinfo(q, "watches"));
	ASSERT_EQ(2, fdinfo(q, "pending"));
	ASSERT_EQ(2, count_events(q));
	ASSERT_EQ(0, fdinfo(q, "pending"));
	ASSERT_EQ(2, fdinfo(q, "delivered"));
}

TEST(calls)
{
	struct ukevent record = POLL_IN_REC(counter(1));
	int q = queue_open();

	ring_open(q, 8, 0);
	queue_info(q);
	must(write(q, &record, sizeof(record)));
	must(read(q, &record, sizeof(record)));
	ASSERT_EQ(0, add(q, USER_REC(1)));
	count_events(q);
	must(ring_wait(q, 1, 0));
	ASSERT_EQ(5, fdinfo(q, "calls"));
}

TEST(waiters_and_wakeups)
{
	struct sleeper sleeper;
	int q = queue_open();

	sleeper_start(&sleeper, q, 1);
	watch_posted(q, USER_REC(1));
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	ASSERT_TRUE(quiet(q));
	ASSERT_EQ(0, fdinfo(q, "waiters"));
	ASSERT_EQ(1, fdinfo(q, "wakeups"));
}

TEST(the_ring)
{
	int q = queue_open();
	struct kevent_ring *ring = ring_open(q, 64, KEVENT_RING_EAGER);

	for (int id = 0; id < 12; id++)
		watch_posted(q, USER_REC(id));
	ring_next(ring);
	ASSERT_TRUE(shows(q, "num:64 kidx:12 uidx:1 eager:1"));
	ASSERT_EQ(12, fdinfo(q, "delivered"));
}

TEST(a_watch_and_its_states)
{
	int fd = must(dup2(counter(0), 0x2a));
	struct ukevent record = REC(KEVENT_POLL, fd, .event = EPOLLIN | EPOLLRDHUP, .priority = 17,
				    .group = 11, .user_u64 = 0xabcdef012345,
				    .req_flags = KEVENT_REQ_ET | KEVENT_REQ_DISPATCH);
	int q = queue_with(record);

	ASSERT_TRUE(shows(q, "type:2 id:2a user:abcdef012345 event:2001 flags:c priority:17 "));
	ASSERT_TRUE(shows(q, " group:11 state:idle"));
	bump(fd);
	ASSERT_TRUE(shows(q, "state:pending"));
	ASSERT_EQ(1, count_events(q));
	ASSERT_TRUE(shows(q, "state:disabled"));
}

TEST(a_watch_of_a_closed_file_is_closed_or_gone)
{
	struct pair pair = unix_pair();
	int q = queue_with(SOCKET_IN_REC(pair.near));

	close(pair.near);
	ASSERT_TRUE(shows(q, "state:closed") || !shows(q, "watch:"));
}

TEST(every_watch_is_listed_once)
{
	int q = queue_open(), listed = 0, id;
	bool seen[300] = {};
	char line[256];
	FILE *file;

	for (id = 0; id < 300; id++)
		watch(q, USER_REC(id));
	snprintf(line, sizeof(line), "/proc/self/fdinfo/%d", q);
	file = fopen(line, "r");
	while (fgets(line, sizeof(line), file)) {
		if (sscanf(line, "watch: type:7 id:%x", &id) != 1)
			continue;
		ASSERT_TRUE(id < 300 && !seen[id]);
		seen[id] = true;
		listed++;
	}
	ASSERT_EQ(300, listed);
}

TEST_HARNESS_MAIN
