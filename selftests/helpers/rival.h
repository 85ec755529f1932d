/* SPDX-License-Identifier: GPL-2.0 */
/* The other side of a race. */
#ifndef HELPERS_RIVAL_H
#define HELPERS_RIVAL_H

#include "subjects.h"

/* A thread on the second CPU that runs `lap` again and again. */
struct rival {
	pthread_t thread;
	void (*lap)(struct rival *rival);
	atomic_int laps;
	atomic_bool stop;

	int q;
	struct subject subject;
	void *context;			/* for laps that need no subject */
	atomic_bool silenced;		/* no call that starts now may get an event */
	atomic_long tally;		/* whatever the lap counts */
};

static inline void *rival_body(void *argument)
{
	struct rival *rival = argument;

	run_on(1);
	for (; !rival->stop; rival->laps++)
		rival->lap(rival);
	return NULL;
}

/* Lets the rival run a whole lap, and then some random part of the next. */
static inline void let_run(struct rival *rival)
{
	for (int until = rival->laps + 2; rival->laps < until;)
		sched_yield();
	for (uint64_t until = now() + random() % (scaled(50, 500) * USEC); now() < until;)
		;
}

static inline void rival_start(struct rival *rival, void (*lap)(struct rival *rival))
{
	rival->lap = lap;
	rival->thread = spawn(rival_body, rival);
	let_run(rival);
}

static inline void rival_stop(struct rival *rival)
{
	let_run(rival);
	rival->stop = true;
	join(rival->thread);
}

#endif
