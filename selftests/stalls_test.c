// SPDX-License-Identifier: GPL-2.0
/*
 * What goes on while a delivery stands still between taking its events and
 * moving the watches on. A userfaultfd holds it at the copy; opening that is
 * all that needs root.
 */
#include <sys/timerfd.h>

#include "kevent_test.h"
#include "helpers/trap.h"

struct stall {
	int faults;
	int q;
	struct ukevent *events;
	pthread_t thread;
};

FIXTURE(stalled) {
	struct stall stall;
};

FIXTURE_SETUP(stalled)
{
	self->stall.faults = trap_open();
	become(NOBODY);
}

FIXTURE_TEARDOWN(stalled)
{
}

static void *deliver_one(void *argument)
{
	struct stall *stall = argument;

	return (void *)or_errno(take(stall->q, stall->events, 1));
}

/* Returns once a thread has taken an event of `q` and is stuck copying it out. */
static void stall_start(struct stall *stall, int q)
{
	stall->q = q;
	stall->events = trap_page(stall->faults);
	stall->thread = spawn(deliver_one, stall);
	await_trapped(stall->faults);
}

/* Lets the delivery end, and returns its event. */
static struct ukevent stall_finish(struct stall *stall)
{
	trap_release(stall->faults, stall->events);
	check((long)join(stall->thread) == 1);
	return stall->events[0];
}

/* The queue wakes the epoll, which raises the watch being delivered, which wakes the epoll. */
TEST_F(stalled, the_echo_in_a_cycle_through_epoll_ends)
{
	for (int levels = 0; levels < 3; levels++) {
		int q = queue_open(), fd = counter(1), epoll = epoll_with(fd, EPOLLIN);
		int edges = epoll_with(q, EPOLLIN | EPOLLET);

		must(epoll_add(epoll, wrap(q, levels), EPOLLIN));
		watch(q, POLL_IN_REC(epoll));
		stall_start(&self->stall, q);
		ASSERT_TRUE(eventually(!epoll_count(edges, 0)));
		bump(fd);
		ASSERT_EQ(1, epoll_count(edges, PATIENCE));
		ASSERT_TRUE(eventually(!epoll_count(edges, MOMENT)));
		ASSERT_EQ(epoll, stall_finish(&self->stall).id.raw_u64);
	}
}

static void expire(int timer)
{
	must(timerfd_settime(timer, 0, &(struct itimerspec){ .it_value.tv_nsec = 1 }, NULL));
	check(becomes_readable(timer));
}

TEST_F(stalled, a_poller_that_found_a_report_stale_hears_of_the_next)
{
	int timer = must(timerfd_create(CLOCK_MONOTONIC, 0));
	int q = queue_with(POLL_IN_REC(timer, .req_flags = KEVENT_REQ_ET));
	int epoll = epoll_with(q, EPOLLIN);

	expire(timer);
	stall_start(&self->stall, q);
	expire(timer);
	clear(timer);
	ASSERT_EQ(0, epoll_count(epoll, 0));
	ASSERT_EQ(timer, stall_finish(&self->stall).id.raw_u64);
	ASSERT_EQ(0, epoll_count(epoll, 0));
	expire(timer);
	ASSERT_EQ(1, epoll_count(epoll, PATIENCE));
}

/* The watch being delivered is raised again, by a byte that is then read. */
static void stall_with_stale_report(struct stall *stall, int q, struct pair pair)
{
	put_byte(pair.far);
	stall_start(stall, q);
	put_byte(pair.far);
	drain_socket(pair.near, 2);
}

static bool is_in_state(pid_t tid, const char *state)
{
	char path[64], text[512];

	snprintf(path, sizeof(path), "/proc/self/task/%d/stat", tid);
	return tid && strstr(read_text(path, text, sizeof(text)), state);
}

/* The queue's fdinfo would wait for the delivery. */
static bool is_asleep(struct sleeper *sleeper)
{
	return is_in_state(__atomic_load_n(&sleeper->tid, __ATOMIC_RELAXED), ") S ");
}

TEST_F(stalled, a_batch_waiter_that_found_a_report_stale_counts_the_next)
{
	struct pair pair = unix_pair();
	int q = queue_with(SOCKET_IN_REC(pair.near));
	struct sleeper sleeper = { .q = q, .min_nr = 2 };

	watch(q, USER_REC(1));
	stall_with_stale_report(&self->stall, q, pair);
	sleeper.thread = spawn(sleeper_body, &sleeper);
	ASSERT_TRUE(eventually(is_asleep(&sleeper)));
	stall_finish(&self->stall);
	put_byte(pair.far);
	ASSERT_EQ(0, post(q, USER_REC(1)));
	ASSERT_LE(1, fdinfo(q, "wakeups"));
	ASSERT_EQ(2, sleeper_finish(&sleeper));
}

TEST_F(stalled, an_owner_that_found_a_report_stale_is_signalled_for_the_next)
{
	struct pair pair = unix_pair();
	int q = queue_with(SOCKET_IN_REC(pair.near));

	block_signal(SIGIO);
	stall_with_stale_report(&self->stall, q, pair);
	make_async(q, 0);
	ASSERT_FALSE(readable(q));
	stall_finish(&self->stall);
	ASSERT_FALSE(signal_arrives(SIGIO, 0));
	put_byte(pair.far);
	ASSERT_TRUE(signal_arrives(SIGIO, PATIENCE));
}

