// SPDX-License-Identifier: GPL-2.0
/* KEVENT_MESSAGE and KEVENT_IOC_SEND within one user and namespace. */
#include "kevent_test.h"

#define CLASS		0x50000000
#define CODE		(CLASS | 7)
#define BY_CLASS	KEVENT_REQ_MESSAGE_CLASS
#define BY_THREAD	KEVENT_REQ_MESSAGE_THREAD
#define EXEC_MESSAGES	300

static int to_self(int q, uint32_t code, uint64_t word)
{
	return send_message(q, getpid(), code, word);
}

static int send_batch(int q, struct kevent_message *messages, uint32_t num)
{
	struct kevent_send_args args = { .num = num, .messages = addr(messages) };

	return ioctl(q, KEVENT_IOC_SEND, &args);
}

TEST(a_message_carries_its_code_words_and_sender)
{
	int q = queue_with(MESSAGE_REC(CODE, .user_u64 = 3, .priority = 4));
	uint64_t word = 0x0123456789abcdef;
	pid_t sender = in_child(check(!send_message(queue_open(), getppid(), CODE, word)));
	struct ukevent event = next_event(q);

	ASSERT_TRUE(succeeds(sender));
	ASSERT_EQ(KEVENT_MESSAGE_RECEIVED, event.event);
	ASSERT_EQ(CODE, event.id.raw_u64);
	ASSERT_EQ(3, event.user_u64);
	ASSERT_EQ(4, event.priority);
	ASSERT_EQ(word, event.ext[0]);
	ASSERT_EQ(~word, event.ext[1]);
	ASSERT_EQ(sender, event.ret_data[0]);
	ASSERT_EQ(getuid(), event.ret_data[1]);
	ASSERT_EQ(0, count_events(q));
}

TEST(a_batch_has_a_result_for_each)
{
	pid_t me = getpid(), zombie = in_child();
	struct kevent_message batch[] = {
		{ me, CODE, .result = 99 }, { me, CODE + 1 }, { 0, CODE }, { -1, CODE },
		{ me, CODE, .reserved = 1 }, { INT32_MAX, CODE }, { zombie, CODE }, { me, CODE },
	};
	const int results[] = { 0, ECONNREFUSED, EINVAL, EINVAL, EINVAL, ESRCH, ESRCH, 0 };
	int q = queue_with(MESSAGE_REC(CODE));

	await_exit(zombie);
	ASSERT_EQ(6, send_batch(q, batch, ARRAY_SIZE(batch)));
	for (size_t i = 0; i < ARRAY_SIZE(batch); i++) {
		EXPECT_EQ(results[i], batch[i].result)
			TH_LOG("message %zu", i);
	}
	ASSERT_EQ(2, count_events(q));
	ASSERT_EQ(0, send_batch(q, NULL, 0));
}

TEST(a_batch_in_bad_memory_sends_nothing)
{
	struct kevent_message *one = before_bad_memory(sizeof(*one));
	int q = queue_with(MESSAGE_REC(CODE));

	*one = (struct kevent_message){ getpid(), CODE };
	ASSERT_EQ(EFAULT, error_of(send_batch(q, one, 2)));
	ASSERT_EQ(0, count_events(q));
}

TEST(watches_that_are_refused)
{
	int q = queue_with(MESSAGE_REC(CODE));

	ASSERT_EQ(EEXIST, add(q, MESSAGE_REC(CODE, .user_u64 = 1)));
	ASSERT_EQ(EEXIST, add(queue_open(), MESSAGE_REC(CODE)));
	ASSERT_EQ(EINVAL, add(q, MESSAGE_REC(1, .req_flags = KEVENT_REQ_ONESHOT)));
	ASSERT_EQ(EINVAL, add(q, MESSAGE_REC(CLASS | 1, .req_flags = BY_CLASS)));
	ASSERT_EQ(EMSGSIZE, add(q, MESSAGE_REC(1, .ext = { 65537 })));
	ASSERT_EQ(EMSGSIZE, add(q, MESSAGE_REC(1, .ext = { 1ULL << 32 })));
	ASSERT_EQ(0, add(q, MESSAGE_REC(1, .ext = { 65536 })));
	ASSERT_TRUE(succeeds(in_child(queue_with(MESSAGE_REC(CODE)))));
}

