// SPDX-License-Identifier: GPL-2.0
/* GET_EVENTS: min_nr, max_nr and the buffer. */
#include "kevent_test.h"

static int queue_with_events(int count)
{
	int q = queue_open();

	for (int id = 0; id < count; id++)
		watch_posted(q, USER_REC(id));
	return q;
}

/* The times that a thread has gone to sleep, by the scheduler's count. */
static long sleeps_of(pid_t tid)
{
	static const char key[] = "\nvoluntary_ctxt_switches:";
	char path[64], text[PAGE];

	snprintf(path, sizeof(path), "/proc/self/task/%d/status", tid);
	return atol(strstr(read_text(path, text, sizeof(text)), key) + strlen(key));
}

TEST(max_nr_bounds_the_result)
{
	struct ukevent *events = before_bad_memory(3 * sizeof(*events));
	int q = queue_with_events(5);

	ASSERT_EQ(0, take(q, NULL, 0));
	ASSERT_EQ(3, take(q, events, 3));
	ASSERT_EQ(2, take(q, events, 3));
	ASSERT_EQ(3, events[0].id.raw_u64);
}

TEST(a_huge_max_nr_is_no_error)
{
	/* From the stack, the range could reach past the end of userspace. */
	static struct ukevent events[2];

	ASSERT_EQ(2, take(queue_with_events(2), events, UINT32_MAX));
}

TEST(min_nr_0_does_not_sleep)
{
	struct ukevent event;

	ASSERT_EQ(0, get_events(queue_open(), &event, 0, 1, KEVENT_TIMEOUT_FOREVER));
}

TEST(min_nr_above_max_nr)
{
	struct ukevent events[2];

	ASSERT_EQ(EINVAL, error_of(get_events(queue_with_events(2), events, 2, 1, 0)));
}

TEST(the_timeout_gives_what_has_gathered)
{
	int q = queue_with_events(2);
	struct ukevent events[4];
	uint64_t began = now();

	ASSERT_EQ(2, get_events(q, events, 4, 4, MOMENT));
	ASSERT_GE(now() - began, MOMENT);
}

TEST(one_wake_up_for_the_whole_batch)
{
	struct sleeper sleeper;
	int q = queue_open();
	long sleeps;

	sleeper_start(&sleeper, q, 16);
	sleeps = sleeps_of(sleeper.tid);
	for (int id = 0; id < 15; id++) {
		watch_posted(q, USER_REC(id));
		nap(MSEC);
	}
	/* It may have been on its way to sleep at the first reading. */
	ASSERT_LE(sleeps_of(sleeper.tid), sleeps + 1);
	ASSERT_EQ(0, fdinfo(q, "wakeups"));
	watch_posted(q, USER_REC(15));
	ASSERT_EQ(16, sleeper_finish(&sleeper));
	ASSERT_EQ(1, fdinfo(q, "wakeups"));
}

TEST(stale_reports_do_not_make_up_the_number)
{
	int first = counter(0), second = counter(0), q = queue_with(POLL_IN_REC(first));
	struct sleeper sleeper;

	watch(q, POLL_IN_REC(second));
	sleeper_start(&sleeper, q, 2);
	bump(first);
	clear(first);
	bump(second);
	nap(MOMENT);
	await_waiters(q, 1);
	bump(first);
	ASSERT_EQ(2, sleeper_finish(&sleeper));
}

TEST(a_large_batch_does_not_hold_up_a_small_one)
{
	struct sleeper small, large[2];
	int q = queue_open();

	sleeper_start(&large[0], q, 4);
	sleeper_start(&small, q, 1);
	sleeper_start(&large[1], q, 4);
	watch_posted(q, USER_REC(1));
	ASSERT_EQ(1, sleeper_finish(&small));
	ASSERT_EQ(2, fdinfo(q, "waiters"));
}

static void ignore_signal(int signal)
{
}

TEST(a_signal_gives_what_has_gathered)
{
	int q = queue_with_events(2);
	struct sleeper sleeper;

	signal(SIGUSR1, ignore_signal);
	sleeper_start(&sleeper, q, 4);
	pthread_kill(sleeper.thread, SIGUSR1);
	ASSERT_EQ(2, sleeper_finish(&sleeper));
}

TEST(events_that_cannot_be_copied_stay_pending)
{
	struct ukevent *two = before_bad_memory(2 * sizeof(*two) + 8), rest[8];
	int q = queue_with_events(5);

	ASSERT_EQ(EFAULT, error_of(take(q, bad_memory(), 8)));
	ASSERT_EQ(2, take(q, two, 8));
	ASSERT_EQ(1, two[1].id.raw_u64);
	ASSERT_EQ(3, take(q, rest, 8));
	ASSERT_EQ(2, rest[0].id.raw_u64);
	ASSERT_EQ(4, rest[2].id.raw_u64);
}

TEST(a_failed_copy_uses_up_no_edge_and_no_single_shot)
{
	int fd = counter(1), q = queue_with(POLL_IN_REC(fd, .req_flags = KEVENT_REQ_ET));

	watch(q, POLL_IN_REC(fd, .req_flags = KEVENT_REQ_ONESHOT, .user_u64 = 1));
	watch(q, POLL_IN_REC(fd, .req_flags = KEVENT_REQ_DISPATCH, .user_u64 = 2));
	ASSERT_EQ(EFAULT, error_of(take(q, bad_memory(), 8)));
	ASSERT_EQ(3, count_events(q));
	ASSERT_EQ(0, count_events(q));
}

TEST(a_failed_copy_loses_no_payload)
{
	struct ukevent event;
	int q = queue_open();

	watch_posted(q, REC(KEVENT_USER, 1, .event = 0x50, .ext = { 77 }));
	ASSERT_EQ(EFAULT, error_of(take(q, bad_memory(), 1)));
	ASSERT_EQ(1, take(q, &event, 1));
	ASSERT_EQ(0x50, event.event);
	ASSERT_EQ(77, event.ret_data[0]);
}

static int take_as_epoll(int q, struct epoll_event *events, uint32_t max_nr)
{
	struct kevent_get_args args = {
		.max_nr = max_nr, .events = addr(events), .flags = KEVENT_WAIT_EPOLL,
	};

	return ioctl(q, KEVENT_IOC_GET_EVENTS, &args);
}

TEST(events_in_the_format_of_epoll)
{
	struct epoll_event *two = before_bad_memory(2 * sizeof(*two));
	int q = queue_open();

	for (uint64_t i = 1; i <= 3; i++)
		watch(q, POLL_IN_REC(counter(1), .req_flags = KEVENT_REQ_ET, .ext = { i << 32 | 5 }));
	ASSERT_EQ(EFAULT, error_of(take_as_epoll(q, bad_memory(), 3)));
	ASSERT_EQ(2, take_as_epoll(q, two, 3));
	ASSERT_EQ(EPOLLIN, two[1].events);
	ASSERT_EQ(0x200000005, two[1].data.u64);
	ASSERT_EQ(1, take_as_epoll(q, two, 2));
	ASSERT_EQ(0x300000005, two[0].data.u64);
	ring_open(q, 8, 0);
	ASSERT_EQ(EINVAL, error_of(take_as_epoll(q, two, 2)));
}

TEST_HARNESS_MAIN
