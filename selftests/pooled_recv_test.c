// SPDX-License-Identifier: GPL-2.0
/* KEVENT_RECV_POOLED. pool_test.c has what depends on the state of the pool. */
#include "kevent_test.h"
#include "helpers/pool.h"

#define TIMEOUT (5 * MSEC)

TEST(receives_that_are_refused)
{
	struct pool pool = full_pool(1, 8);
	int fd = unix_pair().near;

	EXPECT_EQ(EBADF, add(pool.q, POOLED_REC(CLOSED_FD, 0)));
	EXPECT_EQ(ENOTSOCK, add(pool.q, POOLED_REC(counter(0), 0)));
	EXPECT_EQ(EINVAL, add(pool.q, POOLED_REC(fd, 0, .event = 8)));
	EXPECT_EQ(ENOBUFS, add(queue_open(), POOLED_REC(fd, 0)));
	EXPECT_EQ(ENOBUFS, add(queue_with(USER_REC(POOL_ID)), POOLED_REC(fd, 0)));
	EXPECT_EQ(0, add(pool.q, POOLED_REC(fd, ~0ULL)));
	EXPECT_EQ(EEXIST, add(pool.q, POOLED_REC(fd, 0)));
	watch(pool.q, POOL_REC(1, shared_memory(PAGE), 1, 8));
	EXPECT_EQ(EINVAL, modify(pool.q, REC(KEVENT_RECV_POOLED, fd, .ext[1] = 1)));
	EXPECT_TRUE(quiet(pool.q));
}

TEST(it_stays_armed)
{
	for (int kind = 0; kind < SOCKET_KINDS; kind++) {
		struct pool pool = full_pool(2, 8);
		struct pair pair = socket_kinds[kind]();
		struct sleeper sleeper;

		say(pair.far, "early");
		watch(pool.q, POOLED_REC(pair.near, 0, .user_u64 = 99));
		ASSERT_TRUE(receives(&pool, pair.near, "early"));
		for (int i = 0; i < 3; i++) {
			sleeper_start(&sleeper, pool.q, 1);
			say(pair.far, "hello");
			ASSERT_EQ(1, sleeper_finish(&sleeper));
			ASSERT_TRUE(brings(&pool, sleeper.events[0], pair.near, "hello"));
			ASSERT_EQ(99, sleeper.events[0].user_u64);
			ASSERT_EQ(0, sleeper.events[0].ret_data[1]);
			hand_in(&pool, sleeper.events[0].ext[0]);
		}
		ASSERT_EQ(0, count_events(pool.q));
		ASSERT_FALSE(readable(pool.q));
	}
}

TEST(a_socket_gets_one_buffer_in_a_call)
{
	for (int kind = 0; kind < SOCKET_KINDS; kind++) {
		struct pool pool = full_pool(8, 2);
		struct pair pair = pooled(&pool, socket_kinds[kind](), 0);
		static const char * const parts[] = { "ab", "cd", "e" };
		struct ukevent events[8];

		for (int i = 0; i < 3; i++)
			say(pair.far, parts[i]);
		for (int i = 0; i < 3; i++) {
			ASSERT_TRUE(becomes_readable(pool.q));
			ASSERT_EQ(1, take(pool.q, events, 8));
			ASSERT_TRUE(brings(&pool, events[0], pair.near, parts[i]));
		}
	}
}

TEST(and_then_goes_to_the_back_of_the_line)
{
	struct pool pool = full_pool(8, 1);
	struct pair pairs[] = { pooled(&pool, unix_pair(), 0), pooled(&pool, unix_pair(), 0) };

	say(pairs[0].far, "aaa");
	say(pairs[1].far, "aaa");
	for (int i = 0; i < 6; i++)
		ASSERT_TRUE(receives(&pool, pairs[i % 2].near, "a"));
}

