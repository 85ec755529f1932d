// SPDX-License-Identifier: GPL-2.0
/* Delivery rule 1 under load: nothing is lost, and nothing comes twice. */
#include <semaphore.h>

#include "kevent_test.h"

#undef TEST_TIMEOUT_DEFAULT
#define TEST_TIMEOUT_DEFAULT 600

#define SLOTS		8
#define WORKERS		4
/* Posts to one watch would coalesce, so each producer has many, and reuses them. */
#define LANES		256

struct traffic {
	int q;
	struct kevent_ring *ring;
	int per_producer;
	atomic_int next_producer;
	atomic_int in_flight[WORKERS];
	sem_t drained[WORKERS];
	atomic_uchar claims[];
};

static void *produce(void *argument)
{
	struct traffic *traffic = argument;
	int me = traffic->next_producer++;
	int serial = me * traffic->per_producer, end = serial + traffic->per_producer;
	struct ukevent posts[LANES];

	for (int lane = 0; lane < LANES; lane++)
		posts[lane] = watch(traffic->q, USER_REC(lane, .user_u64 = me));
	while (serial < end) {
		int count = 0;

		while (count < LANES && serial < end)
			posts[count++].ext[0] = serial++;
		traffic->in_flight[me] = count;
		check(!ctl(traffic->q, KEVENT_CTL_POST, posts, count));
		must(sem_wait(&traffic->drained[me]));
	}
	return NULL;
}

/* Runs until an event that is no user event. */
static void *consume(void *argument)
{
	struct traffic *traffic = argument;
	struct ukevent event;

	for (;;) {
		/* No timeout, which would cover up a lost wake-up. */
		while (!ring_claim(traffic->ring, &event))
			must(ring_wait(traffic->q, SLOTS, KEVENT_TIMEOUT_FOREVER));
		if (event.type != KEVENT_USER)
			return NULL;
		check(traffic->claims[event.ret_data[0]]++ == 0);
		if (--traffic->in_flight[event.user_u64] == 0)
			sem_post(&traffic->drained[event.user_u64]);
	}
}

FIXTURE(small_ring) {
};

FIXTURE_VARIANT(small_ring) {
	uint32_t flags;
};

FIXTURE_VARIANT_ADD(small_ring, ordered) { 0 };
FIXTURE_VARIANT_ADD(small_ring, eager) { KEVENT_RING_EAGER };

FIXTURE_SETUP(small_ring)
{
}

FIXTURE_TEARDOWN(small_ring)
{
}

TEST_F(small_ring, carries_a_million_events_from_four_producers_to_four_consumers)
{
	int total = scaled(1000000, 40000), claimed = 0;
	struct traffic *traffic = shared_memory(sizeof(*traffic) + total);
	pthread_t producers[WORKERS], threads[WORKERS / 2];
	pid_t processes[WORKERS / 2];

	traffic->q = queue_open();
	traffic->ring = ring_open(traffic->q, SLOTS, variant->flags);
	traffic->per_producer = total / WORKERS;
	for (int i = 0; i < WORKERS; i++)
		must(sem_init(&traffic->drained[i], true, 0));
	for (int i = 0; i < WORKERS / 2; i++) {
		processes[i] = in_child(consume(traffic));
		threads[i] = spawn(consume, traffic);
	}
	for (int i = 0; i < WORKERS; i++)
		producers[i] = spawn(produce, traffic);
	for (int i = 0; i < WORKERS; i++)
		join(producers[i]);

	watch(traffic->q, POLL_IN_REC(counter(1)));
	for (int i = 0; i < WORKERS / 2; i++) {
		join(threads[i]);
		ASSERT_TRUE(succeeds(processes[i]));
	}
	for (int serial = 0; serial < total; serial++)
		claimed += traffic->claims[serial] == 1;
	ASSERT_EQ(total, claimed);
}

#define BURST 16

FIXTURE(cancelled) {
	int q;
	struct kevent_ring *ring;
	bool get_events;
	atomic_int claims[BURST];
};

FIXTURE_VARIANT(cancelled) {
	bool get_events;
};

FIXTURE_VARIANT_ADD(cancelled, in_wait) { false };
FIXTURE_VARIANT_ADD(cancelled, in_get_events) { true };

