// SPDX-License-Identifier: MIT OR Apache-2.0
/* The queue and ring functions, on the device. */
#include "kevent_test.h"

#include <kevent.h>

static int change(int q, unsigned int cmd, struct ukevent record)
{
	return must(kevent_ctl(q, cmd, 1, &record)) ? record.ret_data[0] : 0;
}

/* Adds a user watch and triggers it. */
static void fire(int q, uint64_t id, uint32_t flags)
{
	check(!change(q, KEVENT_CTL_ADD, USER_REC(id, .req_flags = flags)));
	check(!change(q, KEVENT_CTL_POST, USER_REC(id)));
}

static struct kevent_consumer *new_ring(int q, unsigned int num, unsigned int flags)
{
	struct kevent_consumer *ring;

	must(kevent_ring_init(q, &ring, num, flags));
	return ring;
}

TEST(open_takes_its_two_flags)
{
	int plain = kevent_open(0), q = kevent_open(O_CLOEXEC | O_NONBLOCK);
	struct ukevent event;

	ASSERT_EQ(0, fcntl(plain, F_GETFD));
	ASSERT_EQ(FD_CLOEXEC, fcntl(q, F_GETFD));
	ASSERT_EQ(0, kevent_get_events(q, 1, 1, -1, &event, 0));
	ASSERT_EQ(EINVAL, error_of(kevent_open(O_CREAT)));
}

TEST(ctl_counts_the_records_that_broke)
{
	struct ukevent records[] = { USER_REC(1), USER_REC(1), POLL_IN_REC(999), USER_REC(2) };

	ASSERT_EQ(2, kevent_ctl(kevent_open(0), KEVENT_CTL_ADD, 4, records));
	ASSERT_EQ(0, records[0].ret_flags | records[3].ret_flags);
	ASSERT_EQ(EEXIST, broken(records[1]));
	ASSERT_EQ(EBADF, broken(records[2]));
}

TEST(get_events_waits_for_a_timer_or_the_timeout)
{
	struct ukevent timer = REC(KEVENT_TIMER, 0, .req_flags = KEVENT_REQ_ONESHOT), events[2];
	uint64_t began = now();
	int q = kevent_open(0);

	timer.id.raw[1] = MSEC;
	timer.ptr = &timer;
	ASSERT_EQ(0, change(q, KEVENT_CTL_ADD, timer));
	ASSERT_EQ(1, kevent_get_events(q, 1, 2, -1, events, 0));
	ASSERT_EQ(KEVENT_TIMER_FIRED, events[0].event);
	ASSERT_TRUE(events[0].ptr == &timer);
	ASSERT_EQ(0, kevent_get_events(q, 1, 2, MOMENT, events, 0));
	ASSERT_GE(now() - began, MSEC + MOMENT);
	ASSERT_EQ(0, kevent_get_events(q, 1, 2, now(), events, KEVENT_WAIT_ABSTIME));
}

TEST(failures_set_errno)
{
	struct kevent_consumer *ring;
	int q = kevent_open(0);
	struct ukevent event;

	ASSERT_EQ(EBADF, error_of(kevent_ctl(-1, KEVENT_CTL_ADD, 1, &event)));
	ASSERT_EQ(EFAULT, error_of(kevent_ctl(q, KEVENT_CTL_REMOVE, 1, NULL)));
	ASSERT_EQ(0, kevent_ctl(q, KEVENT_CTL_REMOVE, 0, NULL));
	ASSERT_EQ(EINVAL, error_of(kevent_get_events(q, 2, 1, 0, &event, 0)));
	ASSERT_EQ(ENOTTY, error_of(kevent_get_events(pipe_pair().near, 0, 1, 0, &event, 0)));
	ASSERT_EQ(ENXIO, error_of(kevent_wait(q, 1, 0)));
	ASSERT_EQ(ENXIO, error_of(kevent_ring_attach(q, &ring)));
	ASSERT_EQ(EINVAL, error_of(kevent_ring_init(q, &ring, 3, 0)));
	ASSERT_EQ(EFAULT, error_of(kevent_ring_init(q, NULL, 4, 0)));
	ASSERT_EQ(EBADF, error_of(kevent_ring_init(-1, &ring, 4, 0)));
	ASSERT_EQ(0, kevent_ring_init(q, &ring, 4, 0));
	ASSERT_EQ(EBUSY, error_of(kevent_ring_init(q, &ring, 4, 0)));
	kevent_ring_close(NULL);
}

