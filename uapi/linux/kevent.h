/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * The ABI of /dev/kevent. Documentation/interface.rst and sources.rst say what
 * it all means.
 *
 * Every structure has one layout for 32- and 64-bit programs. Zero it before
 * filling it in: unknown bits and non-zero reserved fields are EINVAL.
 */
#ifndef _UAPI_LINUX_KEVENT_H
#define _UAPI_LINUX_KEVENT_H

#include <linux/ioctl.h>
#include <linux/types.h>

#define KEVENT_ABI_VERSION		1

/* ukevent.type */
#define KEVENT_SOCKET			1
#define KEVENT_POLL			2
#define KEVENT_TIMER			3
#define KEVENT_INODE			4
#define KEVENT_SIGNAL			5
#define KEVENT_PROC			6
#define KEVENT_USER			7
#define KEVENT_MESSAGE			8
#define KEVENT_RECV			9
#define KEVENT_SEND			10
#define KEVENT_HANDLE			11
#define KEVENT_POOL			12
#define KEVENT_RECV_POOLED		13
#define KEVENT_SEND_ALL			14
#define KEVENT_BYTES			15
#define KEVENT_FILE			16
#define KEVENT_LIFECYCLE		17
#define KEVENT_SIGNAL_COUNT		18
#define KEVENT_LATCH			19
#define KEVENT_INTERVAL			20
/* Types that other modules may register. */
#define KEVENT_PROVIDER_FIRST		32
#define KEVENT_PROVIDER_LAST		63

/* ukevent.op and kevent_ctl_args.cmd */
#define KEVENT_CTL_ADD			0
#define KEVENT_CTL_REMOVE		1
#define KEVENT_CTL_MODIFY		2
#define KEVENT_CTL_POST			3

/* ukevent.req_flags for every type */
#define KEVENT_REQ_ONESHOT		0x00000001
#define KEVENT_REQ_WAKEUP_ONE		0x00000002
#define KEVENT_REQ_ET			0x00000004
#define KEVENT_REQ_DISPATCH		0x00000008
#define KEVENT_REQ_DISABLED		0x00000010
#define KEVENT_REQ_INHERIT		0x00000020
#define KEVENT_REQ_NO_REPLACE		0x00000040
/* ukevent.req_flags for the type that they name */
#define KEVENT_REQ_SOCKET_COUNT		0x00010000
#define KEVENT_REQ_POLL_EPOLL		0x00020000
#define KEVENT_REQ_TIMER_ABS		0x00040000
#define KEVENT_REQ_TIMER_BOOTTIME	0x00080000
#define KEVENT_REQ_TIMER_REALTIME	0x00100000
#define KEVENT_REQ_INODE_NO_NAMES	0x00200000
#define KEVENT_REQ_MESSAGE_CLASS	0x00400000
#define KEVENT_REQ_MESSAGE_THREAD	0x00800000
#define KEVENT_REQ_MESSAGE_ANYONE	0x01000000
#define KEVENT_REQ_SEND_QUIET		0x02000000
#define KEVENT_REQ_TIMER_CLOCK_SET	0x04000000
#define KEVENT_REQ_INODE_JOURNAL	0x08000000
#define KEVENT_REQ_INODE_NO_UNLINKED	0x10000000
#define KEVENT_REQ_INTERVAL_KEEP	0x00000100
#define KEVENT_REQ_LATCH_SET		0x00000200
#define KEVENT_REQ_LATCH_RESET		0x00000400

/* ukevent.ret_flags */
#define KEVENT_RET_BROKEN		0x1
#define KEVENT_RET_DONE			0x2
#define KEVENT_RET_COPY_FAILED		0x4
#define KEVENT_RET_REPLACED		0x8

#define KEVENT_PRIORITY_MAX		31
#define KEVENT_GROUP_MAX		15

/* ukevent.event, by type. KEVENT_POLL takes the EPOLL* readiness bits. */
#define KEVENT_SOCKET_RECV		0x00001
#define KEVENT_SOCKET_EXCEPT		0x00002
#define KEVENT_SOCKET_SEND		0x00004
#define KEVENT_SOCKET_ERROR		0x00008
#define KEVENT_SOCKET_HUP		0x00010
#define KEVENT_SOCKET_RDHUP		0x02000
#define KEVENT_SOCKET_ACCEPT		0x10000

