// SPDX-License-Identifier: GPL-2.0
/* Locks, wait queues, deferred work, clocks and memory. */

#include <linux/irq_work.h>
#include <linux/mm.h>
#include <linux/mutex.h>
#include <linux/percpu.h>
#include <linux/poll.h>
#include <linux/time_namespace.h>
#include <linux/uaccess.h>
#include <linux/vmalloc.h>
#include <linux/workqueue.h>

#include "glue.h"

void kevent_spin_init(spinlock_t *lock, const char *name, struct lock_class_key *key)
{
	spin_lock_init(lock);
	lockdep_set_class_and_name(lock, key, name);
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

void kevent_irq_work_sync(struct irq_work *work)
{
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

bool kevent_cpu_online(void)
{
	return cpu_online(raw_smp_processor_id());
}

/* The length of the chain of our irq_works that this CPU is at the end of, or 0. */
static DEFINE_PER_CPU(u8, hops);

u8 kevent_hops(void)
{
	return this_cpu_read(hops);
}

void kevent_set_hops(u8 count)
{
	this_cpu_write(hops, count);
}

/* How far the caller's time namespace is ahead of the host. */
s64 kevent_clock_offset(int clock)
{
	struct timespec64 offset = {};

	if (clock == CLOCK_MONOTONIC)
		timens_add_monotonic(&offset);
	else if (clock == CLOCK_BOOTTIME)
		timens_add_boottime(&offset);
	return offset.tv_sec * NSEC_PER_SEC + offset.tv_nsec;
}

bool kevent_access_ok(const void __user *address, size_t size)
{
	return access_ok(address, size);
}

int kevent_clear_word(u32 __user *to)
{
	return put_user(0, to);
}

int kevent_put_words(u32 __user *to, u32 first, u32 second, u32 third)
{
	if (!user_write_access_begin(to, 3 * sizeof(*to)))
		return -EFAULT;
	unsafe_put_user(first, to, fault);
	unsafe_put_user(second, to + 1, fault);
	unsafe_put_user(third, to + 2, fault);
	user_write_access_end();
	return 0;
fault:
	user_write_access_end();
	return -EFAULT;
}

void *kevent_ring_alloc(size_t size)
{
	return __vmalloc(size, GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
}

int kevent_ring_map(struct vm_area_struct *vma, size_t offset, void *ring)
{
	return vm_insert_page(vma, vma->vm_start + offset, vmalloc_to_page(ring + offset));
}
