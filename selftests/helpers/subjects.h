/* SPDX-License-Identifier: GPL-2.0 */
/* Every kind of source behind one interface, for tests that treat them alike. */
#ifndef HELPERS_SUBJECTS_H
#define HELPERS_SUBJECTS_H

#include <sys/stat.h>

#include "tasks.h"

enum kind {
	/* Descriptors, whose close ends the watch. */
	UNIX_SOCKET, TCP_SOCKET, WAKE_ONE_SOCKET, PIPE, EVENTFD, EPOLL, INNER_QUEUE, HANDLE_CLIENT,
	/* Others that fire again and again. */
	TIMER, DIRECTORY, SIGNAL, USER, MESSAGE,
	/* Those that fire once. */
	PROCESS, RECV, SEND,
	KINDS,
	DESCRIPTOR_KINDS = TIMER,
	REPEATING_KINDS = PROCESS,
};

struct subject {
	enum kind kind;
	struct ukevent record;		/* its watch; `user` is the kind */
	struct pair ends;		/* -1 where there is none */
	int inner;			/* the pipe inside the epoll */
	pid_t child;
	char path[128];
	char byte;			/* the buffer of RECV and SEND */
};

static inline struct pair with_duplicate(int fd)
{
	return (struct pair){ fd, must(dup(fd)) };
}

/* Opens the descriptors that the kind has. */
static inline struct pair subject_ends(struct subject *subject)
{
	struct pair ends = { -1, -1 };

	switch (subject->kind) {
	case UNIX_SOCKET:
	case WAKE_ONE_SOCKET:
	case RECV:
	case SEND:
		return unix_pair();
	case TCP_SOCKET:
		return tcp_pair();
	case PIPE:
		return pipe_pair();
	case EVENTFD:
		return with_duplicate(counter(0));
	case EPOLL:
		ends = pipe_pair();
		subject->inner = ends.near;
		ends.near = epoll_with(subject->inner, EPOLLIN);
		return ends;
	case INNER_QUEUE:
		return with_duplicate(queue_with(USER_REC(0)));
	case HANDLE_CLIENT:
		ends.far = queue_open();
		ends.near = must(make_handle(ends.far, 0, 0, 0));
		return ends;
	case DIRECTORY:
		snprintf(subject->path, sizeof(subject->path), "%s/subject.XXXXXX", temp_root());
		check(mkdtemp(subject->path));
		ends.near = must(open(subject->path, O_RDONLY));
		return ends;
	default:
		return ends;
	}
}

static inline struct ukevent subject_record(struct subject *subject)
{
	int fd = subject->ends.near;

	switch (subject->kind) {
	case UNIX_SOCKET:
	case TCP_SOCKET:
		return SOCKET_IN_REC(fd);
	case WAKE_ONE_SOCKET:
		return SOCKET_IN_REC(fd, .req_flags = KEVENT_REQ_WAKEUP_ONE);
	case TIMER:
		return REC(KEVENT_TIMER, 0, .ext = { 1, 100 * USEC });
	case DIRECTORY:
		return REC(KEVENT_INODE, fd, .event = KEVENT_INODE_CREATE);
	case SIGNAL:
		return REC(KEVENT_SIGNAL, SIGUSR1);
	case USER:
		return USER_REC(0);
	case MESSAGE:
		return REC(KEVENT_MESSAGE, 1);
	case PROCESS:
		return REC(KEVENT_PROC, subject->child);
	case RECV:
		return REC(KEVENT_RECV, fd, .ext = { addr(&subject->byte), 1 });
	case SEND:
		return REC(KEVENT_SEND, fd, .ext = { addr(&subject->byte), 1 });
	default:
		return POLL_IN_REC(fd);
	}
}

/* Call it before starting threads, which have to inherit the signal mask. */
static inline void subject_open(struct subject *subject, enum kind kind, uint32_t req_flags)
{
	*subject = (struct subject){ .kind = kind, .inner = -1 };
	block_signal(SIGPIPE);
	block_signal(SIGUSR1);
	if (kind == SIGNAL)
		signal_arrives(SIGUSR1, 0);
	if (kind == PROCESS)
		subject->child = in_child(prctl(PR_SET_PDEATHSIG, SIGKILL); nap(PATIENCE));
	subject->ends = subject_ends(subject);
	if (subject->ends.far >= 0)
		add_file_flags(subject->ends.far, O_NONBLOCK);
	subject->record = subject_record(subject);
	subject->record.user_u64 = kind;
	subject->record.req_flags |= req_flags;
}

/*
 * Gives its watch in `q` something to report; timers and SEND need no help.
 * It never blocks, and does not mind if the watch or a descriptor has gone.
 */
static inline void subject_fire(struct subject *subject, int q)
{
	struct kevent_message message = { .pid = getpid(), .code = 1 };
	struct kevent_send_args send = { .num = 1, .messages = addr(&message) };
	int far = subject->ends.far;

	switch (subject->kind) {
	case TIMER:
	case SEND:
		break;
	case INNER_QUEUE:
		ctl(far, KEVENT_CTL_POST, &USER_REC(0), 1);
		break;
	case HANDLE_CLIENT:
		ctl(far, KEVENT_CTL_POST, &REC(KEVENT_HANDLE, 0, .event = EPOLLIN), 1);
		break;
	case DIRECTORY:
		mkdirat(subject->ends.near, "entry", 0700);
		unlinkat(subject->ends.near, "entry", AT_REMOVEDIR);
		break;
	case SIGNAL:
		kill(getpid(), SIGUSR1);
		break;
	case USER:
		ctl(q, KEVENT_CTL_POST, &USER_REC(0, .user_u64 = USER), 1);
		break;
	case MESSAGE:
		ioctl(q, KEVENT_IOC_SEND, &send);
		break;
	case PROCESS:
		kill(subject->child, SIGKILL);
		break;
	default:
		eventfd_write(far, 1);
	}
}

/* Some of the descriptors may be closed already, if nothing was opened since. */
static inline void subject_close(struct subject *subject)
{
	close(subject->ends.near);
	close(subject->ends.far);
	close(subject->inner);
	if (subject->kind == DIRECTORY)
		must(rmdir(subject->path));
	if (subject->kind == PROCESS) {
		kill(subject->child, SIGKILL);
		must(waitpid(subject->child, NULL, 0));
	}
}

#endif
