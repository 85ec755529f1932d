// SPDX-License-Identifier: GPL-2.0
/* KEVENT_RECV and KEVENT_SEND. */
#include <limits.h>

#include "kevent_test.h"

#define RECV_REC(...)	TRANSFER_REC(KEVENT_RECV, __VA_ARGS__)
#define SEND_REC(...)	TRANSFER_REC(KEVENT_SEND, __VA_ARGS__)
#define LARGE		(1 << 20)

static char buffer[16];

static struct ukevent receiving(int fd)
{
	return RECV_REC(fd, buffer, sizeof(buffer));
}

/* The bytes that the next event reports, or its errno negated. */
static int completion(int q)
{
	struct ukevent event = next_event(q);

	check(event.ret_flags & KEVENT_RET_DONE);
	return broken(event) ? -broken(event) : (int)event.ret_data[0];
}

TEST(watches_that_are_refused)
{
	int fd = unix_pair().near, q = queue_open();

	for (int type = KEVENT_RECV; type <= KEVENT_SEND; type++) {
		ASSERT_EQ(EBADF, add(q, TRANSFER_REC(type, CLOSED_FD, buffer, 1)));
		ASSERT_EQ(ENOTSOCK, add(q, TRANSFER_REC(type, counter(0), buffer, 1)));
		ASSERT_EQ(EINVAL, add(q, TRANSFER_REC(type, fd, buffer, INT_MAX + 1ULL)));
	}
	ASSERT_EQ(EINVAL, add(q, RECV_REC(fd, buffer, 0)));
	ASSERT_EQ(0, add(q, RECV_REC(fd, NULL, 0, .req_flags = KEVENT_REQ_DISABLED)));
}

TEST(recv_completes_once_for_each_buffer)
{
	struct pair pair = tcp_pair();
	int q = queue_with(RECV_REC(pair.near, buffer, 3));
	struct sleeper sleeper;

	sleeper_start(&sleeper, q, 1);
	must(write(pair.far, "hello", 5));
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	ASSERT_EQ(KEVENT_RECV_DONE, sleeper.events[0].event);
	ASSERT_EQ(3, sleeper.events[0].ret_data[0]);
	ASSERT_EQ(0, sleeper.events[0].ret_data[1]);
	ASSERT_EQ(0, count_events(q));
	ASSERT_STREQ("hel", buffer);
	ASSERT_EQ(0, modify(q, RECV_REC(pair.near, buffer + 3, 10)));
	ASSERT_EQ(2, completion(q));
	ASSERT_STREQ("hello", buffer);
}

TEST(recv_touches_the_buffer_only_in_a_wait)
{
	struct pair pair = unix_pair();
	int q = queue_open();
	struct ukevent event;

	put_byte(pair.far);
	watch(q, receiving(pair.near));
	ASSERT_EQ(0, modify(q, receiving(pair.near)));
	ASSERT_TRUE(readable(q));
	nap(MOMENT);
	ASSERT_STREQ("", buffer);
	ASSERT_EQ(sizeof(event), read(q, &event, sizeof(event)));
	ASSERT_STREQ("x", buffer);
}

TEST(recv_does_not_block_when_the_data_has_gone)
{
	struct pair pair = unix_pair();
	int q = queue_with(receiving(pair.near));

	put_byte(pair.far);
	get_byte(pair.near);
	ASSERT_EQ(0, count_events(q));
	put_byte(pair.far);
	ASSERT_EQ(1, completion(q));
}

TEST(the_buffer_is_free_after_remove_or_disabling)
{
	struct pair pair = unix_pair();
	struct ukevent record = receiving(pair.near);
	int removed = queue_with(record), disabled = queue_with(record);

	put_byte(pair.far);
	ASSERT_EQ(0, del(removed, record));
	ASSERT_EQ(0, modify(disabled, with_flags(record, KEVENT_REQ_DISABLED)));
	ASSERT_EQ(0, count_events(removed) + count_events(disabled));
	ASSERT_STREQ("", buffer);
	ASSERT_TRUE(readable(pair.near));
}

