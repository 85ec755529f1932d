// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * Usage: differential FIRST-SEED SEEDS STEPS
 *
 * Plays random operations on a few descriptors and prints each result. The
 * output on the kernel's epoll and on the library has to be the same.
 */
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <unistd.h>

#include "kselftest.h"

/* The epolls have the numbers from FIRST on, and the other files those after. */
#define FIRST 10
#define EPOLLS 3
#define FILES 8
#define ALL (EPOLLS + FILES)
#define ROOM 256

#define ONE_OF(...) ({						\
	const unsigned int choices[] = { __VA_ARGS__ };		\
	choices[pick(ARRAY_SIZE(choices))];			\
})

static unsigned short state[3];
static uint64_t serial;
/*
 * Modifying a ready item makes an edge on the library's epoll, and none on the
 * kernel's. So a sequence either watches epolls for edges or modifies items.
 */
static bool modifies;
static char bytes[1 << 16];

static unsigned int pick(unsigned int choices)
{
	return (nrand48(state) >> 8) % choices;
}

static int any_epoll(void)
{
	return FIRST + pick(EPOLLS);
}

static int any_file(void)
{
	return FIRST + EPOLLS + pick(FILES);
}

static void show(const char *what, int fd, long result)
{
	printf("%s %d: %ld\n", what, fd, result < 0 ? -errno : result);
}

/* Gives a new descriptor the number @to, closing what had it. */
static void install(const char *what, int fd, int to)
{
	if (dup2(fd, to) < 0) {
		perror(what);
		exit(1);
	}
	close(fd);
	show(what, to, 0);
}

static void do_open(void)
{
	int kind = pick(5), ends[2] = { -1, -1 };

	if (kind == 0) {
		install("eventfd", eventfd(0, EFD_NONBLOCK), any_file());
	} else if (kind == 1 && !pipe2(ends, O_NONBLOCK)) {
		install("pipe out", ends[0], any_file());
		install("pipe in", ends[1], any_file());
	} else {
		const char *what = kind == 2 ? "datagram" : "stream";

		socketpair(AF_UNIX, (kind == 2 ? SOCK_DGRAM : SOCK_STREAM) | SOCK_NONBLOCK, 0, ends);
		install(what, ends[0], any_file());
		install(what, ends[1], any_file());
	}
}

static void do_close(void)
{
	int fd = any_file();

	if (pick(8))
		show("close", fd, close(fd));
	else
		install("epoll", epoll_create1(0), any_epoll());
}

static void do_dup(void)
{
	int from = any_file();

	show("dup", from, dup2(from, any_file()));
}

static void do_ctl(void)
{
	static const char *const names[] = { NULL, "add", "delete", "modify" };
	int op = ONE_OF(EPOLL_CTL_ADD, EPOLL_CTL_ADD, EPOLL_CTL_MOD, EPOLL_CTL_MOD, EPOLL_CTL_DEL);
	int epoll = any_epoll(), fd = pick(8) ? any_file() : any_epoll();
	struct epoll_event event = { .data.u64 = ++serial };

	event.events = ONE_OF(0, EPOLLIN, EPOLLIN, EPOLLIN, EPOLLOUT, EPOLLIN | EPOLLOUT,
			      EPOLLIN | EPOLLRDHUP, EPOLLRDNORM | EPOLLWRNORM | EPOLLPRI);
	event.events |= ONE_OF(0, 0, EPOLLET, EPOLLET, EPOLLONESHOT, EPOLLONESHOT | EPOLLET);
	if (op == EPOLL_CTL_MOD && !modifies)
		op = EPOLL_CTL_ADD;
	if (fd < FIRST + EPOLLS && modifies)
		event.events &= ~EPOLLET;
	/* The kernel misses the news of an inner epoll unless EPOLLIN is asked for. */
	if (fd < FIRST + EPOLLS && event.events & EPOLLRDNORM)
		event.events |= EPOLLIN;
	/* With nobody asleep, who gets an exclusive wake-up is open; one epoll has no rival. */
	if (epoll == FIRST && fd >= FIRST + EPOLLS && !pick(8))
		event.events |= EPOLLEXCLUSIVE;
	printf("in %d, #%d %#x ", epoll, (int)serial, event.events);
	show(names[op], fd, epoll_ctl(epoll, op, fd, &event));
}

