// SPDX-License-Identifier: GPL-2.0
/* KEVENT_SEND_ALL. */
#include <limits.h>

#include "kevent_test.h"
#include "helpers/pool.h"

#define LARGE		(1 << 20)
#define MAX_WAITING	65536

static struct ukevent sending(int q, int fd, const char *text, uint64_t user)
{
	return apply(q, KEVENT_CTL_ADD, SEND_ALL_REC(fd, text, strlen(text), .user_u64 = user));
}

/* A send that has to be left waiting. */
static void leave(int q, int fd, const char *text, uint64_t user)
{
	struct ukevent result = sending(q, fd, text, user);

	check(!result.ret_flags && !result.ret_data[1]);
}

static struct pair full(struct pair pair)
{
	fill_socket(pair.near);
	return pair;
}

static void make_room(struct pair pair)
{
	static char sink[1 << 16];

	while (recv(pair.far, sink, sizeof(sink), MSG_DONTWAIT) > 0)
		;
}

/* What one read gives now. */
static const char *heard(int fd)
{
	static char text[64];

	memset(text, 0, sizeof(text));
	recv(fd, text, sizeof(text) - 1, MSG_DONTWAIT);
	return text;
}

/* The length in the next event, which is this user's, or its errno negated. */
static int outcome(int q, uint64_t user)
{
	struct ukevent event = next_event(q);

	check(event.type == KEVENT_SEND_ALL && event.user_u64 == user);
	check(broken(event) || event.event == KEVENT_SEND_DONE);
	return broken(event) ? -broken(event) : (int)event.ret_data[0];
}

TEST(sends_that_are_refused)
{
	static const uint32_t flags[] = {
		KEVENT_REQ_ONESHOT, KEVENT_REQ_DISPATCH, KEVENT_REQ_DISABLED, KEVENT_REQ_SEND_QUIET,
	};
	struct pair pair = unix_pair();
	int q = queue_open();

	EXPECT_EQ(EBADF, add(q, SEND_ALL_REC(CLOSED_FD, "a", 1)));
	EXPECT_EQ(ENOTSOCK, add(q, SEND_ALL_REC(counter(0), "a", 1)));
	EXPECT_EQ(EINVAL, add(q, SEND_ALL_REC(pair.near, "a", INT_MAX + 1ULL)));
	EXPECT_EQ(EINVAL, add(q, SEND_ALL_REC(pair.near | 1ULL << 32, "a", 1)));
	EXPECT_EQ(EINVAL, add(q, SEND_ALL_REC(pair.near, "a", 1, .event = 2)));
	EXPECT_EQ(EINVAL, add(q, SEND_ALL_REC(pair.near, "a", 1, .priority = 32)));
	EXPECT_EQ(EFAULT, add(q, SEND_ALL_REC(pair.near, bad_memory(), 1)));
	for (int i = 0; i < ARRAY_SIZE(flags); i++)
		EXPECT_EQ(EINVAL, add(q, SEND_ALL_REC(pair.near, "a", 1, .req_flags = flags[i])));
	EXPECT_EQ(ENOENT, del(q, SEND_ALL_REC(pair.near, NULL, 0)));
	EXPECT_FALSE(readable(pair.far));
	leave(q, full(pair).near, "a", 0);
	EXPECT_EQ(ENOENT, modify(q, SEND_ALL_REC(pair.near, "a", 1)));
}

TEST(a_send_that_fits_leaves_no_watch_and_no_event)
{
	for (int kind = 0; kind < SOCKET_KINDS; kind++) {
		struct pair pair = socket_kinds[kind]();
		int q = queue_open();
		struct ukevent result = sending(q, pair.near, "hello", 0);

		ASSERT_EQ(KEVENT_RET_DONE, result.ret_flags);
		ASSERT_EQ(KEVENT_SEND_DONE, result.ret_data[0]);
		ASSERT_EQ(5, result.ret_data[1]);
		ASSERT_EQ(0, fdinfo(q, "watches") + count_events(q));
		ASSERT_TRUE(becomes_readable(pair.far));
		ASSERT_STREQ("hello", heard(pair.far));
		ASSERT_EQ(KEVENT_RET_DONE, sending(q, pair.near, "", 0).ret_flags);
		ASSERT_TRUE(kind < STREAMS ? !readable(pair.far) : becomes_readable(pair.far));
	}
}

