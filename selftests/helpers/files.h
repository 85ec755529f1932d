/* SPDX-License-Identifier: GPL-2.0 */
/* Descriptors to watch. All sockets are local or on the loopback interface. */
#ifndef HELPERS_FILES_H
#define HELPERS_FILES_H

#include <fcntl.h>
#include <netinet/in.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include "base.h"

/* A descriptor number that no test opens. */
#define CLOSED_FD 999999

/* The end to watch, and the end that makes it readable. */
struct pair {
	int near;
	int far;
};

static inline struct pair unix_pair_of(int type)
{
	int fds[2];

	must(socketpair(AF_UNIX, type, 0, fds));
	return (struct pair){ fds[0], fds[1] };
}

static inline struct pair unix_pair(void)
{
	return unix_pair_of(SOCK_STREAM);
}

static inline struct pair pipe_pair(void)
{
	int fds[2];

	must(pipe(fds));
	return (struct pair){ fds[0], fds[1] };
}

/* A pty's master and its slave. */
static inline struct pair pty_pair(void)
{
	int master = must(posix_openpt(O_RDWR | O_NOCTTY));

	must(unlockpt(master));
	return (struct pair){ master, must(ioctl(master, TIOCGPTPEER, O_RDWR | O_NOCTTY)) };
}

static inline int loopback_socket_of(int type, int protocol)
{
	struct sockaddr_in any_port = {
		.sin_family = AF_INET,
		.sin_addr.s_addr = htonl(INADDR_LOOPBACK),
	};
	int fd = must(socket(AF_INET, type, protocol));

	must(bind(fd, (struct sockaddr *)&any_port, sizeof(any_port)));
	return fd;
}

static inline int loopback_socket(int type)
{
	return loopback_socket_of(type, 0);
}

/* connect() to the address of the socket `peer`. */
static inline int connect_to(int fd, int peer)
{
	struct sockaddr_storage name;
	socklen_t size = sizeof(name);

	must(getsockname(peer, (struct sockaddr *)&name, &size));
	return connect(fd, (struct sockaddr *)&name, size);
}

static inline int tcp_listener(void)
{
	int fd = loopback_socket(SOCK_STREAM);

	must(listen(fd, 128));
	return fd;
}

static inline int tcp_client(int listener)
{
	int fd = must(socket(AF_INET, SOCK_STREAM, 0));

	must(connect_to(fd, listener));
	return fd;
}

static inline struct pair tcp_pair(void)
{
	int listener = tcp_listener();
	struct pair pair = { .far = tcp_client(listener) };

	pair.near = must(accept(listener, NULL, NULL));
	close(listener);
	return pair;
}

static inline struct pair udp_pair(void)
{
	struct pair pair = { loopback_socket(SOCK_DGRAM), loopback_socket(SOCK_DGRAM) };

	must(connect_to(pair.near, pair.far));
	must(connect_to(pair.far, pair.near));
	return pair;
}

/* Closes a TCP socket so that its peer sees ECONNRESET. */
static inline void tcp_reset(int fd)
{
	struct linger at_once = { .l_onoff = 1 };

	must(setsockopt(fd, SOL_SOCKET, SO_LINGER, &at_once, sizeof(at_once)));
	close(fd);
}

static inline void put_byte(int fd)
{
	check(write(fd, "x", 1) == 1);
}

static inline void get_byte(int fd)
{
	char byte;

	check(read(fd, &byte, 1) == 1);
}

/* Sends one byte with a descriptor attached. */
static inline void send_descriptor(int socket, int fd)
{
	union {
		struct cmsghdr header;
		char bytes[CMSG_SPACE(sizeof(fd))];
	} control = { .header = { CMSG_LEN(sizeof(fd)), SOL_SOCKET, SCM_RIGHTS } };
	struct msghdr message = {
		.msg_iov = &(struct iovec){ "x", 1 },
		.msg_iovlen = 1,
		.msg_control = &control,
		.msg_controllen = sizeof(control),
	};

	memcpy(CMSG_DATA(&control.header), &fd, sizeof(fd));
	check(sendmsg(socket, &message, 0) == 1);
}

/* Sends until the socket would block, and returns the bytes sent. */
static inline size_t fill_socket(int fd)
{
	static const char zeros[1 << 16];
	size_t total = 0;
	ssize_t sent;

	while ((sent = send(fd, zeros, sizeof(zeros), MSG_DONTWAIT)) > 0)
		total += sent;
	check(errno == EAGAIN);
	return total;
}

static inline void drain_socket(int fd, size_t bytes)
{
	static char sink[1 << 16];

	while (bytes)
		bytes -= must(read(fd, sink, bytes < sizeof(sink) ? bytes : sizeof(sink)));
}

/* An eventfd, readable if `count` is not 0. */
static inline int counter(unsigned int count)
{
	return must(eventfd(count, EFD_NONBLOCK));
}

static inline void bump(int fd)
{
	must(eventfd_write(fd, 1));
}

static inline void clear(int fd)
{
	eventfd_t count;

	must(eventfd_read(fd, &count));
}

static inline void add_file_flags(int fd, int flags)
{
	must(fcntl(fd, F_SETFL, must(fcntl(fd, F_GETFL)) | flags));
}

/* Turns O_ASYNC on for this process. A `signal` of 0 is plain SIGIO. */
static inline void make_async(int fd, int signal)
{
	must(fcntl(fd, F_SETOWN, getpid()));
	must(fcntl(fd, F_SETSIG, signal));
	add_file_flags(fd, O_ASYNC);
}

/* What poll() reports of `events` within `timeout` nanoseconds. */
static inline int polled(int fd, short events, uint64_t timeout)
{
	struct pollfd entry = { .fd = fd, .events = events };

	must(poll(&entry, 1, timeout / MSEC));
	return entry.revents;
}

static inline bool readable(int fd)
{
	return polled(fd, POLLIN, 0) & POLLIN;
}

static inline bool becomes_readable(int fd)
{
	return polled(fd, POLLIN, PATIENCE) & POLLIN;
}

static inline int epoll_add(int epoll, int fd, uint32_t events)
{
	struct epoll_event event = { .events = events, .data.fd = fd };

	return epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event);
}

static inline int epoll_with(int fd, uint32_t events)
{
	int epoll = must(epoll_create1(0));

	must(epoll_add(epoll, fd, events));
	return epoll;
}

static inline int epoll_count(int epoll, uint64_t timeout)
{
	struct epoll_event events[4];

	return must(epoll_wait(epoll, events, 4, timeout / MSEC));
}

static inline const char *temp_root(void)
{
	return getenv("TMPDIR") ?: "/tmp";
}

/* An empty regular file with no name. */
static inline int temp_file(void)
{
	return must(open(temp_root(), O_TMPFILE | O_RDWR, 0600));
}

/* A path to an open file, valid until the thread's next call. */
static inline const char *path_of(int fd)
{
	static __thread char path[32];

	snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
	return path;
}

/* Reads the start of a file as a string. */
static inline char *read_text(const char *path, char *text, size_t size)
{
	int fd = must(open(path, O_RDONLY));

	text[must(read(fd, text, size - 1))] = '\0';
	close(fd);
	return text;
}

static inline void write_text(const char *path, const char *text)
{
	int fd = must(open(path, O_WRONLY));

	must(write(fd, text, strlen(text)));
	close(fd);
}

#endif
