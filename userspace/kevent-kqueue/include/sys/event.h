/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * BSD's kqueue on /dev/kevent; see kqueue(3).
 * Build with `pkg-config --cflags --libs kevent-kqueue`.
 */
#ifndef KEVENT_KQUEUE_SYS_EVENT_H
#define KEVENT_KQUEUE_SYS_EVENT_H

#include <stdint.h>
#include <sys/types.h>
#include <time.h>

#ifndef __LP64__
#error "kevent-kqueue is for 64-bit programs"
#endif

struct kevent {
	uintptr_t ident;	/* what is watched: a descriptor, pid, signal or any number */
	short filter;		/* EVFILT_* */
	unsigned short flags;	/* EV_* */
	unsigned int fflags;	/* NOTE_* */
	int64_t data;		/* depends on the filter */
	void *udata;		/* yours */
	uint64_t ext[4];	/* yours */
};

/* Evaluates each argument once. */
#define EV_SET(kev_, ident_, filter_, flags_, fflags_, data_, udata_) do {	\
	struct kevent ev_set_new_;						\
										\
	ev_set_new_.ident = (ident_);						\
	ev_set_new_.filter = (filter_);						\
	ev_set_new_.flags = (flags_);						\
	ev_set_new_.fflags = (fflags_);						\
	ev_set_new_.data = (data_);						\
	ev_set_new_.udata = (udata_);						\
	ev_set_new_.ext[0] = 0;							\
	ev_set_new_.ext[1] = 0;							\
	ev_set_new_.ext[2] = 0;							\
	ev_set_new_.ext[3] = 0;							\
	*(kev_) = ev_set_new_;							\
} while (0)

#define EVFILT_READ		(-1)
#define EVFILT_WRITE		(-2)
#define EVFILT_VNODE		(-4)
#define EVFILT_PROC		(-5)
#define EVFILT_SIGNAL		(-6)
#define EVFILT_TIMER		(-7)
#define EVFILT_USER		(-11)
/* These are refused with EINVAL. */
#define EVFILT_AIO		(-3)
#define EVFILT_PROCDESC		(-8)
#define EVFILT_EMPTY		(-13)

/* What a change does */
#define EV_ADD			0x0001
#define EV_DELETE		0x0002
#define EV_ENABLE		0x0004
#define EV_DISABLE		0x0008
#define EV_RECEIPT		0x0040
/* What delivery does */
#define EV_ONESHOT		0x0010
#define EV_CLEAR		0x0020
#define EV_DISPATCH		0x0080
/* In events */
#define EV_ERROR		0x4000
#define EV_EOF			0x8000

/* EVFILT_READ and EVFILT_WRITE */
#define NOTE_LOWAT		0x0001
#define NOTE_FILE_POLL		0x0002

/* EVFILT_VNODE */
#define NOTE_DELETE		0x0001
#define NOTE_WRITE		0x0002
#define NOTE_EXTEND		0x0004
#define NOTE_ATTRIB		0x0008
#define NOTE_LINK		0x0010
#define NOTE_RENAME		0x0020
#define NOTE_REVOKE		0x0040
#define NOTE_OPEN		0x0080
#define NOTE_CLOSE		0x0100
#define NOTE_CLOSE_WRITE	0x0200
#define NOTE_READ		0x0400

/* EVFILT_PROC */
#define NOTE_EXIT		0x80000000
#define NOTE_FORK		0x40000000
#define NOTE_EXEC		0x20000000
/* These are refused with EINVAL. */
#define NOTE_TRACK		0x00000001
#define NOTE_TRACKERR		0x00000002
#define NOTE_CHILD		0x00000004

/* EVFILT_TIMER */
#define NOTE_SECONDS		0x0001
#define NOTE_MSECONDS		0x0002
#define NOTE_USECONDS		0x0004
#define NOTE_NSECONDS		0x0008
#define NOTE_ABSTIME		0x0010

/* EVFILT_USER */
#define NOTE_FFNOP		0x00000000
#define NOTE_FFAND		0x40000000
#define NOTE_FFOR		0x80000000
#define NOTE_FFCOPY		0xc0000000
#define NOTE_FFCTRLMASK		0xc0000000
#define NOTE_FFLAGSMASK		0x00ffffff
#define NOTE_TRIGGER		0x01000000

#ifdef __cplusplus
extern "C" {
#endif

struct timespec;

int kqueue(void);
int kqueue1(int flags);
int kevent(int kq, const struct kevent *changelist, int nchanges,
	   struct kevent *eventlist, int nevents, const struct timespec *timeout);

#ifdef __cplusplus
}
#endif

#endif /* KEVENT_KQUEUE_SYS_EVENT_H */