TEST(a_short_read_leaves_nothing_behind)
{
	struct pool pool = full_pool(2, 64);
	struct pair local = pooled(&pool, unix_pair(), 0), tcp = tcp_pair();
	struct ukevent event;

	/* A read stops behind a descriptor, and at the mark of urgent data. */
	send_descriptor(local.far, counter(0));
	say(local.far, "more");
	event = next_event(pool.q);
	ASSERT_TRUE(brings(&pool, event, local.near, "x"));
	ASSERT_EQ(KEVENT_RECV_CONTROL_LOST, event.ret_data[1]);
	ASSERT_TRUE(receives(&pool, local.near, "more"));

	must(send(tcp.far, "ab!", 3, MSG_OOB));
	say(tcp.far, "cd");
	pooled(&pool, tcp, 0);
	ASSERT_TRUE(receives(&pool, tcp.near, "ab"));
	ASSERT_TRUE(receives(&pool, tcp.near, "cd"));
}

TEST(end_of_file_comes_after_the_data_and_once)
{
	for (int kind = 0; kind < CONNECTIONS; kind++) {
		struct pool pool = full_pool(1, 8);
		struct pair pair = pooled(&pool, socket_kinds[kind](), 0);

		say(pair.far, "bye");
		must(shutdown(pair.far, SHUT_WR));
		ASSERT_TRUE(receives(&pool, pair.near, "bye"));
		ASSERT_EQ(0, ending(pool.q));
		ASSERT_EQ(0, count_events(pool.q));
		ASSERT_TRUE(strstr(fdinfo_text(pool.q), "state:disabled"));
		ASSERT_EQ(0, modify(pool.q, POOLED_REC(pair.near, 0)));
		ASSERT_EQ(0, ending(pool.q));
		/* That took no buffer. */
		pair = pooled(&pool, unix_pair(), 0);
		say(pair.far, "a");
		ASSERT_TRUE(receives(&pool, pair.near, "a"));
	}
}

TEST(empty_and_truncated_datagrams)
{
	for (int kind = STREAMS; kind < SOCKET_KINDS; kind++) {
		struct pool pool = full_pool(2, 2);
		struct pair pair = pooled(&pool, socket_kinds[kind](), 0);
		struct ukevent event;

		say(pair.far, "");
		ASSERT_TRUE(receives(&pool, pair.near, ""));
		say(pair.far, "");
		say(pair.far, "hello");
		close(pair.far);
		ASSERT_TRUE(receives(&pool, pair.near, ""));
		event = next_event(pool.q);
		ASSERT_TRUE(brings(&pool, event, pair.near, "he"));
		ASSERT_EQ(KEVENT_RECV_TRUNCATED, event.ret_data[1]);
	}
}

TEST(errors_end_it_until_modify)
{
	struct pool pool = full_pool(1, 8);
	struct pair udp = pooled(&pool, udp_pair(), 0);

	tcp_reset(pooled(&pool, tcp_pair(), 0).far);
	ASSERT_EQ(ECONNRESET, ending(pool.q));
	close(udp.far);
	put_byte(udp.near);
	ASSERT_EQ(ECONNREFUSED, ending(pool.q));
	must(connect_to(udp.near, udp.near));
	say(udp.near, "a");
	ASSERT_TRUE(quiet(pool.q));
	ASSERT_EQ(0, modify(pool.q, POOLED_REC(udp.near, 0)));
	ASSERT_TRUE(receives(&pool, udp.near, "a"));
}

TEST(a_socket_that_polls_ready_and_gives_nothing_makes_nobody_spin)
{
	struct pool pool = full_pool(1, 8);
	struct pair pair = pooled(&pool, udp_pair(), 0);

	must(shutdown(pair.near, SHUT_RD));
	count_events(pool.q);
	ASSERT_FALSE(readable(pool.q));
}

/* The address as an allocator that tags its pointers would give it, where there are tags. */
static void *tagged(void *memory)
{
#ifdef __aarch64__
	must(prctl(PR_SET_TAGGED_ADDR_CTRL, PR_TAGGED_ADDR_ENABLE, 0, 0, 0));
	return (void *)((uintptr_t)memory | 0x0bUL << 56);
#else
	return memory;
#endif
}

TEST(an_empty_pool_with_a_tagged_address_makes_nobody_spin)
{
	struct pool pool = { .count = 1, .size = 8 };
	struct pair pair;

	pool.slots = tagged(map_anonymous(PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE));
	pool.q = queue_with(POOL_REC(POOL_ID, pool.slots, pool.count, pool.size));
	pair = pooled(&pool, unix_pair(), 0);
	say(pair.far, "a");
	ASSERT_EQ(0, count_events(pool.q));
	ASSERT_FALSE(readable(pool.q));
	hand_in(&pool, 0);
	ASSERT_TRUE(receives(&pool, pair.near, "a"));
}