FIXTURE_SETUP(cancelled)
{
	self->q = queue_open();
	self->ring = ring_open(self->q, BURST, 0);
	self->get_events = variant->get_events;
	for (int id = 0; id < BURST; id++)
		watch(self->q, USER_REC(id));
}

FIXTURE_TEARDOWN(cancelled)
{
}

static void claim_all(struct _test_data_cancelled *self)
{
	struct ukevent event;

	while (ring_claim(self->ring, &event))
		self->claims[event.id.raw[0]]++;
}

/* Can be cancelled at any instruction of the call, and nowhere else. */
static void *wait_until_cancelled(void *argument)
{
	struct _test_data_cancelled *self = argument;
	struct ukevent events[2];

	pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL);
	for (;;) {
		if (self->get_events)
			get_events(self->q, events, 1, 2, KEVENT_TIMEOUT_FOREVER);
		else
			ring_wait(self->q, 2, KEVENT_TIMEOUT_FOREVER);
		pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL);
		claim_all(self);
		pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, NULL);
	}
	return NULL;
}

TEST_F(cancelled, threads_lose_no_event)
{
	int rounds = scaled(200, 40), rescued = 0;

	for (int round = 1; round <= rounds; round++) {
		pthread_t threads[2];
		int moments[2];

		for (int i = 0; i < 2; i++) {
			threads[i] = spawn(wait_until_cancelled, self);
			moments[i] = rand() % BURST;
		}
		await_waiters(self->q, 2);
		for (int id = 0; id < BURST; id++) {
			check(!post(self->q, USER_REC(id)));
			for (int i = 0; i < 2; i++)
				check(moments[i] != id || !pthread_cancel(threads[i]));
		}
		ASSERT_TRUE(join(threads[0]) == PTHREAD_CANCELED);
		ASSERT_TRUE(join(threads[1]) == PTHREAD_CANCELED);
		rescued += ring_written(self->ring) - self->ring->ring_uidx;
		while (must(ring_wait(self->q, BURST, 0)))
			claim_all(self);
		for (int id = 0; id < BURST; id++)
			check(self->claims[id] == round);
	}
	TH_LOG("cancelled threads left %d events in the ring", rescued);
}

/* Two threads that take turns. */
struct rally {
	int fd;
	int rounds;
	sem_t turn;
};

static void *take_each_event(void *argument)
{
	struct rally *rally = argument;

	for (int round = 0; round < rally->rounds; round++) {
		struct ukevent event;

		check(get_events(rally->fd, &event, 1, 1, KEVENT_TIMEOUT_FOREVER) == 1);
		sem_post(&rally->turn);
	}
	return NULL;
}

TEST(each_of_100000_modifies_of_a_ready_edge_watch_wakes_the_sleeper)
{
	struct ukevent record = POLL_IN_REC(counter(1), .req_flags = KEVENT_REQ_ET);
	struct rally rally = { queue_with(record), scaled(100000, 5000) };
	pthread_t sleeper;

	ASSERT_EQ(1, count_events(rally.fd));
	must(sem_init(&rally.turn, false, 0));
	sleeper = spawn(take_each_event, &rally);
	for (int round = 0; round < rally.rounds; round++) {
		ASSERT_EQ(0, modify(rally.fd, record));
		must(sem_wait(&rally.turn));
	}
	join(sleeper);
	ASSERT_EQ(0, count_events(rally.fd));
}

static void *bump_each_round(void *argument)
{
	struct rally *rally = argument;

	for (int round = 0; round < rally->rounds; round++) {
		/* Falling asleep would make it lose every race. */
		while (sem_trywait(&rally->turn))
			sched_yield();
		bump(rally->fd);
	}
	return NULL;
}

TEST(a_write_that_races_with_add_is_not_lost)
{
	struct rally rally = { counter(0), scaled(3000, 500) };
	int q = queue_open();
	pthread_t writer;

	must(sem_init(&rally.turn, false, 0));
	writer = spawn(bump_each_round, &rally);
	for (int round = 0; round < rally.rounds; round++) {
		sem_post(&rally.turn);
		watch(q, POLL_IN_REC(rally.fd, .req_flags = KEVENT_REQ_ET | KEVENT_REQ_ONESHOT));
		ASSERT_EQ(EPOLLIN, next_event(q).event);
		clear(rally.fd);
	}
	join(writer);
}

TEST_HARNESS_MAIN
