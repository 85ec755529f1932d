/* SPDX-License-Identifier: GPL-2.0 */
/*
 * How another module becomes a source of kevent events.
 * See Documentation/providers.rst.
 */
#ifndef _LINUX_KEVENT_PROVIDER_H
#define _LINUX_KEVENT_PROVIDER_H

#include <linux/kevent.h>
#include <linux/types.h>

struct module;

/* A watch of a provider's type. Valid from switch_on() until switch_off() returns. */
struct kevent_watch;

/**
 * struct kevent_provider - a type of source
 * @owner: THIS_MODULE; every watch holds a reference to it
 * @type: from KEVENT_PROVIDER_FIRST to KEVENT_PROVIDER_LAST
 * @events: the bits that a watch may ask for
 * @switch_on: a watch was added or enabled. Return 0, with anything in
 *	*@cookie, or a negative errno to refuse it. Raise it here if the
 *	resource is ready already. @request lasts for the call only.
 * @switch_off: the watch was disabled or removed. No other thread may be using
 *	it, or use it again, once this returns.
 * @offered: optional; an event with these bits was delivered
 * @reserved: zero
 *
 * The callbacks may sleep. Those of one watch never overlap.
 */
struct kevent_provider {
	struct module *owner;
	u32 type;
	u32 events;
	int (*switch_on)(struct kevent_watch *watch, const struct ukevent *request, void **cookie);
	void (*switch_off)(void *cookie);
	void (*offered)(void *cookie, u32 bits);
	unsigned long reserved[4];
};

/* Register as the last step of module init that can fail; unregister in module exit. */
int kevent_provider_register(const struct kevent_provider *provider);
void kevent_provider_unregister(const struct kevent_provider *provider);

/* These four may be called wherever a spinlock_t can be taken, as in an interrupt handler. */
void kevent_watch_raise(struct kevent_watch *watch, u32 bits, u64 data, u8 priority, u8 group);
void kevent_watch_set_priority(struct kevent_watch *watch, u8 priority, u8 group);
bool kevent_watch_withdraw(struct kevent_watch *watch);
void kevent_watch_closed(struct kevent_watch *watch, int error);

#endif /* _LINUX_KEVENT_PROVIDER_H */