#define KEVENT_INODE_ACCESS		0x0001
#define KEVENT_INODE_MODIFY		0x0002
#define KEVENT_INODE_ATTRIB		0x0004
#define KEVENT_INODE_CLOSE_WRITE	0x0008
#define KEVENT_INODE_CLOSE_NOWRITE	0x0010
#define KEVENT_INODE_OPEN		0x0020
#define KEVENT_INODE_MOVED_FROM		0x0040
#define KEVENT_INODE_MOVED_TO		0x0080
#define KEVENT_INODE_CREATE		0x0100
#define KEVENT_INODE_REMOVE		0x0200
#define KEVENT_INODE_DELETE_SELF	0x0400
#define KEVENT_INODE_MOVE_SELF		0x0800
#define KEVENT_INODE_UNMOUNT		0x2000
/* Only reported: names were lost because the log or the journal was full. */
#define KEVENT_INODE_OVERFLOW		0x4000
/* Only in a log or the journal: what changed is a directory. */
#define KEVENT_INODE_ISDIR		0x40000000

#define KEVENT_BYTES_READ		0x00001
#define KEVENT_BYTES_WRITE		0x00004
/* Only reported: the other end has gone; the count could not be had. */
#define KEVENT_BYTES_END		0x00010
#define KEVENT_BYTES_UNCOUNTED		0x20000

#define KEVENT_FILE_UNLINKED		0x00001
#define KEVENT_FILE_WRITTEN		0x00002
#define KEVENT_FILE_EXTENDED		0x00004
#define KEVENT_FILE_ATTRIB		0x00008
#define KEVENT_FILE_LINKS		0x00010
#define KEVENT_FILE_RENAMED		0x00020
#define KEVENT_FILE_UNMOUNTED		0x00040
#define KEVENT_FILE_OPENED		0x00080
#define KEVENT_FILE_CLOSED		0x00100
#define KEVENT_FILE_CLOSED_WRITE	0x00200
#define KEVENT_FILE_READ		0x00400
/* States, not changes: the position is not the end; always. */
#define KEVENT_FILE_UNREAD		0x10000
#define KEVENT_FILE_ALWAYS		0x20000

#define KEVENT_LIFECYCLE_EXIT		0x1
#define KEVENT_LIFECYCLE_FORK		0x2
#define KEVENT_LIFECYCLE_EXEC		0x4

#define KEVENT_TIMER_FIRED		0x1
#define KEVENT_TIMER_CLOCK_SET		0x2

#define KEVENT_SIGNAL_FIRED		0x1
#define KEVENT_PROC_EXIT		0x1
#define KEVENT_MESSAGE_RECEIVED		0x1
#define KEVENT_RECV_DONE		0x1
#define KEVENT_SEND_DONE		0x1
#define KEVENT_HANDLE_CLOSED		0x1
#define KEVENT_POOL_EMPTY		0x1

/* A KEVENT_RECV_POOLED event has KEVENT_RECV_DONE or one of these. */
#define KEVENT_RECV_END			0x2
#define KEVENT_RECV_IDLE		0x4

/* ext[1] of a KEVENT_POOL record */
#define KEVENT_POOL_SHAPE(count, size)	((__u64)(count) << 32 | (__u32)(size))
#define KEVENT_POOL_MAX_BUFFERS		65536
/* Where the buffers start, after the __u32 slots through which they are handed in. */
#define KEVENT_POOL_OFFSET(count)	(((__u64)(count) * 4 + 63) / 64 * 64)

/* ret_data[1] of an event with KEVENT_RECV_DONE */
#define KEVENT_RECV_TRUNCATED		0x1
#define KEVENT_RECV_CONTROL_LOST	0x2

/* The top four bits of a message code are its class. */
#define KEVENT_MESSAGE_CLASS_SHIFT	28
#define KEVENT_MESSAGE_CLASS_MASK	0xf0000000

struct kevent_id {
	union {
		__u32 raw[2];
		__aligned_u64 raw_u64;
	};
};

/* A change on its way in, or an event on its way out. */
struct ukevent {
	struct kevent_id id;
	__u32 type;
	__u32 event;
	__u32 req_flags;
	__u32 ret_flags;
	__u32 ret_data[2];
	union {
		__u32 user[2];
		void *ptr;
		__aligned_u64 user_u64;
	};
	__u8 op;
	__u8 priority;
	__u8 group;
	__u8 reserved[5];
	__aligned_u64 ext[2];
};

