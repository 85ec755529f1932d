// SPDX-License-Identifier: GPL-2.0
/* KEVENT_SIGNAL. */
#include <sys/time.h>

#include "kevent_test.h"

static int queue_for(int signal, uint32_t flags)
{
	block_signal(signal);
	return queue_with(REC(KEVENT_SIGNAL, signal, .req_flags = flags));
}

static void send_value(int signal, uintptr_t value)
{
	must(sigqueue(getpid(), signal, (union sigval){ .sival_ptr = (void *)value }));
}

TEST(signals_that_can_and_cannot_be_watched)
{
	int q = queue_open();

	for (int signal = 0; signal <= 65; signal++) {
		bool valid = signal >= 1 && signal <= 64 && signal != SIGKILL && signal != SIGSTOP;

		EXPECT_EQ(valid ? 0 : EINVAL, add(q, REC(KEVENT_SIGNAL, signal)))
			TH_LOG("signal %d", signal);
	}
}

TEST(an_event_names_the_sender_and_consumes_the_signal)
{
	int q = queue_for(SIGUSR1, 0);
	pid_t sender = in_child(must(kill(getppid(), SIGUSR1)));
	struct ukevent event = next_event(q);

	ASSERT_EQ(SIGUSR1, event.id.raw_u64);
	ASSERT_EQ(KEVENT_SIGNAL_FIRED, event.event);
	ASSERT_EQ(sender, event.ret_data[0]);
	ASSERT_EQ(getuid(), event.ret_data[1]);
	ASSERT_EQ(SI_USER, event.ext[0]);
	ASSERT_EQ(0, count_events(q));
	ASSERT_FALSE(signal_arrives(SIGUSR1, 0));
}

TEST(each_queued_instance_is_an_event_even_on_an_edge_watch)
{
	int q = queue_for(SIGRTMAX, KEVENT_REQ_ET);

	for (int value = 1; value <= 5; value++)
		send_value(SIGRTMAX, value);
	for (int value = 1; value <= 5; value++) {
		struct ukevent event = next_event(q);

		ASSERT_EQ((int64_t)SI_QUEUE, (int64_t)event.ext[0]);
		ASSERT_EQ(value, event.ext[1]);
	}
	ASSERT_EQ(0, count_events(q));
}

TEST(a_signal_of_the_kernel_has_no_sender)
{
	int q = queue_for(SIGALRM, 0);
	struct ukevent event;

	must(setitimer(ITIMER_REAL, &(struct itimerval){ .it_value.tv_usec = 1000 }, NULL));
	event = next_event(q);
	ASSERT_EQ(SI_KERNEL, event.ext[0]);
	ASSERT_EQ(0, event.ret_data[0]);
	ASSERT_EQ(0, event.ret_data[1]);
}

TEST(a_posix_timer_gives_its_value_and_goes_on)
{
	struct sigevent how = {
		.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGUSR1, .sigev_value.sival_ptr = &how,
	};
	struct itimerspec often = { { 0, MSEC }, { 0, MSEC } };
	int q = queue_for(SIGUSR1, 0);
	timer_t timer;

	must(timer_create(CLOCK_MONOTONIC, &how, &timer));
	must(timer_settime(timer, 0, &often, NULL));
	for (int i = 0; i < 3; i++) {
		struct ukevent event = next_event(q);

		ASSERT_EQ((int64_t)SI_TIMER, (int64_t)event.ext[0]);
		ASSERT_EQ(addr(&how), event.ext[1]);
		ASSERT_EQ(0, event.ret_data[0] | event.ret_data[1]);
	}
}

TEST(sigchld_gives_the_status)
{
	int q = queue_for(SIGCHLD, 0);
	pid_t child = in_child(_exit(42));
	struct ukevent event = next_event(q);

	ASSERT_EQ(child, event.ret_data[0]);
	ASSERT_EQ(CLD_EXITED, event.ext[0]);
	ASSERT_EQ(42, event.ext[1]);
}

TEST(a_signal_from_before_the_watch)
{
	struct ukevent result;
	int q = queue_open();

	block_signal(SIGUSR1);
	raise(SIGUSR1);
	result = apply(q, KEVENT_CTL_ADD, REC(KEVENT_SIGNAL, SIGUSR1));
	ASSERT_EQ(KEVENT_RET_DONE, result.ret_flags);
	ASSERT_EQ(KEVENT_SIGNAL_FIRED, result.ret_data[0]);
	ASSERT_EQ(1, count_events(q));
}

