// SPDX-License-Identifier: GPL-2.0
/* One fsnotify group for each scope, whose marks call back into Rust. */

#include <linux/delay.h>
#include <linux/fsnotify_backend.h>
#include <linux/nsproxy.h>
#include <linux/slab.h>

#include "glue.h"

static_assert(KEVENT_INODE_ACCESS == FS_ACCESS);
static_assert(KEVENT_INODE_MODIFY == FS_MODIFY);
static_assert(KEVENT_INODE_ATTRIB == FS_ATTRIB);
static_assert(KEVENT_INODE_CLOSE_WRITE == FS_CLOSE_WRITE);
static_assert(KEVENT_INODE_CLOSE_NOWRITE == FS_CLOSE_NOWRITE);
static_assert(KEVENT_INODE_OPEN == FS_OPEN);
static_assert(KEVENT_INODE_MOVED_FROM == FS_MOVED_FROM);
static_assert(KEVENT_INODE_MOVED_TO == FS_MOVED_TO);
static_assert(KEVENT_INODE_CREATE == FS_CREATE);
static_assert(KEVENT_INODE_REMOVE == FS_DELETE);
static_assert(KEVENT_INODE_DELETE_SELF == FS_DELETE_SELF);
static_assert(KEVENT_INODE_MOVE_SELF == FS_MOVE_SELF);
static_assert(KEVENT_INODE_UNMOUNT == FS_UNMOUNT);
static_assert(KEVENT_INODE_ISDIR == FS_ISDIR);

#define CLOSE_EVENTS (FS_CLOSE_WRITE | FS_CLOSE_NOWRITE)

struct kevent_mark {
	struct fsnotify_mark mark;
	const struct kevent_mark_ops *ops;
	/* Makes a change of the mask and its effect on the inode and its entries one step. */
	spinlock_t mask_lock;
	/* The entries of its directory report to it. */
	bool has_children;
	/* Its last user has left, so there is nobody to tell. */
	bool is_unused;
	u64 owner[];
};

static struct fsnotify_group *groups[4];
static atomic_t live_marks;

static struct kevent_mark *ours(struct fsnotify_mark *mark)
{
	return container_of(mark, struct kevent_mark, mark);
}

static struct fsnotify_mark *mark_of(void *owner)
{
	return owner - offsetof(struct kevent_mark, owner);
}

/* The marks of an inode and of its directory come in one call. */
static int on_change(struct fsnotify_group *group, u32 mask, const void *data, int data_type,
		     struct inode *dir, const struct qstr *name, u32 cookie,
		     struct fsnotify_iter_info *iter)
{
	struct fsnotify_mark *parent = fsnotify_iter_parent_mark(iter);
	struct fsnotify_mark *own = fsnotify_iter_inode_mark(iter);

	if (parent && name && (mask & parent->mask & ~FS_EVENT_ON_CHILD)) {
		struct dentry *entry = fsnotify_data_dentry(data, data_type);
		struct kevent_fs_event event = {
			.mask = mask,
			.name = name->name,
			.len = name->len,
			.unlinked = entry && d_unlinked(entry),
		};

		ours(parent)->ops->event(ours(parent)->owner, &event);
	}
	if (own && (mask & own->mask & ~FS_EVENT_ON_CHILD)) {
		struct kevent_fs_event event = { .mask = mask, .cookie = cookie };

		if (name && (mask & ALL_FSNOTIFY_DIRENT_EVENTS)) {
			event.name = name->name;
			event.len = name->len;
		}
		ours(own)->ops->event(ours(own)->owner, &event);
	}
	return 0;
}

static int on_close(struct fsnotify_group *group, u32 mask, const void *data, int data_type,
		    struct inode *dir, const struct qstr *name, u32 cookie,
		    struct fsnotify_iter_info *iter)
{
	const struct path *path = fsnotify_data_path(data, data_type);
	struct fsnotify_mark *mark = fsnotify_iter_sb_mark(iter);
	struct kevent_fs_event event = { .mask = mask };

	if (mark && path && (mask & CLOSE_EVENTS)) {
		event.closed = container_of(path, struct file, f_path);
		ours(mark)->ops->event(ours(mark)->owner, &event);
	}
	return 0;
}

/* FS_RENAME is passed on for a move within one directory, and FS_ATTRIB for any setattr. */
static int on_file_change(struct fsnotify_group *group, u32 mask, const void *data, int data_type,
			  struct inode *dir, const struct qstr *name, u32 cookie,
			  struct fsnotify_iter_info *iter)
{
	struct fsnotify_mark *mark = fsnotify_iter_inode_mark(iter);
	struct kevent_fs_event event = { .mask = mask };

	if (mask & FS_RENAME && dir != d_inode(fsnotify_data_dentry(data, data_type)->d_parent))
		return 0;
	if (data_type == FSNOTIFY_EVENT_DENTRY && mask & (FS_MODIFY | FS_ACCESS))
		event.mask = FS_ATTRIB;
	if (mark)
		ours(mark)->ops->event(ours(mark)->owner, &event);
	return 0;
}

static int on_unmount(struct fsnotify_group *group, u32 mask, const void *data, int data_type,
		      struct inode *dir, const struct qstr *name, u32 cookie,
		      struct fsnotify_iter_info *iter)
{
	struct fsnotify_mark *mark = fsnotify_iter_mark(iter, FSNOTIFY_ITER_TYPE_MNTNS);
	struct kevent_fs_event event = { .mask = mask };

	if (mark)
		ours(mark)->ops->event(ours(mark)->owner, &event);
	return 0;
}

static void on_detach(struct fsnotify_mark *mark, struct fsnotify_group *group)
{
	if (!READ_ONCE(ours(mark)->is_unused))
		ours(mark)->ops->detached(ours(mark)->owner);
}

