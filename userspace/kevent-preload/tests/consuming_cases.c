// SPDX-License-Identifier: MIT OR Apache-2.0
/* Files that report an event to the first look alone. */
#include <linux/perf_event.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/mount.h>

#include "common.h"

static int mount_something(void)
{
	return mount("none", "/dev/shm", "tmpfs", 0, NULL);
}

FIXTURE(mounts) {
	int fd;
	struct pollfd entry;
};

FIXTURE_SETUP(mounts)
{
	ASSERT_EQ(0, unshare(CLONE_NEWNS));
	ASSERT_EQ(0, mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL));
	self->fd = open("/proc/self/mounts", O_RDONLY);
	self->entry = (struct pollfd){ self->fd, POLLPRI };
	ASSERT_EQ(0, poll(&self->entry, 1, 0));
}

FIXTURE_TEARDOWN(mounts)
{
}

TEST_F(mounts, an_earlier_mount_is_reported_once)
{
	struct timeval zero = {};
	fd_set set;

	ASSERT_EQ(0, mount_something());
	EXPECT_EQ(1, poll(&self->entry, 1, 0));
	EXPECT_EQ(POLLPRI | POLLERR, self->entry.revents);
	EXPECT_EQ(0, poll(&self->entry, 1, 0));
	ASSERT_EQ(0, mount_something());
	EXPECT_EQ(1, select(self->fd + 1, NULL, NULL, only(&set, self->fd), &zero));
	EXPECT_EQ(0, select(self->fd + 1, NULL, NULL, only(&set, self->fd), &zero));
}

static long await_urgent(int fd)
{
	struct pollfd entry = { fd, POLLPRI };

	return poll(&entry, 1, 10000) < 0 ? -1 : entry.revents;
}

TEST_F(mounts, a_mount_wakes_poll)
{
	struct sleeper sleeper;

	put_to_sleep(&sleeper, await_urgent, self->fd);
	ASSERT_EQ(0, mount_something());
	EXPECT_EQ(POLLPRI | POLLERR, outcome(&sleeper));
}

TEST_F(mounts, a_refused_call_takes_nothing)
{
	int closed = dup(self->fd);
	fd_set set;

	close(closed);
	ASSERT_EQ(0, mount_something());
	FD_SET(closed, only(&set, self->fd));
	EXPECT_EQ(EBADF, FAILURE(select(closed + 1, NULL, NULL, &set, NULL)));
	EXPECT_EQ(EFAULT, FAILURE(ppoll(&self->entry, 1, NULL, page(PROT_NONE))));
	EXPECT_EQ(1, poll(&self->entry, 1, 0));
}

/* An epoll that is nested too deeply to be watched. */
static int tower(void)
{
	int outer = epoll_create1(0);

	for (int depth = 1; depth < 5; depth++) {
		int inner = outer;

		outer = epoll_create1(0);
		epoll_ctl(outer, EPOLL_CTL_ADD, inner, &(struct epoll_event){ .events = EPOLLIN });
	}
	return outer;
}

TEST_F(mounts, a_call_that_no_queue_can_serve_loses_nothing)
{
	struct pollfd fds[40] = { self->entry, { tower(), POLLIN } };
	fd_set read, except;

	only(&read, fds[1].fd);
	for (int i = 2; i < 40; i++) {
		fds[i] = (struct pollfd){ eventfd(i % 2, 0), POLLIN };
		FD_SET(fds[i].fd, &read);
	}
	ASSERT_EQ(0, mount_something());
	EXPECT_EQ(20, poll(fds, 40, 0));
	EXPECT_EQ(POLLPRI | POLLERR, fds[0].revents);
	ASSERT_EQ(0, mount_something());
	EXPECT_EQ(20, select(FD_SETSIZE, &read, NULL, only(&except, self->fd), NULL));
	EXPECT_TRUE(FD_ISSET(self->fd, &except));
	for (int i = 2; i < 40; i++) {
		ASSERT_EQ(i % 2 ? POLLIN : 0, fds[i].revents);
		ASSERT_EQ(i % 2, !!FD_ISSET(fds[i].fd, &read));
	}
}

TEST_F(mounts, epoll_reports_a_mount_once)
{
	struct epoll_event event = { .events = EPOLLPRI };
	struct pollfd outer = { epoll_create1(0), POLLIN };

	ASSERT_EQ(0, epoll_ctl(outer.fd, EPOLL_CTL_ADD, self->fd, &event));
	ASSERT_EQ(0, mount_something());
	EXPECT_EQ(1, epoll_wait(outer.fd, &event, 1, 0));
	EXPECT_EQ(EPOLLPRI | EPOLLERR, event.events);
	EXPECT_EQ(0, epoll_wait(outer.fd, &event, 1, 0));

	/* The kernel's epoll loses this one to the poll. */
	ASSERT_EQ(0, mount_something());
	EXPECT_EQ(1, poll(&outer, 1, 0));
	EXPECT_GE(epoll_wait(outer.fd, &event, 1, 0), preloaded());
}

static void *spin(void *unused)
{
	for (;;)
		;
	return NULL;
}

TEST(a_pressure_trigger_wakes_poll)
{
	static const char trigger[] = "some 1000 500000";
	int fd = open("/proc/pressure/cpu", O_RDWR);
	pthread_t thread;
	cpu_set_t cpus;

	ASSERT_EQ(sizeof(trigger), write(fd, trigger, sizeof(trigger)));
	CPU_ZERO(&cpus);
	CPU_SET(sched_getcpu(), &cpus);
	ASSERT_EQ(0, sched_setaffinity(0, sizeof(cpus), &cpus));
	for (int i = 0; i < 2; i++)
		ASSERT_EQ(0, pthread_create(&thread, NULL, spin, NULL));
	EXPECT_EQ(POLLPRI, await_urgent(fd));
}

TEST(perf_samples_are_reported_once)
{
	struct perf_event_attr faults = {
		.type = PERF_TYPE_SOFTWARE, .size = sizeof(faults),
		.config = PERF_COUNT_SW_PAGE_FAULTS, .sample_period = 1, .wakeup_events = 1,
	};
	struct pollfd entry = { syscall(SYS_perf_event_open, &faults, 0, -1, -1, 0), POLLIN };

	ASSERT_NE(MAP_FAILED, mmap(NULL, 2 * getpagesize(), PROT_READ | PROT_WRITE, MAP_SHARED,
				   entry.fd, 0));
	*(char *)page(PROT_WRITE) = 1;
	ASSERT_EQ(0, ioctl(entry.fd, PERF_EVENT_IOC_DISABLE, 0));
	EXPECT_EQ(1, poll(&entry, 1, 0));
	EXPECT_EQ(0, poll(&entry, 1, 0));
}

TEST_HARNESS_MAIN