TEST(a_small_ring_passes_events_in_order)
{
	int q = kevent_open(0), seen = 0;
	struct kevent_consumer *ring = new_ring(q, 4, 0);
	struct ukevent events[3];

	for (int id = 0; id < 10; id++)
		fire(q, id, 0);
	ASSERT_EQ(0, kevent_ring_take(ring, events, 3));
	ASSERT_EQ(2, kevent_wait(q, 2, -1));
	ASSERT_EQ(KEVENT_RING_MORE, kevent_ring_header(ring)->ring_flags);
	while (must(kevent_wait(q, 4, 0)))
		for (int n = kevent_ring_take(ring, events, 3), i = 0; i < n; i++)
			check(events[i].id.raw_u64 == seen++);
	ASSERT_EQ(10, seen);
	ASSERT_EQ(10, kevent_ring_header(ring)->ring_uidx);
}

TEST(an_eager_ring_needs_no_wait)
{
	int q = kevent_open(0);
	struct kevent_consumer *ring = new_ring(q, 4, KEVENT_RING_EAGER);
	struct pair pair = unix_pair();
	struct ukevent event;

	ASSERT_EQ(0, change(q, KEVENT_CTL_ADD,
			    SOCKET_IN_REC(pair.near, .req_flags = KEVENT_REQ_ET)));
	put_byte(pair.far);
	ASSERT_EQ(1, kevent_ring_take(ring, &event, 1));
	ASSERT_EQ(pair.near, event.id.raw[0]);
	ASSERT_EQ(1, fdinfo(q, "calls"));
}

TEST(events_of_removed_watches_are_left_out)
{
	int q = kevent_open(0);
	struct kevent_consumer *ring = new_ring(q, 4, 0);
	struct ukevent events[4];

	for (int id = 0; id < 4; id++)
		fire(q, id, id == 1 ? KEVENT_REQ_ONESHOT : 0);
	ASSERT_EQ(4, kevent_wait(q, 4, 0));
	ASSERT_EQ(0, change(q, KEVENT_CTL_REMOVE, USER_REC(0)));
	ASSERT_EQ(ENOENT, change(q, KEVENT_CTL_REMOVE, USER_REC(1)));
	ASSERT_EQ(ENOENT, change(q, KEVENT_CTL_REMOVE, USER_REC(2, .user_u64 = 9)));
	ASSERT_EQ(0, change(q, KEVENT_CTL_REMOVE, REC(0, 3)));
	ASSERT_EQ(1, kevent_ring_take(ring, events, 1));
	ASSERT_EQ(2, events[0].id.raw_u64);

	/* The same name, in the same slot, is a new watch. */
	fire(q, 0, 0);
	ASSERT_EQ(2, kevent_wait(q, 4, 0));
	ASSERT_EQ(1, kevent_ring_take(ring, events, 4));
	ASSERT_EQ(0, events[0].id.raw_u64);
}

TEST(removal_hides_a_class_of_messages_but_no_moved_bytes)
{
	struct ukevent class = REC(KEVENT_MESSAGE, 0x20000000, .req_flags = KEVENT_REQ_MESSAGE_CLASS);
	struct pair pair = unix_pair();
	struct ukevent events[4];
	char byte;
	struct ukevent recv = REC(KEVENT_RECV, pair.near, .ext = { addr(&byte), 1 });
	int q = kevent_open(0);
	struct kevent_consumer *ring = new_ring(q, 4, 0);

	ASSERT_EQ(0, change(q, KEVENT_CTL_ADD, class));
	ASSERT_EQ(0, change(q, KEVENT_CTL_ADD, recv));
	ASSERT_EQ(0, send_message(q, getpid(), 0x20000007, 0));
	put_byte(pair.far);
	ASSERT_EQ(2, kevent_wait(q, 4, 0));
	ASSERT_EQ(0, change(q, KEVENT_CTL_REMOVE, class));
	change(q, KEVENT_CTL_REMOVE, recv);
	ASSERT_EQ(1, kevent_ring_take(ring, events, 4));
	ASSERT_EQ(KEVENT_RECV, events[0].type);
}