static void do_nothing(int signal)
{
}

TEST(a_signal_at_urgent_data_holds_nothing_up)
{
	for (int is_pooled = 0; is_pooled < 2; is_pooled++) {
		struct pool pool = full_pool(1, 8);
		struct pair pair = tcp_pair();
		uint64_t unblocked = 0;
		struct ukevent event;
		struct kevent_get_args get = {
			.min_nr = 1, .max_nr = 1, .events = addr(&event), .timeout = PATIENCE,
			.sigmask = addr(&unblocked),
		};
		sigset_t set;

		must(send(pair.far, "!", 1, MSG_OOB));
		say(pair.far, "data");
		ASSERT_TRUE(eventually(recv(pair.near, &event, 4, MSG_PEEK | MSG_DONTWAIT) == 4));
		watch(pool.q, is_pooled ? POOLED_REC(pair.near, 0) :
		      TRANSFER_REC(KEVENT_RECV, pair.near, pool_buffer(&pool, 0), 8));
		signal(SIGUSR1, do_nothing);
		sigemptyset(&set);
		sigaddset(&set, SIGUSR1);
		must(sigprocmask(SIG_BLOCK, &set, NULL));
		raise(SIGUSR1);
		ASSERT_EQ(EINTR, error_of(ioctl(pool.q, KEVENT_IOC_GET_EVENTS, &get)));
		ASSERT_EQ(1, take(pool.q, &event, 1));
		ASSERT_STREQ("data", pool_buffer(&pool, 0));
	}
}

TEST(pause_resume_and_remove)
{
	struct pool pool = full_pool(1, 8);
	struct pair pair = pooled(&pool, tcp_pair(), 0);
	struct ukevent record = POOLED_REC(pair.near, 0);

	say(pair.far, "a");
	ASSERT_EQ(0, modify(pool.q, with_flags(POOLED_REC(pair.near, 1), KEVENT_REQ_DISABLED)));
	ASSERT_TRUE(quiet(pool.q));
	ASSERT_EQ(0, modify(pool.q, record));
	ASSERT_TRUE(receives(&pool, pair.near, "a"));
	say(pair.far, "b");
	ASSERT_EQ(0, del(pool.q, record));
	ASSERT_EQ(0, count_events(pool.q));
	get_byte(pair.near);
}

TEST(oneshot_dispatch_and_edge)
{
	struct pool pool = full_pool(1, 1);
	struct pair pair = unix_pair();
	struct ukevent record = POOLED_REC(pair.near, 0);

	say(pair.far, "abcd");
	watch(pool.q, with_flags(record, KEVENT_REQ_ONESHOT));
	ASSERT_TRUE(receives(&pool, pair.near, "a"));
	watch(pool.q, with_flags(record, KEVENT_REQ_DISPATCH));
	ASSERT_TRUE(receives(&pool, pair.near, "b"));
	ASSERT_EQ(0, count_events(pool.q));
	ASSERT_EQ(0, modify(pool.q, with_flags(record, KEVENT_REQ_ET)));
	ASSERT_TRUE(receives(&pool, pair.near, "c"));
	ASSERT_TRUE(receives(&pool, pair.near, "d"));
}

TEST(it_does_not_keep_its_socket_open)
{
	struct pool pool = full_pool(1, 8);
	struct pair pair = pooled(&pool, unix_pair(), TIMEOUT);

	close(pair.near);
	ASSERT_EQ(POLLHUP, polled(pair.far, 0, 0));
	ASSERT_TRUE(quiet(pool.q));
	pair = pooled(&pool, unix_pair(), 0);
	say(pair.far, "a");
	ASSERT_TRUE(receives(&pool, pair.near, "a"));
}

TEST(min_nr_gathers_sockets)
{
	struct pool pool = full_pool(4, 8);
	struct sleeper sleeper;

	sleeper_start(&sleeper, pool.q, 3);
	for (int i = 0; i < 3; i++)
		say(pooled(&pool, unix_pair(), 0).far, "a");
	ASSERT_EQ(3, sleeper_finish(&sleeper));
}

