// SPDX-License-Identifier: GPL-2.0
/* Setting up a ring, and the ordered ring. */
#include "kevent_test.h"

#define SLOTS 8

static int init_error(int q, uint32_t num)
{
	struct kevent_ring_args args = { .num = num };

	return error_of(ioctl(q, KEVENT_IOC_RING_INIT, &args));
}

static int map_error(int q, size_t size, int sharing, off_t offset)
{
	return mmap(NULL, size, PROT_READ | PROT_WRITE, sharing, q, offset) == MAP_FAILED ? errno : 0;
}

TEST(bad_sizes_and_a_second_ring)
{
	int q = queue_open();

	ASSERT_EQ(EINVAL, init_error(q, 0));
	ASSERT_EQ(EINVAL, init_error(q, 12));
	ASSERT_EQ(EFBIG, init_error(q, 1 << 21));
	ASSERT_EQ(EFBIG, init_error(q, 1U << 31));
	ASSERT_EQ(ENXIO, map_error(q, PAGE, MAP_SHARED, 0));
	ASSERT_EQ(ENXIO, error_of(ring_wait(q, 1, 0)));
	ASSERT_EQ(0, init_error(q, 1));
	ASSERT_EQ(EBUSY, init_error(q, 1));
}

TEST(only_the_ring_can_be_mapped_and_only_shared)
{
	struct kevent_ring_args args = { .num = 256 };
	int q = queue_open();

	ASSERT_EQ(0, ioctl(q, KEVENT_IOC_RING_INIT, &args));
	ASSERT_GE(args.size, sizeof(struct kevent_ring) + 256 * sizeof(struct ukevent));
	ASSERT_EQ(EINVAL, map_error(q, args.size + PAGE, MAP_SHARED, 0));
	ASSERT_EQ(EINVAL, map_error(q, args.size, MAP_SHARED, PAGE));
	ASSERT_EQ(EINVAL, map_error(q, args.size, MAP_PRIVATE, 0));
	ASSERT_EQ(0, map_error(q, args.size, MAP_SHARED, 0));
}

TEST(a_new_ring_is_blank_and_every_slot_is_used)
{
	int q = queue_with(USER_REC(1));
	struct kevent_ring *ring = ring_open(q, 256, 0);

	ASSERT_EQ(0, memcmp(ring, &(struct kevent_ring){ .ring_num = 256 }, sizeof(*ring)));
	for (int n = 0; n < 300; n++) {
		ASSERT_EQ(n < 256 ? 0 : KEVENT_USER, ring->event[n % 256].type);
		ASSERT_EQ(0, post(q, USER_REC(1, .ext = { n })));
		ASSERT_EQ(1, ring_wait(q, 1, 0));
		ASSERT_EQ(n, ring->event[n % 256].ret_data[0]);
		ring->ring_uidx++;
	}
}

TEST(the_mapping_survives_madv_dontneed)
{
	for (uint32_t flags = 0; flags <= KEVENT_RING_EAGER; flags++) {
		const uint32_t num = 2 * PAGE / sizeof(struct ukevent);
		int q = queue_open();
		struct kevent_ring *ring = ring_open(q, num, flags);
		size_t size = sizeof(*ring) + 2 * PAGE;

		for (uint32_t id = 0; id < num; id++)
			watch_posted(q, USER_REC(id));
		ASSERT_EQ(num, ring_wait(q, num, 0));
		ASSERT_EQ(0, madvise(ring, size, MADV_DONTNEED));
		for (uint32_t id = 0; id < num; id++)
			ASSERT_EQ(id, ring_next(ring).id.raw_u64);

		/* It is still the kernel's memory, in both directions. */
		ASSERT_EQ(0, madvise(ring, size, MADV_DONTNEED));
		ASSERT_EQ(0, post(q, USER_REC(7)));
		ASSERT_EQ(1, ring_wait(q, num, 0));
		ASSERT_TRUE(succeeds(in_child(check(ring_next(ring).id.raw_u64 == 7))));
		ASSERT_EQ(0, ring_wait(q, num, 0));
	}
}

TEST(a_mapping_cannot_grow_past_the_ring)
{
	int q = queue_open(), sink = pipe_pair().far;
	char *grown = mremap(ring_open(q, 4, 0), PAGE, 2 * PAGE, MREMAP_MAYMOVE);

	ASSERT_TRUE(grown == MAP_FAILED || error_of(write(sink, grown + PAGE, 1)) == EFAULT);
}

TEST(a_mapping_keeps_the_queue_open)
{
	int q = queue_with(MESSAGE_REC(1)), sender = queue_open();
	struct kevent_ring *ring = ring_open(q, SLOTS, 0);

	close(q);
	ASSERT_EQ(0, send_message(sender, getpid(), 1, 0));
	must(munmap(ring, PAGE));
	ASSERT_EQ(ECONNREFUSED, send_message(sender, getpid(), 1, 0));
}