TEST(only_delivery_consumes)
{
	int q = queue_for(SIGUSR1, 0);

	block_signal(SIGUSR2);
	raise(SIGUSR2);
	ASSERT_EQ(0, count_events(q));
	raise(SIGUSR1);
	ASSERT_TRUE(readable(q));
	ASSERT_EQ(0, modify(q, REC(KEVENT_SIGNAL, SIGUSR1, .req_flags = KEVENT_REQ_DISABLED)));
	ASSERT_EQ(0, count_events(q));
	ASSERT_EQ(0, del(q, REC(KEVENT_SIGNAL, SIGUSR1)));
	ASSERT_TRUE(signal_arrives(SIGUSR1, 0));
	ASSERT_TRUE(signal_arrives(SIGUSR2, 0));
}

TEST(oneshot_consumes_one_instance)
{
	int q = queue_for(SIGRTMIN, KEVENT_REQ_ONESHOT);

	send_value(SIGRTMIN, 1);
	send_value(SIGRTMIN, 2);
	ASSERT_EQ(1, count_events(q));
	ASSERT_TRUE(signal_arrives(SIGRTMIN, 0));
}

TEST(an_instance_goes_to_one_of_two_queues)
{
	int first = queue_for(SIGUSR1, 0), second = queue_for(SIGUSR1, 0);

	raise(SIGUSR1);
	ASSERT_EQ(1, count_events(second));
	ASSERT_EQ(0, count_events(first));
}

TEST(a_failed_copy_loses_no_signal)
{
	int q = queue_for(SIGRTMIN, 0);

	send_value(SIGRTMIN, 1);
	send_value(SIGRTMIN, 2);
	ASSERT_EQ(EFAULT, error_of(take(q, bad_memory(), 8)));
	ASSERT_EQ(1, next_event(q).ext[1]);
	ASSERT_EQ(2, next_event(q).ext[1]);
}

static void *find_nothing(void *q)
{
	check(!readable(*(int *)q) && !count_events(*(int *)q));
	return NULL;
}

TEST(a_signal_to_a_thread_waits_for_that_thread)
{
	int q = queue_for(SIGUSR1, 0);

	raise(SIGUSR1);
	join(spawn(find_nothing, &q));
	ASSERT_EQ(1, count_events(q));
}

TEST(a_signal_to_a_thread_wakes_that_thread)
{
	int q = queue_for(SIGUSR1, 0);
	struct sleeper sleepers[3];

	for (int i = 0; i < 3; i++)
		sleeper_start(&sleepers[i], q, 1);
	for (int i = 1; i <= 3; i++) {
		pthread_kill(sleepers[i % 3].thread, SIGUSR1);
		ASSERT_EQ(1, sleeper_finish(&sleepers[i % 3]));
	}
}

static void find_nothing_but_keep_own_signal(int q)
{
	raise(SIGUSR1);
	find_nothing(&q);
	check(signal_arrives(SIGUSR1, 0));
}

TEST(the_watch_belongs_to_its_process)
{
	int q = queue_for(SIGUSR1, 0);

	must(kill(getpid(), SIGUSR1));
	ASSERT_TRUE(succeeds(in_child(find_nothing_but_keep_own_signal(q))));
	ASSERT_EQ(1, count_events(q));
}

TEST(the_owner_is_woken_among_other_processes)
{
	int q = queue_for(SIGUSR1, 0);
	struct sleeper sleeper;

	in_child(next_event(q));
	await_waiters(q, 1);
	sleeper_start(&sleeper, q, 1);
	in_child(next_event(q));
	await_waiters(q, 3);
	must(kill(getpid(), SIGUSR1));
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	await_waiters(q, 2);
}

TEST(the_queue_outlives_the_owner)
{
	int q = queue_open();

	ASSERT_TRUE(succeeds(in_child(watch(q, REC(KEVENT_SIGNAL, SIGUSR1)))));
	block_signal(SIGUSR1);
	raise(SIGUSR1);
	ASSERT_TRUE(quiet(q));
	ASSERT_TRUE(signal_arrives(SIGUSR1, 0));
}

TEST_HARNESS_MAIN
