// SPDX-License-Identifier: GPL-2.0
/* Paths. */

#include <linux/fs.h>
#include <linux/mount.h>
#include <linux/namei.h>

#include "glue.h"

/* @flags are KEVENT_PATH_*. */
int kevent_path_find(int dirfd, const char __user *name, u32 flags, struct path *found)
{
	unsigned int how = flags & KEVENT_PATH_NOFOLLOW ? 0 : LOOKUP_FOLLOW;

	if (flags & KEVENT_PATH_DIRECTORY)
		how |= LOOKUP_DIRECTORY;
	return user_path_at(dirfd, name, how, found);
}

int kevent_path_may_read(const struct path *path)
{
	return path_permission(path, MAY_READ);
}

const struct path *kevent_file_path(struct file *file)
{
	return &file->f_path;
}

u32 kevent_path_format(const struct path *path)
{
	return d_inode(path->dentry)->i_mode & S_IFMT;
}

void kevent_path_parent(const struct path *path, struct path *parent)
{
	parent->mnt = mntget(path->mnt);
	parent->dentry = dget_parent(path->dentry);
}

bool kevent_path_is_unmounted(const struct path *path)
{
	return READ_ONCE(path->mnt->mnt_flags) & MNT_UMOUNT;
}
