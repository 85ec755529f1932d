// SPDX-License-Identifier: GPL-2.0
/*
 * Real-time threads, which on PREEMPT_RT outrank the kernel's deferred work.
 * Runs as root, for their priority.
 */
#include "kevent_test.h"

/* More than a queue passes on to its pollers before it would defer one. */
#define POSTS 200

struct listener {
	int q;
	int epoll;
	atomic_int heard;
};

static void become_urgent(int cpu)
{
	run_on(cpu);
	must(sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){ .sched_priority = 50 }));
}

static void *listen_through_epoll(void *argument)
{
	struct listener *listener = argument;

	run_on(1);
	while (listener->heard < POSTS && epoll_count(listener->epoll, PATIENCE))
		listener->heard += count_events(listener->q);
	return NULL;
}

/* Never sleeps, so nothing of a lower priority runs on its CPU. */
static bool is_heard(struct listener *listener, int posts)
{
	for (uint64_t until = now() + PATIENCE / 2; listener->heard < posts && now() < until;)
		;
	return listener->heard == posts;
}

TEST(a_busy_poster_does_not_keep_its_posts_from_a_poller)
{
	struct listener listener = { queue_with(USER_REC(1, .req_flags = KEVENT_REQ_ET)) };
	pthread_t thread;

	listener.epoll = epoll_with(listener.q, EPOLLIN | EPOLLET);
	thread = spawn(listen_through_epoll, &listener);
	become_urgent(0);
	for (int posts = 1; posts <= POSTS; posts++) {
		ASSERT_EQ(0, post(listener.q, USER_REC(1)));
		ASSERT_TRUE(is_heard(&listener, posts));
	}
	join(thread);
}

TEST_HARNESS_MAIN
