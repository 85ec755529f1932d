// SPDX-License-Identifier: GPL-2.0
/* Pids and uids across namespaces, and pids that are reused. */
#include <linux/sched.h>

#include "kevent_test.h"

#define CODE		1
#define INNER_UID	1234

/* The next child is process 1 of a new pid namespace. */
static void unshare_pids(void)
{
	enter_user_namespace(INNER_UID, CLONE_NEWPID);
}

static void expect_sender(int q, struct ukevent record, pid_t pid, uid_t uid)
{
	struct ukevent event;

	watch(q, record);
	event = next_event(q);
	check(event.type == record.type);
	check(event.ret_data[0] == pid && event.ret_data[1] == uid);
}

TEST(a_sender_outside_the_pid_namespace_is_pid_0)
{
	int q = queue_open();
	pid_t receiver;

	unshare_pids();
	receiver = in_child(expect_sender(q, MESSAGE_REC(CODE), 0, INNER_UID));
	await_waiters(q, 1);
	ASSERT_EQ(0, send_message(q, receiver, CODE, 0));
	ASSERT_TRUE(succeeds(receiver));
}

static void talk_to_a_child(int q, pid_t outsider)
{
	pid_t receiver;

	check(send_message(q, outsider, CODE, 0) == ESRCH);
	check(add(q, REC(KEVENT_PROC, outsider)) == ESRCH);
	receiver = in_child(expect_sender(q, MESSAGE_REC(CODE, .user_u64 = 1), 1, INNER_UID));
	await_waiters(q, 1);
	check(receiver == 2 && !send_message(q, receiver, CODE, 0));
	check(succeeds(receiver));
}

TEST(pids_are_those_of_the_callers_namespace)
{
	int q = queue_with(MESSAGE_REC(CODE));
	pid_t outsider = getpid();

	unshare_pids();
	ASSERT_TRUE(succeeds(in_child(talk_to_a_child(q, outsider))));
}

static void receive_in_a_user_namespace(int q)
{
	enter_user_namespace(INNER_UID, 0);
	expect_sender(q, MESSAGE_REC(CODE), getppid(), INNER_UID);
}

TEST(the_uid_is_as_the_receiver_sees_it)
{
	int q = queue_open();
	pid_t receiver = in_child(receive_in_a_user_namespace(q));

	await_waiters(q, 1);
	ASSERT_EQ(0, send_message(q, receiver, CODE, 0));
	ASSERT_TRUE(succeeds(receiver));
}

TEST(root_of_a_user_namespace_cannot_pass_for_root)
{
	int q = queue_with(MESSAGE_REC(CODE));

	ASSERT_TRUE(succeeds(in_child(enter_user_namespace(0, 0),
				      check(!send_message(q, getppid(), CODE, 0)))));
	ASSERT_EQ(getuid(), next_event(q).ret_data[1]);
}

TEST(new_capabilities_bar_a_writer)
{
	struct ukevent change = USER_REC(1);
	int q = queue_open();

	enter_user_namespace(0, 0);
	ASSERT_EQ(EPERM, error_of(write(q, &change, sizeof(change))));
}

static pid_t fork_as(pid_t pid)
{
	struct clone_args args = {
		.exit_signal = SIGCHLD, .set_tid = addr(&pid), .set_tid_size = 1,
	};

	return must(syscall(__NR_clone3, &args, sizeof(args)));
}

static void act_as_successor(int q)
{
	int own = queue_open();

	check(!count_events(q));
	check(send_message(q, getpid(), CODE, 2) == ECONNREFUSED);
	watch(own, MESSAGE_REC(CODE));
	check(!count_events(own));
	check(!send_message(q, getpid(), CODE, 3));
	check(next_event(own).ext[0] == 3 && !count_events(q));
	_exit(0);
}

/* The queue, with the watch and an unread message, outlives the first holder of the pid. */
static void reuse_a_receivers_pid(int q)
{
	pid_t pid = in_child(watch(q, MESSAGE_REC(CODE)),
			     check(!send_message(q, getpid(), CODE, 1)));

	check(succeeds(pid));
	if (!fork_as(pid))
		act_as_successor(q);
	check(succeeds(pid));
}

TEST(a_reused_pid_gets_no_message_of_its_former_owner)
{
	unshare_pids();
	ASSERT_TRUE(succeeds(in_child(reuse_a_receivers_pid(queue_open()))));
}

static void reuse_a_watched_pid(int q)
{
	pid_t pid = in_child(_exit(1));

	watch(q, REC(KEVENT_PROC, pid));
	must(wait(NULL));
	if (!fork_as(pid))
		_exit(2);
	await_exit(pid);
	check(next_event(q).ret_data[0] == W_EXITCODE(1, 0));
}

TEST(a_process_watch_stays_with_the_former_owner)
{
	unshare_pids();
	ASSERT_TRUE(succeeds(in_child(reuse_a_watched_pid(queue_open()))));
}

TEST_HARNESS_MAIN
