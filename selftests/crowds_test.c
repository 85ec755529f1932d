// SPDX-License-Identifier: GPL-2.0
/* Many watches on one source, many sleepers on one queue, and events that must get past them. */
#include "kevent_test.h"

#define CODE		7
#define BYSTANDERS	40

static pid_t owner_tid;

/* Accepts a code for this thread in queues[0], and waits for an event of queues[1]. */
static void *await_own_message(void *argument)
{
	int *queues = argument;

	owner_tid = gettid();
	watch(queues[0], MESSAGE_REC(CODE, .req_flags = KEVENT_REQ_MESSAGE_THREAD));
	return (void *)(long)next_event(queues[1]).type;
}

TEST(a_thread_gets_its_message_from_behind_many_sleepers)
{
	static struct sleeper others[BYSTANDERS];
	int q = queue_open(), queues[] = { q, q };
	pthread_t owner = spawn(await_own_message, queues);

	await_waiters(q, 1);
	for (int i = 0; i < BYSTANDERS; i++)
		sleeper_start(&others[i], q, 1 + i % 2);
	ASSERT_EQ(0, send_message(q, owner_tid, CODE, 0));
	ASSERT_EQ(KEVENT_MESSAGE, (long)join(owner));
}

TEST(a_thread_gets_its_message_through_an_outer_queue)
{
	int inner = queue_open(), outer = queue_with(POLL_IN_REC(inner));
	int queues[] = { inner, outer };
	pthread_t owner = spawn(await_own_message, queues);
	struct sleeper others[2];

	await_waiters(outer, 1);
	sleeper_start(&others[0], outer, 1);
	sleeper_start(&others[1], outer, 1);
	ASSERT_EQ(0, send_message(inner, owner_tid, CODE, 0));
	ASSERT_EQ(KEVENT_POLL, (long)join(owner));
	/* The others do not go on waking each other. */
	await_waiters(outer, 2);
	ASSERT_GT(20, fdinfo(outer, "wakeups"));
}

TEST(a_message_for_another_thread_does_not_hide_an_inner_queue_from_min_nr)
{
	int inner = queue_with(MESSAGE_REC(CODE, .req_flags = KEVENT_REQ_MESSAGE_THREAD));
	int outer = wrap(inner, 1);
	struct sleeper sleeper;

	ASSERT_EQ(0, send_message(inner, gettid(), CODE, 0));
	watch_posted(outer, USER_REC(1));
	sleeper_start(&sleeper, outer, 2);
	watch_posted(inner, USER_REC(2));
	ASSERT_EQ(1, fdinfo(outer, "wakeups"));
	ASSERT_EQ(2, sleeper_finish(&sleeper));
}

static void ignore(int signal)
{
}

/* A call that ends in an error wakes those who might take an event that was set aside. */
TEST(an_interrupted_call_leaves_batch_waiters_asleep)
{
	int q = queue_with(MESSAGE_REC(CODE, .req_flags = KEVENT_REQ_MESSAGE_THREAD));
	struct sleeper one[2], many[2], interrupted;

	signal(SIGUSR1, ignore);
	for (int i = 0; i < 2; i++) {
		sleeper_start(&one[i], q, 1);
		sleeper_start(&many[i], q, 3);
	}
	ASSERT_EQ(0, send_message(q, gettid(), CODE, 0));
	sleeper_start(&interrupted, q, 1);
	await_waiters(q, 5);
	pthread_kill(interrupted.thread, SIGUSR1);
	ASSERT_EQ(-EINTR, sleeper_finish(&interrupted));
	await_waiters(q, 4);
	/* The two that want one event were woken once each, and the others not at all. */
	ASSERT_EQ(2, fdinfo(q, "wakeups"));
	ASSERT_EQ(KEVENT_MESSAGE, next_event(q).type);
}

TEST(an_enabled_backlog_counts_in_full_towards_min_nr)
{
	struct ukevent record = MESSAGE_REC(CODE);
	int q = queue_with(with_flags(record, KEVENT_REQ_DISABLED));
	struct sleeper sleeper;

	for (int word = 0; word < 10; word++)
		check(!send_message(q, getpid(), CODE, word));
	sleeper_start(&sleeper, q, 5);
	ASSERT_EQ(0, modify(q, record));
	ASSERT_EQ(1, fdinfo(q, "wakeups"));
	ASSERT_EQ(5, sleeper_finish(&sleeper));
}

TEST(a_backlog_does_not_starve_a_recv_on_an_ordered_ring)
{
	struct pair pair = unix_pair();
	int q = queue_with(MESSAGE_REC(CODE));
	struct ukevent events[4];
	bool received = false;
	char byte;

	ring_open(q, 64, 0);
	for (int word = 0; word < 50; word++)
		check(!send_message(q, getpid(), CODE, word));
	put_byte(pair.far);
	watch(q, TRANSFER_REC(KEVENT_RECV, pair.near, &byte, 1));
	for (int call = 0; call < 2; call++)
		for (int i = must(take(q, events, 4)); i--;)
			received |= events[i].type == KEVENT_RECV;
	ASSERT_TRUE(received);
}

/* Each failed send frees a buffer, which wakes the sender's own socket. */
TEST(a_send_waits_for_room_among_datagrams)
{
	struct sockaddr any_name = { .sa_family = AF_UNIX };
	int receiver = must(socket(AF_UNIX, SOCK_DGRAM, 0));
	int sender = must(socket(AF_UNIX, SOCK_DGRAM, 0));
	int q = queue_open(), room = 1 << 20;
	char byte = 0;

	must(bind(receiver, &any_name, sizeof(any_name.sa_family)));
	must(connect_to(sender, receiver));
	must(setsockopt(sender, SOL_SOCKET, SO_SNDBUF, &room, sizeof(room)));
	while (send(sender, &byte, 1, MSG_DONTWAIT) == 1)
		;
	watch(q, TRANSFER_REC(KEVENT_SEND, sender, &byte, 1));
	ASSERT_TRUE(quiet(q));
	while (recv(receiver, &byte, 1, MSG_DONTWAIT) == 1)
		;
	ASSERT_EQ(1, next_event(q).ret_data[0]);
}

