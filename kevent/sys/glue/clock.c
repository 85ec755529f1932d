// SPDX-License-Identifier: GPL-2.0
/* Time namespaces, and word that the real-time clock was set. */

#include <linux/irq_work.h>
#include <linux/mutex.h>
#include <linux/pvclock_gtod.h>
#include <linux/time_namespace.h>
#include <linux/timekeeping.h>
#include <linux/wait.h>

#include "glue.h"

/* How far the caller's time namespace is ahead of the host. */
s64 kevent_clock_offset(int clock)
{
#ifdef CONFIG_TIME_NS
	const struct timens_offsets *offsets = &current->nsproxy->time_ns->offsets;
	const struct timespec64 *offset =
		clock == CLOCK_MONOTONIC ? &offsets->monotonic : &offsets->boottime;

	if (clock != CLOCK_REALTIME)
		return offset->tv_sec * NSEC_PER_SEC + offset->tv_nsec;
#endif
	return 0;
}

static DECLARE_WAIT_QUEUE_HEAD(clock_set);
/* The real time at monotonic 0, when it was last looked at. */
static atomic64_t last_offset;

/* Timekeeping also says "set" when it has only changed its clock source. */
static void check_offset(struct irq_work *work)
{
	s64 offset = ktime_mono_to_real(0);

	if (atomic64_xchg(&last_offset, offset) != offset)
		wake_up_all(&clock_set);
}

static DEFINE_IRQ_WORK(check, check_offset);

/* Runs at every tick, with the timekeeper locked. */
static int on_update(struct notifier_block *block, unsigned long was_set, void *timekeeper)
{
	if (was_set)
		irq_work_queue(&check);
	return NOTIFY_OK;
}

static struct notifier_block notifier = { .notifier_call = on_update };
static DEFINE_MUTEX(listeners_lock);
static unsigned long listeners;

/* The result is woken whenever the clock is set, until kevent_clock_unlisten(). */
struct wait_queue_head *kevent_clock_listen(void)
{
	guard(mutex)(&listeners_lock);
	if (!listeners++) {
		atomic64_set(&last_offset, ktime_mono_to_real(0));
		pvclock_gtod_register_notifier(&notifier);
	}
	return &clock_set;
}

void kevent_clock_unlisten(void)
{
	guard(mutex)(&listeners_lock);
	if (!--listeners)
		pvclock_gtod_unregister_notifier(&notifier);
}

/* On PREEMPT_RT this takes a grace period, so it is not for under the lock. */
void kevent_clock_exit(void)
{
	irq_work_sync(&check);
}
