// SPDX-License-Identifier: MIT OR Apache-2.0
/* declare_interest() and get_next_event(), on the device. */
#include "kevent_test.h"

#include <kevent.h>

static struct timeval no_time;

/* The descriptor that the next queue will get. */
static int next_fd(void)
{
	int fd = must(dup(STDOUT_FILENO));

	close(fd);
	return fd;
}

/* The mask of the thread's only event, which must be for fd, or 0 if it has none. */
static int arrival(int fd)
{
	event_descr_t events[2];
	int count = must(get_next_event(2, events, &no_time));

	check(count == 0 || (count == 1 && events[0].fd == fd && events[0].mask));
	return count ? events[0].mask : 0;
}

TEST(arrivals_are_reported_once_and_coalesce)
{
	struct pair pair = unix_pair();
	int state = -1;

	ASSERT_EQ(0, declare_interest(pair.near, EVENT_READ, &state));
	ASSERT_EQ(0, state);
	ASSERT_EQ(0, arrival(pair.near));
	put_byte(pair.far);
	put_byte(pair.far);
	ASSERT_EQ(EVENT_READ, arrival(pair.near));
	ASSERT_EQ(0, arrival(pair.near));
	put_byte(pair.far);
	ASSERT_EQ(EVENT_READ, arrival(pair.near));
}

TEST(a_stale_arrival_is_dropped)
{
	struct pair pair = pipe_pair();

	ASSERT_EQ(0, declare_interest(pair.near, EVENT_READ, NULL));
	put_byte(pair.far);
	get_byte(pair.near);
	ASSERT_EQ(0, arrival(pair.near));
}

TEST(declaring_again_replaces_the_interest_and_gives_the_state)
{
	struct pair pair = unix_pair();
	int state;

	put_byte(pair.far);
	ASSERT_EQ(0, declare_interest(pair.near, EVENT_READ | EVENT_WRITE | EVENT_EXCEPT, &state));
	ASSERT_EQ(EVENT_READ | EVENT_WRITE, state);
	ASSERT_EQ(0, declare_interest(pair.near, EVENT_WRITE, &state));
	ASSERT_EQ(EVENT_WRITE, state);
	ASSERT_EQ(EVENT_WRITE, arrival(pair.near));
	ASSERT_EQ(0, declare_interest(pair.near, EVENT_READ, NULL));
	ASSERT_EQ(0, declare_interest(pair.near, 0, &state));
	ASSERT_EQ(0, state);
	ASSERT_EQ(0, arrival(pair.near));
	ASSERT_EQ(0, declare_interest(pair.near, 0, NULL));
}

TEST(urgent_data_and_hang_ups)
{
	struct pair tcp = tcp_pair(), pipe = pipe_pair();
	event_descr_t event;

	ASSERT_EQ(0, declare_interest(tcp.near, EVENT_EXCEPT, NULL));
	ASSERT_EQ(1, send(tcp.far, "!", 1, MSG_OOB));
	ASSERT_EQ(1, get_next_event(1, &event, NULL));
	ASSERT_EQ(EVENT_EXCEPT, event.mask);
	ASSERT_EQ(0, declare_interest(tcp.near, 0, NULL));
	ASSERT_EQ(0, declare_interest(pipe.near, EVENT_READ, NULL));
	close(pipe.far);
	ASSERT_EQ(EVENT_READ, arrival(pipe.near));
}

TEST(the_last_close_ends_the_interest)
{
	struct pair pair = unix_pair(), next = unix_pair();
	int copy = dup(pair.near);
	char byte;

	ASSERT_EQ(0, declare_interest(pair.near, EVENT_READ, NULL));
	close(pair.near);
	put_byte(pair.far);
	ASSERT_EQ(EVENT_READ, arrival(pair.near));
	get_byte(copy);
	close(copy);
	ASSERT_EQ(0, recv(pair.far, &byte, 1, MSG_DONTWAIT));
	ASSERT_EQ(0, arrival(pair.near));

	ASSERT_EQ(pair.near, dup2(next.near, pair.near));
	ASSERT_EQ(0, declare_interest(pair.near, EVENT_READ, NULL));
	put_byte(next.far);
	ASSERT_EQ(EVENT_READ, arrival(pair.near));
}