TEST(oneshot_is_gone_after_its_completion)
{
	struct pair pair = unix_pair();
	int q = queue_with(with_flags(receiving(pair.near), KEVENT_REQ_ONESHOT));

	watch(q, SEND_REC(pair.far, "abc", 3, .req_flags = KEVENT_REQ_ONESHOT));
	ASSERT_EQ(3, completion(q));
	ASSERT_EQ(3, completion(q));
	ASSERT_EQ(0, fdinfo(q, "watches"));
}

TEST(end_of_file_and_an_empty_datagram_are_0_bytes)
{
	struct pair stream = tcp_pair(), datagram = udp_pair();
	int q = queue_with(receiving(stream.near));

	watch(q, receiving(datagram.near));
	close(stream.far);
	ASSERT_EQ(0, completion(q));
	must(send(datagram.far, "", 0, 0));
	ASSERT_EQ(0, completion(q));
	ASSERT_FALSE(readable(datagram.near));
}

TEST(a_reset_breaks_recv_and_then_send_without_sigpipe)
{
	struct pair pair = tcp_pair();
	int q = queue_with(receiving(pair.near));

	tcp_reset(pair.far);
	ASSERT_EQ(-ECONNRESET, completion(q));
	watch(q, SEND_REC(pair.near, "x", 1));
	ASSERT_EQ(-EPIPE, completion(q));
}

TEST(a_truncated_datagram)
{
	struct pair pair = udp_pair();
	int q = queue_with(RECV_REC(pair.near, buffer, 2));
	struct ukevent event;

	must(write(pair.far, "hello", 5));
	event = next_event(q);
	ASSERT_EQ(2, event.ret_data[0]);
	ASSERT_EQ(KEVENT_RECV_TRUNCATED, event.ret_data[1]);
	ASSERT_STREQ("he", buffer);
}

TEST(a_passed_descriptor_is_closed_and_reported_lost)
{
	struct pair pair = unix_pair(), passed = pipe_pair();
	int q = queue_with(receiving(pair.near));

	send_descriptor(pair.far, passed.far);
	close(passed.far);
	ASSERT_EQ(KEVENT_RECV_CONTROL_LOST, next_event(q).ret_data[1]);
	ASSERT_EQ(POLLHUP, polled(passed.near, 0, 0));
}

TEST(an_unmapped_buffer_costs_no_stream_data)
{
	struct pair pairs[] = { tcp_pair(), unix_pair() };

	for (int i = 0; i < 2; i++) {
		void *page = shared_memory(PAGE);
		int q = queue_with(RECV_REC(pairs[i].near, page, PAGE));

		must(munmap(page, PAGE));
		must(write(pairs[i].far, "hello", 5));
		ASSERT_EQ(-EFAULT, completion(q));
		ASSERT_EQ(0, modify(q, receiving(pairs[i].near)));
		ASSERT_EQ(5, completion(q));
	}
}

TEST(a_bad_buffer_costs_a_datagram_and_sends_nothing)
{
	struct pair pair = udp_pair();
	int q = queue_with(RECV_REC(pair.near, bad_memory(), 1));

	put_byte(pair.far);
	ASSERT_EQ(-EFAULT, completion(q));
	ASSERT_FALSE(readable(pair.near));
	watch(q, SEND_REC(pair.near, bad_memory(), 1));
	ASSERT_EQ(-EFAULT, completion(q));
	ASSERT_FALSE(readable(pair.far));
}

TEST(send_is_tried_at_once)
{
	struct pair pair = unix_pair();
	int q = queue_with(SEND_REC(pair.near, "hello", 5));
	struct ukevent event;

	ASSERT_EQ(5, recv(pair.far, buffer, sizeof(buffer), MSG_DONTWAIT));
	event = next_event(q);
	ASSERT_EQ(KEVENT_SEND_DONE, event.event);
	ASSERT_EQ(5, event.ret_data[0]);
	ASSERT_EQ(0, count_events(q));
	ASSERT_FALSE(readable(pair.far));
}