/* Adds watches that differ in `user`, and returns how many broke. */
static int add_many(int q, struct ukevent record, int count)
{
	struct ukevent *records = calloc(count, sizeof(record));

	for (int i = 0; i < count; i++) {
		records[i] = record;
		records[i].user_u64 += i;
	}
	return must(ctl(q, KEVENT_CTL_ADD, records, count));
}

/* With work that grew as a product of these numbers, the kernel would report a lockup. */
TEST(one_wake_up_of_many_watches_reaches_many_outer_queues)
{
	int fd = counter(0), inner = queue_open(), outer = queue_open();
	struct pair pair = unix_pair();
	int watches = scaled(30000, 2000);

	ASSERT_EQ(0, add_many(inner, SOCKET_IN_REC(pair.near), watches));
	ASSERT_EQ(0, add_many(inner, POLL_IN_REC(fd), watches));
	ASSERT_EQ(0, add_many(outer, POLL_IN_REC(inner), 500));
	put_byte(pair.far);
	ASSERT_EQ(watches, fdinfo(inner, "pending"));
	ASSERT_EQ(500, fdinfo(outer, "pending"));
	ASSERT_EQ(0, close(inner));
}

/* The same, for queues in an epoll, which passes on the wake-up of each. */
TEST(one_wake_up_of_many_queues_reaches_many_watches_of_their_epoll)
{
	int epoll = must(epoll_create1(0)), outer = queue_open();
	int watches = scaled(200000, 5000), fd = counter(0);
	struct pair pair = unix_pair();

	for (int i = 0; i < scaled(900, 300); i++) {
		int inner = queue_with(i % 2 ? POLL_IN_REC(fd) : SOCKET_IN_REC(pair.near));

		must(epoll_add(epoll, inner, EPOLLIN));
	}
	for (int added = 0; added < watches; added += 5000)
		ASSERT_EQ(0, add_many(outer, POLL_IN_REC(epoll, .user_u64 = added), 5000));
	bump(fd);
	ASSERT_TRUE(eventually(fdinfo(outer, "pending") == watches));
	put_byte(pair.far);
	ASSERT_EQ(epoll, next_event(outer).id.raw_u64);
}

/* Each signal visits every signal watch. Under emulation that leaves most to the worker. */
TEST(one_wake_up_of_many_queues_signals_once_for_each)
{
	int fd = counter(0), queues = 200;

	block_signal(SIGRTMIN);
	ASSERT_EQ(0, add_many(queue_open(), REC(KEVENT_SIGNAL, SIGUSR1), scaled(10000, 500)));
	for (int i = 0; i < queues; i++)
		make_async(queue_with(POLL_IN_REC(fd)), SIGRTMIN);
	bump(fd);
	for (int i = 0; i < queues; i++)
		check(signal_arrives(SIGRTMIN, PATIENCE));
	ASSERT_FALSE(signal_arrives(SIGRTMIN, MOMENT));
}

/* Any signal raises every signal watch, so those that the queues send come back to them. */
TEST(many_owned_queues_with_signal_watches_come_to_rest)
{
	int queues[20];

	block_signal(SIGIO);
	for (size_t i = 0; i < ARRAY_SIZE(queues); i++) {
		queues[i] = queue_with(REC(KEVENT_SIGNAL, SIGUSR1));
		make_async(queues[i], 0);
	}
	raise(SIGIO);
	for (int rounds = 0; signal_arrives(SIGIO, 5 * MOMENT); rounds++) {
		ASSERT_GT(20, rounds);
		for (size_t i = 0; i < ARRAY_SIZE(queues); i++)
			check(!count_events(queues[i]));
	}
}

static void *serve(void *argument)
{
	struct ukevent event;

	while (must(get_events((long)argument, &event, 1, 1, HOUR)))
		;
	return NULL;
}

static bool stays_asleep(int q)
{
	long wakeups = fdinfo(q, "wakeups");

	nap(5 * MOMENT);
	return fdinfo(q, "wakeups") == wakeups;
}

/* While the echo goes round, threads on another CPU clear the watches that it has passed. */
TEST(served_queues_in_one_cycle_come_to_rest)
{
	int epoll = must(epoll_create1(0)), q = -1;

	for (int i = 0; i < 4; i++) {
		q = queue_with(POLL_IN_REC(epoll));
		must(epoll_add(epoll, q, EPOLLIN));
		spawn(serve, (void *)(long)q);
		await_waiters(q, 1);
	}
	watch_posted(q, USER_REC(1, .req_flags = KEVENT_REQ_ONESHOT));
	ASSERT_TRUE(eventually(stays_asleep(q)));
}

TEST(wake_one_watches_of_one_file_are_limited)
{
	struct ukevent record = POLL_IN_REC(counter(0), .req_flags = KEVENT_REQ_WAKEUP_ONE);
	int q = queue_open(), other = queue_with(with_flags(record, 0));

	ASSERT_EQ(0, add_many(q, record, 4096));
	ASSERT_EQ(EMLINK, add(queue_open(), record));
	ASSERT_EQ(EMLINK, modify(other, record));
	ASSERT_EQ(0, del(q, record));
	ASSERT_EQ(0, modify(other, record));
}

TEST_HARNESS_MAIN
