// SPDX-License-Identifier: GPL-2.0
/* Timers while root sets the time of day. Each test puts the clock back. */
#include <sys/timex.h>

#include "kevent_test.h"

#define TOLD (KEVENT_REQ_TIMER_REALTIME | KEVENT_REQ_TIMER_CLOCK_SET)

FIXTURE(time_of_day) {
	int stepped;
};

static void step_clock(struct _test_data_time_of_day *self, int seconds)
{
	must(adjtimex(&(struct timex){ .modes = ADJ_SETOFFSET, .time.tv_sec = seconds }));
	self->stepped += seconds;
}

FIXTURE_SETUP(time_of_day)
{
}

FIXTURE_TEARDOWN_PARENT(time_of_day)
{
	step_clock(self, -self->stepped);
}

TEST_F(time_of_day, moves_absolute_real_time_timers_only)
{
	uint32_t real = KEVENT_REQ_TIMER_REALTIME, absolute = KEVENT_REQ_TIMER_ABS;
	int q = queue_with(TIMER_REC(1, HOUR, 0, .req_flags = real));

	watch(q, TIMER_REC(2, now() + HOUR, 0, .req_flags = absolute));
	watch(q, TIMER_REC(3, clock_ns(CLOCK_REALTIME) + HOUR, 0, .req_flags = real | absolute));
	ASSERT_EQ(0, count_events(q));
	step_clock(self, 3601);
	ASSERT_EQ(3, next_event(q).id.raw_u64);
	ASSERT_TRUE(quiet(q));
}

/* A timer that asks to be told, and is not due during the test. */
static struct ukevent distant(uint32_t more_flags)
{
	uint64_t start = more_flags & KEVENT_REQ_TIMER_ABS ? clock_ns(CLOCK_REALTIME) : 0;

	return TIMER_REC(1, start + HOUR, 0, .req_flags = TOLD | more_flags);
}

static bool tells_once(int q)
{
	struct ukevent event = next_event(q);

	return event.event == KEVENT_TIMER_CLOCK_SET && !event.ret_data[1] && quiet(q);
}

TEST(only_a_real_time_timer_can_ask_to_be_told)
{
	const uint32_t clocks[] = { 0, KEVENT_REQ_TIMER_ABS, KEVENT_REQ_TIMER_BOOTTIME };
	int q = queue_with(distant(0));

	ASSERT_TRUE(queue_info(q).req_flags & KEVENT_REQ_TIMER_CLOCK_SET);
	for (size_t i = 0; i < ARRAY_SIZE(clocks); i++) {
		uint32_t flags = clocks[i] | KEVENT_REQ_TIMER_CLOCK_SET;

		ASSERT_EQ(EINVAL, add(q, TIMER_REC(2, HOUR, 0, .req_flags = flags)));
		ASSERT_EQ(EINVAL, modify(q, TIMER_REC(1, HOUR, 0, .req_flags = flags)));
	}
	ASSERT_EQ(EINVAL, add(q, TIMER_REC(2, HOUR, 0, .req_flags = TOLD, .event = 4)));
}

TEST_F(time_of_day, wakes_a_sleeper_when_it_is_set_back)
{
	int q = queue_with(distant(KEVENT_REQ_TIMER_ABS));
	struct sleeper sleeper;

	sleeper_start(&sleeper, q, 1);
	step_clock(self, -3600);
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	ASSERT_EQ(KEVENT_TIMER_CLOCK_SET, sleeper.events[0].event);
	ASSERT_EQ(0, sleeper.events[0].ret_data[1]);
	ASSERT_EQ(TOLD | KEVENT_REQ_TIMER_ABS, sleeper.events[0].req_flags);
}

TEST_F(time_of_day, tells_each_watch_that_asked_of_each_set_and_no_other)
{
	struct ukevent naming = distant(0);
	int untold = queue_with(with_flags(naming, KEVENT_REQ_TIMER_REALTIME)), told[3];

	naming.event = KEVENT_TIMER_CLOCK_SET;
	told[0] = queue_with(naming);
	told[1] = queue_with(distant(0));
	told[2] = queue_with(distant(KEVENT_REQ_TIMER_ABS));
	for (int step = -1; step <= 1; step += 2) {
		step_clock(self, step);
		for (size_t i = 0; i < ARRAY_SIZE(told); i++)
			ASSERT_TRUE(tells_once(told[i]));
	}
	ASSERT_EQ(0, count_events(untold));
}

TEST_F(time_of_day, is_not_reported_if_set_before_the_watch)
{
	int older = queue_with(distant(0));

	step_clock(self, 1);
	ASSERT_TRUE(quiet(queue_with(distant(0))));
	ASSERT_TRUE(tells_once(older));
}

TEST_F(time_of_day, is_one_event_however_often_it_was_set)
{
	int q = queue_with(distant(0)), witness = queue_with(distant(0));

	for (int i = 0; i < 3; i++) {
		step_clock(self, 1);
		ASSERT_TRUE(tells_once(witness));
	}
	ASSERT_TRUE(tells_once(q));
}

