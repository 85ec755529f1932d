// SPDX-License-Identifier: GPL-2.0
/* KEVENT_PROC. */
#include "kevent_test.h"

/* A child that exits with `code` once a byte is put into `*gate`. */
static pid_t gated_child(int *gate, int code)
{
	struct pair pair = pipe_pair();

	*gate = pair.far;
	return in_child(get_byte(pair.near), _exit(code));
}

TEST(no_such_process)
{
	pid_t reaped = in_child();
	int q = queue_open();

	ASSERT_TRUE(succeeds(reaped));
	ASSERT_EQ(ESRCH, add(q, REC(KEVENT_PROC, reaped)));
	ASSERT_EQ(ESRCH, add(q, REC(KEVENT_PROC, 0)));
	ASSERT_EQ(ESRCH, add(q, REC(KEVENT_PROC, UINT32_MAX)));
}

TEST(a_thread_is_no_process)
{
	struct sleeper sleeper;
	int q = queue_open();

	sleeper_start(&sleeper, q, 1);
	ASSERT_EQ(ESRCH, add(q, REC(KEVENT_PROC, sleeper.tid)));
}

TEST(an_exit_wakes_the_watcher_and_nothing_is_reaped)
{
	int gate, status;
	pid_t child = gated_child(&gate, 42);
	int q = queue_with(REC(KEVENT_PROC, child));
	struct sleeper sleeper;

	sleeper_start(&sleeper, q, 1);
	put_byte(gate);
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	ASSERT_EQ(child, sleeper.events[0].id.raw_u64);
	ASSERT_EQ(KEVENT_PROC_EXIT, sleeper.events[0].event);
	ASSERT_EQ(1, sleeper.events[0].ret_data[1]);
	ASSERT_EQ(child, waitpid(child, &status, WNOHANG));
	ASSERT_EQ(42, WEXITSTATUS(status));
	ASSERT_EQ(status, sleeper.events[0].ret_data[0]);
}

TEST(a_stop_is_no_exit_and_a_kill_is)
{
	pid_t child = in_child(pause());
	int q = queue_with(REC(KEVENT_PROC, child));

	must(kill(child, SIGSTOP));
	must(waitpid(child, NULL, WUNTRACED));
	ASSERT_EQ(0, count_events(q));
	must(kill(child, SIGKILL));
	ASSERT_EQ(SIGKILL, next_event(q).ret_data[0]);
}

TEST(a_zombie_is_ready_at_once)
{
	pid_t child = in_child(_exit(3));
	int q = queue_open();

	await_exit(child);
	ASSERT_EQ(KEVENT_PROC_EXIT, apply(q, KEVENT_CTL_ADD, REC(KEVENT_PROC, child)).ret_data[0]);
	ASSERT_EQ(W_EXITCODE(3, 0), next_event(q).ret_data[0]);
}

TEST(it_stays_ready_with_its_status_after_reaping)
{
	int gate;
	struct ukevent record = REC(KEVENT_PROC, gated_child(&gate, 7));
	int q = queue_with(record), once = queue_with(with_flags(record, KEVENT_REQ_ONESHOT));
	int late = queue_with(with_flags(record, KEVENT_REQ_DISABLED));

	put_byte(gate);
	must(wait(NULL));
	ASSERT_EQ(W_EXITCODE(7, 0), next_event(q).ret_data[0]);
	ASSERT_EQ(W_EXITCODE(7, 0), next_event(q).ret_data[0]);
	ASSERT_EQ(1, count_events(once));
	ASSERT_EQ(0, count_events(once));
	ASSERT_EQ(0, modify(late, record));
	ASSERT_EQ(W_EXITCODE(7, 0), next_event(late).ret_data[0]);
}

TEST(the_status_of_a_child_that_reaps_itself)
{
	int gate, q;

	signal(SIGCHLD, SIG_IGN);
	q = queue_with(REC(KEVENT_PROC, gated_child(&gate, 9)));
	put_byte(gate);
	ASSERT_EQ(W_EXITCODE(9, 0), next_event(q).ret_data[0]);
}

static void see_status(int q, pid_t sibling)
{
	watch(q, REC(KEVENT_PROC, sibling));
	check(next_event(q).ret_data[0] == W_EXITCODE(5, 0));
}

TEST(a_process_of_the_same_user_sees_the_status)
{
	int gate, q = queue_open();
	pid_t target = gated_child(&gate, 5), watcher = in_child(see_status(q, target));

	await_waiters(q, 1);
	put_byte(gate);
	ASSERT_TRUE(succeeds(watcher));
}

static int last_thread_socket;

static void *outlive_the_leader(void *leader)
{
	join(*(pthread_t *)leader);
	put_byte(last_thread_socket);
	get_byte(last_thread_socket);
	_exit(11);
}

static void exit_leader_first(void)
{
	static pthread_t leader;

	leader = pthread_self();
	spawn(outlive_the_leader, &leader);
	pthread_exit(NULL);
}

TEST(the_exit_is_that_of_the_last_thread)
{
	struct pair pair = unix_pair();
	int q;

	last_thread_socket = pair.far;
	q = queue_with(REC(KEVENT_PROC, in_child(exit_leader_first())));
	get_byte(pair.near);
	ASSERT_TRUE(quiet(q));
	put_byte(pair.near);
	ASSERT_EQ(W_EXITCODE(11, 0), next_event(q).ret_data[0]);
}

TEST_HARNESS_MAIN
