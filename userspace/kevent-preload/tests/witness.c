// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * Preloaded ahead of the library, this appends to the file $WITNESS what each
 * new "epoll" descriptor really is, for programs too short-lived to inspect.
 */
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

static int create(const char *function, int argument)
{
	typeof(epoll_create) *next = dlsym(RTLD_NEXT, function);
	int fd = next(argument), saved = errno, log;
	char path[32], link[64] = "";

	if (fd < 0)
		return fd;
	snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
	log = open(getenv("WITNESS"), O_WRONLY | O_APPEND);
	if (readlink(path, link, sizeof(link) - 1) < 0 || dprintf(log, "%s\n", link) < 0)
		abort();
	close(log);
	errno = saved;
	return fd;
}

int epoll_create(int size)
{
	return create("epoll_create", size);
}

int epoll_create1(int flags)
{
	return create("epoll_create1", flags);
}