FIXTURE(ordered) {
	int q;
	struct kevent_ring *ring;
};

FIXTURE_SETUP(ordered)
{
	self->q = queue_open();
	self->ring = ring_open(self->q, SLOTS, 0);
}

FIXTURE_TEARDOWN(ordered)
{
}

static void post_ids(int q, int first, int count)
{
	for (int id = first; id < first + count; id++)
		watch_posted(q, USER_REC(id));
}

TEST_F(ordered, is_filled_by_wait_alone)
{
	post_ids(self->q, 1, 3);
	ASSERT_EQ(0, ring_written(self->ring));
	ASSERT_TRUE(ring_has_more(self->ring));
	ASSERT_EQ(2, ring_wait(self->q, 2, 0));
	ASSERT_TRUE(ring_has_more(self->ring));
	ASSERT_EQ(1, ring_next(self->ring).id.raw[0]);
	ASSERT_EQ(2, ring_wait(self->q, UINT32_MAX, 0));
	ASSERT_FALSE(ring_has_more(self->ring));
	ASSERT_EQ(2, ring_next(self->ring).id.raw[0]);
	ASSERT_EQ(KEVENT_RET_DONE, ring_next(self->ring).ret_flags);
	ASSERT_EQ(0, ring_wait(self->q, SLOTS, 0));
}

TEST_F(ordered, an_unconsumed_slot_ends_a_wait_and_polls_readable)
{
	post_ids(self->q, 1, 1);
	ASSERT_EQ(1, ring_wait(self->q, SLOTS, 0));
	ASSERT_EQ(1, ring_wait(self->q, SLOTS, KEVENT_TIMEOUT_FOREVER));
	ASSERT_TRUE(readable(self->q));
	ring_next(self->ring);
	ASSERT_FALSE(readable(self->q));
}

TEST_F(ordered, a_full_ring_is_not_overwritten)
{
	post_ids(self->q, 1, 3 * SLOTS);
	ASSERT_EQ(SLOTS, ring_wait(self->q, 100, 0));
	for (int id = 1; id <= 2 * SLOTS; id++) {
		ASSERT_EQ(SLOTS, ring_wait(self->q, 100, 0));
		ASSERT_TRUE(ring_has_more(self->ring));
		ASSERT_EQ(id, ring_next(self->ring).id.raw[0]);
	}
	ASSERT_EQ(SLOTS, ring_wait(self->q, 100, 0));
	ASSERT_FALSE(ring_has_more(self->ring));
}

TEST_F(ordered, follows_the_delivery_rules)
{
	int stale = counter(1);

	watch(self->q, POLL_IN_REC(stale, .priority = 9));
	clear(stale);
	watch_posted(self->q, USER_REC(1));
	watch_posted(self->q, USER_REC(2, .priority = 1));
	ASSERT_EQ(1, ring_wait(self->q, SLOTS, 0));
	ASSERT_EQ(2, ring_next(self->ring).id.raw[0]);
	ASSERT_EQ(1, ring_wait(self->q, SLOTS, 0));
	ASSERT_EQ(1, ring_next(self->ring).id.raw[0]);
}

TEST_F(ordered, a_watch_has_one_slot_and_loses_nothing_meanwhile)
{
	int edge = counter(1);

	watch(self->q, POLL_IN_REC(counter(1)));
	watch(self->q, POLL_IN_REC(edge, .req_flags = KEVENT_REQ_ET));
	ASSERT_EQ(2, ring_wait(self->q, SLOTS, 0));
	bump(edge);
	ASSERT_EQ(2, ring_wait(self->q, SLOTS, 0));
	self->ring->ring_uidx = 2;
	ASSERT_TRUE(ring_has_more(self->ring));
	ASSERT_EQ(2, ring_wait(self->q, SLOTS, 0));
}

TEST_F(ordered, a_watch_that_has_its_slot_does_not_block_others)
{
	watch(self->q, POLL_IN_REC(counter(1)));
	ASSERT_EQ(1, ring_wait(self->q, SLOTS, 0));
	post_ids(self->q, 1, 2);
	ASSERT_EQ(3, ring_wait(self->q, SLOTS, 0));
}

TEST_F(ordered, messages_take_a_slot_each)
{
	watch(self->q, MESSAGE_REC(1));
	for (int word = 1; word <= 3; word++)
		check(!send_message(self->q, getpid(), 1, word));
	ASSERT_EQ(3, ring_wait(self->q, SLOTS, 0));
	ASSERT_EQ(1, self->ring->event[0].ext[0]);
	ASSERT_EQ(3, self->ring->event[2].ext[0]);
}

