// SPDX-License-Identifier: GPL-2.0
/* Locks, wait queues and deferred work. */

#include <linux/irq_work.h>
#include <linux/mutex.h>
#include <linux/percpu.h>
#include <linux/poll.h>
#include <linux/workqueue.h>

#include "glue.h"

void kevent_spin_init(spinlock_t *lock, const char *name, struct lock_class_key *key)
{
	spin_lock_init(lock);
	lockdep_set_class_and_name(lock, key, name);
}

/* A lock that needs no setting up, under which others are set up. */
spinlock_t *kevent_first_lock(void)
{
	static DEFINE_SPINLOCK(first);

	return &first;
}

unsigned long kevent_spin_lock(spinlock_t *lock)
{
	unsigned long flags;

	spin_lock_irqsave(lock, flags);
	return flags;
}

void kevent_spin_unlock(spinlock_t *lock, unsigned long flags)
{
	spin_unlock_irqrestore(lock, flags);
}

void kevent_mutex_init(struct mutex *lock, const char *name, struct lock_class_key *key)
{
	__mutex_init(lock, name, key);
}

void kevent_mutex_lock(struct mutex *lock, unsigned int subclass)
{
	mutex_lock_nested(lock, subclass);
}

int kevent_mutex_lock_killable(struct mutex *lock, unsigned int subclass)
{
	return mutex_lock_killable_nested(lock, subclass);
}

unsigned long kevent_wq_lock(struct wait_queue_head *head, unsigned int subclass)
{
	unsigned long flags;

	spin_lock_irqsave_nested(&head->lock, flags, subclass);
	return flags;
}

void kevent_wq_wake_and_unlock(struct wait_queue_head *head, u32 key, unsigned long flags)
{
	wake_up_locked_poll(head, (__force __poll_t)key);
	spin_unlock_irqrestore(&head->lock, flags);
}

void kevent_irq_work_init(struct irq_work *work, void (*run)(struct irq_work *work))
{
	init_irq_work(work, run);
}

void kevent_irq_work_queue(struct irq_work *work)
{
	irq_work_queue(work);
}

/* The caller waits for a grace period next. On PREEMPT_RT irq_work_sync() would add its own. */
void kevent_irq_work_sync(struct irq_work *work)
{
	if (!IS_ENABLED(CONFIG_PREEMPT_RT) || irq_work_is_busy(work))
		irq_work_sync(work);
}

void kevent_delayed_work_init(struct delayed_work *work, void (*run)(struct work_struct *work))
{
	INIT_DELAYED_WORK(work, run);
}

void kevent_delayed_work_queue(struct delayed_work *work, unsigned long ticks)
{
	schedule_delayed_work(work, ticks);
}

/* On PREEMPT_RT a thread runs irq_works, and is parked before its CPU goes offline. */
bool kevent_cpu_online(void)
{
	if (IS_ENABLED(CONFIG_PREEMPT_RT))
		return cpu_active(raw_smp_processor_id());
	return cpu_online(raw_smp_processor_id());
}

/* The length of the chain of our irq_works that this CPU is at the end of, or 0. */
static DEFINE_PER_CPU(u8, hops);
/* On PREEMPT_RT, that thread. Whoever preempts it is not a part of its chain. */
static DEFINE_PER_CPU(struct task_struct *, hopper);

u8 kevent_hops(void)
{
	if (IS_ENABLED(CONFIG_PREEMPT_RT) && this_cpu_read(hopper) != current)
		return 0;
	return this_cpu_read(hops);
}

void kevent_set_hops(u8 count)
{
	if (IS_ENABLED(CONFIG_PREEMPT_RT))
		this_cpu_write(hopper, current);
	this_cpu_write(hops, count);
}
