/* SPDX-License-Identifier: GPL-2.0 */
/* References that last for one poll of a file, inline because every event takes one. */
#ifndef KEVENT_GLUE_FILE_H
#define KEVENT_GLUE_FILE_H

#include <linux/file_ref.h>
#include <linux/fs.h>
#include <linux/rcupdate.h>

#include "glue.h"

static inline void put_briefly_held(struct file *file)
{
	if (unlikely(!atomic_long_add_unless(&file->f_ref.refcnt, -1, FILE_REF_ONEREF)))
		kevent_file_put_last(file);
}

/*
 * get_file_active() for a pointer that never changes but to NULL. The memory of
 * a file can hold another by the time that its count is raised.
 */
static inline struct file *get_briefly(struct file **weak)
{
	struct file *file;
	bool got;

	rcu_read_lock_sched();
	file = READ_ONCE(*weak);
	got = file && file_ref_get(&file->f_ref);
	rcu_read_unlock_sched();
	if (unlikely(!got))
		return NULL;
	if (likely(READ_ONCE(*weak)))
		return file;
	kevent_file_put(file);
	return NULL;
}

#endif /* KEVENT_GLUE_FILE_H */
