// SPDX-License-Identifier: GPL-2.0
/* The eager ring. */
#include <linux/filter.h>
#include <linux/seccomp.h>

#include "kevent_test.h"

#define SLOTS 8

FIXTURE(eager) {
	int q;
	struct kevent_ring *ring;
};

FIXTURE_SETUP(eager)
{
	self->q = queue_open();
	self->ring = ring_open(self->q, SLOTS, KEVENT_RING_EAGER);
}

FIXTURE_TEARDOWN(eager)
{
}

/* The event that the ring announces but only WAIT gives, or all zeros. */
static struct ukevent left_for_wait(struct _test_data_eager *self)
{
	check(eventually(ring_has_more(self->ring)));
	check(ring_written(self->ring) == self->ring->ring_uidx);
	must(ring_wait(self->q, 1, 0));
	return ring_next(self->ring);
}

TEST_F(eager, an_edge_is_published_by_its_wake_up)
{
	struct pair pairs[] = { unix_pair(), pipe_pair(), udp_pair(), tcp_pair() };

	for (size_t i = 0; i < ARRAY_SIZE(pairs); i++) {
		struct ukevent event;

		watch(self->q, POLL_IN_REC(pairs[i].near, .req_flags = KEVENT_REQ_ET));
		put_byte(pairs[i].far);
		ASSERT_TRUE(eventually(ring_claim(self->ring, &event)));
		ASSERT_EQ(pairs[i].near, event.id.raw[0]);
		ASSERT_EQ(EPOLLIN, event.event);
		ASSERT_EQ(KEVENT_RET_DONE, event.ret_flags);
		ASSERT_FALSE(ring_has_more(self->ring));
	}
}

TEST_F(eager, so_is_room_to_write)
{
	struct pair pair = unix_pair();
	size_t sent = fill_socket(pair.near);

	watch(self->q, REC(KEVENT_SOCKET, pair.near, .event = KEVENT_SOCKET_SEND,
			   .req_flags = KEVENT_REQ_ET));
	drain_socket(pair.far, sent);
	ASSERT_EQ(KEVENT_SOCKET_SEND, ring_next(self->ring).event);
}

TEST_F(eager, oneshot_and_dispatch_are_used_up_by_it)
{
	int fd = counter(0);
	struct ukevent once = POLL_IN_REC(fd, .req_flags = KEVENT_REQ_ONESHOT, .user_u64 = 1);
	struct ukevent dispatch = POLL_IN_REC(fd, .req_flags = KEVENT_REQ_DISPATCH);

	watch(self->q, once);
	watch(self->q, dispatch);
	bump(fd);
	ASSERT_EQ(2, ring_written(self->ring));
	self->ring->ring_uidx = 2;
	bump(fd);
	ASSERT_EQ(0, ring_wait(self->q, SLOTS, 0));
	clear(fd);
	ASSERT_EQ(0, add(self->q, once));
	ASSERT_EQ(0, modify(self->q, dispatch));
	bump(fd);
	ASSERT_EQ(4, ring_written(self->ring));
}

TEST_F(eager, order_is_that_of_arrival)
{
	watch_posted(self->q, USER_REC(1));
	watch_posted(self->q, USER_REC(2, .priority = 31));
	ASSERT_EQ(1, ring_next(self->ring).id.raw[0]);
	ASSERT_EQ(2, ring_next(self->ring).id.raw[0]);
}

TEST_F(eager, a_hint_is_neither_doubled_nor_checked_again)
{
	int fd = counter(0);

	watch(self->q, POLL_IN_REC(fd, .req_flags = KEVENT_REQ_ET));
	bump(fd);
	bump(fd);
	clear(fd);
	ASSERT_EQ(1, ring_wait(self->q, SLOTS, 0));
	ASSERT_EQ(EPOLLIN, ring_next(self->ring).event);
	bump(fd);
	ASSERT_EQ(EPOLLIN, ring_next(self->ring).event);
}

TEST_F(eager, other_bits_are_not_swallowed_by_an_unconsumed_slot)
{
	struct pair pair = unix_pair();
	size_t sent = fill_socket(pair.near);

	watch(self->q, REC(KEVENT_POLL, pair.near, .event = EPOLLIN | EPOLLOUT,
			   .req_flags = KEVENT_REQ_ET));
	put_byte(pair.far);
	drain_socket(pair.far, sent);
	ASSERT_EQ(EPOLLIN, ring_next(self->ring).event);
	must(ring_wait(self->q, SLOTS, 0));
	ASSERT_TRUE(ring_next(self->ring).event & EPOLLOUT);
}