TEST(a_failure_at_once_is_in_the_record_and_raises_no_sigpipe)
{
	struct pair pair = unix_pair();
	int q = queue_open();

	close(pair.far);
	ASSERT_EQ(EPIPE, broken(sending(q, pair.near, "a", 0)));
	ASSERT_EQ(EMSGSIZE, add(q, SEND_ALL_REC(udp_pair().near, calloc(1, LARGE), LARGE)));
	ASSERT_EQ(0, fdinfo(q, "watches") + count_events(q));
}

TEST(a_large_send_makes_one_event)
{
	uint32_t *out = malloc(LARGE), *in = malloc(LARGE);

	for (int i = 0; i < LARGE / 4; i++)
		out[i] = i;
	for (int kind = 0; kind < STREAMS; kind++) {
		struct pair pair = socket_kinds[kind]();
		struct ukevent record = SEND_ALL_REC(pair.near, out, LARGE, .user_u64 = 5), result;
		struct sleeper sleeper;
		int q = queue_open();

		must(setsockopt(pair.near, SOL_SOCKET, SO_SNDBUF, &(int){ 1 << 16 }, sizeof(int)));
		result = apply(q, KEVENT_CTL_ADD, record);
		ASSERT_EQ(0, result.ret_flags);
		ASSERT_TRUE(result.ret_data[1] > 0 && result.ret_data[1] < LARGE);
		sleeper_start(&sleeper, q, 1);
		ASSERT_EQ(LARGE, recv(pair.far, in, LARGE, MSG_WAITALL));
		ASSERT_EQ(0, memcmp(out, in, LARGE));
		ASSERT_EQ(1, sleeper_finish(&sleeper));
		record.event = KEVENT_SEND_DONE;
		record.ret_flags = KEVENT_RET_DONE;
		record.ret_data[0] = LARGE;
		record.ret_data[1] = sleeper.events[0].ret_data[1];
		ASSERT_EQ(0, memcmp(&record, sleeper.events, sizeof(record)));
		ASSERT_EQ(0, count_events(q) + fdinfo(q, "watches"));
	}
}

TEST(sends_keep_their_order_whichever_descriptor_they_name)
{
	for (int kind = 1; kind < 4; kind++) {
		struct pair pair = full(socket_kinds[kind]());
		int q = queue_open(), twin = must(dup(pair.near));
		char all[8] = "";

		leave(q, pair.near, "a", 1);
		make_room(pair);
		/* There is room now, but they have to get in line. */
		leave(q, twin, "bc", 2);
		leave(q, pair.near, "d", 1);
		ASSERT_EQ(1, fdinfo(q, "watches"));
		ASSERT_FALSE(readable(pair.far));
		ASSERT_TRUE(readable(q));
		ASSERT_EQ(1, outcome(q, 1));
		ASSERT_EQ(twin, next_event(q).id.raw[0]);
		ASSERT_EQ(1, outcome(q, 1));
		while (readable(pair.far))
			strcat(all, heard(pair.far));
		ASSERT_STREQ("abcd", all);
		ASSERT_EQ(KEVENT_RET_DONE, sending(q, twin, "e", 0).ret_flags);
	}
}

TEST(they_outlast_the_descriptor_that_they_named)
{
	struct pair pair = full(unix_pair()), other = unix_pair();
	int q = queue_open(), twin = must(dup(pair.near));

	leave(q, twin, "a", 1);
	must(dup2(other.near, twin));
	ASSERT_EQ(KEVENT_RET_DONE, sending(q, twin, "b", 0).ret_flags);
	make_room(pair);
	ASSERT_EQ(1, outcome(q, 1));
	ASSERT_STREQ("a", heard(pair.far));
	ASSERT_STREQ("b", heard(other.far));
}

