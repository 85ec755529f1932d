/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * The cases run twice: on the kernel's own calls, which shows that they expect
 * the right thing, and on the library.
 */
#ifndef PRELOAD_COMMON_H
#define PRELOAD_COMMON_H

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "kselftest_harness.h"

#define QUEUE "/dev/kevent"
#define EPOLL "anon_inode:[eventpoll]"
#define MS 1000000LL

/* The errno of a call, or 0 if it did not fail. */
#define FAILURE(call) ((call) == -1 ? errno : 0)

/* What _FORTIFY_SOURCE makes of poll and ppoll. */
int __poll_chk(struct pollfd *fds, nfds_t count, int millis, size_t size);
int __ppoll_chk(struct pollfd *fds, nfds_t count, const struct timespec *timeout,
		const sigset_t *mask, size_t size);

/* glibc has this, but no header for it. */
int capset(void *header, void *data);

static inline bool preloaded(void)
{
	return getenv("LD_PRELOAD");
}

static inline long long now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * 1000 * MS + time.tv_nsec;
}

/* How many of this process's descriptors are open on @target. */
static inline int held(const char *target)
{
	DIR *dir = opendir("/proc/self/fd");
	struct dirent *entry;
	int count = 0;

	while ((entry = readdir(dir))) {
		char link[64] = "";

		if (readlinkat(dirfd(dir), entry->d_name, link, sizeof(link) - 1) > 0)
			count += !strcmp(link, target);
	}
	closedir(dir);
	return count;
}

static inline void *page(int protection)
{
	return mmap(NULL, getpagesize(), protection, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

static inline fd_set *only(fd_set *set, int fd)
{
	FD_ZERO(set);
	FD_SET(fd, set);
	return set;
}

/* A system call that the library cannot see. */
static inline long raw_syscall(long number, long first, long second)
{
#ifdef __aarch64__
	register long x8 asm("x8") = number, x0 asm("x0") = first, x1 asm("x1") = second;
	register long x2 asm("x2") = 0;

	asm volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2) : "memory");
	return x0;
#else
	asm volatile("syscall" : "+a"(number) : "D"(first), "S"(second), "d"(0)
		     : "rcx", "r11", "memory");
	return number;
#endif
}

/* The kernel's epoll, whatever is preloaded. */
static inline int real_epoll(void)
{
	return raw_syscall(SYS_epoll_create1, 0, 0);
}

/* Leaves no descriptor free below the limit. */
static inline int use_up_descriptors(void)
{
	struct rlimit limit = { 32, 32 };

	if (setrlimit(RLIMIT_NOFILE, &limit))
		return -1;
	while (dup(0) >= 0)
		;
	return 0;
}

static sig_atomic_t signals;

static inline void count_signal(int number)
{
	signals++;
}

/* Leaves SIGUSR1 blocked and pending, and fills in a mask that lets it in. */
static inline void hold_a_signal(sigset_t *open)
{
	sigset_t blocked;

	signal(SIGUSR1, count_signal);
	sigemptyset(&blocked);
	sigaddset(&blocked, SIGUSR1);
	sigprocmask(SIG_BLOCK, &blocked, open);
	raise(SIGUSR1);
}

/* A thread that makes one call on a descriptor. */
struct sleeper {
	long (*call)(int fd);
	int fd;
	pid_t tid;
	pthread_t thread;
};

static inline void *sleeper_main(void *data)
{
	struct sleeper *sleeper = data;
	long result;

	__atomic_store_n(&sleeper->tid, gettid(), __ATOMIC_RELEASE);
	result = sleeper->call(sleeper->fd);
	return (void *)(result < 0 ? -errno : result);
}

static inline bool is_asleep(pid_t tid)
{
	char path[64], state = 0;
	FILE *file;

	snprintf(path, sizeof(path), "/proc/%d/stat", tid);
	file = fopen(path, "r");
	if (!file)
		return false;
	if (fscanf(file, "%*d %*s %c", &state) != 1)
		state = 0;
	fclose(file);
	return state == 'S';
}

/* Returns once the thread sleeps in its call. */
static inline void put_to_sleep(struct sleeper *sleeper, long (*call)(int), int fd)
{
	*sleeper = (struct sleeper){ .call = call, .fd = fd };
	pthread_create(&sleeper->thread, NULL, sleeper_main, sleeper);
	while (!is_asleep(__atomic_load_n(&sleeper->tid, __ATOMIC_ACQUIRE)))
		usleep(1000);
}

/* What the call returned, a negative errno, or PTHREAD_CANCELED. */
static inline long outcome(struct sleeper *sleeper)
{
	void *result;

	pthread_join(sleeper->thread, &result);
	return (long)result;
}

#endif
