// SPDX-License-Identifier: GPL-2.0
/* What one user may do to another. Starts as root, to become those users. */
#include <linux/capability.h>

#include "kevent_test.h"

#define ALICE	60001
#define BOB	60002
#define CODE	1

static void receive_from(int q, uint32_t flags, uid_t sender)
{
	struct ukevent event;

	watch(q, MESSAGE_REC(CODE, .req_flags = flags));
	event = next_event(q);
	check(event.type == KEVENT_MESSAGE && event.ret_data[1] == sender);
}

/* A process of Alice's that waits for one message, which must be from `sender`. */
static pid_t alice_receives(int q, uint32_t flags, uid_t sender)
{
	pid_t receiver = in_child(become(ALICE), receive_from(q, flags, sender));

	await_waiters(q, 1);
	return receiver;
}

static bool sending_gives(int result, uid_t user, int q, pid_t receiver, uint32_t code)
{
	return succeeds(in_child(become(user),
				 check(send_message(q, receiver, code, 0) == result)));
}

TEST(a_stranger_cannot_send_or_probe_for_codes)
{
	int q = queue_open();
	pid_t receiver = alice_receives(q, 0, ALICE);

	ASSERT_TRUE(sending_gives(EPERM, BOB, q, receiver, CODE));
	ASSERT_TRUE(sending_gives(EPERM, BOB, q, receiver, CODE + 1));
	ASSERT_TRUE(sending_gives(ECONNREFUSED, ALICE, q, receiver, CODE + 1));
	ASSERT_TRUE(sending_gives(0, ALICE, q, receiver, CODE));
	ASSERT_TRUE(succeeds(receiver));
}

TEST(a_watch_can_admit_anyone_to_its_own_code)
{
	int q = queue_open();
	pid_t receiver = alice_receives(q, KEVENT_REQ_MESSAGE_ANYONE, BOB);

	ASSERT_TRUE(sending_gives(EPERM, BOB, q, receiver, CODE + 1));
	ASSERT_TRUE(sending_gives(0, BOB, q, receiver, CODE));
	ASSERT_TRUE(succeeds(receiver));
}

TEST(modify_gives_and_withdraws_consent)
{
	struct ukevent record = MESSAGE_REC(CODE);
	int q = queue_with(record);

	ASSERT_EQ(0, modify(q, with_flags(record, KEVENT_REQ_MESSAGE_ANYONE)));
	ASSERT_TRUE(sending_gives(0, BOB, q, getpid(), CODE));
	ASSERT_EQ(0, modify(q, record));
	ASSERT_TRUE(sending_gives(EPERM, BOB, q, getpid(), CODE));
	ASSERT_EQ(1, count_events(q));
}

TEST(the_sender_is_known_by_its_real_uid)
{
	int q = queue_open();
	pid_t receiver = alice_receives(q, 0, BOB);

	must(setresuid(BOB, 0, 0));
	ASSERT_EQ(0, send_message(q, receiver, CODE, 0));
	ASSERT_TRUE(succeeds(receiver));
}

TEST(a_sender_that_the_receivers_namespace_does_not_map)
{
	int q = queue_open();
	pid_t receiver = in_child(become(ALICE), enter_user_namespace(0, 0),
				  receive_from(q, 0, NOBODY));

	await_waiters(q, 1);
	ASSERT_EQ(0, send_message(q, receiver, CODE, 0));
	ASSERT_TRUE(succeeds(receiver));
}

TEST(root_of_a_user_namespace_gains_no_right_to_send)
{
	int q = queue_with(MESSAGE_REC(CODE));

	ASSERT_TRUE(succeeds(in_child(become(BOB), enter_user_namespace(0, 0),
				      check(send_message(q, getppid(), CODE, 0) == EPERM))));
}

static void see_exit_without_status(int q, pid_t target)
{
	struct ukevent event;

	watch(q, REC(KEVENT_PROC, target));
	event = next_event(q);
	check(event.event == KEVENT_PROC_EXIT && !event.ret_data[0] && !event.ret_data[1]);
}

TEST(a_stranger_sees_an_exit_but_no_status)
{
	int q = queue_open();
	pid_t target = in_child(pause());
	pid_t stranger = in_child(become(BOB), see_exit_without_status(q, target));

	await_waiters(q, 1);
	must(kill(target, SIGKILL));
	ASSERT_TRUE(succeeds(stranger));
}

TEST(a_parent_sees_the_status_of_another_users_child)
{
	pid_t child = in_child(become(ALICE), _exit(6));
	int q = queue_open();

	await_exit(child);
	become(BOB);
	watch(q, REC(KEVENT_PROC, child));
	ASSERT_EQ(W_EXITCODE(6, 0), next_event(q).ret_data[0]);
}

static void drop_a_capability(void)
{
	struct __user_cap_header_struct header = { _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct sets[2];

	must(syscall(__NR_capget, &header, sets));
	sets[0].effective &= ~(1 << CAP_KILL);
	must(syscall(__NR_capset, &header, sets));
}

static void cannot_write(int q)
{
	struct ukevent change = USER_REC(1);

	check(error_of(write(q, &change, sizeof(change))) == EPERM);
}

TEST(write_needs_all_the_credentials_of_the_opener)
{
	int q = queue_open();

	EXPECT_TRUE(succeeds(in_child(must(setresuid(BOB, 0, 0)), cannot_write(q))));
	EXPECT_TRUE(succeeds(in_child(must(setegid(BOB)), cannot_write(q))));
	EXPECT_TRUE(succeeds(in_child(must(setgroups(1, &(gid_t){ BOB })), cannot_write(q))));
	EXPECT_TRUE(succeeds(in_child(drop_a_capability(), cannot_write(q))));
	ASSERT_EQ(0, fdinfo(q, "watches"));
}

/* As when a queue is made the output of a set-uid program. */
TEST(a_more_privileged_writer_is_refused_too)
{
	int q;

	must(seteuid(ALICE));
	q = queue_open();
	must(seteuid(0));
	cannot_write(q);
	ASSERT_EQ(0, add(q, USER_REC(1)));
}

TEST_HARNESS_MAIN