TEST(send_on_a_full_socket_waits_for_room_and_for_a_call)
{
	struct pair pair = unix_pair();
	size_t queued = fill_socket(pair.near);
	int q = queue_with(SEND_REC(pair.near, "hello", 5));

	ASSERT_EQ(0, count_events(q));
	drain_socket(pair.far, queued);
	ASSERT_EQ(0, polled(pair.far, POLLIN, MOMENT));
	ASSERT_EQ(5, completion(q));
	ASSERT_EQ(5, recv(pair.far, buffer, sizeof(buffer), MSG_DONTWAIT));
}

TEST(short_sends_report_every_byte_once)
{
	uint32_t *out = malloc(LARGE), *in = calloc(1, LARGE);
	struct pair pair = unix_pair();
	size_t sent = 0, received = 0;
	int q = queue_open(), sends = 0;

	for (int i = 0; i < LARGE / 4; i++)
		out[i] = i;
	watch(q, SEND_REC(pair.near, out, LARGE));
	watch(q, RECV_REC(pair.far, in, LARGE));
	while (sent < LARGE || received < LARGE) {
		struct ukevent event = next_event(q);
		size_t *total = event.type == KEVENT_SEND ? &sent : &received;

		ASSERT_EQ(KEVENT_RET_DONE, event.ret_flags);
		sends += event.type == KEVENT_SEND;
		*total += event.ret_data[0];
		event.ext[0] = addr(event.type == KEVENT_SEND ? out : in) + *total;
		event.ext[1] = LARGE - *total;
		ASSERT_TRUE(*total == LARGE || !modify(q, event));
	}
	ASSERT_GT(sends, 1);
	ASSERT_EQ(0, memcmp(out, in, LARGE));
	ASSERT_FALSE(readable(pair.far));
}

TEST(a_quiet_send_makes_an_event_only_if_short_or_empty)
{
	uint32_t flags = KEVENT_REQ_SEND_QUIET;
	int fd = unix_pair().near, q = queue_open();
	struct ukevent result = apply(q, KEVENT_CTL_ADD, with_flags(SEND_REC(fd, "abc", 3), flags));

	ASSERT_EQ(KEVENT_RET_DONE, result.ret_flags);
	ASSERT_EQ(KEVENT_SEND_DONE, result.ret_data[0]);
	ASSERT_EQ(3, result.ret_data[1]);
	ASSERT_EQ(0, count_events(q));
	ASSERT_EQ(0, modify(q, with_flags(SEND_REC(fd, "", 0), flags)));
	ASSERT_EQ(0, completion(q));
	result = apply(q, KEVENT_CTL_MODIFY,
		       with_flags(SEND_REC(fd, calloc(1, LARGE), LARGE), flags));
	ASSERT_EQ(0, broken(result));
	ASSERT_EQ(0, result.ret_data[1]);
	ASSERT_GT(completion(q), 0);
}

TEST(an_undelivered_completion_outlasts_changes_and_the_socket)
{
	struct pair pair = unix_pair();
	struct ukevent record = SEND_REC(pair.near, "hello", 5);
	int q = queue_with(record);

	ASSERT_EQ(EBUSY, modify(q, record));
	ASSERT_EQ(EBUSY, del(q, record));
	must(dup2(unix_pair().near, pair.near));
	ASSERT_EQ(POLLHUP, polled(pair.far, 0, 0));
	ASSERT_EQ(EBUSY, add(q, record));
	ASSERT_EQ(5, completion(q));
	ASSERT_EQ(0, add(q, record));
}

TEST(a_failed_copy_loses_no_bytes)
{
	struct pair pair = unix_pair();
	int q = queue_with(receiving(pair.near));

	must(write(pair.far, "hello", 5));
	ASSERT_EQ(EFAULT, error_of(take(q, bad_memory(), 1)));
	/* If the bytes have left the socket, the watch has to stay until they are reported. */
	ASSERT_TRUE(readable(pair.near) || del(q, receiving(pair.near)) == EBUSY);
	ASSERT_EQ(5, completion(q));
	ASSERT_STREQ("hello", buffer);
}

