// SPDX-License-Identifier: GPL-2.0
/* Sockets. */

#include <asm/ioctls.h>
#include <linux/fdtable.h>
#include <net/af_unix.h>
#include <net/inet_hashtables.h>
#include <net/tcp.h>

#include "file.h"

/* The file of a descriptor, if no other thread could close it. As in fdget(). */
static __always_inline struct file *pinned_file(unsigned int number)
{
	struct files_struct *files = current->files;

	if (!files || atomic_read_acquire(&files->count) != 1)
		return NULL;
	return files_lookup_fd_raw(files, number);
}

bool kevent_socket_is_pinned(struct socket *sock, unsigned int number)
{
	struct file *file = pinned_file(number);

	return file && file == READ_ONCE(sock->file);
}

struct socket *kevent_socket_pinned_at(unsigned int number)
{
	struct file *file = pinned_file(number);

	return file ? sock_from_file(file) : NULL;
}

void kevent_socket_hold(struct socket *sock)
{
	ihold(SOCK_INODE(sock));
}

void kevent_socket_put(struct socket *sock)
{
	iput(SOCK_INODE(sock));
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
int kevent_socket_poll(struct socket *sock, poll_table *table)
{
	struct file *file = get_briefly(&sock->file);
	u32 mask;

	if (!file)
		return -1;
	mask = poll_socket(file, sock, table);
	put_briefly_held(file);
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

/* A one-to-many SCTP socket that listens has messages to read, and nothing to accept. */
bool kevent_socket_listens(struct socket *sock)
{
	struct sock *sk = sock->sk;

	return sk && READ_ONCE(sk->sk_state) == TCP_LISTEN &&
	       !(sk_is_inet(sk) && sk->sk_protocol == IPPROTO_SCTP && sk->sk_type == SOCK_SEQPACKET);
}

bool kevent_socket_has_error(struct socket *sock)
{
	return sock->sk && READ_ONCE(sock->sk->sk_err);
}

static bool is_mptcp(struct sock *sk)
{
	return IS_ENABLED(CONFIG_MPTCP) && sk_is_inet(sk) && sk->sk_type == SOCK_STREAM &&
	       sk->sk_protocol == IPPROTO_MPTCP;
}

/* Connections wait on the TCP socket that listens on behalf of an MPTCP one. */
static int mptcp_backlog(struct socket *sock)
{
#ifdef CONFIG_MPTCP
	struct sock *sk = sock->sk, *subflow;
	struct inet_listen_hashbucket *bucket;
	struct hlist_nulls_node *node;
	u16 port = READ_ONCE(sk->sk_num);
	u32 hash = ipv4_portaddr_hash(sock_net(sk), READ_ONCE(sk->sk_rcv_saddr), port);

#if IS_ENABLED(CONFIG_IPV6)
	if (sk->sk_family == AF_INET6)
		hash = ipv6_portaddr_hash(sock_net(sk), &sk->sk_v6_rcv_saddr, port);
#endif
	bucket = inet_lhash2_bucket(tcp_get_hashinfo(sk), hash);
	guard(spinlock_bh)(&bucket->lock);
	sk_nulls_for_each(subflow, node, &bucket->nulls_head)
		if (READ_ONCE(subflow->sk_socket) == sock)
			return READ_ONCE(subflow->sk_ack_backlog);
#endif
	return 0;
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
		return is_mptcp(sk) ? mptcp_backlog(sock) : READ_ONCE(sk->sk_ack_backlog);
	if (sk_is_tcp(sk) || sk_is_udp(sk) || is_mptcp(sk))
		READ_ONCE(sk->sk_prot)->ioctl(sk, SIOCINQ, &count);
	return count;
}

/*
 * For a socket whose inode is held: the bytes that it has, if it is a connection,
 * is readable and has nothing else to tell. Otherwise 0 or less.
 */
int kevent_socket_plain_count(struct socket *sock)
{
	const __poll_t telling = EPOLLIN | EPOLLERR | EPOLLHUP | EPOLLRDHUP;
	struct file *file = get_briefly(&sock->file);
	poll_table table = { ._key = telling };
	struct sock *sk;
	int count = 0;

	if (!file)
		return 0;
	sk = sock->sk;
	if ((poll_socket(file, sock, &table) & (__force u32)telling) == (__force u32)EPOLLIN &&
	    sk && READ_ONCE(sk->sk_state) == TCP_ESTABLISHED && READ_ONCE(sk->sk_rcvlowat) <= 1 &&
	    sock->type != SOCK_DGRAM) {
		if (IS_BUILTIN(CONFIG_UNIX) && sk->sk_family == AF_UNIX)
			count = unix_inq_len(sk);
		else
			count = kevent_socket_count(sock);
	}
	put_briefly_held(file);
	return count;
}

/* Clears a message around its iterator, which spares a string instruction, and imports a buffer. */
static __always_inline bool point_at(struct msghdr *msg, int direction, void __user *buf, size_t len)
{
	const size_t after = offsetofend(struct msghdr, msg_iter);

	memset(msg, 0, offsetof(struct msghdr, msg_iter));
	memset((char *)msg + after, 0, sizeof(*msg) - after);
	len = min_t(size_t, len, MAX_RW_COUNT);
	iov_iter_ubuf(&msg->msg_iter, direction, buf, len);
	return likely(access_ok(buf, len));
}

int kevent_socket_send(struct socket *sock, void __user *buf, size_t len)
{
	struct msghdr msg __uninitialized;

	if (!point_at(&msg, ITER_SOURCE, buf, len))
		return -EFAULT;
	msg.msg_flags = MSG_DONTWAIT | MSG_NOSIGNAL;
	return sock_sendmsg(sock, &msg);
}

/* kTLS offers the type of every record, and refuses to give any but data without it. */
static bool decrypts(struct sock *sk)
{
	const struct tcp_ulp_ops *ulp = sk_is_tcp(sk) ? READ_ONCE(inet_csk(sk)->icsk_ulp_ops) : NULL;

	return ulp && !strcmp(ulp->name, "tls");
}

static bool has_ended(struct sock *sk)
{
	/* Acquire: the data that came before it can be seen. */
	return sk && (smp_load_acquire(&sk->sk_shutdown) & RCV_SHUTDOWN);
}

static bool has_messages(struct sock *sk)
{
	return sk && !skb_queue_empty_lockless(&sk->sk_receive_queue);
}

static noinline u32 losses(struct sock *sk, unsigned int flags)
{
	return (flags & MSG_TRUNC ? KEVENT_RECV_TRUNCATED : 0) |
	       (flags & MSG_CTRUNC && !decrypts(sk) ? KEVENT_RECV_CONTROL_LOST : 0);
}

/* vsock tells of its peer's close only to poll. */
static bool has_hung_up(struct socket *sock)
{
	poll_table table = { ._key = EPOLLRDHUP };

	return has_ended(sock->sk) || poll_socket(sock->file, sock, &table) & (__force u32)EPOLLRDHUP;
}

static s64 received(int ret, u32 flags)
{
	return ret < 0 ? ret : (u64)flags << 32 | ret;
}

/* Where 0 bytes can be an empty message, and only a blocking recv() may tell of the end. */
static noinline s64 recv_message(struct socket *sock, struct msghdr *msg)
{
	struct sock *sk = sock->sk;
	/* Read first: data that came before a shutdown is then found below. */
	bool ended = has_ended(sk);
	bool had_messages = has_messages(sk);
	int ret = sock_recvmsg(sock, msg, MSG_DONTWAIT);

	if (!ret && sock->type == SOCK_SEQPACKET)
		ended = !had_messages && has_hung_up(sock) && (ended || !has_messages(sk));
	else if (ret != -EAGAIN)
		ended = false;
	return ended ? received(0, KEVENT_NOTE_ENDED) : received(ret, losses(sk, msg->msg_flags));
}

/* Whether a wake-up must come before there is more. kTLS and sockmaps have queues of their own. */
static __always_inline bool is_drained(struct sock *sk)
{
	return sk && sk_is_tcp(sk) && !has_messages(sk) && !READ_ONCE(inet_csk(sk)->icsk_ulp_ops) &&
	       !rcu_access_pointer(__sk_user_data(sk)) && !has_ended(sk) && !READ_ONCE(sk->sk_err);
}

/*
 * Returns an errno negated, or the bytes. The high half then has
 * KEVENT_RECV_TRUNCATED, KEVENT_RECV_CONTROL_LOST and kevent_recv_note bits.
 */
s64 kevent_socket_recv(struct socket *sock, void __user *buf, size_t len)
{
	struct msghdr msg __uninitialized;
	int ret;

	if (!point_at(&msg, ITER_DEST, buf, len))
		return -EFAULT;
	if (sock->type != SOCK_STREAM)
		return recv_message(sock, &msg);
	ret = sock_recvmsg(sock, &msg, MSG_DONTWAIT);
	if (unlikely(ret <= 0))
		return received(ret, KEVENT_NOTE_ENDED);
	if (unlikely(msg.msg_flags & (MSG_TRUNC | MSG_CTRUNC)))
		return received(ret, losses(sock->sk, msg.msg_flags));
	return received(ret, is_drained(sock->sk) ? KEVENT_NOTE_DRAINED : 0);
}

bool kevent_socket_is_tcp(struct socket *sock)
{
	return sock->sk && (sk_is_tcp(sock->sk) || is_mptcp(sock->sk));
}

bool kevent_socket_is_stream(struct socket *sock)
{
	return sock->type == SOCK_STREAM;
}

u64 kevent_socket_number(struct socket *sock)
{
	return SOCK_INODE(sock)->i_ino;
}