TEST(both_rings_and_read)
{
	for (uint32_t flags = 0; flags <= KEVENT_RING_EAGER; flags++) {
		struct pool pool = full_pool(8, 1);
		struct pair pair = pooled(&pool, tcp_pair(), 0);
		struct kevent_ring *ring;
		struct ukevent event;

		say(pair.far, "abcdef");
		ASSERT_EQ(sizeof(event), read(pool.q, &event, sizeof(event)));
		ASSERT_TRUE(brings(&pool, event, pair.near, "a"));
		ring = ring_open(pool.q, 2, flags);
		for (char text[] = "b"; text[0] <= 'f'; text[0]++) {
			/* A consumer that lags loses nothing. */
			for (int i = 0; i < 3; i++)
				ASSERT_GE(ring_wait(pool.q, 2, PATIENCE), 1);
			ASSERT_TRUE(brings(&pool, ring_next(ring), pair.near, text));
		}
		ASSERT_EQ(0, ring_wait(pool.q, 2, 0));
	}
}

TEST(a_failed_copy_loses_no_bytes_and_no_buffer)
{
	for (int closed = 0; closed < 2; closed++) {
		struct pool pool = full_pool(2, 2);
		struct pair pair = pooled(&pool, unix_pair(), 0);
		struct ukevent record = POOLED_REC(pair.near, 0);

		say(pair.far, "abc");
		ASSERT_EQ(EFAULT, error_of(take(pool.q, bad_memory(), 1)));
		ASSERT_EQ(EFAULT, error_of(take(pool.q, bad_memory(), 1)));
		ASSERT_EQ(EBUSY, modify(pool.q, record));
		ASSERT_EQ(EBUSY, del(pool.q, record));
		if (closed)
			close(pair.near);
		ASSERT_TRUE(receives(&pool, pair.near, "ab"));
		ASSERT_TRUE(closed || receives(&pool, pair.near, "c"));
		ASSERT_EQ(0, count_events(pool.q));
	}
}

TEST(a_failed_copy_loses_no_end_and_no_timeout)
{
	struct pool pool = full_pool(1, 8);

	tcp_reset(pooled(&pool, tcp_pair(), 0).far);
	ASSERT_EQ(EFAULT, error_of(get_events(pool.q, bad_memory(), 1, 1, PATIENCE)));
	ASSERT_EQ(ECONNRESET, ending(pool.q));
	ASSERT_EQ(0, count_events(pool.q));
	pooled(&pool, tcp_pair(), TIMEOUT);
	ASSERT_EQ(EFAULT, error_of(get_events(pool.q, bad_memory(), 1, 1, PATIENCE)));
	ASSERT_EQ(KEVENT_RECV_IDLE, next_event(pool.q).event);
}

TEST(nor_does_a_pause_after_it_turn_a_reset_into_end_of_file)
{
	struct pool pool = full_pool(1, 8);
	struct pair pair = pooled(&pool, tcp_pair(), 0);
	struct ukevent record = POOLED_REC(pair.near, 0);

	tcp_reset(pair.far);
	ASSERT_EQ(EFAULT, error_of(get_events(pool.q, bad_memory(), 1, 1, PATIENCE)));
	ASSERT_EQ(0, modify(pool.q, with_flags(record, KEVENT_REQ_DISABLED)));
	ASSERT_EQ(0, modify(pool.q, record));
	ASSERT_EQ(ECONNRESET, ending(pool.q));
}

TEST(the_timeout_repeats_and_needs_no_buffer)
{
	struct pool pool = empty_pool(1, 8, KEVENT_POOL_EMPTY);
	uint64_t began = now();

	pooled(&pool, tcp_pair(), TIMEOUT);
	for (int i = 1; i <= 3; i++) {
		struct ukevent event = next_event(pool.q);

		ASSERT_EQ(KEVENT_RECV_IDLE, event.event);
		ASSERT_EQ(KEVENT_RET_DONE, event.ret_flags);
		ASSERT_GE(now() - began, i * TIMEOUT);
	}
	ASSERT_TRUE(becomes_readable(pool.q));
}