struct kevent_ctl_args {
	__u32 cmd;
	__u32 num;
	__aligned_u64 events;		/* struct ukevent[num] */
	__aligned_u64 reserved[2];
};

/* kevent_get_args.flags and kevent_wait_args.flags */
#define KEVENT_WAIT_ABSTIME		0x1	/* timeout is a CLOCK_MONOTONIC time */
#define KEVENT_WAIT_BLOCK		0x2	/* sleep despite O_NONBLOCK */
#define KEVENT_WAIT_EPOLL		0x4	/* events is a struct epoll_event[] */

#define KEVENT_TIMEOUT_FOREVER		0xffffffffffffffffULL

struct kevent_get_args {
	__u32 min_nr;
	__u32 max_nr;
	__aligned_u64 timeout;		/* nanoseconds */
	__aligned_u64 events;		/* struct ukevent[max_nr] */
	__u32 flags;
	__u32 ring_count;		/* out: events also recorded in the ring */
	__u32 nr_changes;		/* out: 0 */
	__u32 nr_broken;		/* out */
	__aligned_u64 changes;		/* struct ukevent[nr_changes] */
	__aligned_u64 sigmask;		/* the kernel's 64-bit signal set, or 0 */
	__aligned_u64 ring_first;	/* out: ring count of the first of them */
	__aligned_u64 reserved[2];
};

struct kevent_wait_args {
	__u32 num;
	__u32 flags;
	__aligned_u64 timeout;
	__u32 nr_changes;
	__u32 nr_broken;
	__aligned_u64 changes;
	__aligned_u64 sigmask;
	__aligned_u64 reserved[3];
};

/* kevent_ring_args.flags */
#define KEVENT_RING_EAGER		0x1

struct kevent_ring_args {
	__u32 num;
	__u32 flags;
	__aligned_u64 size;		/* out: bytes to map */
	__aligned_u64 reserved[2];
};

/* kevent_ring.ring_flags */
#define KEVENT_RING_MORE		0x1	/* KEVENT_IOC_WAIT has more to give */

struct kevent_ring {
	/* Written by the kernel. */
	__aligned_u64 ring_kidx;
	__u32 ring_flags;
	__u32 ring_num;
	__aligned_u64 reserved1[14];
	/* Written by consumers. */
	__aligned_u64 ring_uidx;
	__aligned_u64 reserved2[15];
	struct ukevent event[];
};

/* kevent_clone_args.flags and kevent_handle_args.flags */
#define KEVENT_FD_CLOEXEC		0x1
#define KEVENT_FD_NONBLOCK		0x2

struct kevent_clone_args {
	__u32 flags;
	__u32 reserved[3];
};

struct kevent_handle_args {
	struct kevent_id id;
	__aligned_u64 user;
	__u32 flags;
	__u32 reserved[3];
};

/* One entry of a directory's log. Entries start on multiples of 4 bytes. */
struct kevent_name {
	__u32 event;
	__u32 cookie;			/* equal in the two halves of a rename */
	__u16 size;			/* of the entry, padding included */
	__u16 len;			/* of the name, without its NUL */
	char name[];
};

/* kevent_names_args.ret_flags */
#define KEVENT_NAMES_OVERFLOW		0x1	/* names were lost after these */
#define KEVENT_NAMES_MORE		0x2	/* the buffer did not take them all */

struct kevent_names_args {
	struct kevent_id id;
	__aligned_u64 user;
	__aligned_u64 buf;
	__u32 size;
	__u32 ret_flags;		/* out */
	__aligned_u64 reserved[2];
};

/* One entry of a queue's journal. Entries start on multiples of 8 bytes. */
struct kevent_journal_entry {
	struct kevent_id id;		/* of the watch */
	__aligned_u64 user;
	__u32 event;
	__u32 cookie;			/* equal in the two halves of a rename */
	__u16 size;			/* of the entry, padding included */
	__u16 len;			/* of the name; 0 for the watched inode itself */
	__u32 reserved;
	char name[];
};

/* kevent_journal_args.ret_flags */
#define KEVENT_JOURNAL_OVERFLOW		0x1	/* any watch may have lost changes after these */
#define KEVENT_JOURNAL_MORE		0x2	/* the buffer did not take them all */

struct kevent_journal_args {
	__aligned_u64 buf;
	__u32 size;
	__u32 flags;			/* none yet */
	__u32 ret_flags;		/* out */
	__u32 reserved[7];
};