TEST(modify_is_for_the_owner_and_keeps_the_address)
{
	struct ukevent record = MESSAGE_REC(CLASS, .req_flags = BY_CLASS);
	int q = queue_with(record);

	ASSERT_EQ(EINVAL, modify(q, with_flags(record, 0)));
	ASSERT_EQ(EINVAL, modify(q, with_flags(record, BY_CLASS | BY_THREAD)));
	ASSERT_EQ(EINVAL, modify(q, with_flags(record, BY_CLASS | KEVENT_REQ_ONESHOT)));
	ASSERT_TRUE(succeeds(in_child(check(modify(q, record) == EPERM))));
	ASSERT_EQ(0, modify(q, with_flags(record, BY_CLASS | KEVENT_REQ_MESSAGE_ANYONE)));
}

TEST(a_class_watch_reports_the_code_that_was_sent)
{
	int q = queue_with(MESSAGE_REC(CLASS, .req_flags = BY_CLASS));

	ASSERT_EQ(ECONNREFUSED, to_self(q, CLASS - 1, 0));
	ASSERT_EQ(0, to_self(q, CLASS | 0x0fffffff, 0));
	ASSERT_EQ(CLASS | 0x0fffffff, next_event(q).id.raw_u64);
}

TEST(the_most_exact_watch_wins)
{
	const struct ukevent order[] = {
		MESSAGE_REC(CODE, .user_u64 = 1, .req_flags = BY_THREAD),
		MESSAGE_REC(CODE, .user_u64 = 2),
		MESSAGE_REC(CLASS, .user_u64 = 3, .req_flags = BY_CLASS | BY_THREAD),
		MESSAGE_REC(CLASS, .user_u64 = 4, .req_flags = BY_CLASS),
	};
	int q = queue_open();

	for (int i = 0; i < 4; i++)
		watch(q, order[(i + 2) % 4]);
	for (int i = 0; i < 4; i++) {
		ASSERT_EQ(0, to_self(q, CODE, 0));
		ASSERT_EQ(order[i].user_u64, next_event(q).user_u64);
		ASSERT_EQ(0, del(q, order[i]));
	}
	ASSERT_EQ(ECONNREFUSED, to_self(q, CODE, 0));
}

TEST(any_thread_addresses_and_serves_the_process)
{
	int q = queue_with(MESSAGE_REC(CODE));
	struct sleeper sleeper;

	sleeper_start(&sleeper, q, 1);
	ASSERT_EQ(0, send_message(q, sleeper.tid, CODE, 0));
	ASSERT_EQ(1, sleeper_finish(&sleeper));
}

static atomic_int listener_tid;

static void *listen_as_thread(void *q)
{
	watch(*(int *)q, MESSAGE_REC(CODE, .req_flags = BY_THREAD));
	listener_tid = gettid();
	check(next_event(*(int *)q).ext[0] == 77);
	return NULL;
}

TEST(a_thread_watch_is_for_that_thread_alone)
{
	struct sleeper before, after;
	int q = queue_open();
	pthread_t listener;

	sleeper_start(&before, q, 1);
	listener = spawn(listen_as_thread, &q);
	await_waiters(q, 2);
	sleeper_start(&after, q, 1);
	ASSERT_EQ(ECONNREFUSED, to_self(q, CODE, 0));
	ASSERT_EQ(ECONNREFUSED, send_message(q, after.tid, CODE, 0));
	ASSERT_EQ(0, send_message(q, listener_tid, CODE, 77));
	join(listener);
	await_waiters(q, 2);
	ASSERT_TRUE(eventually(send_message(q, listener_tid, CODE, 0) == ESRCH));
}

TEST(another_process_cannot_take_a_message)
{
	int q = queue_with(MESSAGE_REC(CODE, .priority = 1));

	ASSERT_EQ(0, to_self(q, CODE, 0));
	ASSERT_TRUE(succeeds(in_child(check(!readable(q) && !count_events(q)))));
	watch_posted(q, USER_REC(1));
	ASSERT_TRUE(succeeds(in_child(check(next_event(q).type == KEVENT_USER))));
	ASSERT_EQ(KEVENT_MESSAGE, next_event(q).type);
}

TEST(the_backlog_is_bounded_and_in_order)
{
	const int asked[] = { 0, 1, 5 }, holds[] = { 256, 1, 5 };

	for (int code = 0; code < 3; code++) {
		int q = queue_with(MESSAGE_REC(code, .ext = { asked[code] })), word;

		for (word = 0; word < holds[code]; word++)
			check(!to_self(q, code, word));
		ASSERT_EQ(EAGAIN, to_self(q, code, word));
		ASSERT_EQ(0, next_event(q).ext[0]);
		ASSERT_EQ(0, to_self(q, code, word));
		for (word = 1; word <= holds[code]; word++)
			check(next_event(q).ext[0] == word);
		ASSERT_EQ(0, count_events(q));
	}
}