TEST(data_and_modify_restart_the_timeout)
{
	for (int by_data = 0; by_data < 2; by_data++) {
		struct pool pool = full_pool(1, 8);
		struct pair pair = pooled(&pool, unix_pair(), 2 * MOMENT);
		uint64_t began;

		nap(MOMENT);
		began = now();
		if (by_data) {
			say(pair.far, "a");
			ASSERT_TRUE(receives(&pool, pair.near, "a"));
		} else {
			ASSERT_EQ(0, modify(pool.q, POOLED_REC(pair.near, 2 * MOMENT)));
		}
		ASSERT_EQ(KEVENT_RECV_IDLE, next_event(pool.q).event);
		ASSERT_GE(now() - began, 2 * MOMENT);
	}
}

TEST(modify_changes_the_timeout)
{
	struct pool pool = full_pool(1, 8);
	int fd = pooled(&pool, unix_pair(), HOUR).near;

	for (uint64_t other = 0; other <= HOUR; other += HOUR) {
		ASSERT_EQ(0, modify(pool.q, POOLED_REC(fd, TIMEOUT)));
		ASSERT_EQ(KEVENT_RECV_IDLE, next_event(pool.q).event);
		ASSERT_TRUE(becomes_readable(pool.q));
		ASSERT_EQ(0, modify(pool.q, POOLED_REC(fd, other)));
		ASSERT_TRUE(quiet(pool.q));
	}
}

TEST(the_timeout_is_never_ahead_of_data)
{
	for (int kind = 0; kind < SOCKET_KINDS; kind++) {
		struct pool pool = empty_pool(1, 8, 0);
		struct pair pair = pooled(&pool, socket_kinds[kind](), 1);

		/* The timeout is pending first, and the pool is empty. */
		ASSERT_TRUE(becomes_readable(pool.q));
		say(pair.far, "a");
		ASSERT_TRUE(becomes_readable(pair.near));
		ASSERT_TRUE(quiet(pool.q));
		hand_in(&pool, 0);
		ASSERT_TRUE(receives(&pool, pair.near, "a"));
		ASSERT_EQ(KEVENT_RECV_IDLE, next_event(pool.q).event);
		ASSERT_TRUE(becomes_readable(pool.q));
		say(pair.far, "b");
		ASSERT_TRUE(becomes_readable(pair.near));
		ASSERT_TRUE(receives(&pool, pair.near, "b"));
	}
}

TEST(the_timeout_outlasts_a_wait_for_a_buffer_that_came_to_nothing)
{
	struct pool pool = empty_pool(1, 8, 0);
	struct pair pair = unix_pair();

	put_byte(pair.far);
	pooled(&pool, pair, TIMEOUT);
	ASSERT_TRUE(quiet(pool.q));
	get_byte(pair.near);
	hand_in(&pool, 0);
	ASSERT_EQ(KEVENT_RECV_IDLE, next_event(pool.q).event);
}

TEST(no_timeout_after_the_end)
{
	struct pool pool = full_pool(1, 8);
	struct pair pair = unix_pair();

	close(pair.far);
	pooled(&pool, pair, TIMEOUT);
	ASSERT_EQ(0, ending(pool.q));
	ASSERT_TRUE(quiet(pool.q));
}

TEST(a_clone_has_neither_pool_nor_receive)
{
	struct pool pool = full_pool(1, 8);
	struct pair pair = pooled(&pool, unix_pair(), 0);

	say(pair.far, "a");
	ASSERT_EQ(0, fdinfo(must(queue_clone(pool.q, 0)), "watches"));
	ASSERT_TRUE(receives(&pool, pair.near, "a"));
}

/* The receive is on descriptor 0, which has data. */
static void be_a_stranger(int q)
{
	check(!readable(q) && quiet(q));
	check(modify(q, POOLED_REC(0, 0)) == EPERM);
	check(add(q, POOLED_REC(unix_pair().near, 0)) == EPERM);
	check(readable(0));
}

static void receive_on_stdin(struct pool *pool)
{
	struct pair pair = unix_pair();

	watch(pool->q, POOLED_REC(must(dup2(pair.near, 0)), 0));
	put_byte(pair.far);
}

