// SPDX-License-Identifier: GPL-2.0
/* struct ukevent: what breaks a record, what names a watch, what comes back. */
#include "kevent_test.h"

#define COMMON_FLAGS (KEVENT_REQ_ONESHOT | KEVENT_REQ_WAKEUP_ONE | KEVENT_REQ_ET | \
		      KEVENT_REQ_DISPATCH | KEVENT_REQ_DISABLED | KEVENT_REQ_INHERIT | \
		      KEVENT_REQ_NO_REPLACE)

static const uint32_t own_flags[] = {
	[KEVENT_SOCKET] = KEVENT_REQ_SOCKET_COUNT,
	[KEVENT_POLL] = KEVENT_REQ_POLL_EPOLL,
	[KEVENT_TIMER] = KEVENT_REQ_TIMER_ABS | KEVENT_REQ_TIMER_BOOTTIME |
			 KEVENT_REQ_TIMER_REALTIME | KEVENT_REQ_TIMER_CLOCK_SET,
	[KEVENT_INODE] = KEVENT_REQ_INODE_NO_NAMES | KEVENT_REQ_INODE_JOURNAL |
			 KEVENT_REQ_INODE_NO_UNLINKED,
	[KEVENT_MESSAGE] = KEVENT_REQ_MESSAGE_CLASS | KEVENT_REQ_MESSAGE_THREAD |
			   KEVENT_REQ_MESSAGE_ANYONE,
	[KEVENT_SEND] = KEVENT_REQ_SEND_QUIET,
};

/* A record of the type that ADD accepts, on a source that stays silent. */
static struct ukevent good_record(uint32_t type)
{
	static char buffer[8];
	struct pair pair = unix_pair();

	switch (type) {
	case KEVENT_SOCKET:
		return SOCKET_IN_REC(pair.near);
	case KEVENT_POLL:
		return POLL_IN_REC(pair.near);
	case KEVENT_TIMER:
		return TIMER_REC(1, HOUR, 0);
	case KEVENT_INODE:
		return REC(type, must(open("/", O_RDONLY)), .event = KEVENT_INODE_MOVE_SELF);
	case KEVENT_SIGNAL:
		return REC(type, SIGUSR1);
	case KEVENT_PROC:
		return REC(type, getpid());
	case KEVENT_RECV:
	case KEVENT_SEND:
		fill_socket(pair.near);
		return TRANSFER_REC(type, pair.near, buffer, sizeof(buffer));
	default:
		return REC(type, 1);
	}
}

/* Breaks as an ADD, and as a MODIFY of the good watch, and leaves nothing behind. */
static bool is_invalid(int q, struct ukevent good, struct ukevent bad)
{
	int adding = add(q, bad), modifying;

	watch(q, good);
	modifying = modify(q, bad);
	check(!del(q, good));
	return adding == EINVAL && modifying == EINVAL;
}

TEST(unknown_and_foreign_flags)
{
	int q = queue_open();

	for (uint32_t type = KEVENT_SOCKET; type <= KEVENT_SEND; type++) {
		struct ukevent good = good_record(type);

		for (uint32_t flag = 1; flag; flag <<= 1) {
			if (flag & (COMMON_FLAGS | own_flags[type]))
				continue;
			EXPECT_TRUE(is_invalid(q, good, with_flags(good, flag)))
				TH_LOG("type %u, flag %#x", type, flag);
		}
	}
}

TEST(unknown_event_bits)
{
	int q = queue_open();

	for (uint32_t type = KEVENT_SOCKET; type <= KEVENT_SEND; type++) {
		struct ukevent good = good_record(type), bad = good;

		if (type == KEVENT_USER)
			continue;
		bad.event |= 1 << 24;
		EXPECT_TRUE(is_invalid(q, good, bad))
			TH_LOG("type %u", type);
	}
}

TEST(the_upper_half_of_a_32_bit_id)
{
	int q = queue_open();

	for (uint32_t type = KEVENT_SOCKET; type <= KEVENT_SEND; type++) {
		struct ukevent bad = good_record(type);

		if (type == KEVENT_USER || type == KEVENT_TIMER)
			continue;
		bad.id.raw[1] = 1;
		EXPECT_EQ(EINVAL, add(q, bad))
			TH_LOG("type %u", type);
	}
}

TEST(reserved_bytes)
{
	int q = queue_with(USER_REC(1));

	for (int i = 0; i < 5; i++) {
		struct ukevent bad = USER_REC(1);

		bad.reserved[i] = 1;
		ASSERT_EQ(EINVAL, modify(q, bad));
		ASSERT_EQ(EINVAL, post(q, bad));
		ASSERT_EQ(EINVAL, del(q, bad));
		bad.id.raw[0] = 2;
		ASSERT_EQ(EINVAL, add(q, bad));
	}
	ASSERT_EQ(1, fdinfo(q, "watches"));
	ASSERT_EQ(0, count_events(q));
}

TEST(priority_group_and_mode_out_of_range)
{
	struct ukevent good = USER_REC(1, .priority = 31, .group = 15);
	int q = queue_open();

	ASSERT_TRUE(is_invalid(q, good, USER_REC(1, .priority = 32)));
	ASSERT_TRUE(is_invalid(q, good, USER_REC(1, .group = 16)));
	ASSERT_TRUE(is_invalid(q, good,
			       with_flags(good, KEVENT_REQ_ONESHOT | KEVENT_REQ_DISPATCH)));
}