TEST(they_are_in_the_class_of_the_first)
{
	struct pair pair = full(unix_pair());
	int q = queue_with(SEND_ALL_REC(pair.near, "a", 1, .priority = 2));

	leave(q, pair.near, "b", 1);
	watch_posted(q, USER_REC(0, .priority = 1));
	make_room(pair);
	ASSERT_EQ(1, outcome(q, 0));
	ASSERT_EQ(1, outcome(q, 1));
}

TEST(a_failure_on_a_stream_cancels_those_behind)
{
	struct pair pair = full(unix_pair());
	int q = queue_with(SEND_ALL_REC(pair.near, bad_memory(), 1));

	leave(q, pair.near, "a", 1);
	leave(q, pair.near, "b", 2);
	make_room(pair);
	ASSERT_EQ(-EFAULT, outcome(q, 0));
	ASSERT_EQ(-ECANCELED, outcome(q, 1));
	ASSERT_EQ(-ECANCELED, outcome(q, 2));
	ASSERT_FALSE(readable(pair.far));
	ASSERT_EQ(KEVENT_RET_DONE, sending(q, pair.near, "c", 0).ret_flags);
}

TEST(and_those_later_in_the_same_call)
{
	struct pair pair = unix_pair(), other = unix_pair();
	struct ukevent records[] = {
		SEND_ALL_REC(pair.near, "a", 1), SEND_ALL_REC(pair.near, bad_memory(), 1),
		SEND_ALL_REC(other.near, "b", 1), SEND_ALL_REC(must(dup(pair.near)), "c", 1),
	};
	int q = queue_open();

	ASSERT_EQ(2, ctl(q, KEVENT_CTL_ADD, records, ARRAY_SIZE(records)));
	ASSERT_EQ(EFAULT, broken(records[1]));
	ASSERT_EQ(ECANCELED, broken(records[3]));
	ASSERT_STREQ("a", heard(pair.far));
	ASSERT_STREQ("b", heard(other.far));
	ASSERT_EQ(KEVENT_RET_DONE, sending(q, pair.near, "d", 0).ret_flags);
}

TEST(but_not_among_datagrams)
{
	struct pair pair = full(datagram_pair());
	int q = queue_with(SEND_ALL_REC(pair.near, bad_memory(), 1));

	leave(q, pair.near, "a", 1);
	make_room(pair);
	ASSERT_EQ(-EFAULT, outcome(q, 0));
	ASSERT_EQ(1, outcome(q, 1));
	ASSERT_STREQ("a", heard(pair.far));
}

TEST(a_failure_tells_how_many_bytes_went)
{
	struct pair pair = unix_pair();
	int q = queue_open();
	struct ukevent result, event;

	result = apply(q, KEVENT_CTL_ADD, SEND_ALL_REC(pair.near, calloc(1, LARGE), LARGE));
	close(pair.far);
	event = next_event(q);
	ASSERT_TRUE(broken(event) == EPIPE || broken(event) == ECONNRESET);
	ASSERT_EQ(result.ret_data[1], event.ret_data[1]);
}

TEST(a_buffer_that_ends_early_is_counted_to_the_byte)
{
	struct pair pair = unix_pair();
	char *out = shared_memory(LARGE);
	int q = queue_open(), unread;
	struct ukevent result;

	must(mprotect(out + 16 * PAGE, PAGE, PROT_NONE));
	result = apply(q, KEVENT_CTL_ADD, SEND_ALL_REC(pair.near, out, 17 * PAGE));
	must(ioctl(pair.far, FIONREAD, &unread));
	ASSERT_EQ(unread, result.ret_data[1]);
	if (!result.ret_flags) {
		make_room(pair);
		result = next_event(q);
	}
	ASSERT_EQ(EFAULT, broken(result));
	ASSERT_EQ(unread, result.ret_data[1]);
}

TEST(remove_drops_all_that_wait)
{
	struct pair pair = full(unix_pair());
	int q = queue_open(), twin = must(dup(pair.near));

	leave(q, pair.near, "a", 1);
	leave(q, pair.near, "b", 2);
	make_room(pair);
	ASSERT_EQ(0, del(q, SEND_ALL_REC(twin, NULL, 0)));
	ASSERT_EQ(ENOENT, del(q, SEND_ALL_REC(pair.near, NULL, 0)));
	ASSERT_EQ(0, count_events(q) + fdinfo(q, "watches"));
	ASSERT_FALSE(readable(pair.far));
}

