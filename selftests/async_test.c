// SPDX-License-Identifier: GPL-2.0
/* O_ASYNC on a queue. */
#include "kevent_test.h"

static int async_queue(void)
{
	int q = queue_open();

	block_signal(SIGIO);
	make_async(q, 0);
	return q;
}

static bool signalled(void)
{
	return signal_arrives(SIGIO, PATIENCE);
}

static bool not_signalled(void)
{
	return !signal_arrives(SIGIO, MOMENT);
}

TEST(each_time_the_queue_becomes_readable)
{
	int q = async_queue(), fd = counter(0);

	watch(q, POLL_IN_REC(fd, .req_flags = KEVENT_REQ_ET));
	ASSERT_TRUE(not_signalled());
	for (int i = 0; i < 3; i++) {
		bump(fd);
		ASSERT_TRUE(signalled());
		ASSERT_EQ(1, count_events(q));
	}
}

TEST(when_the_top_priority_rises_and_only_then)
{
	int q = async_queue();

	watch_posted(q, USER_REC(1, .priority = 5));
	ASSERT_TRUE(signalled());
	watch_posted(q, USER_REC(2, .priority = 5));
	watch_posted(q, USER_REC(3, .priority = 4));
	ASSERT_TRUE(not_signalled());
	watch_posted(q, USER_REC(4, .priority = 6));
	ASSERT_TRUE(signalled());
	ASSERT_EQ(0, modify(q, USER_REC(3, .priority = 7)));
	ASSERT_TRUE(signalled());
}

TEST(from_a_timer_interrupt)
{
	watch(async_queue(), TIMER_REC(1, MSEC, 0));
	ASSERT_TRUE(signalled());
}

/* This wake-up comes with the lock held that sending SIGIO needs. */
TEST(from_a_watched_signal)
{
	int q = async_queue();

	block_signal(SIGUSR1);
	watch(q, REC(KEVENT_SIGNAL, SIGUSR1));
	must(kill(getpid(), SIGUSR1));
	ASSERT_TRUE(signalled());
	ASSERT_EQ(KEVENT_SIGNAL, next_event(q).type);
}

TEST(from_an_eager_ring)
{
	int q = async_queue();
	struct kevent_ring *ring = ring_open(q, 8, KEVENT_RING_EAGER);

	for (int id = 1; id <= 2; id++) {
		watch_posted(q, USER_REC(id));
		ASSERT_TRUE(signalled());
		ASSERT_EQ(id, ring_next(ring).id.raw[0]);
	}
}

TEST(not_once_it_is_switched_off)
{
	int q = async_queue();

	must(fcntl(q, F_SETFL, 0));
	watch_posted(q, USER_REC(1));
	ASSERT_TRUE(not_signalled());
}

TEST(a_chosen_signal_names_the_queue)
{
	sigset_t set = only_signal(SIGRTMIN);
	int q = async_queue();
	siginfo_t info;

	block_signal(SIGRTMIN);
	must(fcntl(q, F_SETSIG, SIGRTMIN));
	watch_posted(q, USER_REC(1));
	ASSERT_EQ(SIGRTMIN, sigwaitinfo(&set, &info));
	ASSERT_EQ(q, info.si_fd);
	ASSERT_EQ(POLL_IN, info.si_code);
}

static void *post_and_miss_the_signal(void *q)
{
	watch_posted(*(int *)q, USER_REC(1));
	check(not_signalled());
	return NULL;
}

TEST(to_one_thread)
{
	struct f_owner_ex owner = { F_OWNER_TID, gettid() };
	int q = async_queue();

	must(fcntl(q, F_SETOWN_EX, &owner));
	join(spawn(post_and_miss_the_signal, &q));
	ASSERT_TRUE(signalled());
}

TEST_HARNESS_MAIN