TEST(types_that_cannot_be_added)
{
	const uint32_t types[] = { 0, KEVENT_HANDLE, KEVENT_HANDLE + 1, KEVENT_PROVIDER_FIRST - 1,
				   KEVENT_PROVIDER_LAST, KEVENT_PROVIDER_LAST + 1,
				   0x100 | KEVENT_USER, UINT32_MAX };
	int q = queue_open();

	for (size_t i = 0; i < ARRAY_SIZE(types); i++) {
		EXPECT_EQ(EINVAL, add(q, REC(types[i], 1)))
			TH_LOG("type %u", types[i]);
	}
}

TEST(results_are_ignored_on_the_way_in)
{
	struct ukevent dirty = USER_REC(1, .ret_flags = ~0U, .ret_data = { ~0U, ~0U });

	ASSERT_EQ(0, apply(queue_open(), KEVENT_CTL_ADD, dirty).ret_flags);
}

TEST(an_event_carries_the_watch)
{
	int fd = counter(1);
	int q = queue_with(POLL_IN_REC(fd, .req_flags = KEVENT_REQ_ET, .priority = 7, .group = 9,
				       .user_u64 = 0x0123456789abcdef, .ext = { ~0ULL, 2 }));
	struct ukevent event;

	memset(&event, 0xff, sizeof(event));
	ASSERT_EQ(1, take(q, &event, 1));
	ASSERT_EQ(fd, event.id.raw_u64);
	ASSERT_EQ(KEVENT_POLL, event.type);
	ASSERT_EQ(EPOLLIN, event.event);
	ASSERT_EQ(KEVENT_REQ_ET, event.req_flags);
	ASSERT_EQ(KEVENT_RET_DONE, event.ret_flags);
	ASSERT_EQ(0x0123456789abcdef, event.user_u64);
	ASSERT_EQ(7, event.priority);
	ASSERT_EQ(9, event.group);
	ASSERT_EQ(0, memcmp(event.reserved, "\0\0\0\0", sizeof(event.reserved)));
	ASSERT_EQ(~0ULL, event.ext[0]);
	ASSERT_EQ(2, event.ext[1]);
}

TEST(a_pointer_comes_back)
{
	struct ukevent record = USER_REC(1);
	int q = queue_open();

	record.ptr = &record;
	watch_posted(q, record);
	ASSERT_EQ(addr(&record), addr(next_event(q).ptr));
}

TEST(type_id_and_user_name_a_watch)
{
	struct pair pair = unix_pair();
	int q = queue_with(SOCKET_IN_REC(pair.near));

	ASSERT_EQ(0, add(q, POLL_IN_REC(pair.near)));
	ASSERT_EQ(0, add(q, SOCKET_IN_REC(pair.near, .user_u64 = 1ULL << 32)));
	ASSERT_EQ(0, add(q, USER_REC(1)));
	ASSERT_EQ(0, add(q, USER_REC(1 | 1ULL << 32)));
	ASSERT_EQ(EEXIST, add(q, REC(KEVENT_SOCKET, pair.near, .event = KEVENT_SOCKET_SEND)));
	put_byte(pair.far);
	ASSERT_EQ(3, count_events(q));
}

TEST(type_0_stands_for_the_only_watch)
{
	int fd = counter(0), q = queue_with(POLL_IN_REC(fd));
	struct ukevent any = REC(0, fd, .event = EPOLLOUT);

	ASSERT_EQ(0, modify(q, any));
	ASSERT_EQ(KEVENT_POLL, next_event(q).type);
	watch(q, USER_REC(fd));
	ASSERT_EQ(EINVAL, modify(q, any));
	ASSERT_EQ(EINVAL, post(q, any));
	ASSERT_EQ(EINVAL, del(q, any));
	ASSERT_EQ(0, del(q, USER_REC(fd)));
	ASSERT_EQ(0, del(q, any));
	ASSERT_EQ(ENOENT, del(q, any));
}

/* KEVENT_REQ_POLL_EPOLL is no such flag: it changes which watch the record names. */
TEST(remove_and_post_with_type_0_ignore_the_flag_of_another_type)
{
	uint32_t foreign = queue_info(queue_open()).req_flags & ~COMMON_FLAGS & ~KEVENT_REQ_POLL_EPOLL;

	ASSERT_NE(0, foreign);
	for (; foreign; foreign &= foreign - 1) {
		struct ukevent any = REC(0, 1, .event = 1, .req_flags = foreign & -foreign);
		int q = queue_with(USER_REC(1));

		ASSERT_EQ(EINVAL, modify(q, any));
		ASSERT_EQ(EINVAL, post(q, with_flags(USER_REC(1), any.req_flags)));
		ASSERT_EQ(EINVAL, del(q, with_flags(USER_REC(1), any.req_flags)));
		ASSERT_EQ(EINVAL, post(q, with_flags(any, 1U << 31)));
		ASSERT_EQ(EINVAL, del(q, with_flags(any, 1U << 31)));
		EXPECT_EQ(0, post(q, any))
			TH_LOG("flag %#x", any.req_flags);
		EXPECT_EQ(1, count_events(q));
		EXPECT_EQ(0, del(q, any));
		EXPECT_EQ(0, fdinfo(q, "watches"));
	}
}

TEST_HARNESS_MAIN
