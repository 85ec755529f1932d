// SPDX-License-Identifier: MIT OR Apache-2.0
/* EVFILT_TIMER and EVFILT_USER. */

#include "common.h"

TEST(a_timer_repeats_and_counts)
{
	uint64_t began = now();
	int kq = kqueue_with(KEV(1, TIMER, EV_ADD, 0, 2));
	int64_t total = 0;

	ASSERT_TRUE(eventually(now() - began > 2 * MOMENT));
	while (total < 30) {
		struct kevent event = awaited(kq);

		ASSERT_EQ(EV_CLEAR, event.flags);
		total += event.data;
		ASSERT_LE(total * 2 * MSEC, now() - began);
	}
	change(kq, KEV(1, TIMER, EV_ADD, NOTE_NSECONDS, 1));
	ASSERT_GT(awaited(kq).data, 1);
}

TEST(units)
{
	struct { unsigned int note; uint64_t ns; } units[] = {
		{ 0, MSEC }, { NOTE_MSECONDS, MSEC }, { NOTE_USECONDS, USEC }, { NOTE_NSECONDS, 1 },
		{ NOTE_SECONDS, SEC },
	};

	for (int i = 0; i < ARRAY_SIZE(units); i++) {
		uint64_t began = now(), count = 40 * MSEC / units[i].ns ?: 1;
		int kq = kqueue_with(KEV(1, TIMER, EV_ADD | EV_ONESHOT, units[i].note, count));

		ASSERT_EQ(1, awaited(kq).data);
		ASSERT_GE(now() - began, count * units[i].ns);
		ASSERT_EQ(ENOENT, try(kq, KEV(1, TIMER, EV_DELETE)));
	}
}

TEST(odd_times)
{
	int kq = kqueue_with(KEV(1, TIMER, EV_ADD, NOTE_SECONDS, INT64_MAX));

	ASSERT_EQ(EINVAL, try(kq, KEV(2, TIMER, EV_ADD, 0, -1)));
	ASSERT_EQ(EINVAL, try(kq, KEV(2, TIMER, EV_ADD, NOTE_SECONDS | NOTE_USECONDS, 1)));
	ASSERT_TRUE(silent(kq));
	change(kq, KEV(2, TIMER, EV_ADD | EV_ONESHOT, NOTE_SECONDS, 0));
	ASSERT_EQ(1, awaited(kq).data);
}

TEST(an_absolute_timer_fires_once_at_a_time_of_day)
{
	uint64_t when = clock_ns(CLOCK_REALTIME) + MOMENT;
	int kq = kqueue_with(KEV(1, TIMER, EV_ADD, NOTE_ABSTIME | NOTE_NSECONDS, when));

	ASSERT_EQ(1, awaited(kq).data);
	ASSERT_GE(clock_ns(CLOCK_REALTIME), when);
	change(kq, KEV(1, TIMER, EV_ENABLE));
	ASSERT_TRUE(silent(kq));
	change(kq, KEV(1, TIMER, EV_ADD, NOTE_ABSTIME, 0));
	ASSERT_EQ(1, ready(kq).data);
}

TEST(adding_again_starts_over_and_drops_expirations)
{
	int kq = kqueue_with(KEV(1, TIMER, EV_ADD, 0, 1));

	ASSERT_TRUE(becomes_readable(kq));
	change(kq, KEV(1, TIMER, EV_ADD, NOTE_SECONDS, 3600));
	ASSERT_TRUE(silent(kq));
	change(kq, KEV(1, TIMER, EV_ADD, 0, 1));
	awaited(kq);
}

TEST(a_disabled_timer_keeps_time)
{
	int kq = kqueue_with(KEV(1, TIMER, EV_ADD | EV_DISPATCH, 0, 2));
	uint64_t began;

	awaited(kq);
	began = now();
	ASSERT_TRUE(eventually(now() - began > MOMENT));
	ASSERT_TRUE(silent(kq));
	change(kq, KEV(1, TIMER, EV_ENABLE));
	change(kq, KEV(1, TIMER, EV_DISABLE));
	ASSERT_TRUE(silent(kq));
	change(kq, KEV(1, TIMER, EV_ENABLE));
	ASSERT_GE(ready(kq).data, MOMENT / (2 * MSEC));
}

TEST(too_many_timers_are_enomem)
{
	const char *limit = "/sys/module/kevent/parameters/max_user_watches";
	char before[32];
	int kq = kqueue(), error;

	read_text(limit, before, sizeof(before));
	write_text(limit, "0");
	error = try(kq, KEV(1, TIMER, EV_ADD, 0, 1));
	write_text(limit, before);
	ASSERT_EQ(ENOMEM, error);
}

TEST(a_user_event_waits_for_its_trigger_and_stays)
{
	int kq = kqueue_with(KEV(1, USER, EV_ADD));

	ASSERT_TRUE(silent(kq));
	ASSERT_EQ(ENOENT, try(kq, KEV(2, USER, 0, NOTE_TRIGGER)));
	change(kq, KEV(1, USER, 0, NOTE_TRIGGER, -5));
	ASSERT_EQ(-5, ready(kq).data);
	ASSERT_EQ(-5, ready(kq).data);
	change(kq, KEV(1, USER, EV_CLEAR));
	ASSERT_TRUE(silent(kq));
}

TEST(clear_outlasts_a_trigger_by_add)
{
	int kq = kqueue_with(KEV(1, USER, EV_ADD | EV_CLEAR));

	for (int i = 0; i < 2; i++) {
		change(kq, KEV(1, USER, EV_ADD, NOTE_TRIGGER));
		ASSERT_EQ(EV_CLEAR, ready(kq).flags);
		ASSERT_TRUE(silent(kq));
	}
}

TEST(a_trigger_does_not_enable)
{
	int kq = kqueue_with(KEV(1, USER, EV_ADD | EV_DISABLE));

	change(kq, KEV(1, USER, 0, NOTE_TRIGGER));
	ASSERT_TRUE(silent(kq));
	change(kq, KEV(1, USER, EV_ENABLE));
	ASSERT_FALSE(silent(kq));
}

TEST(operations_on_user_flags)
{
	unsigned int steps[][2] = {
		{ NOTE_FFNOP | 0xf, 0x30 }, { NOTE_FFOR | 0x5, 0x35 }, { NOTE_FFAND | 0x1c, 0x14 },
		{ NOTE_FFCOPY | NOTE_FFLAGSMASK, 0xffffff }, { NOTE_FFCOPY | 2, 2 },
	};
	int kq = kqueue_with(KEV(1, USER, EV_ADD | EV_CLEAR, NOTE_FFCOPY | 0x30));

	for (int i = 0; i < ARRAY_SIZE(steps); i++) {
		change(kq, KEV(1, USER, 0, steps[i][0]));
		ASSERT_TRUE(silent(kq));
		change(kq, KEV(1, USER, 0, NOTE_TRIGGER));
		ASSERT_EQ(steps[i][1], ready(kq).fflags);
	}
}

TEST_HARNESS_MAIN