TEST_F(time_of_day, is_reported_with_an_expiry_that_it_caused)
{
	struct ukevent event;
	int q, witness, expiry;

	/* One CPU expires its timers in order, so `expiry` shows that the first has fired. */
	run_on(0);
	q = queue_with(distant(KEVENT_REQ_TIMER_ABS));
	witness = queue_with(distant(0));
	expiry = queue_with(with_flags(distant(KEVENT_REQ_TIMER_ABS),
				       KEVENT_REQ_TIMER_ABS | KEVENT_REQ_TIMER_REALTIME));
	step_clock(self, 3601);
	ASSERT_EQ(KEVENT_TIMER_FIRED, next_event(expiry).event);
	ASSERT_TRUE(tells_once(witness));
	event = next_event(q);
	ASSERT_EQ(KEVENT_TIMER_CLOCK_SET | KEVENT_TIMER_FIRED, event.event);
	ASSERT_EQ(1, event.ret_data[1]);
	ASSERT_TRUE(quiet(q));
}

TEST_F(time_of_day, leaves_the_timer_running)
{
	uint64_t due = clock_ns(CLOCK_REALTIME) + 2 * SEC;
	int q = queue_open();
	struct ukevent event;

	/* The deadline is an hour away until the second step, and then comes by itself. */
	step_clock(self, -3600);
	watch(q, TIMER_REC(1, due, 0, .req_flags = TOLD | KEVENT_REQ_TIMER_ABS));
	step_clock(self, 3601);
	event = next_event(q);
	if (event.event == KEVENT_TIMER_CLOCK_SET || event.event == KEVENT_TIMER_FIRED)
		event.event |= next_event(q).event;
	ASSERT_EQ(KEVENT_TIMER_CLOCK_SET | KEVENT_TIMER_FIRED, event.event);
	ASSERT_LE(due, clock_ns(CLOCK_REALTIME));
}

TEST_F(time_of_day, is_reported_after_the_timer_has_fired)
{
	int q = queue_with(TIMER_REC(1, 1, 0, .req_flags = TOLD));

	ASSERT_EQ(KEVENT_TIMER_FIRED, next_event(q).event);
	step_clock(self, 1);
	ASSERT_TRUE(tells_once(q));
}

TEST_F(time_of_day, spends_oneshot_and_dispatch)
{
	int oneshot = queue_with(distant(KEVENT_REQ_ONESHOT));
	int dispatch = queue_with(distant(KEVENT_REQ_DISPATCH));

	step_clock(self, 1);
	ASSERT_TRUE(tells_once(oneshot));
	ASSERT_EQ(0, fdinfo(oneshot, "watches"));
	ASSERT_TRUE(tells_once(dispatch));
	step_clock(self, 1);
	ASSERT_TRUE(quiet(dispatch));
	ASSERT_EQ(0, modify(dispatch, distant(KEVENT_REQ_DISPATCH)));
	ASSERT_TRUE(quiet(dispatch));
	step_clock(self, 1);
	ASSERT_TRUE(tells_once(dispatch));
}

TEST_F(time_of_day, is_forgotten_by_modify_which_can_also_start_and_stop_the_telling)
{
	struct ukevent told = distant(0), untold = with_flags(told, KEVENT_REQ_TIMER_REALTIME);
	int q = queue_with(untold);

	ASSERT_EQ(0, modify(q, told));
	step_clock(self, 1);
	ASSERT_TRUE(becomes_readable(q));
	ASSERT_EQ(0, modify(q, told));
	ASSERT_TRUE(quiet(q));
	ASSERT_EQ(0, modify(q, untold));
	step_clock(self, 1);
	ASSERT_TRUE(quiet(q));
}

TEST_F(time_of_day, is_reported_to_a_copy)
{
	int q = queue_with(distant(0)), copy = must(queue_clone(q, 0));

	close(q);
	step_clock(self, 1);
	ASSERT_TRUE(tells_once(copy));
}

TEST_F(time_of_day, outlasts_a_failed_copy)
{
	int q = queue_with(distant(0));

	step_clock(self, 1);
	ASSERT_EQ(EFAULT, error_of(get_events(q, bad_memory(), 1, 1, PATIENCE)));
	ASSERT_TRUE(tells_once(q));
}

TEST_F(time_of_day, reaches_either_ring)
{
	for (uint32_t flags = 0; flags <= KEVENT_RING_EAGER; flags++) {
		int q = queue_with(distant(0));
		struct kevent_ring *ring = ring_open(q, 4, flags);
		struct ukevent event;

		step_clock(self, 1);
		ASSERT_EQ(1, ring_wait(q, 4, PATIENCE));
		event = ring_next(ring);
		ASSERT_EQ(KEVENT_TIMER_CLOCK_SET, event.event);
		ASSERT_EQ(0, event.ret_data[1]);
		ASSERT_EQ(0, ring_wait(q, 4, MOMENT));
	}
}

TEST_HARNESS_MAIN
