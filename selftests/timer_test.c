// SPDX-License-Identifier: GPL-2.0
/* KEVENT_TIMER. Only lower bounds on time are asserted. */
#include "kevent_test.h"

static const struct {
	clockid_t id;
	uint32_t flag;
} clocks[] = {
	{ CLOCK_MONOTONIC, 0 },
	{ CLOCK_BOOTTIME, KEVENT_REQ_TIMER_BOOTTIME },
	{ CLOCK_REALTIME, KEVENT_REQ_TIMER_REALTIME },
};

/* The form whose id is its time. */
static struct ukevent timer_named(uint64_t ns, uint32_t flags)
{
	return REC(KEVENT_TIMER, ns / SEC | ns % SEC << 32, .req_flags = flags);
}

TEST(the_id_is_delay_and_period)
{
	uint64_t period = 5 * MSEC, began = now(), expirations = 0;
	struct ukevent timer = timer_named(period, 0);
	int q = queue_with(timer);

	for (int i = 0; i < 4; i++) {
		struct ukevent event = next_event(q);

		ASSERT_EQ(KEVENT_TIMER_FIRED, event.event);
		ASSERT_EQ(timer.id.raw_u64, event.id.raw_u64);
		ASSERT_GE(event.ret_data[1], 1);
		expirations += event.ret_data[1];
		ASSERT_GE(now() - began, expirations * period);
	}
}

TEST(the_seconds_of_the_id_count)
{
	ASSERT_TRUE(quiet(queue_with(timer_named(HOUR + 1, 0))));
}

TEST(bad_times_and_clocks)
{
	uint32_t two_clocks = KEVENT_REQ_TIMER_BOOTTIME | KEVENT_REQ_TIMER_REALTIME;
	int q = queue_open();

	ASSERT_EQ(EINVAL, add(q, REC(KEVENT_TIMER, SEC << 32)));
	ASSERT_EQ(EINVAL, add(q, TIMER_REC(1, HOUR, 0, .req_flags = two_clocks)));
	ASSERT_EQ(0, add(q, REC(KEVENT_TIMER, (SEC - 1) << 32)));
	ASSERT_EQ(0, add(q, TIMER_REC(~0ULL, HOUR, 0)));
}

TEST(huge_times_do_not_wrap)
{
	int q = queue_with(TIMER_REC(1, ~0ULL, 0));

	watch(q, TIMER_REC(2, 1ULL << 63, 0, .req_flags = KEVENT_REQ_TIMER_ABS));
	watch(q, REC(KEVENT_TIMER, UINT32_MAX));
	watch(q, TIMER_REC(3, 1, ~0ULL));
	ASSERT_EQ(3, next_event(q).id.raw_u64);
	ASSERT_TRUE(quiet(q));
}

TEST(without_a_period_it_fires_once_and_stays)
{
	int q = queue_with(TIMER_REC(1, MSEC, 0));

	watch(q, timer_named(0, 0));
	ASSERT_EQ(1, next_event(q).ret_data[1]);
	ASSERT_EQ(1, next_event(q).ret_data[1]);
	ASSERT_TRUE(quiet(q));
	ASSERT_EQ(2, fdinfo(q, "watches"));
	ASSERT_EQ(0, modify(q, TIMER_REC(1, MSEC, 0)));
	ASSERT_EQ(1, next_event(q).id.raw_u64);
}

TEST(the_delay_and_the_period_differ)
{
	int q = queue_with(TIMER_REC(1, MSEC, HOUR));

	watch(q, TIMER_REC(2, HOUR, MSEC));
	ASSERT_EQ(1, next_event(q).id.raw_u64);
	ASSERT_TRUE(quiet(q));
}

TEST(oneshot_and_remove_end_a_repeating_timer)
{
	int q = queue_with(timer_named(MSEC, KEVENT_REQ_ONESHOT));

	ASSERT_EQ(KEVENT_TIMER_FIRED, next_event(q).event);
	watch(q, TIMER_REC(1, MSEC, MSEC));
	ASSERT_TRUE(becomes_readable(q));
	ASSERT_EQ(0, del(q, REC(KEVENT_TIMER, 1)));
	ASSERT_TRUE(quiet(q));
	ASSERT_EQ(0, fdinfo(q, "watches"));
}

