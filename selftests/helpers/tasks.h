/* SPDX-License-Identifier: GPL-2.0 */
/* Threads, child processes, signals and users. */
#ifndef HELPERS_TASKS_H
#define HELPERS_TASKS_H

#include <grp.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "queue.h"

#define NOBODY 65534

static inline pthread_t spawn(void *(*body)(void *), void *argument)
{
	pthread_attr_t attributes;
	pthread_t thread;

	pthread_attr_init(&attributes);
	pthread_attr_setstacksize(&attributes, 256 << 10);
	check(!pthread_create(&thread, &attributes, body, argument));
	pthread_attr_destroy(&attributes);
	return thread;
}

static inline void *join(pthread_t thread)
{
	void *result;

	check(!pthread_join(thread, &result));
	return result;
}

/* Says whether a thread that may be stuck has ended. */
static inline bool joins_in_time(pthread_t thread)
{
	return eventually(!pthread_tryjoin_np(thread, NULL));
}

static inline void run_on(int cpu)
{
	cpu_set_t set;

	CPU_ZERO(&set);
	CPU_SET(cpu, &set);
	must(sched_setaffinity(0, sizeof(set), &set));
}

/* Waits for a child, and says whether it exited with 0. */
static inline bool succeeds(pid_t child)
{
	int status;

	must(waitpid(child, &status, 0));
	return status == 0;
}

/* The same for a child that may be stuck. */
static inline bool succeeds_in_time(pid_t child)
{
	int pidfd = must(syscall(SYS_pidfd_open, child, 0));
	bool ended = becomes_readable(pidfd);

	close(pidfd);
	return ended && succeeds(child);
}

/* A fork() whose child does not outlive the calling thread. */
static inline pid_t fork_bound(void)
{
	pid_t parent = getpid(), child = must(fork());

	if (child)
		return child;
	must(prctl(PR_SET_PDEATHSIG, SIGKILL));
	/* A parent in another pid namespace reads as 0. */
	if (getppid() && getppid() != parent)
		_exit(1);
	return 0;
}

/* Runs statements in a new process and gives its pid. They assert with check(). */
#define in_child(...) ({			\
	pid_t child_ = fork_bound();		\
						\
	if (!child_) {				\
		__VA_ARGS__;			\
		_exit(0);			\
	}					\
	child_;					\
})

/* Waits until a child has exited, and leaves it a zombie. */
static inline void await_exit(pid_t child)
{
	siginfo_t info;

	must(waitid(P_PID, child, &info, WEXITED | WNOWAIT));
}

/* Runs this program again. Its main() gets the descriptor from fd_after_exec(). */
static inline void exec_self(int fd)
{
	char number[16];

	snprintf(number, sizeof(number), "%d", fd);
	must(execl("/proc/self/exe", "after-exec", number, NULL));
}

static inline int fd_after_exec(char **argv)
{
	return strcmp(argv[0], "after-exec") ? -1 : atoi(argv[1]);
}

/* Gives up root for good. */
static inline void become(uid_t user)
{
	must(setgroups(0, NULL));
	must(setresgid(user, user, user));
	must(setresuid(user, user, user));
	/* Or /proc/self would stay root's. */
	must(prctl(PR_SET_DUMPABLE, 1));
	/* The change of user cleared what fork_bound() set. */
	must(prctl(PR_SET_PDEATHSIG, SIGKILL));
}

/* Enters a new user namespace as its user `inside`, and the namespaces in `others`. */
static inline void enter_user_namespace(uid_t inside, int others)
{
	char uid_map[32], gid_map[32];

	snprintf(uid_map, sizeof(uid_map), "%u %u 1", inside, geteuid());
	snprintf(gid_map, sizeof(gid_map), "%u %u 1", inside, getegid());
	must(unshare(CLONE_NEWUSER | others));
	write_text("/proc/self/setgroups", "deny");
	write_text("/proc/self/uid_map", uid_map);
	write_text("/proc/self/gid_map", gid_map);
}

static inline sigset_t only_signal(int signal)
{
	sigset_t set;

	sigemptyset(&set);
	sigaddset(&set, signal);
	return set;
}

static inline void block_signal(int signal)
{
	sigset_t set = only_signal(signal);

	check(!pthread_sigmask(SIG_BLOCK, &set, NULL));
}

/* Consumes a blocked signal if it comes within `timeout` nanoseconds. */
static inline bool signal_arrives(int signal, uint64_t timeout)
{
	struct timespec time = { timeout / SEC, timeout % SEC };
	sigset_t set = only_signal(signal);

	return sigtimedwait(&set, NULL, &time) == signal;
}

/* A thread that makes one GET_EVENTS call. */
struct sleeper {
	pthread_t thread;
	pid_t tid;
	int q;
	uint32_t min_nr;
	int result;			/* a count, or an errno negated */
	struct ukevent events[16];
};

static inline void *sleeper_body(void *argument)
{
	struct sleeper *self = argument;

	self->tid = gettid();
	self->result = or_errno(get_events(self->q, self->events, self->min_nr, self->min_nr,
					   PATIENCE));
	return NULL;
}

/* Returns once the thread is asleep, waiting for exactly `min_nr` events. */
static inline void sleeper_start(struct sleeper *sleeper, int q, uint32_t min_nr)
{
	long others = fdinfo(q, "waiters");

	*sleeper = (struct sleeper){ .q = q, .min_nr = min_nr };
	sleeper->thread = spawn(sleeper_body, sleeper);
	await_waiters(q, others + 1);
}

static inline int sleeper_finish(struct sleeper *sleeper)
{
	join(sleeper->thread);
	return sleeper->result;
}

#endif
