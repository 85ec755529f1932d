// SPDX-License-Identifier: MIT OR Apache-2.0
/* What becomes of each wait when its process is stopped and continued. */
#include <sys/prctl.h>
#include <sys/select.h>
#include <sys/wait.h>

#include "common.h"

#define HOUR (3600 * 1000)

/* What the child's call returned, and the time that select had left. */
static struct {
	long result;
	struct timeval left;
} *told;

static struct timespec *as_timespec(struct timespec *time, int millis)
{
	*time = (struct timespec){ millis / 1000, millis % 1000 * MS };
	return millis < 0 ? NULL : time;
}

static int with_poll(int fd, int millis)
{
	return poll(&(struct pollfd){ fd, POLLIN }, 1, millis);
}

static int with_ppoll(int fd, int millis)
{
	struct timespec time;
	sigset_t mask;

	sigemptyset(&mask);
	return ppoll(&(struct pollfd){ fd, POLLIN }, 1, as_timespec(&time, millis), &mask);
}

static int with_select(int fd, int millis)
{
	fd_set set;

	told->left = (struct timeval){ millis / 1000, millis % 1000 * 1000 };
	return select(fd + 1, only(&set, fd), NULL, NULL, millis < 0 ? NULL : &told->left);
}

static int with_pselect(int fd, int millis)
{
	struct timespec time;
	fd_set set;

	return pselect(fd + 1, only(&set, fd), NULL, NULL, as_timespec(&time, millis), NULL);
}

static int with_epoll(int fd, int millis)
{
	struct epoll_event event = { .events = EPOLLIN };
	int epoll = epoll_create1(0);

	epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event);
	return epoll_wait(epoll, &event, 1, millis);
}

static int (*const resuming[])(int, int) = { with_poll, with_ppoll, with_select, with_pselect };

static bool has_ended(pid_t child)
{
	siginfo_t info = {};

	waitid(P_PID, child, &info, WEXITED | WNOHANG | WNOWAIT);
	return info.si_pid;
}

static void await_sleep(pid_t child)
{
	while (!is_asleep(child) && !has_ended(child))
		usleep(1000);
}

/* Returns once a child sleeps in the call. */
static pid_t start(int (*call)(int, int), int fd, int millis)
{
	pid_t child;

	if (!told)
		told = mmap(NULL, sizeof(*told), PROT_READ | PROT_WRITE,
			    MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	told->result = -ECHILD;
	child = fork();
	if (!child) {
		prctl(PR_SET_PDEATHSIG, SIGKILL);
		told->result = call(fd, millis);
		if (told->result < 0)
			told->result = -errno;
		_exit(0);
	}
	await_sleep(child);
	return child;
}

/* Keeps the child stopped for @millis. False if it had ended before. */
static bool suspend(pid_t child, int millis)
{
	siginfo_t info;

	kill(child, SIGSTOP);
	waitid(P_PID, child, &info, WEXITED | WSTOPPED | WNOWAIT);
	usleep(millis * 1000);
	kill(child, SIGCONT);
	return info.si_code == CLD_STOPPED;
}

static long finish(pid_t child)
{
	waitpid(child, NULL, 0);
	return told->result;
}

TEST(poll_and_select_resume)
{
	for (size_t i = 0; i < 2 * ARRAY_SIZE(resuming); i++) {
		int fd = eventfd(0, 0);
		pid_t child = start(resuming[i / 2], fd, i % 2 ? HOUR : -1);

		for (int stops = 0; stops < 2; stops++) {
			EXPECT_TRUE(suspend(child, 0));
			await_sleep(child);
		}
		eventfd_write(fd, 1);
		EXPECT_EQ(1, finish(child));
	}
}

TEST(epoll_wait_does_not_resume)
{
	pid_t child = start(with_epoll, eventfd(0, 0), -1);

	ASSERT_TRUE(suspend(child, 0));
	EXPECT_EQ(-EINTR, finish(child));
}

TEST(a_handler_for_the_continue_ends_the_call)
{
	signal(SIGCONT, count_signal);
	for (size_t i = 0; i < ARRAY_SIZE(resuming); i++) {
		pid_t child = start(resuming[i], eventfd(0, 0), HOUR);

		ASSERT_TRUE(suspend(child, 0));
		EXPECT_EQ(-EINTR, finish(child));
	}
}

#ifdef SYS_poll
#define FIRST_TO_STAND_STILL 1

/* Had it kept its time, it would never end this soon. A slow machine gets longer tries. */
TEST(the_time_of_poll_runs_on_during_a_stop)
{
	bool soon = false;

	for (int millis = 100; millis <= 6400 && !soon; millis *= 2) {
		pid_t child = start(with_poll, eventfd(0, 0), millis);
		bool stopped = suspend(child, millis);
		long long continued = now();

		ASSERT_EQ(0, finish(child));
		soon = stopped && now() - continued < millis * MS / 4;
	}
	EXPECT_TRUE(soon);
}
#else
/* Here libc's poll is the kernel's ppoll. */
#define FIRST_TO_STAND_STILL 0
#endif

TEST(the_time_of_the_others_stands_still)
{
	for (size_t i = FIRST_TO_STAND_STILL; i < ARRAY_SIZE(resuming); i++) {
		bool stopped = false;

		for (int millis = 100; !stopped; millis *= 2) {
			long long began = now();
			pid_t child = start(resuming[i], eventfd(0, 0), millis);

			stopped = suspend(child, millis);
			ASSERT_EQ(0, finish(child));
			EXPECT_GE(now() - began, 2 * millis * MS);
		}
	}
}

TEST(select_counts_down_only_what_it_slept)
{
	long long began = now(), used;
	int fd = eventfd(0, 0);
	pid_t child = start(with_select, fd, HOUR);

	usleep(100000);
	ASSERT_TRUE(suspend(child, 100));
	eventfd_write(fd, 1);
	ASSERT_EQ(1, finish(child));
	used = HOUR * MS - told->left.tv_sec * 1000 * MS - told->left.tv_usec * 1000;
	EXPECT_GE(used, 100 * MS);
	EXPECT_LE(used, now() - began - 100 * MS);
}

TEST_HARNESS_MAIN