TEST(dispatch_and_disabled_silence_it)
{
	struct ukevent timer = TIMER_REC(1, MSEC, MSEC, .req_flags = KEVENT_REQ_DISPATCH);
	int q = queue_with(with_flags(timer, KEVENT_REQ_DISABLED));

	ASSERT_TRUE(quiet(q));
	ASSERT_EQ(0, modify(q, timer));
	ASSERT_EQ(KEVENT_TIMER_FIRED, next_event(q).event);
	ASSERT_TRUE(quiet(q));
}

TEST(each_clock_relative_and_absolute)
{
	for (size_t i = 0; i < 2 * ARRAY_SIZE(clocks); i++) {
		uint32_t flags = clocks[i / 2].flag | (i % 2 ? KEVENT_REQ_TIMER_ABS : 0);
		uint64_t due = clock_ns(clocks[i / 2].id) + 10 * MSEC, seen;
		int q = queue_with(TIMER_REC(1, i % 2 ? due : 10 * MSEC, 0, .req_flags = flags));
		struct ukevent event = next_event(q);

		seen = clock_ns(clocks[i / 2].id);
		ASSERT_EQ(KEVENT_TIMER_FIRED, event.event);
		ASSERT_GE(seen, due);
		ASSERT_LE((uint32_t)(event.ret_data[0] - due / MSEC), seen / MSEC - due / MSEC);
	}
}

TEST(the_stamp_is_of_firing_and_not_of_delivery)
{
	int q = queue_with(TIMER_REC(1, MSEC, 0));
	uint32_t fired_by;

	ASSERT_TRUE(becomes_readable(q));
	fired_by = now() / MSEC;
	nap(MOMENT);
	ASSERT_LE((int32_t)(next_event(q).ret_data[0] - fired_by), 0);
}

TEST(an_absolute_id_fires_once)
{
	uint64_t due = now() + 5 * MSEC;
	int q = queue_with(timer_named(due, KEVENT_REQ_TIMER_ABS));

	ASSERT_EQ(1, next_event(q).ret_data[1]);
	ASSERT_GE(now(), due);
	watch(q, timer_named(MSEC, KEVENT_REQ_TIMER_ABS));
	ASSERT_EQ(1, next_event(q).ret_data[1]);
	ASSERT_TRUE(quiet(q));
}

TEST(missed_expirations_are_counted_without_drift)
{
	uint64_t first = now() + MSEC, total = 0;
	int q = queue_with(TIMER_REC(1, first, MSEC, .req_flags = KEVENT_REQ_TIMER_ABS));

	for (int i = 0; i < 3; i++) {
		uint64_t asked;

		nap(MOMENT);
		asked = now();
		total += next_event(q).ret_data[1];
		ASSERT_GE(total, (asked - first) / MSEC + 1);
		ASSERT_LE(total, (now() - first) / MSEC + 1);
	}
}

TEST(the_count_saturates)
{
	uint32_t since_1970 = KEVENT_REQ_TIMER_ABS | KEVENT_REQ_TIMER_REALTIME;
	int q = queue_with(TIMER_REC(1, 1, 1, .req_flags = since_1970));

	ASSERT_EQ(UINT32_MAX, next_event(q).ret_data[1]);
}

TEST(a_failed_copy_loses_no_expiration)
{
	int q = queue_with(TIMER_REC(1, 1, 0));

	ASSERT_EQ(EFAULT, error_of(get_events(q, bad_memory(), 1, 1, PATIENCE)));
	ASSERT_EQ(1, next_event(q).ret_data[1]);
}

