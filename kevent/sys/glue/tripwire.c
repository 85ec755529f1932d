// SPDX-License-Identifier: GPL-2.0
/*
 * A tripwire is an entry among an inode's byte-range locks that belongs to one
 * open file, as an OFD lock would. The last close of that file removes it, and
 * so calls us, before the file's release.
 *
 * It is not a lock: it has a type that merges with none, it is not listed in
 * /proc, and it steps aside for whatever would conflict with it. That calls us
 * too, with the file still open, as does an OFD request on the file itself that
 * reaches to the last byte.
 */

#include <linux/delay.h>
#include <linux/filelock.h>
#include <linux/module.h>
#include <linux/rcupdate.h>

#include "file.h"

#define TRIPWIRE_TYPE	U8_MAX

static atomic_long_t live_wires;

/* Wires that have stepped aside, each with a reference to its file. */
static LIST_HEAD(displaced);
static DEFINE_SPINLOCK(displaced_lock);

static void on_release(struct file_lock *wire)
{
	kevent_rs_tripped(wire->c.flc_owner);
	/* The caller would look at these, when the module may have gone. */
	wire->fl_lmops = NULL;
	atomic_long_dec(&live_wires);
}

/* Under the inode's flc_lock. A file that is closing keeps its wire for that close. */
static bool step_aside(struct file_lock *wire)
{
	struct file *file = wire->c.flc_owner;

	if (!get_file_active(&file))
		return false;
	guard(spinlock)(&displaced_lock);
	list_move(&wire->c.flc_list, &displaced);
	return true;
}

/* Called after step_aside(), with no lock held. */
static void release_displaced(void)
{
	struct file_lock *wire;
	struct file *file;

	for (;;) {
		scoped_guard(spinlock, &displaced_lock) {
			wire = list_first_entry_or_null(&displaced, struct file_lock, c.flc_list);
			if (!wire)
				return;
			list_del_init(&wire->c.flc_list);
		}
		file = wire->c.flc_owner;
		locks_free_lock(wire);
		kevent_file_put(file);
	}
}

static const struct file_lock_operations wire_ops = {
	.fl_release_private = on_release,
};

static const struct lock_manager_operations wire_manager = {
	.lm_mod_owner = THIS_MODULE,
	.lm_lock_expirable = step_aside,
	.lm_expire_lock = release_displaced,
};

/* Does all that can fail. Returns NULL for lack of memory. */
struct file_lock *kevent_tripwire_new(struct file *file)
{
	struct file_lock *wire = locks_alloc_lock();

	if (!wire)
		return NULL;
	wire->c.flc_owner = file;
	wire->fl_start = OFFSET_MAX;
	wire->fl_end = OFFSET_MAX;
	if (!locks_inode_context(file_inode(file))) {
		/* Asking whether a lock could be had gives the inode its lists. */
		wire->c.flc_type = F_RDLCK;
		wire->c.flc_flags = FL_POSIX | FL_ACCESS;
		if (posix_lock_file(file, wire, NULL) == -ENOMEM) {
			locks_free_lock(wire);
			return NULL;
		}
	}
	wire->c.flc_type = TRIPWIRE_TYPE;
	wire->c.flc_flags = FL_POSIX | FL_OFDLCK;
	return wire;
}

/* For one that has not been set. */
void kevent_tripwire_free(struct file_lock *wire)
{
	locks_free_lock(wire);
}

/* A file can have several wires, which their tags tell apart. */
static const void **tag_of(struct file_lock *wire)
{
	static_assert(sizeof(wire->fl_u) >= sizeof(void *));
	return (const void **)&wire->fl_u;
}

/* From here on the wire is the inode's, and may be freed at any time. */
void kevent_tripwire_set(struct file_lock *wire, struct file *file, const void *tag)
{
	struct file_lock_context *locks = locks_inode_context(file_inode(file));
	struct list_head *place = &locks->flc_posix;
	struct file_lock *other;

	*tag_of(wire) = tag;
	wire->fl_ops = &wire_ops;
	wire->fl_lmops = &wire_manager;
	atomic_long_inc(&live_wires);

	/* The locks of one owner lie together, in order of their start. */
	guard(spinlock)(&locks->flc_lock);
	list_for_each_entry(other, &locks->flc_posix, c.flc_list)
		if (other->c.flc_owner == file)
			place = &other->c.flc_list;
	list_add(&wire->c.flc_list, place);
}

static struct file_lock *take_wire(struct file *file, const void *tag)
{
	struct file_lock_context *locks = locks_inode_context(file_inode(file));
	struct file_lock *wire;

	guard(spinlock)(&locks->flc_lock);
	list_for_each_entry(wire, &locks->flc_posix, c.flc_list) {
		if (wire->fl_ops == &wire_ops && wire->c.flc_owner == file &&
		    *tag_of(wire) == tag) {
			list_del_init(&wire->c.flc_list);
			return wire;
		}
	}
	return NULL;
}

/* Removes a wire from an open file without tripping it, if it is still there. */
void kevent_tripwire_clear(struct file *file, const void *tag)
{
	struct file_lock *wire = take_wire(file, tag);

	if (wire) {
		wire->fl_ops = NULL;
		locks_free_lock(wire);
		atomic_long_dec(&live_wires);
	}
}

/* Waits for the closes that are under way, and then for them to leave the module's code. */
void kevent_tripwires_exit(void)
{
	while (atomic_long_read(&live_wires))
		msleep(20);
	synchronize_rcu_tasks();
}