TEST_F(eager, a_second_post_waits_with_its_payload)
{
	watch_posted(self->q, REC(KEVENT_USER, 1, .event = 1));
	ASSERT_EQ(0, post(self->q, REC(KEVENT_USER, 1, .event = 2)));
	ASSERT_EQ(0, post(self->q, REC(KEVENT_USER, 1, .event = 4)));
	ASSERT_EQ(1, ring_next(self->ring).event);
	ASSERT_EQ(6, left_for_wait(self).event);
}

/*
 * Starts a timer that is still running when the change returns: one that is due
 * by then has no wake-up to publish it. Returns its first deadline.
 */
static uint64_t start_timer(int q, uint64_t period)
{
	struct ukevent timer = watch(q, TIMER_REC(1, HOUR, 0));

	do {
		timer = TIMER_REC(1, now() + MOMENT, period, .req_flags = KEVENT_REQ_TIMER_ABS);
	} while (apply(q, KEVENT_CTL_MODIFY, timer).ret_data[0] == KEVENT_TIMER_FIRED);
	return timer.ext[0];
}

TEST_F(eager, a_timer_publishes_itself)
{
	struct ukevent event;

	start_timer(self->q, 0);
	ASSERT_TRUE(eventually(ring_claim(self->ring, &event)));
	ASSERT_EQ(KEVENT_TIMER_FIRED, event.event);
	ASSERT_EQ(1, event.ret_data[1]);
}

TEST_F(eager, a_repeating_timer_loses_no_expiration)
{
	uint64_t first = start_timer(self->q, MSEC), asked, expirations = 0;

	ASSERT_TRUE(eventually(ring_written(self->ring) && ring_has_more(self->ring)));
	ASSERT_EQ(1, ring_written(self->ring));
	nap(MOMENT);
	asked = now();
	expirations += ring_next(self->ring).ret_data[1];
	ASSERT_EQ(1, ring_wait(self->q, SLOTS, 0));
	expirations += ring_next(self->ring).ret_data[1];
	ASSERT_GE(expirations, (asked - first) / MSEC + 1);
	ASSERT_LE(expirations, (now() - first) / MSEC + 1);
}

TEST_F(eager, a_very_fast_timer_waits)
{
	start_timer(self->q, 49 * USEC);
	ASSERT_EQ(KEVENT_TIMER, left_for_wait(self).type);
}

TEST_F(eager, a_level_watch_waits)
{
	int fd = counter(0);

	watch(self->q, POLL_IN_REC(fd));
	bump(fd);
	ASSERT_EQ(EPOLLIN, left_for_wait(self).event);
	ASSERT_EQ(EPOLLIN, left_for_wait(self).event);
}

TEST_F(eager, a_source_that_is_ready_at_add_is_not_lost)
{
	watch(self->q, POLL_IN_REC(counter(1), .req_flags = KEVENT_REQ_ET));
	ASSERT_TRUE(ring_written(self->ring) || ring_has_more(self->ring));
	ASSERT_EQ(1, ring_wait(self->q, SLOTS, 0));
}

TEST_F(eager, a_connection_to_accept_waits)
{
	int listener = tcp_listener();

	watch(self->q, REC(KEVENT_SOCKET, listener, .event = KEVENT_SOCKET_ACCEPT,
			   .req_flags = KEVENT_REQ_ET));
	tcp_client(listener);
	ASSERT_EQ(KEVENT_SOCKET_ACCEPT, left_for_wait(self).event);
}

TEST_F(eager, a_hang_up_waits)
{
	struct pair pair = pipe_pair();

	watch(self->q, POLL_IN_REC(pair.near, .req_flags = KEVENT_REQ_ET));
	close(pair.far);
	ASSERT_EQ(EPOLLHUP, left_for_wait(self).event);
}

TEST_F(eager, tcp_data_is_not_taken_for_urgent)
{
	struct pair pair = tcp_pair();
	struct ukevent event;

	watch(self->q, REC(KEVENT_POLL, pair.near, .event = EPOLLIN | EPOLLPRI,
			   .req_flags = KEVENT_REQ_ET));
	put_byte(pair.far);
	ASSERT_EQ(1, ring_wait(self->q, SLOTS, PATIENCE));
	ASSERT_TRUE(ring_claim(self->ring, &event));
	ASSERT_EQ(EPOLLIN, event.event);
}

