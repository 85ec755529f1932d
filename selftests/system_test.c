// SPDX-License-Identifier: GPL-2.0
/* Settings of the whole machine, which these tests change as root and put back. */
#include <sys/timex.h>

#include "kevent_test.h"

#define TRANSFERS	"/sys/module/kevent/parameters/transfers"
#define TRANSFER_TYPES	(1 << KEVENT_RECV | 1 << KEVENT_SEND)

FIXTURE(transfers) {
	char before[8];
};

FIXTURE_SETUP(transfers)
{
	read_text(TRANSFERS, self->before, sizeof(self->before));
}

FIXTURE_TEARDOWN_PARENT(transfers)
{
	write_text(TRANSFERS, self->before);
}

TEST_F(transfers, can_be_switched_off_by_root)
{
	struct pair pair = unix_pair();
	int q = queue_open();
	char byte = 0;

	write_text(TRANSFERS, "0");
	become(NOBODY);
	ASSERT_EQ(EACCES, error_of(open(TRANSFERS, O_WRONLY)));
	ASSERT_EQ(0, queue_info(q).types & TRANSFER_TYPES);
	ASSERT_EQ(EOPNOTSUPP, add(q, TRANSFER_REC(KEVENT_RECV, pair.near, &byte, 1)));
	ASSERT_EQ(EOPNOTSUPP, add(q, TRANSFER_REC(KEVENT_SEND, pair.near, &byte, 1)));
	ASSERT_FALSE(readable(pair.far));
}

TEST_F(transfers, stop_for_an_existing_watch_too)
{
	struct pair pair = unix_pair();
	struct ukevent record = TRANSFER_REC(KEVENT_SEND, pair.near, "x", 1);
	int q = queue_with(with_flags(record, KEVENT_REQ_DISABLED));

	write_text(TRANSFERS, "0");
	ASSERT_EQ(EOPNOTSUPP, modify(q, record));
	ASSERT_FALSE(readable(pair.far));
	write_text(TRANSFERS, "1");
	ASSERT_EQ(0, modify(q, record));
	ASSERT_TRUE(readable(pair.far));
}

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

TEST_HARNESS_MAIN
