// SPDX-License-Identifier: GPL-2.0
/* KEVENT_IOC_CLONE, and queues across fork(). */
#include "kevent_test.h"

static int copy_of(int q)
{
	return must(queue_clone(q, 0));
}

TEST(the_copy_has_the_same_watches)
{
	struct pair pair = unix_pair();
	int q = queue_with(SOCKET_IN_REC(pair.near, .req_flags = KEVENT_REQ_ET, .user_u64 = 3,
					 .priority = 4, .group = 5, .ext = { 6, 7 }));
	int copy = copy_of(q);
	struct ukevent ours, theirs;

	put_byte(pair.far);
	ours = next_event(q);
	theirs = next_event(copy);
	ASSERT_EQ(KEVENT_SOCKET_RECV, theirs.event);
	ASSERT_EQ(0, memcmp(&ours, &theirs, sizeof(ours)));
}

TEST(the_two_are_independent)
{
	struct ukevent record = POLL_IN_REC(counter(1));
	int q = queue_with(record), copy = copy_of(q), survivor = copy_of(q);

	ASSERT_EQ(0, del(copy, record));
	watch(copy, USER_REC(1));
	ASSERT_EQ(1, count_events(q));
	ASSERT_EQ(ENOENT, post(q, USER_REC(1)));
	close(q);
	ASSERT_EQ(1, count_events(survivor));
}

TEST(copies_check_their_source_afresh)
{
	int q = queue_with(POLL_IN_REC(counter(1), .req_flags = KEVENT_REQ_ET));

	ASSERT_EQ(1, count_events(q));
	ASSERT_EQ(1, count_events(copy_of(q)));
	ASSERT_EQ(0, count_events(q));
}

TEST(disabled_watches_stay_disabled)
{
	struct ukevent record = POLL_IN_REC(counter(1), .req_flags = KEVENT_REQ_DISPATCH);
	int q = queue_with(record), copy;

	ASSERT_EQ(1, count_events(q));
	copy = copy_of(q);
	ASSERT_EQ(0, count_events(copy));
	ASSERT_EQ(0, modify(copy, record));
	ASSERT_EQ(1, count_events(copy));
}

TEST(a_copy_follows_the_file_and_not_the_number)
{
	int moved = counter(0), kept = must(dup(moved)), closed = counter(1);
	int q = queue_with(POLL_IN_REC(moved)), copy;

	watch(q, POLL_IN_REC(closed));
	must(dup2(counter(1), moved));
	close(closed);
	copy = copy_of(q);
	ASSERT_EQ(0, count_events(copy));
	bump(kept);
	ASSERT_EQ(1, count_events(copy));
}

TEST(timers_keep_their_deadlines)
{
	uint64_t period = 100 * MSEC;
	int q = queue_with(TIMER_REC(1, period, 0)), copy;
	uint64_t deadline = now() + period;

	run_on(must(sched_getcpu()));
	nap(period / 2);
	copy = copy_of(q);
	/* Timers of one CPU fire in order, and a restarted one would come later. */
	watch(copy, TIMER_REC(2, deadline + period / 4, 0, .req_flags = KEVENT_REQ_TIMER_ABS));
	ASSERT_EQ(1, next_event(copy).id.raw[0]);
	ASSERT_EQ(1, next_event(q).id.raw[0]);
}

TEST(user_watches_keep_their_bits)
{
	int q = queue_with(USER_REC(1));

	watch_posted(q, REC(KEVENT_USER, 2, .event = 0x30));
	ASSERT_EQ(1, count_events(copy_of(q)));
	ASSERT_EQ(0x30, next_event(copy_of(q)).event);
	ASSERT_EQ(0x30, next_event(q).event);
}

TEST(processes_and_inner_queues_are_copied)
{
	int inner = queue_open(), q = queue_with(POLL_IN_REC(inner)), copy;
	pid_t child = in_child(pause());

	watch(q, REC(KEVENT_PROC, child));
	copy = copy_of(q);
	close(q);
	must(kill(child, SIGKILL));
	await_exit(child);
	watch_posted(inner, USER_REC(1));
	ASSERT_EQ(2, count_events(copy));
	ASSERT_EQ(ELOOP, add(inner, POLL_IN_REC(copy)));
}

TEST(the_ring_and_the_watches_of_a_process_are_left_out)
{
	struct pair pair = unix_pair();
	int q = queue_with(USER_REC(1)), copy;
	char byte = 0;

	ring_open(q, 8, KEVENT_RING_EAGER);
	watch(q, REC(KEVENT_SIGNAL, SIGUSR1));
	watch(q, MESSAGE_REC(1));
	watch(q, TRANSFER_REC(KEVENT_RECV, pair.near, &byte, 1));
	watch(q, TRANSFER_REC(KEVENT_SEND, pair.near, &byte, 1));
	must(make_handle(q, 1, 0, 0));
	copy = copy_of(q);
	ASSERT_EQ(1, fdinfo(copy, "watches"));
	ASSERT_EQ(6, fdinfo(q, "watches"));
	ASSERT_EQ(ENXIO, error_of(ring_wait(copy, 1, 0)));
	ASSERT_EQ(0, count_events(copy));
}

TEST(flags)
{
	int q = queue_open(), plain = copy_of(q);

	ASSERT_EQ(0, fcntl(plain, F_GETFD));
	ASSERT_EQ(O_RDWR, fcntl(plain, F_GETFL) & (O_ACCMODE | O_NONBLOCK));
	ASSERT_EQ(FD_CLOEXEC, fcntl(queue_clone(q, KEVENT_FD_CLOEXEC), F_GETFD));
	ASSERT_TRUE(must(fcntl(queue_clone(q, KEVENT_FD_NONBLOCK), F_GETFL)) & O_NONBLOCK);
}

TEST(fork_shares_a_queue_and_a_copy_separates_it)
{
	int q = queue_open(), copy;

	watch_posted(q, USER_REC(1));
	copy = copy_of(q);
	ASSERT_TRUE(succeeds(in_child(check(count_events(copy) == 1))));
	ASSERT_TRUE(readable(q));
	ASSERT_TRUE(succeeds(in_child(check(count_events(q) == 1))));
	ASSERT_FALSE(readable(q));
}

TEST_HARNESS_MAIN