TEST_F(eager, counts_messages_signals_and_transfers_wait)
{
	struct pair counted = unix_pair(), received = unix_pair();
	char byte;

	block_signal(SIGUSR1);
	watch(self->q, SOCKET_IN_REC(counted.near,
				     .req_flags = KEVENT_REQ_ET | KEVENT_REQ_SOCKET_COUNT));
	watch(self->q, MESSAGE_REC(1, .req_flags = KEVENT_REQ_ET));
	watch(self->q, REC(KEVENT_SIGNAL, SIGUSR1, .req_flags = KEVENT_REQ_ONESHOT));
	watch(self->q, TRANSFER_REC(KEVENT_RECV, received.near, &byte, 1,
				    .req_flags = KEVENT_REQ_ONESHOT));
	put_byte(counted.far);
	ASSERT_EQ(1, left_for_wait(self).ret_data[0]);
	ASSERT_EQ(0, send_message(self->q, getpid(), 1, 0));
	ASSERT_EQ(KEVENT_MESSAGE, left_for_wait(self).type);
	raise(SIGUSR1);
	ASSERT_EQ(KEVENT_SIGNAL, left_for_wait(self).type);
	put_byte(received.far);
	ASSERT_EQ(KEVENT_RECV, left_for_wait(self).type);
}

TEST_F(eager, what_finds_the_ring_full_waits)
{
	int fd = counter(0);

	watch(self->q, POLL_IN_REC(fd, .req_flags = KEVENT_REQ_ET));
	for (int id = 0; id < SLOTS; id++)
		watch_posted(self->q, USER_REC(id));
	ASSERT_FALSE(ring_has_more(self->ring));
	bump(fd);
	ASSERT_EQ(0, self->ring->event[0].id.raw[0]);
	self->ring->ring_uidx = SLOTS;
	ASSERT_EQ(fd, left_for_wait(self).id.raw[0]);
	ASSERT_FALSE(ring_has_more(self->ring));
}

TEST_F(eager, a_published_event_wakes_wait_and_poll)
{
	pid_t waiter = in_child(check(ring_wait(self->q, SLOTS, HOUR) == 1));
	pid_t poller = in_child(check(polled(self->q, POLLIN, HOUR)));

	await_waiters(self->q, 1);
	watch_posted(self->q, USER_REC(1));
	ASSERT_TRUE(succeeds(waiter));
	ASSERT_TRUE(succeeds(poller));
}

TEST_F(eager, read_and_get_events_are_refused)
{
	struct ukevent event;

	watch(self->q, POLL_IN_REC(counter(1)));
	ASSERT_EQ(EINVAL, error_of(take(self->q, &event, 1)));
	ASSERT_EQ(EINVAL, error_of(read(self->q, &event, sizeof(event))));
}

static struct {
	atomic_int events;
	atomic_int system_calls;
	atomic_int while_consuming;
} *tally;

static void count_system_call(int signal)
{
	tally->system_calls++;
}

/* From here on, each system call but an exit is counted in place of being made. */
static void trap_system_calls(void)
{
	struct sock_filter code[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
		BPF_JUMP(BPF_JMP | BPF_JEQ, __NR_exit_group, 2, 0),
		BPF_JUMP(BPF_JMP | BPF_JEQ, __NR_rt_sigreturn, 1, 0),
		BPF_STMT(BPF_RET, SECCOMP_RET_TRAP),
		BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
	};
	struct sigaction action = { .sa_handler = count_system_call, .sa_flags = SA_SIGINFO };

	must(sigaction(SIGSYS, &action, NULL));
	must(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
	must(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER,
		   &(struct sock_fprog){ ARRAY_SIZE(code), code }));
}

/* The loop of a real consumer, which calls WAIT when the ring asks for it. */
static void consume(int q, struct kevent_ring *ring, int total)
{
	struct ukevent event;

	trap_system_calls();
	while (tally->events < total) {
		if (ring_claim(ring, &event))
			tally->events++;
		else if (ring_has_more(ring))
			ring_wait(q, SLOTS, 0);
	}
	tally->while_consuming = tally->system_calls;
	/* To show that the count works. */
	ring_wait(q, SLOTS, 0);
}

TEST_F(eager, a_consumer_that_keeps_up_makes_no_system_call)
{
	int rounds = scaled(200, 50), fd = counter(0);
	struct pair pair = unix_pair();
	pid_t consumer;

	tally = shared_memory(sizeof(*tally));
	watch(self->q, POLL_IN_REC(fd, .req_flags = KEVENT_REQ_ET));
	watch(self->q, SOCKET_IN_REC(pair.near, .req_flags = KEVENT_REQ_ET));
	watch(self->q, USER_REC(1));
	consumer = in_child(consume(self->q, self->ring, 3 * rounds));
	for (int round = 1; round <= rounds; round++) {
		bump(fd);
		put_byte(pair.far);
		ASSERT_EQ(0, post(self->q, USER_REC(1)));
		ASSERT_TRUE(eventually(tally->events == 3 * round));
		get_byte(pair.near);
	}
	ASSERT_TRUE(succeeds(consumer));
	ASSERT_EQ(0, (int)tally->while_consuming);
	ASSERT_EQ(1, (int)tally->system_calls);
}

TEST_HARNESS_MAIN
