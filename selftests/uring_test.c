// SPDX-License-Identifier: GPL-2.0
/* A queue read and written through io_uring, and an io_uring watched by a queue. */
#include "kevent_test.h"
#include "helpers/uring.h"

#define REQUEST(opcode_, fd_, ...) \
	((struct io_uring_sqe){ .opcode = (opcode_), .fd = (fd_), __VA_ARGS__ })

FIXTURE(queue) {
	struct uring uring;
	int q;
	struct ukevent events[4];
};

FIXTURE_VARIANT(queue) {
	uint8_t request_flags;
};

FIXTURE_VARIANT_ADD(queue, in_the_submitter) { 0 };
FIXTURE_VARIANT_ADD(queue, in_a_worker) { IOSQE_ASYNC };

FIXTURE_SETUP(queue)
{
	self->uring = uring_open();
	self->q = queue_open();
}

FIXTURE_TEARDOWN(queue)
{
}

static int write_records(struct _test_data_queue *self, uint8_t flags, struct ukevent *records,
			 int num)
{
	uring_submit(&self->uring, REQUEST(IORING_OP_WRITE, self->q, .flags = flags,
					   .addr = addr(records), .len = num * sizeof(*records)));
	return uring_result(&self->uring);
}

static void start_read(struct _test_data_queue *self, uint8_t flags)
{
	uring_submit(&self->uring, REQUEST(IORING_OP_READ, self->q, .flags = flags,
					   .addr = addr(self->events), .len = sizeof(self->events)));
}

TEST_F(queue, a_write_applies_its_records)
{
	struct ukevent records[] = {
		POLL_IN_REC(counter(1)), USER_REC(1), USER_REC(1, .op = KEVENT_CTL_POST),
	};

	ASSERT_EQ(sizeof(records), write_records(self, variant->request_flags, records, 3));
	ASSERT_EQ(2, count_events(self->q));
	add_file_flags(self->q, O_NONBLOCK);
	ASSERT_EQ(sizeof(*records), write_records(self, variant->request_flags, &records[2], 1));
	ASSERT_EQ(2, count_events(self->q));
}

TEST_F(queue, a_write_stops_at_a_broken_record)
{
	struct ukevent records[] = { USER_REC(1), USER_REC(1), USER_REC(2) };

	ASSERT_EQ(sizeof(*records), write_records(self, variant->request_flags, records, 3));
	ASSERT_EQ(-EEXIST, write_records(self, variant->request_flags, records, 3));
	ASSERT_EQ(1, fdinfo(self->q, "watches"));
}

TEST_F(queue, a_read_gives_what_is_ready_or_waits_for_it)
{
	watch_posted(self->q, USER_REC(1));
	watch_posted(self->q, USER_REC(2));
	start_read(self, variant->request_flags);
	ASSERT_EQ(2 * sizeof(struct ukevent), uring_result(&self->uring));

	start_read(self, variant->request_flags);
	nap(MOMENT);
	ASSERT_FALSE(uring_has_result(&self->uring));
	ASSERT_EQ(0, post(self->q, USER_REC(2)));
	ASSERT_EQ(sizeof(struct ukevent), uring_result(&self->uring));
	ASSERT_EQ(2, self->events[0].id.raw_u64);
}

static void ignore(int signal)
{
}

/* Such a queue may poll readable and have no event. */
TEST_F(queue, a_read_behind_a_drained_epoll_does_not_block_the_submitter)
{
	int fd = counter(1), epoll = epoll_with(fd, EPOLLIN);

	watch(self->q, POLL_IN_REC(epoll));
	clear(fd);
	/* A submitter that does block is freed by this, and its read then has a result. */
	must(sigaction(SIGALRM, &(struct sigaction){ .sa_handler = ignore }, NULL));
	alarm(PATIENCE / SEC);
	start_read(self, variant->request_flags);
	ASSERT_FALSE(uring_has_result(&self->uring));
	bump(fd);
	ASSERT_EQ(sizeof(struct ukevent), uring_result(&self->uring));
	ASSERT_EQ(epoll, self->events[0].id.raw_u64);
}

TEST_F(queue, a_cancelled_read_takes_no_event)
{
	watch(self->q, USER_REC(1));
	start_read(self, variant->request_flags);
	uring_submit(&self->uring, REQUEST(IORING_OP_ASYNC_CANCEL, 0, .user_data = 1));
	for (int i = 0; i < 2; i++) {
		int result = uring_result(&self->uring);

		ASSERT_TRUE(result != URING_STUCK && result <= 0);
	}
	ASSERT_EQ(0, post(self->q, USER_REC(1)));
	ASSERT_EQ(1, count_events(self->q));
}

TEST(a_ring_is_readable_while_it_has_a_completion)
{
	const uint32_t modes[] = { 0, KEVENT_REQ_POLL_EPOLL };

	for (size_t i = 0; i < ARRAY_SIZE(modes); i++) {
		struct uring uring = uring_open();
		struct sleeper sleeper;
		int q = queue_open();

		ASSERT_EQ(0, add(q, POLL_IN_REC(uring.fd, .req_flags = modes[i])));
		sleeper_start(&sleeper, q, 1);
		uring_submit(&uring, REQUEST(IORING_OP_NOP, 0));
		ASSERT_EQ(1, sleeper_finish(&sleeper));
		ASSERT_EQ(EPOLLIN, sleeper.events[0].event);
		ASSERT_EQ(1, count_events(q));
		ASSERT_EQ(0, uring_result(&uring));
		ASSERT_EQ(0, count_events(q));
	}
}

TEST(a_ring_and_a_queue_can_poll_each_other)
{
	struct uring uring = uring_open();
	int q = queue_open();

	ASSERT_EQ(0, add(q, POLL_IN_REC(uring.fd)));
	uring_submit(&uring, REQUEST(IORING_OP_POLL_ADD, q, .poll32_events = POLLIN,
				     .len = IORING_POLL_ADD_MULTI));
	watch_posted(q, USER_REC(1));
	ASSERT_TRUE(eventually(next_event(q).type == KEVENT_POLL));
	ASSERT_TRUE(uring_result(&uring) & POLLIN);
}

TEST(a_ring_that_holds_its_watchers_queue_is_no_cycle_of_references)
{
	struct uring uring = uring_open();
	int q = queue_with(MESSAGE_REC(1)), sender = queue_open();

	ASSERT_EQ(0, add(q, POLL_IN_REC(uring.fd)));
	must(syscall(SYS_io_uring_register, uring.fd, IORING_REGISTER_FILES, &q, 1));
	close(q);
	ASSERT_EQ(0, send_message(sender, getpid(), 1, 0));
	uring_unmap(&uring);
	close(uring.fd);
	ASSERT_TRUE(eventually(send_message(sender, getpid(), 1, 0) == ECONNREFUSED));
}

TEST_HARNESS_MAIN