TEST(another_process_moves_nothing)
{
	struct pool pool = empty_pool(1, 8, 0);

	receive_on_stdin(&pool);
	ASSERT_TRUE(succeeds(in_child(hand_in(&pool, 0), be_a_stranger(pool.q))));
	ASSERT_EQ(0, count_events(pool.q));
	/* Nor does it look at its own copy of the slots for a socket that waits. */
	ASSERT_TRUE(succeeds(in_child(hand_in(&pool, 0), be_a_stranger(pool.q))));
	hand_in(&pool, 0);
	ASSERT_TRUE(receives(&pool, 0, "x"));
}

TEST(nor_does_the_same_process_after_exec)
{
	struct pool pool;

	ASSERT_TRUE(succeeds(in_child(pool = full_pool(1, 8), receive_on_stdin(&pool),
				      exec_self(pool.q))));
}

#define SOCKETS	6
#define THREADS	3

/* Each socket carries the numbers from 0 up, one to a buffer. */
struct race {
	struct pool pool;
	struct pair pairs[SOCKETS];
	int numbers;
	atomic_char *seen;
	atomic_int left;
};

static void *consume(void *argument)
{
	struct race *race = argument;
	struct ukevent events[2];

	while (race->left) {
		int count = must(get_events(race->pool.q, events, 1, 2, PATIENCE));

		check(count);
		for (struct ukevent *event = events; event < events + count; event++) {
			int number;

			if (event->type != KEVENT_RECV_POOLED || event->event == KEVENT_RECV_IDLE)
				continue;
			check(event->event == KEVENT_RECV_DONE && event->ret_data[0] == sizeof(int));
			memcpy(&number, pool_buffer(&race->pool, event->ext[0]), sizeof(int));
			hand_in(&race->pool, event->ext[0]);
			check(!race->seen[number * SOCKETS + event->user_u64]++);
			if (!--race->left)
				watch(race->pool.q, POLL_IN_REC(counter(1)));
		}
	}
	return NULL;
}

TEST(racing_threads_lose_no_data_and_no_buffer)
{
	for (uint64_t timeout = 0; timeout <= MOMENT; timeout += MOMENT) {
		struct race race = { full_pool(2, sizeof(int)), .numbers = scaled(300, 40) };
		pthread_t threads[THREADS];

		race.seen = calloc(race.numbers, SOCKETS);
		race.left = race.numbers * SOCKETS;
		for (int i = 0; i < SOCKETS; i++) {
			race.pairs[i] = socket_kinds[i % CONNECTIONS]();
			watch(race.pool.q, POOLED_REC(race.pairs[i].near, timeout, .user_u64 = i));
		}
		for (int i = 0; i < THREADS; i++)
			threads[i] = spawn(consume, &race);
		for (int number = 0; number < race.numbers; number++) {
			int some = random() % SOCKETS, q = race.pool.q;
			struct ukevent record = POOLED_REC(race.pairs[some].near, timeout,
							   .user_u64 = some);

			for (int i = 0; i < SOCKETS; i++)
				must(write(race.pairs[i].far, &number, sizeof(number)));
			if (number % 2) {
				ASSERT_EQ(0, modify(q, with_flags(record, KEVENT_REQ_DISABLED)));
				ASSERT_EQ(0, modify(q, record));
			} else {
				ASSERT_EQ(0, del(q, record));
				ASSERT_EQ(0, add(q, record));
			}
		}
		for (int i = 0; i < THREADS; i++)
			join(threads[i]);
		/* Both buffers are still there. */
		for (int i = 0; i < 2; i++)
			say(race.pairs[i].far, "last");
		for (int found = 0; found != 3;) {
			struct ukevent event = next_event(race.pool.q);

			ASSERT_TRUE(event.type);
			if (event.type == KEVENT_RECV_POOLED && event.event == KEVENT_RECV_DONE)
				found ^= 1 << event.ext[0];
		}
	}
}

int main(int argc, char **argv)
{
	int q = fd_after_exec(argv);

	if (q < 0)
		return test_harness_run(argc, argv);
	be_a_stranger(q);
	/* It can clear the way for a pool of its own. */
	check(!del(q, POOL_REC(POOL_ID, NULL, 0, 0)));
	return 0;
}
