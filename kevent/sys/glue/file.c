// SPDX-License-Identifier: GPL-2.0
/* Files and sockets. */

#include <asm/ioctls.h>
#include <linux/anon_inodes.h>
#include <linux/cred.h>
#include <linux/eventfd.h>
#include <linux/file.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <linux/security.h>
#include <net/af_unix.h>
#include <net/sock.h>
#include <net/tcp_states.h>

#include "glue.h"

/*
 * A last fput() waits for the return to userspace, which a thread that sleeps
 * on a queue could put off for ever. From a softirq it goes to a worker.
 */
void kevent_file_put(struct file *file)
{
	if (atomic_long_add_unless(&file->f_ref.refcnt, -1, FILE_REF_ONEREF))
		return;
	local_bh_disable();
	fput(file);
	local_bh_enable();
}

unsigned long kevent_file_count(struct file *file)
{
	return file_count(file);
}

bool kevent_file_notifies(struct file *file)
{
	return !FMODE_FSNOTIFY_NONE(file->f_mode);
}

bool kevent_file_is_anon(struct file *file, const char *name)
{
	struct dentry *dentry = file->f_path.dentry;

	return dentry->d_sb->s_magic == ANON_INODE_FS_MAGIC && !strcmp(dentry->d_name.name, name);
}

bool kevent_file_opened_as_current(struct file *file)
{
	const struct cred *a = file->f_cred, *b = current_cred();
	struct lsm_prop label_a = {}, label_b = {};

	if (a == b)
		return true;
	security_cred_getlsmprop(a, &label_a);
	security_cred_getlsmprop(b, &label_b);
	return a->user_ns == b->user_ns && !cred_fscmp(a, b) &&
	       uid_eq(a->uid, b->uid) && uid_eq(a->euid, b->euid) && uid_eq(a->suid, b->suid) &&
	       gid_eq(a->gid, b->gid) && gid_eq(a->egid, b->egid) && gid_eq(a->sgid, b->sgid) &&
	       cap_isidentical(a->cap_effective, b->cap_effective) &&
	       cap_isidentical(a->cap_permitted, b->cap_permitted) &&
	       !memcmp(&label_a, &label_b, sizeof(label_a));
}

struct file *kevent_file_reopen(struct file *file, int flags)
{
	return dentry_open(&file->f_path, (file->f_flags & O_ACCMODE) | flags, current_cred());
}

struct file *kevent_file_anon(const char *name, const void *fops, void *data, int flags)
{
	return anon_inode_getfile(name, fops, data, flags);
}

struct eventfd_ctx *kevent_eventfd_get(struct file *file)
{
	struct eventfd_ctx *ctx = eventfd_ctx_fileget(file);

	return IS_ERR(ctx) ? NULL : ctx;
}

void kevent_eventfd_put(struct eventfd_ctx *ctx)
{
	eventfd_ctx_put(ctx);
}

struct socket *kevent_socket_of(struct file *file)
{
	return sock_from_file(file);
}

struct inode *kevent_socket_inode(struct socket *sock)
{
	return SOCK_INODE(sock);
}

struct file **kevent_socket_file(struct socket *sock)
{
	return &sock->file;
}

struct wait_queue_head *kevent_socket_wait(struct socket *sock)
{
	return &sock->wq.wait;
}

/* sock_poll() without busy polling. */
static u32 poll_socket(struct file *file, struct socket *sock, poll_table *table)
{
	const struct proto_ops *ops = READ_ONCE(sock->ops);

	return ops->poll ? (__force u16)ops->poll(file, sock, table) : 0;
}

/* For a socket whose inode is held. Returns -1 if its file has closed. */
int kevent_socket_poll(struct socket *sock, u32 key)
{
	poll_table table = { ._key = (__force __poll_t)key };
	struct file *file = get_file_active(&sock->file);
	u32 mask;

	if (!file)
		return -1;
	mask = poll_socket(file, sock, &table);
	kevent_file_put(file);
	return mask;
}

struct probe {
	poll_table table;
	wait_queue_head_t *own;
	bool *foreign;
};

static void probe_queue(struct file *file, wait_queue_head_t *head, poll_table *table)
{
	struct probe *probe = container_of(table, struct probe, table);

	if (head != probe->own)
		*probe->foreign = true;
}

u32 kevent_socket_probe(struct socket *sock, u32 key, bool *foreign)
{
	struct probe probe = { { probe_queue, (__force __poll_t)key }, &sock->wq.wait, foreign };

	return poll_socket(sock->file, sock, &probe.table);
}

bool kevent_socket_listens(struct socket *sock)
{
	return sock->sk && READ_ONCE(sock->sk->sk_state) == TCP_LISTEN;
}

int kevent_socket_count(struct socket *sock)
{
	struct sock *sk = sock->sk;
	int count = 0;

	if (!sk)
		return 0;
	if (IS_BUILTIN(CONFIG_UNIX) && sk->sk_family == AF_UNIX)
		return kevent_socket_listens(sock) ?
			skb_queue_len_lockless(&sk->sk_receive_queue) : unix_inq_len(sk);
	if (kevent_socket_listens(sock))
		return READ_ONCE(sk->sk_ack_backlog);
	if (sk_is_tcp(sk) || sk_is_udp(sk))
		READ_ONCE(sk->sk_prot)->ioctl(sk, SIOCINQ, &count);
	return count;
}

int kevent_socket_send(struct socket *sock, void __user *buf, size_t len)
{
	struct msghdr msg = { .msg_flags = MSG_DONTWAIT | MSG_NOSIGNAL };

	return import_ubuf(ITER_SOURCE, buf, len, &msg.msg_iter) ?: sock_sendmsg(sock, &msg);
}

/* @flags gets KEVENT_RECV_* bits. */
int kevent_socket_recv(struct socket *sock, void __user *buf, size_t len, u32 *flags)
{
	struct msghdr msg = {};
	int ret = import_ubuf(ITER_DEST, buf, len, &msg.msg_iter) ?:
		  sock_recvmsg(sock, &msg, MSG_DONTWAIT);

	*flags = (msg.msg_flags & MSG_TRUNC ? KEVENT_RECV_TRUNCATED : 0) |
		 (msg.msg_flags & MSG_CTRUNC ? KEVENT_RECV_CONTROL_LOST : 0);
	return ret;
}