TEST(so_does_closing_the_socket)
{
	int q = queue_open();

	/* A new socket may get the number and the memory of the last. */
	for (int i = 0; i < 10; i++) {
		struct pair pair = unix_pair();

		ASSERT_EQ(KEVENT_RET_DONE, sending(q, pair.near, "a", 0).ret_flags);
		leave(q, full(pair).near, "b", 0);
		close(pair.near);
		ASSERT_EQ(POLLHUP, polled(pair.far, 0, 0));
		close(pair.far);
	}
	ASSERT_EQ(0, count_events(q));
}

TEST(a_clone_sends_nothing)
{
	struct pair pair = full(unix_pair());
	int q = queue_with(SEND_ALL_REC(pair.near, "a", 1));

	ASSERT_EQ(0, fdinfo(must(queue_clone(q, 0)), "watches"));
}

TEST(only_so_many_can_wait)
{
	struct ukevent *records = calloc(MAX_WAITING, sizeof(*records));
	int fd = full(unix_pair()).near, q = queue_open();

	for (int i = 0; i < MAX_WAITING; i++)
		records[i] = SEND_ALL_REC(fd, "a", 1);
	ASSERT_EQ(0, ctl(q, KEVENT_CTL_ADD, records, MAX_WAITING));
	ASSERT_EQ(ENOBUFS, add(q, records[0]));
}

TEST(a_failed_copy_loses_no_event_and_sends_nothing_twice)
{
	for (int closed = 0; closed < 2; closed++) {
		struct pair pair = full(unix_pair());
		int q = queue_open();

		leave(q, pair.near, "a", 1);
		make_room(pair);
		ASSERT_EQ(EFAULT, error_of(take(q, bad_memory(), 1)));
		ASSERT_EQ(EFAULT, error_of(take(q, bad_memory(), 1)));
		if (closed)
			close(pair.near);
		ASSERT_EQ(1, outcome(q, 1));
		ASSERT_EQ(0, count_events(q));
		ASSERT_STREQ("a", heard(pair.far));
	}
}

TEST(both_rings)
{
	for (uint32_t flags = 0; flags <= KEVENT_RING_EAGER; flags++) {
		struct pair pair = full(unix_pair());
		int q = queue_open();
		struct kevent_ring *ring = ring_open(q, 2, flags);

		for (int i = 1; i <= 5; i++)
			leave(q, pair.near, "a", i);
		make_room(pair);
		ASSERT_TRUE(ring_has_more(ring));
		for (int i = 1; i <= 5; i++) {
			ASSERT_GE(ring_wait(q, 2, PATIENCE), 1);
			ASSERT_EQ(i, ring_next(ring).user_u64);
		}
		ASSERT_STREQ("aaaaa", heard(pair.far));
	}
}

TEST(each_send_that_waits_counts_for_min_nr)
{
	struct pair pair = full(unix_pair());
	uint64_t began = now();
	struct sleeper sleeper;
	int q = queue_open();

	for (int i = 0; i < 3; i++)
		leave(q, pair.near, "a", i);
	sleeper_start(&sleeper, q, 3);
	make_room(pair);
	ASSERT_EQ(3, sleeper_finish(&sleeper));
	ASSERT_LT(now() - began, PATIENCE);
}

TEST(a_call_that_is_short_of_min_nr_keeps_sending)
{
	struct pair pair = unix_pair();
	char *bytes = calloc(2, LARGE);
	struct sleeper sleeper;
	uint64_t began = now();
	int q = queue_with(SEND_ALL_REC(pair.near, bytes, LARGE));

	sleeper_start(&sleeper, q, 3);
	for (int left = LARGE; left; left -= must(read(pair.far, bytes + LARGE, left)))
		ASSERT_TRUE(becomes_readable(pair.far));
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	ASSERT_LT(now() - began, PATIENCE);
}