static void do_write(void)
{
	int fd = any_file();

	show("write", fd, write(fd, bytes, pick(6) ? 8 : sizeof(bytes)));
}

static void do_read(void)
{
	static char into[sizeof(bytes)];
	int fd = any_file();

	show("read", fd, read(fd, into, pick(2) ? 8 : sizeof(into)));
}

static void do_shutdown(void)
{
	int fd = any_file();

	show("shutdown", fd, shutdown(fd, ONE_OF(SHUT_RD, SHUT_WR, SHUT_RDWR)));
}

static int by_data(const void *a, const void *b)
{
	const struct epoll_event *first = a, *second = b;

	return first->data.u64 - second->data.u64;
}

static void do_wait(void)
{
	struct epoll_event events[ROOM];
	int epoll = any_epoll(), count = epoll_wait(epoll, events, ROOM, 0);

	qsort(events, count < 0 ? 0 : count, sizeof(events[0]), by_data);
	for (int i = 0; i < count; i++)
		printf("#%d %#x, ", (int)events[i].data.u64, events[i].events);
	show("wait", epoll, count);
}

static void do_poll(void)
{
	struct pollfd fds[4];
	int count;

	for (int i = 0; i < 4; i++) {
		fds[i].fd = FIRST + pick(ALL);
		fds[i].events = ONE_OF(0, POLLIN, POLLOUT, POLLIN | POLLOUT | POLLRDHUP, 0x7fff);
	}
	count = poll(fds, 4, 0);
	for (int i = 0; i < 4; i++)
		printf("%d %#x, ", fds[i].fd, fds[i].revents);
	show("poll", 4, count);
}

static void do_select(void)
{
	fd_set sets[3] = {};
	int count;

	for (int i = 0; i < 3; i++) {
		int fd = FIRST + pick(ALL);

		FD_SET(fd, &sets[i]);
	}
	count = select(FIRST + ALL, &sets[0], &sets[1], &sets[2], &(struct timeval){ 0, 0 });
	for (int i = 0; i < 3; i++)
		printf("%#lx, ", sets[i].fds_bits[0]);
	show("select", 3, count);
}

static void (*const moves[])(void) = {
	do_open, do_open, do_close, do_dup, do_shutdown, do_poll, do_select,
	do_ctl, do_ctl, do_ctl, do_ctl, do_ctl, do_ctl, do_ctl, do_ctl,
	do_write, do_write, do_write, do_write, do_write, do_read, do_read, do_read,
	do_wait, do_wait, do_wait, do_wait, do_wait, do_wait,
};

static void play(unsigned int seed, int steps)
{
	printf("seed %u\n", seed);
	state[0] = 1;
	state[1] = seed;
	state[2] = seed >> 16;
	serial = 0;
	modifies = seed % 4;
	for (int fd = FIRST; fd < FIRST + EPOLLS; fd++)
		install("epoll", epoll_create1(0), fd);
	for (int i = 0; i < FILES / 2; i++)
		do_open();
	while (steps--)
		moves[pick(ARRAY_SIZE(moves))]();
	for (int fd = FIRST; fd < FIRST + ALL; fd++)
		close(fd);
}

int main(int argc, char **argv)
{
	if (argc != 4) {
		fputs("usage: differential FIRST-SEED SEEDS STEPS\n", stderr);
		return 2;
	}
	signal(SIGPIPE, SIG_IGN);
	/* To an eventfd, this is the number 1. */
	bytes[0] = 1;
	for (int i = 0; i < atoi(argv[2]); i++)
		play(atoi(argv[1]) + i, atoi(argv[3]));
	return 0;
}