/* kevent_paths_args.flags */
#define KEVENT_PATH_NOFOLLOW		0x1	/* watch a symbolic link itself */
#define KEVENT_PATH_DIRECTORY		0x2	/* refuse anything else */

struct kevent_paths_args {
	__u32 num;
	__u32 flags;
	__aligned_u64 events;		/* struct ukevent[num] */
	__aligned_u64 paths;		/* __u64[num]: the address of each record's path */
	__s32 dirfd;			/* where relative paths start, or AT_FDCWD */
	__u32 reserved[5];
};

struct kevent_message {
	__s32 pid;			/* a process or a thread */
	__u32 code;
	__u32 result;			/* out: 0 or a positive errno */
	__u32 reserved;
	__aligned_u64 data[2];
};

struct kevent_send_args {
	__u32 num;
	__u32 flags;			/* none yet */
	__aligned_u64 messages;		/* struct kevent_message[num] */
	__aligned_u64 reserved[2];
};

/* BSD's struct kevent, as a 64-bit program has it. */
struct kevent_kqueue_record {
	__aligned_u64 ident;
	__s16 filter;
	__u16 flags;
	__u32 fflags;
	__s64 data;
	__aligned_u64 udata;
	__aligned_u64 ext[4];
};

/* ukevent.user of a watch that KEVENT_IOC_KQUEUE made is this, less the filter. */
#define KEVENT_KQUEUE_USER		0x6b71756575650000ULL

/* Go on after a signal that runs no handler. An interruption then changes the arguments. */
#define KEVENT_KQUEUE_RESTART		0x1

struct kevent_kqueue_args {
	__aligned_u64 changes;		/* struct kevent_kqueue_record[nr_changes] */
	__aligned_u64 events;		/* struct kevent_kqueue_record[max_nr] */
	__aligned_u64 timeout;		/* struct __kernel_timespec, or 0 for none */
	__u32 nr_changes;
	__u32 max_nr;
	__u32 flags;			/* KEVENT_KQUEUE_RESTART */
	__u32 reserved[5];
	__s64 deadline;			/* 0; a restart keeps its own here */
};

/* All out. Fields that a later version adds read as 0 on this one. */
struct kevent_info {
	__u32 abi_version;
	__u32 req_flags;
	__aligned_u64 types;		/* bit N: type N can be watched now */
	__u32 wait_flags;
	__u32 ring_flags;
	__u32 max_user_watches;
	__u32 max_records;
	__u32 max_ring;
	__u32 max_backlog;
	__u32 default_backlog;
	__u32 name_log_bytes;
	__u32 max_inode_watches;
	__u32 max_depth;
	__u32 journal_bytes;
	__u32 path_flags;
	__u32 reserved[16];
};

#define KEVENT_IOC_MAGIC		0xE9

#define KEVENT_IOC_INFO		_IOR(KEVENT_IOC_MAGIC, 0, struct kevent_info)
#define KEVENT_IOC_CTL		_IOW(KEVENT_IOC_MAGIC, 1, struct kevent_ctl_args)
#define KEVENT_IOC_GET_EVENTS	_IOWR(KEVENT_IOC_MAGIC, 2, struct kevent_get_args)
#define KEVENT_IOC_RING_INIT	_IOWR(KEVENT_IOC_MAGIC, 3, struct kevent_ring_args)
#define KEVENT_IOC_WAIT		_IOWR(KEVENT_IOC_MAGIC, 4, struct kevent_wait_args)
#define KEVENT_IOC_CLONE	_IOW(KEVENT_IOC_MAGIC, 5, struct kevent_clone_args)
#define KEVENT_IOC_NAMES	_IOWR(KEVENT_IOC_MAGIC, 6, struct kevent_names_args)
#define KEVENT_IOC_SEND		_IOW(KEVENT_IOC_MAGIC, 7, struct kevent_send_args)
#define KEVENT_IOC_HANDLE	_IOW(KEVENT_IOC_MAGIC, 8, struct kevent_handle_args)
#define KEVENT_IOC_JOURNAL	_IOWR(KEVENT_IOC_MAGIC, 9, struct kevent_journal_args)
#define KEVENT_IOC_ADD_PATHS	_IOW(KEVENT_IOC_MAGIC, 10, struct kevent_paths_args)
#define KEVENT_IOC_KQUEUE	_IOW(KEVENT_IOC_MAGIC, 11, struct kevent_kqueue_args)

#endif /* _UAPI_LINUX_KEVENT_H */
