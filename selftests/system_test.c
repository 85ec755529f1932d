// SPDX-License-Identifier: GPL-2.0
/* Settings of the whole machine, which these tests change as root and put back. */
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

TEST_HARNESS_MAIN