static void on_free(struct fsnotify_mark *mark)
{
	ours(mark)->ops->drop(ours(mark)->owner);
	kfree(ours(mark));
	atomic_dec(&live_marks);
}

static const struct fsnotify_ops group_ops[] = {
	[KEVENT_SCOPE_INODE] = {
		.handle_event = on_change,
		.freeing_mark = on_detach,
		.free_mark = on_free,
	},
	[KEVENT_SCOPE_CLOSES] = {
		.handle_event = on_close,
		.free_mark = on_free,
	},
	[KEVENT_SCOPE_FILE] = {
		.handle_event = on_file_change,
		.free_mark = on_free,
	},
	[KEVENT_SCOPE_UNMOUNTS] = {
		.handle_event = on_unmount,
		.free_mark = on_free,
	},
};

int kevent_marks_init(void)
{
	for (int i = 0; i < ARRAY_SIZE(groups); i++) {
		struct fsnotify_group *group = fsnotify_alloc_group(&group_ops[i], 0);

		if (IS_ERR(group)) {
			while (i--)
				fsnotify_put_group(groups[i]);
			return PTR_ERR(group);
		}
		groups[i] = group;
	}
	return 0;
}

void kevent_marks_exit(void)
{
	/* An unmount may still hold a mark; the flush then waits for on_free() to return. */
	while (atomic_read(&live_marks))
		msleep(20);
	fsnotify_wait_marks_destroyed();
	for (int i = 0; i < ARRAY_SIZE(groups); i++)
		fsnotify_put_group(groups[i]);
}

static void *object(enum kevent_scope scope, const struct path *path)
{
	if (scope == KEVENT_SCOPE_UNMOUNTS)
		return current->nsproxy->mnt_ns;
	return scope == KEVENT_SCOPE_CLOSES ? path->dentry->d_sb : (void *)d_inode(path->dentry);
}

static unsigned int object_type(enum kevent_scope scope)
{
	if (scope == KEVENT_SCOPE_UNMOUNTS)
		return FSNOTIFY_OBJ_TYPE_MNTNS;
	return scope != KEVENT_SCOPE_CLOSES ? FSNOTIFY_OBJ_TYPE_INODE : FSNOTIFY_OBJ_TYPE_SB;
}

/* True only if there is none. It takes no lock. */
bool kevent_mark_is_absent(enum kevent_scope scope, const struct path *path)
{
	return scope == KEVENT_SCOPE_INODE &&
	       !rcu_access_pointer(d_inode(path->dentry)->i_fsnotify_marks);
}

void *kevent_mark_find(enum kevent_scope scope, const struct path *path)
{
	struct fsnotify_mark *mark;

	if (kevent_mark_is_absent(scope, path))
		return NULL;
	mark = fsnotify_find_mark(object(scope, path), object_type(scope), groups[scope]);
	return mark ? ours(mark)->owner : NULL;
}

/* The caller initialises the @size bytes of the owner. */
void *kevent_mark_new(enum kevent_scope scope, const struct kevent_mark_ops *ops, size_t size)
{
	/* All users share the mark on a superblock, and a stranger may be the one who makes it. */
	gfp_t flags = scope == KEVENT_SCOPE_CLOSES ? GFP_KERNEL : GFP_KERNEL_ACCOUNT;
	struct kevent_mark *mark = kmalloc(sizeof(*mark) + size, flags);

	if (!mark)
		return NULL;
	fsnotify_init_mark(&mark->mark, groups[scope]);
	mark->ops = ops;
	spin_lock_init(&mark->mask_lock);
	mark->has_children = false;
	mark->is_unused = false;
	atomic_inc(&live_marks);
	return mark->owner;
}

int kevent_mark_add(void *owner, enum kevent_scope scope, const struct path *path, u32 mask)
{
	if (scope == KEVENT_SCOPE_CLOSES)
		mask |= CLOSE_EVENTS;
	if (scope == KEVENT_SCOPE_UNMOUNTS)
		mask |= FS_MNT_DETACH;
	/* Only a visit to cached entries is too long for the locks that all users share. */
	if (scope == KEVENT_SCOPE_INODE && d_is_dir(path->dentry) &&
	    hlist_empty(&path->dentry->d_children)) {
		mask |= FS_EVENT_ON_CHILD;
		ours(mark_of(owner))->has_children = true;
	}
	mark_of(owner)->mask = mask;
	return fsnotify_add_mark(mark_of(owner), object(scope, path), object_type(scope), 0);
}

void kevent_mark_change_mask(void *owner, u32 set, u32 clear)
{
	struct kevent_mark *mark = ours(mark_of(owner));

	spin_lock(&mark->mask_lock);
	fsnotify_modify_mark_mask(&mark->mark, set, clear);
	spin_unlock(&mark->mask_lock);
}

/* The first call visits every cached entry of a directory, and no call returns before that. */
void kevent_mark_include_children(void *owner, const struct path *path)
{
	struct kevent_mark *mark = ours(mark_of(owner));

	/* Pairs with the release below. */
	if (smp_load_acquire(&mark->has_children) || !d_is_dir(path->dentry))
		return;
	kevent_mark_change_mask(owner, FS_EVENT_ON_CHILD, 0);
	/* Whoever sees this sees the entries marked. */
	smp_store_release(&mark->has_children, true);
}

void kevent_mark_destroy(void *owner)
{
	WRITE_ONCE(ours(mark_of(owner))->is_unused, true);
	fsnotify_destroy_mark(mark_of(owner), mark_of(owner)->group);
}

void kevent_mark_get(void *owner)
{
	refcount_inc(&mark_of(owner)->refcnt);
}

void kevent_mark_put(void *owner)
{
	fsnotify_put_mark(mark_of(owner));
}