TEST_F(ordered, an_event_in_the_ring_counts_as_delivered_and_stays)
{
	watch_posted(self->q, USER_REC(1));
	watch_posted(self->q, USER_REC(2, .req_flags = KEVENT_REQ_ONESHOT));
	ASSERT_EQ(2, ring_wait(self->q, SLOTS, 0));
	ASSERT_EQ(0, del(self->q, USER_REC(1)));
	ASSERT_EQ(ENOENT, del(self->q, USER_REC(2)));
	ASSERT_EQ(2, ring_wait(self->q, SLOTS, 0));
	ASSERT_EQ(1, ring_next(self->ring).id.raw[0]);
}

TEST_F(ordered, another_process_consumes)
{
	pid_t waiter = in_child(check(ring_wait(self->q, SLOTS, PATIENCE) == 1));

	await_waiters(self->q, 1);
	post_ids(self->q, 7, 1);
	ASSERT_TRUE(succeeds(waiter));
	ASSERT_TRUE(succeeds(in_child(check(ring_next(self->ring).id.raw[0] == 7))));
	ASSERT_EQ(0, ring_wait(self->q, SLOTS, 0));
}

TEST_F(ordered, get_events_records_what_fits)
{
	struct ukevent events[2 * SLOTS];
	struct kevent_get_args args = { .max_nr = 2 * SLOTS, .events = addr(events) };

	post_ids(self->q, 100, 3);
	ASSERT_EQ(3, ring_wait(self->q, SLOTS, 0));
	self->ring->ring_uidx = 2;
	post_ids(self->q, 0, SLOTS + 2);
	ASSERT_EQ(SLOTS + 2, ioctl(self->q, KEVENT_IOC_GET_EVENTS, &args));
	ASSERT_EQ(3, args.ring_first);
	ASSERT_EQ(SLOTS - 1, args.ring_count);
	ASSERT_EQ(102, ring_next(self->ring).id.raw[0]);
	for (int i = 0; i < SLOTS + 2; i++) {
		struct ukevent slot;

		if (i >= args.ring_count) {
			ASSERT_EQ(KEVENT_RET_DONE | KEVENT_RET_COPY_FAILED, events[i].ret_flags);
			continue;
		}
		ASSERT_TRUE(ring_claim(self->ring, &slot));
		ASSERT_EQ(KEVENT_RET_DONE, events[i].ret_flags);
		ASSERT_EQ(0, memcmp(&slot, &events[i], sizeof(slot)));
	}
	ASSERT_EQ(0, ring_wait(self->q, SLOTS, 0));
}

TEST_F(ordered, get_events_gives_a_watch_no_second_slot)
{
	watch(self->q, POLL_IN_REC(counter(1)));
	ASSERT_EQ(KEVENT_RET_DONE, next_event(self->q).ret_flags);
	ASSERT_EQ(KEVENT_RET_DONE | KEVENT_RET_COPY_FAILED, next_event(self->q).ret_flags);
	ASSERT_EQ(1, ring_written(self->ring));
}

TEST_F(ordered, a_failed_copy_does_not_double_an_event)
{
	post_ids(self->q, 1, 1);
	ASSERT_EQ(EFAULT, error_of(take(self->q, bad_memory(), 1)));
	ASSERT_EQ(1, ring_wait(self->q, SLOTS, 0));
	ring_next(self->ring);
	ASSERT_EQ(0, ring_wait(self->q, SLOTS, 0));
}

TEST_F(ordered, read_bypasses_the_ring)
{
	struct ukevent event;

	post_ids(self->q, 1, 1);
	ASSERT_EQ(sizeof(event), read(self->q, &event, sizeof(event)));
	ASSERT_EQ(KEVENT_RET_DONE, event.ret_flags);
	ASSERT_EQ(0, ring_written(self->ring));
}

TEST_F(ordered, an_impossible_consumer_index_means_full)
{
	const uint64_t lies[] = { 1, SLOTS, 1ULL << 32, 1ULL << 63, -SLOTS - 1ULL };

	post_ids(self->q, 1, 1);
	for (size_t i = 0; i < ARRAY_SIZE(lies); i++) {
		self->ring->ring_uidx = lies[i];
		ASSERT_EQ(SLOTS, ring_wait(self->q, SLOTS, 0));
		ASSERT_EQ(0, ring_written(self->ring));
	}
	self->ring->ring_uidx = 0;
	ASSERT_EQ(1, ring_wait(self->q, SLOTS, 0));
}

TEST_F(ordered, the_kernel_reads_nothing_else)
{
	memset(self->ring, 0xff, sizeof(*self->ring) + SLOTS * sizeof(struct ukevent));
	self->ring->ring_uidx = 0;
	post_ids(self->q, 1, 2);
	ASSERT_EQ(2, ring_wait(self->q, SLOTS, 0));
	ASSERT_EQ(2, ring_written(self->ring));
	ASSERT_EQ(2, self->ring->event[1].id.raw_u64);
}

TEST_HARNESS_MAIN
