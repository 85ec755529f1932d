// SPDX-License-Identifier: GPL-2.0
/* Files. */

#include <linux/anon_inodes.h>
#include <linux/cdev.h>
#include <linux/eventfd.h>
#include <linux/file.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <linux/major.h>
#include <linux/poll.h>
#include <linux/tty.h>
#include <net/sock.h>

#include "file.h"

static_assert((__force u32)FMODE_NOWAIT == 1 << 27);
static_assert(IOCB_NOWAIT == 1 << 3);

/*
 * A last fput() waits for the return to userspace, which a thread that sleeps
 * on a queue could put off for ever. From a softirq it goes to a worker.
 */
void kevent_file_put_last(struct file *file)
{
	struct socket *sock = sock_from_file(file);

	/* That worker is everybody's, so a socket lingers in the background, as at exit. */
	if (sock && sock->sk && READ_ONCE(sock->sk->sk_lingertime))
		WRITE_ONCE(sock->sk->sk_lingertime, 1);
	local_bh_disable();
	fput(file);
	local_bh_enable();
}

struct file *kevent_file_get(struct file **weak)
{
	return get_briefly(weak);
}

/* Whether kevent_file_get() would succeed. Works in any context. */
bool kevent_file_is_open(struct file **weak)
{
	struct file *file;

	guard(rcu)();
	file = READ_ONCE(*weak);
	if (!file || !file_count(file))
		return false;
	/* The count may have been that of the memory's next file. */
	smp_rmb();
	return READ_ONCE(*weak);
}

void kevent_file_put(struct file *file)
{
	put_briefly_held(file);
}

/* Has its last close, and its reads and writes, raise fsnotify events. */
void kevent_file_notify(struct file *file)
{
	guard(spinlock)(&file->f_lock);
	if (FMODE_FSNOTIFY_NONE(file->f_mode))
		WRITE_ONCE(file->f_mode, file->f_mode ^ FMODE_FSNOTIFY_MASK);
}

static bool is_anon(struct file *file)
{
	return file->f_path.dentry->d_sb->s_magic == ANON_INODE_FS_MAGIC;
}

/*
 * Anonymous files share one inode, and so would their tripwires. No file takes
 * one where unloading could not wait for a close that is preempted in our code.
 */
bool kevent_file_takes_tripwire(struct file *file)
{
	if (IS_ENABLED(CONFIG_PREEMPTION) && !IS_ENABLED(CONFIG_TASKS_RCU))
		return false;
	return !is_anon(file) && !file->f_op->lock;
}

bool kevent_file_is_anon(struct file *file, const char *name)
{
	return is_anon(file) && !strcmp(file->f_path.dentry->d_name.name, name);
}

static bool name_ends_in(struct file *file, const char *end)
{
	struct name_snapshot name;
	bool found;

	take_dentry_name_snapshot(&name, file->f_path.dentry);
	found = name.name.len >= strlen(end) &&
		!strcmp(name.name.name + name.name.len - strlen(end), end);
	release_dentry_name_snapshot(&name);
	return found;
}

/* Mount tables, sysctls, pressure triggers and perf forget what they have reported. */
u32 kevent_file_consumed_bits(struct file *file)
{
	unsigned long magic = file_inode(file)->i_sb->s_magic;

	if (magic == PROC_SUPER_MAGIC ||
	    (magic == CGROUP2_SUPER_MAGIC && name_ends_in(file, ".pressure")))
		return (__force u32)(EPOLLPRI | EPOLLERR);
	return kevent_file_is_anon(file, "[perf_event]") ? (__force u32)EPOLLIN : 0;
}

struct file *kevent_file_reopen(struct file *file, int flags)
{
	return dentry_open(&file->f_path, (file->f_flags & O_ACCMODE) | flags, file->f_cred);
}

struct file *kevent_file_anon(const char *name, const void *fops, void *data, int flags)
{
	return anon_inode_getfile(name, fops, data, flags);
}

struct eventfd_ctx *kevent_eventfd_get(struct file *file)
{
#ifdef CONFIG_EVENTFD
	struct eventfd_ctx *ctx = eventfd_ctx_fileget(file);

	if (!IS_ERR(ctx))
		return ctx;
#endif
	return NULL;
}

void kevent_eventfd_put(struct eventfd_ctx *ctx)
{
	eventfd_ctx_put(ctx);
}

/* A reference to the terminal of a pty master, or NULL. */
struct tty_struct *kevent_master_get(struct file *file)
{
#ifdef CONFIG_UNIX98_PTYS
	struct inode *inode = file_inode(file);

	if (S_ISCHR(inode->i_mode) && inode->i_rdev == MKDEV(TTYAUX_MAJOR, 2) &&
	    file_can_poll(file))
		return tty_kref_get(((struct tty_file_private *)file->private_data)->tty);
#endif
	return NULL;
}

void kevent_master_put(struct tty_struct *tty)
{
	if (IS_ENABLED(CONFIG_UNIX98_PTYS))
		tty_kref_put(tty);
}

bool kevent_master_owns(struct tty_struct *tty, struct wait_queue_head *head)
{
	return head == &tty->read_wait || head == &tty->write_wait;
}

/* A master has one file, whose release sets this. */
bool kevent_master_is_closed(struct tty_struct *tty)
{
	return tty_io_error(tty);
}

/* A reference to that file, or NULL. */
struct file *kevent_master_file(struct tty_struct *tty)
{
	struct tty_file_private *open;

	guard(spinlock)(&tty->files_lock);
	open = list_first_entry_or_null(&tty->tty_files, struct tty_file_private, list);
	return open ? get_file_active(&open->file) : NULL;
}

/* Takes the opens of one misc device away from misc_open(), which holds a lock that all need. */
struct cdev *kevent_cdev_add(const void *fops, int minor)
{
	struct cdev *cdev = cdev_alloc();

	if (!cdev)
		return NULL;
	cdev->owner = THIS_MODULE;
	cdev->ops = fops;
	if (!cdev_add(cdev, MKDEV(MISC_MAJOR, minor), 1))
		return cdev;
	kobject_put(&cdev->kobj);
	return NULL;
}

void kevent_cdev_del(struct cdev *cdev)
{
	cdev_del(cdev);
}
