// SPDX-License-Identifier: GPL-2.0
/* How much a file has to be read, and how much it would take. */

#include <asm/ioctls.h>
#include <linux/file.h>
#include <linux/fs.h>
#include <linux/major.h>
#include <linux/pipe_fs_i.h>
#include <linux/poll.h>
#include <linux/security.h>
#include <linux/tty.h>
#include <linux/tty_ldisc.h>
#include <linux/udp.h>
#include <net/af_unix.h>
#include <net/sock.h>
#include <net/tcp_states.h>

#include "glue.h"

/* What is added up for one event, which bounds the time under a spinlock. */
#define MAX_DATAGRAMS		64
#define MAX_PIPE_BUFFERS	4096

/* Only for a queue that its own lock guards. */
static int count_queue(struct sk_buff_head *queue, int *datagrams_left)
{
	struct sk_buff *skb;
	long count = 0;

	guard(spinlock_irq)(&queue->lock);
	skb_queue_walk(queue, skb) {
		if (--*datagrams_left < 0)
			break;
		count += skb->len;
	}
	return min(count, INT_MAX / 2);
}

static int count_datagrams(struct sock *sk)
{
	int left = MAX_DATAGRAMS;
	int older = sk_is_udp(sk) ? count_queue(&udp_sk(sk)->reader_queue, &left) : 0;

	return older + count_queue(&sk->sk_receive_queue, &left);
}

static void gauge_socket(struct socket *sock, bool write, struct kevent_gauge *gauge)
{
	struct sock *sk = sock->sk;
	u8 shutdown, state;

	gauge->socket = true;
	if (!sk)
		return;
	shutdown = READ_ONCE(sk->sk_shutdown);
	state = READ_ONCE(sk->sk_state);
	gauge->error = READ_ONCE(sk->sk_err);
	gauge->ended = shutdown & (write ? SEND_SHUTDOWN : RCV_SHUTDOWN);
	if (unlikely(state != TCP_ESTABLISHED)) {
		gauge->listens = kevent_socket_listens(sock);
		gauge->unused = state == TCP_CLOSE && !shutdown && !gauge->error &&
				sock->state == SS_UNCONNECTED &&
				(sock->type == SOCK_STREAM || sock->type == SOCK_SEQPACKET) &&
				(sk_is_inet(sk) || sk_is_unix(sk));
		gauge->connects_quietly = gauge->unused && sk_is_unix(sk);
	}
	if (write) {
		gauge->count = max(0, READ_ONCE(sk->sk_sndbuf) -
				      max(READ_ONCE(sk->sk_wmem_queued), sk_wmem_alloc_get(sk)));
	} else if (sk_is_udp(sk) || sk->sk_family == AF_NETLINK ||
		   (sk_is_unix(sk) && sock->type == SOCK_DGRAM)) {
		gauge->count = count_datagrams(sk);
	} else if (sk_is_unix(sk)) {
		if (sock->type == SOCK_STREAM)
			gauge->low_water = READ_ONCE(sk->sk_rcvlowat);
		gauge->count = kevent_socket_count(sock);
	} else if (gauge->listens || (sk_is_inet(sk) && sk->sk_type != SOCK_RAW &&
				      sk->sk_protocol != IPPROTO_SCTP)) {
		gauge->count = kevent_socket_count(sock);
	}
}

/*
 * A splice can hold the pipe's mutex for as long as it likes. The spinlock only
 * keeps the ring from being replaced, so the buffers may be changing.
 */
static int gauge_pipe(struct pipe_inode_info *pipe, bool write)
{
	union pipe_index now;
	unsigned int used;
	long count = 0;

	guard(spinlock_irq)(&pipe->rd_wait.lock);
	now.head_tail = READ_ONCE(pipe->head_tail);
	used = pipe_occupancy(now.head, now.tail);
	if (write) {
		struct pipe_buffer *last = pipe_buf(pipe, now.head - 1);

		count = (long)(pipe->max_usage - min(used, pipe->max_usage)) * PAGE_SIZE;
		if (used && READ_ONCE(last->flags) & PIPE_BUF_FLAG_CAN_MERGE)
			count += PAGE_SIZE - min(READ_ONCE(last->offset) + READ_ONCE(last->len),
						 PAGE_SIZE);
	} else {
		for (unsigned int i = 0; i < min(used, MAX_PIPE_BUFFERS); i++)
			count += max(READ_ONCE(pipe_buf(pipe, now.tail + i)->len), 1);
	}
	return min(count, INT_MAX);
}

/* The terminal layer exports no test for its files, but these numbers are its own. */
static bool is_terminal(struct file *file)
{
	struct inode *inode = file_inode(file);
	unsigned int major = imajor(inode);

	return IS_ENABLED(CONFIG_TTY) && S_ISCHR(inode->i_mode) && file_can_poll(file) &&
	       (major == TTY_MAJOR || (major == TTYAUX_MAJOR && iminor(inode) <= 2) ||
		in_range(major, UNIX98_PTY_SLAVE_MAJOR, UNIX98_PTY_MAJOR_COUNT));
}

static int terminal_room(struct file *file)
{
	struct tty_struct *tty = ((struct tty_file_private *)file->private_data)->tty;
	/* A hang-up waits for this reference before it shuts the driver down. */
	struct tty_ldisc *ldisc = tty_ldisc_ref(tty);
	int room;

	if (!ldisc)
		return -1;
	room = tty_hung_up_p(file) ? 0 : min_t(unsigned int, tty_write_room(tty), INT_MAX);
	tty_ldisc_deref(ldisc);
	return room;
}

void kevent_file_gauge(struct file *file, bool write, struct kevent_gauge *gauge)
{
	struct socket *sock = sock_from_file(file);
	struct inode *inode = file_inode(file);

	*gauge = (struct kevent_gauge) { .count = -1 };
	if (sock)
		gauge_socket(sock, write, gauge);
	else if (S_ISFIFO(inode->i_mode) && file->private_data &&
		 file->private_data == READ_ONCE(inode->i_pipe))
		gauge->count = gauge_pipe(file->private_data, write);
	else if (write && is_terminal(file))
		gauge->count = terminal_room(file);
}

void kevent_socket_want_room(struct socket *sock)
{
	set_bit(SOCK_NOSPACE, &sock->flags);
	/* Pairs with tcp_check_space(): it sees the bit, or the caller sees the room. */
	smp_mb__after_atomic();
}

/* FIONREAD. A line discipline gives its count only to an address of the user's. */
int kevent_file_ask_count(struct file *file, u32 __user *to)
{
	if (!S_ISCHR(file_inode(file)->i_mode) || !file->f_op->unlocked_ioctl)
		return -ENOTTY;
	return security_file_ioctl(file, FIONREAD, (unsigned long)to) ?:
	       file->f_op->unlocked_ioctl(file, FIONREAD, (unsigned long)to);
}

void kevent_file_stat(struct file *file, struct kevent_stat *stat)
{
	struct inode *inode = file_inode(file);

	stat->size = i_size_read(inode);
	stat->position = READ_ONCE(file->f_pos);
	stat->links = READ_ONCE(inode->i_nlink);
}

int kevent_file_may_read(struct file *file)
{
	return file->f_mode & FMODE_READ ? 0 : file_permission(file, MAY_READ);
}