TEST(order_survives_being_disabled_and_a_failed_copy)
{
	struct ukevent record = MESSAGE_REC(CODE), events[4];
	int q = queue_with(record);

	ASSERT_EQ(0, to_self(q, CODE, 1));
	ASSERT_EQ(0, modify(q, with_flags(record, KEVENT_REQ_DISABLED)));
	ASSERT_EQ(0, to_self(q, CODE, 2));
	ASSERT_EQ(0, to_self(q, CODE, 3));
	ASSERT_EQ(0, count_events(q));
	ASSERT_EQ(0, modify(q, with_flags(record, KEVENT_REQ_DISPATCH)));
	ASSERT_EQ(1, take(q, events, 4));
	ASSERT_EQ(1, events[0].ext[0]);
	ASSERT_EQ(0, count_events(q));
	ASSERT_EQ(0, modify(q, record));
	ASSERT_EQ(EFAULT, error_of(take(q, bad_memory(), 4)));
	ASSERT_EQ(2, take(q, events, 4));
	ASSERT_EQ(2, events[0].ext[0]);
	ASSERT_EQ(3, events[1].ext[0]);
}

TEST(each_message_counts_towards_min_nr)
{
	int q = queue_with(MESSAGE_REC(CODE));
	struct sleeper sleeper;

	sleeper_start(&sleeper, q, 3);
	for (int word = 0; word < 3; word++)
		check(!to_self(q, CODE, word));
	ASSERT_TRUE(eventually(fdinfo(q, "wakeups") > 0));
	ASSERT_EQ(3, sleeper_finish(&sleeper));
}

TEST(remove_discards_the_backlog)
{
	int q = queue_with(MESSAGE_REC(CODE));

	ASSERT_EQ(0, to_self(q, CODE, 0));
	ASSERT_EQ(0, del(q, MESSAGE_REC(CODE)));
	ASSERT_EQ(0, add(q, MESSAGE_REC(CODE)));
	ASSERT_EQ(0, count_events(q));
}

static void receive_in_order(int q, uint64_t first, uint64_t end)
{
	for (uint64_t word = first; word < end; word++) {
		struct ukevent event = next_event(q);

		check(event.type == KEVENT_MESSAGE && event.ext[0] == word);
	}
}

/* Sends numbered messages until `limit` or a lasting error, which it returns. */
static int flood(int q, pid_t receiver, uint64_t limit)
{
	for (uint64_t word = 0; word < limit; word++) {
		int result;

		check(eventually((result = send_message(q, receiver, CODE, word)) != EAGAIN));
		if (result)
			return result;
	}
	return 0;
}

static void receive_ten(int q)
{
	watch(q, MESSAGE_REC(CODE, .ext = { 16 }));
	receive_in_order(q, 0, 10);
}

TEST(a_receiver_that_exits_under_a_flood)
{
	int q = queue_open();
	pid_t receiver = in_child(receive_ten(q));

	await_waiters(q, 1);
	ASSERT_EQ(ESRCH, flood(q, receiver, UINT64_MAX));
	ASSERT_TRUE(succeeds(receiver));
	ASSERT_EQ(0, count_events(q));
}

TEST(a_receiver_that_execs_under_a_flood_misses_nothing)
{
	int q = queue_open();
	pid_t receiver = in_child(receive_ten(q), exec_self(q));

	await_waiters(q, 1);
	ASSERT_EQ(0, flood(q, receiver, EXEC_MESSAGES));
	ASSERT_TRUE(succeeds(receiver));
}

static void exec_without_the_queue(int ready, int waiting_room)
{
	int q = must(open("/dev/kevent", O_RDWR | O_CLOEXEC));

	watch(q, MESSAGE_REC(CODE));
	put_byte(ready);
	receive_in_order(q, 0, 10);
	exec_self(waiting_room);
}

TEST(a_receiver_whose_queue_closes_on_exec)
{
	struct pair ready = pipe_pair();
	int q = queue_open();
	pid_t receiver = in_child(exec_without_the_queue(ready.far, q));

	get_byte(ready.near);
	ASSERT_EQ(ECONNREFUSED, flood(q, receiver, UINT64_MAX));
	must(kill(receiver, SIGKILL));
}

int main(int argc, char **argv)
{
	int q = fd_after_exec(argv);

	if (q < 0)
		return test_harness_run(argc, argv);
	receive_in_order(q, 10, EXEC_MESSAGES);
	return 0;
}