TEST(get_events_beside_a_ring_gives_each_event_once)
{
	int q = kevent_open(0), descriptors[] = { q, dup(q) };
	struct kevent_consumer *ring = new_ring(q, 2, 0);
	struct ukevent events[8];

	for (int i = 0; i < 2; i++) {
		for (int id = 0; id < 3; id++)
			fire(q, id, KEVENT_REQ_ONESHOT);
		ASSERT_EQ(3, kevent_get_events(descriptors[i], 1, 8, -1, events, 0));
		for (int id = 0; id < 3; id++)
			check(events[id].id.raw_u64 == id);
		ASSERT_EQ(KEVENT_RET_DONE | KEVENT_RET_COPY_FAILED, events[2].ret_flags);
		ASSERT_EQ(0, kevent_ring_take(ring, events, 8));
	}
}

TEST(closing_the_ring_lets_the_queue_go)
{
	int q = kevent_open(0), other = kevent_open(0);
	struct kevent_consumer *ring = new_ring(q, 2, 0);
	struct ukevent code = REC(KEVENT_MESSAGE, 1);

	ASSERT_EQ(0, change(q, KEVENT_CTL_ADD, code));
	close(q);
	ASSERT_EQ(EEXIST, change(other, KEVENT_CTL_ADD, code));
	kevent_ring_close(ring);
	ASSERT_EQ(0, change(other, KEVENT_CTL_ADD, code));
}

/* Attaches to the ring and counts events by id, until there have been `total`. */
static void consume(int q, atomic_int *counts, int total)
{
	struct kevent_consumer *ring;
	struct ukevent events[3];

	must(kevent_ring_attach(q, &ring));
	while (counts[total] < total) {
		must(kevent_wait(q, 8, MSEC));
		for (int n = kevent_ring_take(ring, events, 3); n--; counts[total]++)
			counts[events[n].id.raw_u64]++;
	}
}

TEST(processes_share_a_ring)
{
	int q = kevent_open(0), total = scaled(5000, 500);
	atomic_int *counts = shared_memory((total + 1) * sizeof(*counts));
	pid_t children[3];

	kevent_ring_close(new_ring(q, 8, 0));
	for (int id = 0; id < total; id++)
		fire(q, id, KEVENT_REQ_ONESHOT);
	for (int i = 0; i < 3; i++)
		children[i] = in_child(consume(q, counts, total));
	for (int i = 0; i < 3; i++)
		check(succeeds(children[i]));
	for (int id = 0; id < total; id++)
		check(counts[id] == 1);
}

static void *sleep_in_wait(void *q)
{
	kevent_wait(*(int *)q, 1, PATIENCE);
	return NULL;
}

static void *sleep_in_get_events(void *q)
{
	struct ukevent event;

	kevent_get_events(*(int *)q, 1, 1, PATIENCE, &event, 0);
	return NULL;
}

TEST(sleepers_can_be_cancelled)
{
	int q = kevent_open(0);
	struct kevent_consumer *ring = new_ring(q, 4, 0);
	pthread_t threads[] = { spawn(sleep_in_wait, &q), spawn(sleep_in_get_events, &q) };
	struct ukevent event;

	await_waiters(q, 2);
	for (int i = 0; i < 2; i++) {
		pthread_cancel(threads[i]);
		ASSERT_TRUE(join(threads[i]) == PTHREAD_CANCELED);
	}
	fire(q, 1, 0);
	ASSERT_EQ(1, kevent_wait(q, 4, 0));
	ASSERT_EQ(1, kevent_ring_take(ring, &event, 1));
}

TEST_HARNESS_MAIN
