// SPDX-License-Identifier: GPL-2.0
/* Parameters that show in sysfs, and exported symbols: a Rust module can have neither. */

#include <linux/module.h>

#include "glue.h"

unsigned int kevent_max_user_watches = 2097152;
module_param_named(max_user_watches, kevent_max_user_watches, uint, 0644);
MODULE_PARM_DESC(max_user_watches, "Watches that one user may have");

unsigned int kevent_name_log_bytes = 16384;
module_param_named(name_log_bytes, kevent_name_log_bytes, uint, 0644);
MODULE_PARM_DESC(name_log_bytes, "Size of the log of each new directory watch");

unsigned int kevent_journal_bytes = 8 << 20;
module_param_named(journal_bytes, kevent_journal_bytes, uint, 0644);
MODULE_PARM_DESC(journal_bytes, "Unread changes that each new journal may hold, in bytes");

bool kevent_transfers = true;
module_param_named(transfers, kevent_transfers, bool, 0644);
MODULE_PARM_DESC(transfers, "Allow receives and sends, which seccomp cannot see");

bool kevent_module_get(struct module *module)
{
	return try_module_get(module);
}

void kevent_module_put(struct module *module)
{
	module_put(module);
}

int kevent_provider_register(const struct kevent_provider *provider)
{
	return kevent_rs_register(provider);
}
EXPORT_SYMBOL_GPL(kevent_provider_register);

void kevent_provider_unregister(const struct kevent_provider *provider)
{
	kevent_rs_unregister(provider);
}
EXPORT_SYMBOL_GPL(kevent_provider_unregister);

void kevent_watch_raise(struct kevent_watch *watch, u32 bits, u64 data, u8 priority, u8 group)
{
	kevent_rs_raise(watch, bits, data, priority, group);
}
EXPORT_SYMBOL_GPL(kevent_watch_raise);

void kevent_watch_set_priority(struct kevent_watch *watch, u8 priority, u8 group)
{
	kevent_rs_set_priority(watch, priority, group);
}
EXPORT_SYMBOL_GPL(kevent_watch_set_priority);

bool kevent_watch_withdraw(struct kevent_watch *watch)
{
	return kevent_rs_withdraw(watch);
}
EXPORT_SYMBOL_GPL(kevent_watch_withdraw);

void kevent_watch_closed(struct kevent_watch *watch, int error)
{
	kevent_rs_closed(watch, error);
}
EXPORT_SYMBOL_GPL(kevent_watch_closed);