TEST(modify_starts_over_and_drops_expirations)
{
	int q = queue_with(TIMER_REC(1, MSEC, MSEC));
	uint64_t restarted;

	ASSERT_TRUE(becomes_readable(q));
	ASSERT_EQ(0, modify(q, TIMER_REC(1, HOUR, 0)));
	ASSERT_TRUE(quiet(q));
	ASSERT_EQ(0, modify(q, TIMER_REC(1, MOMENT, 0)));
	nap(MOMENT / 2);
	restarted = now();
	ASSERT_EQ(0, modify(q, TIMER_REC(1, MOMENT, 0)));
	ASSERT_EQ(1, next_event(q).ret_data[1]);
	ASSERT_GE(now() - restarted, MOMENT);
}

TEST(modify_can_change_the_clock)
{
	uint32_t flags = KEVENT_REQ_TIMER_ABS | KEVENT_REQ_TIMER_REALTIME;
	int q = queue_with(TIMER_REC(1, HOUR, 0));

	ASSERT_EQ(0, modify(q, TIMER_REC(1, clock_ns(CLOCK_REALTIME), 0, .req_flags = flags)));
	ASSERT_EQ(KEVENT_TIMER_FIRED, next_event(q).event);
}

TEST(many_timers_use_no_descriptor_and_none_is_early)
{
	int q = queue_open(), lowest_free = must(dup(q));
	uint64_t base = now();

	close(lowest_free);
	for (int i = 0; i < 200; i++) {
		watch(q, TIMER_REC(i, base + i * 37 % 200 * 250 * USEC, 0,
				   .req_flags = KEVENT_REQ_TIMER_ABS | KEVENT_REQ_ONESHOT));
	}
	ASSERT_EQ(lowest_free, dup(q));
	for (int i = 0; i < 200; i++) {
		struct ukevent event = next_event(q);

		ASSERT_EQ(KEVENT_TIMER_FIRED, event.event);
		ASSERT_GE(now(), event.ext[0]);
	}
	ASSERT_EQ(0, fdinfo(q, "watches"));
}

/* Runs of rising deadlines with ties, and after each the removal of its last timer. */
static int queue_of_mixed_timers(uint64_t base)
{
	int q = queue_open();

	for (int i = 0; i < 100; i++) {
		struct ukevent timer = TIMER_REC(i, base + (i % 5 + i / 20) * USEC, 0,
						 .req_flags = KEVENT_REQ_TIMER_ABS);

		watch(q, timer);
		if (i % 5 == 4)
			check(del(q, timer) == 0);
	}
	return q;
}

TEST(timers_fire_by_deadline_and_then_by_age)
{
	struct ukevent last = {};
	uint64_t base, lead = 20 * MSEC;
	int q;

	do {
		base = now() + (lead *= 2);
		q = queue_of_mixed_timers(base);
	} while (now() >= base);
	for (int i = 0; i < 80; i++) {
		struct ukevent event = next_event(q);

		ASSERT_GE(event.ext[0], last.ext[0]);
		ASSERT_TRUE(event.ext[0] > last.ext[0] || event.id.raw[0] > last.id.raw[0]);
		last = event;
	}
	ASSERT_TRUE(quiet(q));
}

static uint64_t timer_interrupts(void)
{
	FILE *file = fopen("/proc/interrupts", "r");
	char *line = NULL, *at, *end;
	uint64_t total = 0;
	size_t size;

	while (getline(&line, &size, file) > 0) {
		/* The row of x86, or of arm64. */
		if (!strstr(line, "LOC:") && !strstr(line, "arch_timer"))
			continue;
		at = strchr(line, ':') + 1;
		for (; total += strtoull(at, &end, 10), end != at; at = end)
			;
	}
	free(line);
	fclose(file);
	check(total);
	return total;
}

TEST(a_fired_timer_takes_no_interrupts)
{
	int q = queue_with(TIMER_REC(1, 1, 1));
	uint64_t began = now(), before = timer_interrupts(), taken;

	nap(100 * MSEC);
	taken = timer_interrupts() - before;
	/* Twice what the fastest tick accounts for. */
	ASSERT_LT(taken, 2 * sysconf(_SC_NPROCESSORS_ONLN) * (now() - began) / MSEC);
	ASSERT_GE(next_event(q).ret_data[1], 100 * MSEC);
}

TEST_HARNESS_MAIN