TEST(remove_tells_how_far_they_had_got)
{
	struct pair pair = unix_pair();
	struct ukevent record = SEND_ALL_REC(pair.near, calloc(1, LARGE), LARGE);
	int q = queue_with(record), before, after;

	leave(q, pair.near, "a", 1);
	must(ioctl(pair.far, FIONREAD, &before));
	make_room(pair);
	ASSERT_EQ(0, count_events(q));
	must(ioctl(pair.far, FIONREAD, &after));
	ASSERT_GT(after, 0);
	record = apply(q, KEVENT_CTL_REMOVE, record);
	ASSERT_EQ(2, record.ret_data[0]);
	ASSERT_EQ(before + after, record.ret_data[1]);
}

/* A send waits on descriptor 0, which has room. */
static void be_a_stranger(int q)
{
	check(!readable(q) && !count_events(q));
	check(add(q, SEND_ALL_REC(0, "b", 1)) == EPERM);
	check(broken(sending(q, unix_pair().near, "c", 0)) == 0);
}

static void send_on_stdin(int q, struct pair pair)
{
	leave(q, must(dup2(full(pair).near, 0)), "a", 0);
	make_room(pair);
}

TEST(another_process_moves_nothing)
{
	struct pair pair = unix_pair();
	int q = queue_open();

	send_on_stdin(q, pair);
	ASSERT_TRUE(succeeds(in_child(be_a_stranger(q))));
	ASSERT_FALSE(readable(pair.far));
	ASSERT_EQ(1, outcome(q, 0));
}

TEST(nor_does_the_same_process_after_exec)
{
	struct pair pair = unix_pair();
	int q = queue_open();

	ASSERT_TRUE(succeeds(in_child(send_on_stdin(q, pair), exec_self(q))));
	ASSERT_FALSE(readable(pair.far));
}

#define SENDERS	2
#define BLOCK	6000

struct race {
	int q;
	int fd;
	int blocks;			/* of each sender */
	atomic_int senders;
	atomic_int finished;
};

/* Every byte of a block tells its sender and its number. */
static void *send_blocks(void *argument)
{
	struct race *race = argument;
	int sender = race->senders++, fd = must(dup(race->fd));

	for (int i = 0; i < race->blocks; i++) {
		char *block = memset(malloc(BLOCK), i * SENDERS + sender, BLOCK);
		struct ukevent result = apply(race->q, KEVENT_CTL_ADD, SEND_ALL_REC(fd, block, BLOCK));

		check(!broken(result));
		race->finished += result.ret_flags == KEVENT_RET_DONE;
		race->finished += count_events(race->q);
	}
	while (race->finished < SENDERS * race->blocks) {
		struct ukevent event;

		race->finished += must(get_events(race->q, &event, 1, 1, MOMENT));
	}
	return NULL;
}

TEST(racing_threads_never_mix_their_bytes)
{
	for (int kind = 0; kind < STREAMS; kind++) {
		struct pair pair = socket_kinds[kind]();
		struct race race = { queue_open(), pair.near, scaled(300, 50) };
		unsigned char block[BLOCK], next[SENDERS] = { 0, 1 };
		pthread_t threads[SENDERS];

		must(setsockopt(pair.near, SOL_SOCKET, SO_SNDBUF, &(int){ kind ? 4096 : 65536 },
				sizeof(int)));
		for (int i = 0; i < SENDERS; i++)
			threads[i] = spawn(send_blocks, &race);
		for (int i = 0; i < SENDERS * race.blocks; i++) {
			ASSERT_EQ(BLOCK, recv(pair.far, block, BLOCK, MSG_WAITALL));
			ASSERT_EQ(0, memcmp(block, block + 1, BLOCK - 1));
			ASSERT_EQ(next[block[0] % SENDERS], block[0]);
			next[block[0] % SENDERS] += SENDERS;
		}
		for (int i = 0; i < SENDERS; i++)
			join(threads[i]);
		ASSERT_EQ(SENDERS * race.blocks, race.finished);
	}
}

int main(int argc, char **argv)
{
	int q = fd_after_exec(argv);

	if (q < 0)
		return test_harness_run(argc, argv);
	be_a_stranger(q);
	/* It can clear the way for sends of its own. */
	check(!del(q, SEND_ALL_REC(0, NULL, 0)));
	return 0;
}