TEST(a_waiting_transfer_does_not_keep_its_socket_open)
{
	struct pair pair = unix_pair();
	int q = queue_with(receiving(pair.near));

	close(pair.near);
	ASSERT_EQ(POLLHUP, polled(pair.far, 0, 0));
	ASSERT_EQ(0, count_events(q));
}

/* The watch is on descriptor 0, which has data. */
static void be_a_stranger(int q)
{
	check(!readable(q) && !count_events(q));
	check(modify(q, receiving(0)) == EPERM);
	check(!buffer[0] && readable(0));
}

static void receive_on_stdin(int q)
{
	struct pair pair = unix_pair();

	watch(q, receiving(must(dup2(pair.near, 0))));
	put_byte(pair.far);
}

TEST(another_process_moves_nothing)
{
	int q = queue_open();

	receive_on_stdin(q);
	ASSERT_TRUE(succeeds(in_child(be_a_stranger(q))));
	ASSERT_STREQ("", buffer);
	ASSERT_EQ(1, completion(q));
}

TEST(nor_does_the_same_process_after_exec)
{
	int q = queue_open();

	ASSERT_TRUE(succeeds(in_child(receive_on_stdin(q), exec_self(q))));
}

#define CLIENTS 32

/* One call of an echo server: answers to the last batch go in, the next batch comes out. */
static int echo_step(int q, struct ukevent *events, int count)
{
	static char replies[CLIENTS][sizeof(buffer)];
	struct ukevent changes[2 * CLIENTS];
	struct kevent_get_args args = {
		.max_nr = CLIENTS, .events = addr(events), .changes = addr(changes),
	};

	for (int i = 0; i < count; i++) {
		struct ukevent *got = &events[i];

		memcpy(replies[i], (void *)(uintptr_t)got->ext[0], got->ret_data[0]);
		changes[args.nr_changes++] = SEND_REC(got->id.raw[0], replies[i], got->ret_data[0],
						      .op = KEVENT_CTL_MODIFY,
						      .req_flags = KEVENT_REQ_SEND_QUIET);
		got->op = KEVENT_CTL_MODIFY;
		changes[args.nr_changes++] = *got;
	}
	count = must(ioctl(q, KEVENT_IOC_GET_EVENTS, &args));
	check(!args.nr_broken);
	return count;
}

TEST(an_echo_server_makes_one_call_for_each_batch)
{
	char inboxes[CLIENTS][sizeof(buffer)];
	struct ukevent events[CLIENTS];
	struct pair pairs[CLIENTS];
	int q = queue_open(), count = 0;
	long calls;

	for (int i = 0; i < CLIENTS; i++) {
		pairs[i] = unix_pair();
		watch(q, RECV_REC(pairs[i].near, inboxes[i], sizeof(buffer)));
		watch(q, SEND_REC(pairs[i].near, NULL, 0, .req_flags = KEVENT_REQ_DISABLED));
	}
	calls = fdinfo(q, "calls");
	for (int round = 0; round < 5; round++) {
		for (int i = 0; i < CLIENTS; i++)
			must(write(pairs[i].far, &(int){ round * CLIENTS + i }, sizeof(int)));
		count = echo_step(q, events, count);
		ASSERT_EQ(CLIENTS, count);
		for (int i = 0, echo; round && i < CLIENTS; i++) {
			ASSERT_EQ(sizeof(echo), recv(pairs[i].far, &echo, sizeof(echo), MSG_DONTWAIT));
			ASSERT_EQ((round - 1) * CLIENTS + i, echo);
		}
	}
	ASSERT_EQ(calls + 5, fdinfo(q, "calls"));
}

int main(int argc, char **argv)
{
	int q = fd_after_exec(argv);

	if (q < 0)
		return test_harness_run(argc, argv);
	be_a_stranger(q);
	return 0;
}
