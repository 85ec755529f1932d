/* SPDX-License-Identifier: GPL-2.0 */
/* The calls of /dev/kevent, in the shapes that tests need. */
#ifndef HELPERS_QUEUE_H
#define HELPERS_QUEUE_H

#include <linux/kevent.h>
#include <sys/ioctl.h>

#include "files.h"

/* A record, such as REC(KEVENT_POLL, fd, .event = EPOLLIN). */
#define REC(type_, id_, ...) \
	((struct ukevent){ .type = (type_), .id.raw_u64 = (id_), __VA_ARGS__ })
#define POLL_IN_REC(fd, ...)	REC(KEVENT_POLL, fd, .event = EPOLLIN, __VA_ARGS__)
#define SOCKET_IN_REC(fd, ...)	REC(KEVENT_SOCKET, fd, .event = KEVENT_SOCKET_RECV, __VA_ARGS__)
#define USER_REC(id, ...)	REC(KEVENT_USER, id, .event = 1, __VA_ARGS__)
#define MESSAGE_REC(code, ...)	REC(KEVENT_MESSAGE, code, __VA_ARGS__)
#define TIMER_REC(id, delay, period, ...) \
	REC(KEVENT_TIMER, id, .ext = { delay, period }, __VA_ARGS__)
#define TRANSFER_REC(type, fd, buffer, length, ...) \
	REC(type, fd, .ext = { addr(buffer), length }, __VA_ARGS__)

static inline int queue_open(void)
{
	return must(open("/dev/kevent", O_RDWR));
}

static inline int queue_clone(int q, uint32_t flags)
{
	struct kevent_clone_args args = { .flags = flags };

	return ioctl(q, KEVENT_IOC_CLONE, &args);
}

static inline struct kevent_info queue_info(int q)
{
	struct kevent_info info;

	must(ioctl(q, KEVENT_IOC_INFO, &info));
	return info;
}

static inline int ctl(int q, uint32_t cmd, struct ukevent *records, uint32_t num)
{
	struct kevent_ctl_args args = { .cmd = cmd, .num = num, .events = addr(records) };

	return ioctl(q, KEVENT_IOC_CTL, &args);
}

/* The errno of a broken record, or 0. */
static inline int broken(struct ukevent record)
{
	return record.ret_flags & KEVENT_RET_BROKEN ? record.ret_data[0] : 0;
}

/* Applies one record and returns it as written back. */
static inline struct ukevent apply(int q, uint32_t cmd, struct ukevent record)
{
	int count = must(ctl(q, cmd, &record, 1));

	check(count == !!broken(record));
	return record;
}

/* These four return 0, or the errno with which the record broke. */
static inline int add(int q, struct ukevent record)
{
	return broken(apply(q, KEVENT_CTL_ADD, record));
}

static inline int modify(int q, struct ukevent record)
{
	return broken(apply(q, KEVENT_CTL_MODIFY, record));
}

static inline int del(int q, struct ukevent record)
{
	return broken(apply(q, KEVENT_CTL_REMOVE, record));
}

static inline int post(int q, struct ukevent record)
{
	return broken(apply(q, KEVENT_CTL_POST, record));
}

/* An ADD that has to succeed. Returns the record, for later changes. */
static inline struct ukevent watch(int q, struct ukevent record)
{
	errno = add(q, record);
	check(!errno);
	return record;
}

/* Adds a user watch and posts it. */
static inline void watch_posted(int q, struct ukevent record)
{
	check(!post(q, watch(q, record)));
}

/* A new queue with one watch. */
static inline int queue_with(struct ukevent record)
{
	int q = queue_open();

	watch(q, record);
	return q;
}

/* Puts `levels` queues around `inner`, and returns the outermost. */
static inline int wrap(int inner, int levels)
{
	while (levels--)
		inner = queue_with(POLL_IN_REC(inner));
	return inner;
}

static inline struct ukevent with_flags(struct ukevent record, uint32_t req_flags)
{
	record.req_flags = req_flags;
	return record;
}

static inline int get_events(int q, struct ukevent *events, uint32_t min_nr, uint32_t max_nr,
			     uint64_t timeout)
{
	struct kevent_get_args args = {
		.min_nr = min_nr,
		.max_nr = max_nr,
		.timeout = timeout,
		.events = addr(events),
	};

	return ioctl(q, KEVENT_IOC_GET_EVENTS, &args);
}

/* Takes the events that are ready now. */
static inline int take(int q, struct ukevent *events, uint32_t max_nr)
{
	return get_events(q, events, 0, max_nr, 0);
}

/* Takes up to 64 events that are ready now, and only counts them. */
static inline int count_events(int q)
{
	struct ukevent events[64];

	return must(take(q, events, 64));
}

/* Waits for one event. If none comes, the result is all zeros. */
static inline struct ukevent next_event(int q)
{
	struct ukevent event;

	return must(get_events(q, &event, 1, 1, PATIENCE)) ? event : (struct ukevent){};
}

/* No event arrives for a moment. */
static inline bool quiet(int q)
{
	struct ukevent event;

	return !must(get_events(q, &event, 1, 1, MOMENT));
}

/* Returns the message's result. */
static inline int send_message(int q, pid_t pid, uint32_t code, uint64_t word)
{
	struct kevent_message message = { .pid = pid, .code = code, .data = { word, ~word } };
	struct kevent_send_args args = { .num = 1, .messages = addr(&message) };
	int failed = must(ioctl(q, KEVENT_IOC_SEND, &args));

	check(failed == !!message.result);
	return message.result;
}

static inline int make_handle(int q, uint64_t id, uint64_t user, uint32_t flags)
{
	struct kevent_handle_args args = { .id.raw_u64 = id, .user = user, .flags = flags };

	return ioctl(q, KEVENT_IOC_HANDLE, &args);
}

/* The first page of a descriptor's fdinfo, valid until the thread's next call. */
static inline const char *fdinfo_text(int fd)
{
	static __thread char text[PAGE];
	char path[64];

	snprintf(path, sizeof(path), "/proc/self/fdinfo/%d", fd);
	return read_text(path, text, sizeof(text));
}

/* A counter of fdinfo, such as fdinfo(q, "waiters"). */
static inline long fdinfo(int q, const char *name)
{
	const char *line;
	char key[32];

	snprintf(key, sizeof(key), "kevent-%s:", name);
	line = strstr(fdinfo_text(q), key);
	check(line);
	return strtol(line + strlen(key), NULL, 10);
}

static inline void await_waiters(int q, long count)
{
	check(eventually(fdinfo(q, "waiters") == count));
}

#endif