TEST_F(stalled, a_report_after_the_event_was_taken_is_another_event)
{
	struct pair pair = unix_pair();
	int q = queue_with(SOCKET_IN_REC(pair.near, .req_flags = KEVENT_REQ_ET));

	put_byte(pair.far);
	stall_start(&self->stall, q);
	put_byte(pair.far);
	put_byte(pair.far);
	ASSERT_EQ(pair.near, stall_finish(&self->stall).id.raw_u64);
	ASSERT_EQ(1, count_events(q));
	ASSERT_EQ(0, count_events(q));
}

TEST_F(stalled, closing_the_watched_file_does_not_wait)
{
	struct pair pairs[] = { unix_pair(), pipe_pair() };

	for (size_t i = 0; i < ARRAY_SIZE(pairs); i++) {
		int q = queue_with(POLL_IN_REC(pairs[i].near));

		put_byte(pairs[i].far);
		stall_start(&self->stall, q);
		ASSERT_EQ(0, close(pairs[i].near));
		ASSERT_TRUE(polled(pairs[i].far, 0, PATIENCE) & (POLLHUP | POLLERR));
		ASSERT_EQ(pairs[i].near, stall_finish(&self->stall).id.raw_u64);
		ASSERT_EQ(0, count_events(q));
	}
}

/* A producer that sleeps behind the delivery fails this, and does not hang the test. */
#define returns(...) succeeds_in_time(in_child(__VA_ARGS__))

TEST_F(stalled, a_post_to_another_watch_does_not_wait)
{
	struct ukevent record = USER_REC(2, .op = KEVENT_CTL_POST);
	int q = queue_with(USER_REC(2));

	watch_posted(q, USER_REC(1));
	stall_start(&self->stall, q);
	ASSERT_TRUE(returns(check(!post(q, record))));
	ASSERT_TRUE(returns(must(write(q, &record, sizeof(record)))));
	ASSERT_EQ(1, stall_finish(&self->stall).id.raw_u64);
	ASSERT_EQ(2, next_event(q).id.raw_u64);
	ASSERT_EQ(0, count_events(q));
}

TEST_F(stalled, a_post_to_the_watch_being_delivered_does_not_wait_and_is_another_event)
{
	int q = queue_open();

	watch_posted(q, USER_REC(1));
	stall_start(&self->stall, q);
	ASSERT_TRUE(returns(check(!post(q, REC(KEVENT_USER, 1, .event = 2)))));
	ASSERT_TRUE(returns(check(!post(q, REC(0, 1, .event = 4)))));
	ASSERT_EQ(1, stall_finish(&self->stall).event);
	ASSERT_EQ(2 | 4, next_event(q).event);
	ASSERT_EQ(0, count_events(q));
}

TEST_F(stalled, a_post_to_a_handle_waits_for_neither_side)
{
	int daemon = queue_open(), handle = must(make_handle(daemon, 1, 0, 0));
	int client = queue_with(POLL_IN_REC(handle));

	watch_posted(daemon, USER_REC(2));
	stall_start(&self->stall, daemon);
	ASSERT_TRUE(returns(check(!post(daemon, REC(KEVENT_HANDLE, 1, .event = EPOLLIN)))));
	stall_finish(&self->stall);

	stall_start(&self->stall, client);
	ASSERT_TRUE(returns(check(!post(daemon, REC(KEVENT_HANDLE, 1)))));
	ASSERT_EQ(EPOLLIN, stall_finish(&self->stall).event);
	ASSERT_EQ(0, count_events(client));
}

TEST_F(stalled, a_message_does_not_wait)
{
	int q = queue_with(MESSAGE_REC(1));
	pid_t receiver = getpid();

	ASSERT_EQ(0, send_message(q, receiver, 1, 7));
	stall_start(&self->stall, q);
	ASSERT_TRUE(returns(check(!send_message(q, receiver, 1, 8))));
	ASSERT_EQ(7, stall_finish(&self->stall).ext[0]);
	ASSERT_EQ(8, next_event(q).ext[0]);
}

struct late_add {
	int q;
	struct ukevent first;		/* a watch that is there already */
	atomic_int tid;
};

/* Returns what the first watch has to show straight after an ADD of a second. */
static void *add_and_look(void *argument)
{
	struct late_add *late = argument;
	struct ukevent second = late->first;
	int error;

	second.user_u64 = 1;
	late->tid = gettid();
	error = add(late->q, second);
	check(!error || error == EBADF);
	return (void *)(long)(modify(late->q, late->first) != ENOENT || count_events(late->q));
}

/* An ADD that waits behind the delivery has the last reference, so a worker releases the file. */
TEST_F(stalled, a_closed_file_is_silent_before_its_release)
{
	for (int round = 0; round < 8; round++) {
		int fd = round % 2 ? counter(1) : queue_with(TIMER_REC(0, 1, 1));
		struct late_add late = { queue_open(), POLL_IN_REC(fd) };
		pthread_t adder;

		ASSERT_TRUE(becomes_readable(fd));
		watch(late.q, late.first);
		stall_start(&self->stall, late.q);
		adder = spawn(add_and_look, &late);
		ASSERT_TRUE(eventually(is_in_state(late.tid, ") D ")));
		close(fd);
		stall_finish(&self->stall);
		ASSERT_EQ(NULL, join(adder));
		close(late.q);
	}
}

TEST_HARNESS_MAIN
