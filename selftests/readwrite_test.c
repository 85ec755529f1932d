// SPDX-License-Identifier: GPL-2.0
/* A queue without ioctls: write, read and poll. */
#include <sys/uio.h>

#include "kevent_test.h"

#define RECORD ((ssize_t)sizeof(struct ukevent))

static int nonblocking_queue(void)
{
	return must(open("/dev/kevent", O_RDWR | O_NONBLOCK));
}

TEST(a_whole_loop)
{
	struct ukevent changes[] = { POLL_IN_REC(counter(0)), USER_REC(1) }, events[4];
	int q = nonblocking_queue();

	ASSERT_EQ(2 * RECORD, write(q, changes, 2 * RECORD));
	ASSERT_EQ(EAGAIN, error_of(read(q, events, sizeof(events))));
	bump(changes[0].id.raw[0]);
	changes[1].op = KEVENT_CTL_POST;
	ASSERT_EQ(RECORD, write(q, &changes[1], RECORD));
	ASSERT_TRUE(readable(q));
	ASSERT_EQ(2 * RECORD, read(q, events, sizeof(events)));
	ASSERT_EQ(KEVENT_POLL, events[0].type);
	ASSERT_EQ(KEVENT_USER, events[1].type);
	changes[0].op = KEVENT_CTL_REMOVE;
	ASSERT_EQ(RECORD, write(q, &changes[0], RECORD));
	ASSERT_FALSE(readable(q));
}

TEST(write_takes_whole_records)
{
	struct ukevent changes[] = { USER_REC(1), USER_REC(2) };
	int q = queue_open();

	ASSERT_EQ(0, write(q, changes, 0));
	ASSERT_EQ(EINVAL, error_of(write(q, changes, RECORD - 1)));
	ASSERT_EQ(EINVAL, error_of(write(q, changes, RECORD + 1)));
	ASSERT_EQ(EFAULT, error_of(write(q, bad_memory(), RECORD)));
	ASSERT_EQ(0, fdinfo(q, "watches"));
}

TEST(write_stops_at_the_first_broken_record)
{
	static const struct ukevent changes[] = {
		{ .type = KEVENT_USER, .id.raw_u64 = 1 },
		{ .type = KEVENT_POLL, .id.raw_u64 = CLOSED_FD },
		{ .type = KEVENT_USER, .id.raw_u64 = 2 },
	};
	int q = queue_open();

	ASSERT_EQ(RECORD, write(q, changes, 3 * RECORD));
	ASSERT_EQ(EBADF, error_of(write(q, changes + 1, 2 * RECORD)));
	ASSERT_EQ(EEXIST, error_of(write(q, changes, RECORD)));
	ASSERT_EQ(1, fdinfo(q, "watches"));
}

TEST(a_child_with_the_same_credentials_may_write)
{
	struct ukevent change = USER_REC(1);
	int q = queue_open();

	ASSERT_TRUE(succeeds(in_child(check(write(q, &change, RECORD) == RECORD))));
	ASSERT_EQ(1, fdinfo(q, "watches"));
}

TEST(read_gives_whole_events)
{
	struct ukevent events[3];
	int q = nonblocking_queue();

	for (int id = 0; id < 3; id++)
		watch_posted(q, USER_REC(id));
	ASSERT_EQ(EINVAL, error_of(read(q, events, RECORD - 1)));
	ASSERT_EQ(EFAULT, error_of(read(q, bad_memory(), RECORD)));
	ASSERT_EQ(RECORD, read(q, events, 2 * RECORD - 1));
	ASSERT_EQ(0, events[0].id.raw[0]);
	ASSERT_EQ(2 * RECORD, read(q, events, sizeof(events)));
}

TEST(read_gives_one_class)
{
	struct ukevent events[2];
	int q = queue_open();

	watch_posted(q, USER_REC(1));
	watch_posted(q, USER_REC(2, .priority = 1));
	ASSERT_EQ(RECORD, read(q, events, sizeof(events)));
	ASSERT_EQ(2, events[0].id.raw[0]);
}

TEST(read_blocks_for_the_first_event)
{
	struct ukevent events[4];
	int q = queue_open();
	pid_t reader = in_child(check(read(q, events, sizeof(events)) == RECORD));

	await_waiters(q, 1);
	watch_posted(q, USER_REC(1));
	ASSERT_TRUE(succeeds(reader));
}

TEST(vectored_calls)
{
	struct ukevent records[] = { POLL_IN_REC(counter(1)), POLL_IN_REC(counter(1)) };
	struct iovec parts[] = { { &records[1], RECORD }, { &records[0], RECORD } };
	int q = nonblocking_queue();

	ASSERT_EQ(2 * RECORD, writev(q, parts, 2));
	ASSERT_EQ(2 * RECORD, readv(q, parts, 2));
	ASSERT_EQ(KEVENT_RET_DONE, records[0].ret_flags);
	ASSERT_EQ(KEVENT_RET_DONE, records[1].ret_flags);
}

TEST(poll_is_readable_with_events_and_never_writable)
{
	int q = queue_open();

	ASSERT_EQ(0, polled(q, POLLIN | POLLOUT, 0));
	watch_posted(q, USER_REC(1));
	ASSERT_EQ(POLLIN, polled(q, POLLIN | POLLOUT, 0));
	ASSERT_EQ(1, count_events(q));
	ASSERT_EQ(0, polled(q, POLLIN | POLLOUT, 0));
}

TEST(poll_is_not_fooled_by_a_stale_report)
{
	int fd = counter(1), q = queue_with(POLL_IN_REC(fd));

	ASSERT_TRUE(readable(q));
	clear(fd);
	ASSERT_FALSE(readable(q));
}

TEST(poll_is_woken)
{
	int q = queue_with(TIMER_REC(1, MOMENT, 0));

	ASSERT_EQ(POLLIN, polled(q, POLLIN, HOUR));
	ASSERT_EQ(1, count_events(q));
}

TEST_HARNESS_MAIN