TEST(many_events_come_in_order_of_arrival)
{
	event_descr_t events[200];
	int fds[150];

	for (int i = 0; i < 150; i++) {
		fds[i] = counter(0);
		must(declare_interest(fds[i], EVENT_READ, NULL));
	}
	for (int i = 150; i--;)
		bump(fds[i]);
	ASSERT_EQ(22, get_next_event(22, events, NULL));
	ASSERT_EQ(128, get_next_event(178, events + 22, NULL));
	for (int i = 0; i < 150; i++)
		check(events[i].fd == fds[149 - i]);
}

TEST(timeouts_and_bad_arguments)
{
	struct timeval moment = { 0, MOMENT / USEC }, negative = { -1, 0 };
	uint64_t began = now();
	event_descr_t event;

	ASSERT_EQ(0, get_next_event(1, &event, &moment));
	ASSERT_GE(now() - began, MOMENT);
	ASSERT_EQ(EINVAL, error_of(get_next_event(1, &event, &negative)));
	ASSERT_EQ(EINVAL, error_of(get_next_event(0, &event, NULL)));
	ASSERT_EQ(EFAULT, error_of(get_next_event(1, NULL, NULL)));
	ASSERT_EQ(EBADF, error_of(declare_interest(-1, EVENT_READ, NULL)));
	ASSERT_EQ(EBADF, error_of(declare_interest(999, EVENT_READ, NULL)));
	ASSERT_EQ(EINVAL, error_of(declare_interest(counter(0), 0x8, NULL)));
	ASSERT_EQ(EPERM, error_of(declare_interest(open("/dev/null", O_RDONLY), EVENT_READ, NULL)));
}

struct reader {
	pthread_t thread;
	int fd, interest, queue;
	atomic_bool declared;
};

static void *await_arrival(void *argument)
{
	struct reader *self = argument;
	event_descr_t event;

	must(declare_interest(self->fd, self->interest, NULL));
	self->declared = true;
	check(get_next_event(1, &event, NULL) == 1 && event.fd == self->fd);
	return NULL;
}

/* Starts two threads with one interest, and returns when both sleep. */
static void start_readers(struct reader *readers, int fd, int interest)
{
	for (struct reader *reader = readers; reader < readers + 2; reader++) {
		*reader = (struct reader){ .fd = fd, .interest = interest, .queue = next_fd() };
		reader->thread = spawn(await_arrival, reader);
		check(eventually(reader->declared));
		await_waiters(reader->queue, 1);
	}
}

TEST(each_thread_has_a_queue_that_ends_with_it)
{
	struct reader readers[2];
	int fd = counter(0);

	start_readers(readers, fd, EVENT_READ);
	bump(fd);
	for (int i = 0; i < 2; i++) {
		join(readers[i].thread);
		ASSERT_EQ(EBADF, error_of(fcntl(readers[i].queue, F_GETFD)));
	}
	ASSERT_EQ(0, arrival(fd));
}

TEST(wakeup_one_leaves_the_other_thread_asleep)
{
	struct reader readers[2];
	int fd = counter(0), i = 0;

	start_readers(readers, fd, EVENT_READ | EVENT_WAKEUP_ONE);
	bump(fd);
	ASSERT_TRUE(eventually(!pthread_tryjoin_np(readers[i ^= 1].thread, NULL)));
	ASSERT_EQ(0, fdinfo(readers[!i].queue, "wakeups"));
	pthread_cancel(readers[!i].thread);
	ASSERT_TRUE(join(readers[!i].thread) == PTHREAD_CANCELED);
}

TEST(a_child_does_not_take_its_parents_events)
{
	int fd = counter(0);

	ASSERT_EQ(0, declare_interest(fd, EVENT_READ, NULL));
	bump(fd);
	ASSERT_TRUE(succeeds(in_child(check(!arrival(fd)))));
	ASSERT_EQ(EVENT_READ, arrival(fd));
}

TEST_HARNESS_MAIN
