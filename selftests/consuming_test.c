// SPDX-License-Identifier: GPL-2.0
/*
 * Files whose poll clears what it reports. Whatever looks first, the report
 * becomes an event. Runs as root.
 */
#include <sys/mount.h>

#include "kevent_test.h"
#include "helpers/admin.h"
#include "helpers/pollables.h"

static int open_mount_table(void)
{
	must(unshare(CLONE_NEWNS));
	must(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL));
	return the_mount_table().near;
}

static void mount_something(int fd)
{
	must(mount("tmpfs", temp_root(), "tmpfs", 0, NULL));
}

static int open_perf(void)
{
	int fd = perf_open();

	check(mmap(NULL, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0) != MAP_FAILED);
	return fd;
}

static void take_a_sample(int fd)
{
	char *page = map_anonymous(PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE);

	must(ioctl(fd, PERF_EVENT_IOC_ENABLE, 0));
	*page = 1;
	must(ioctl(fd, PERF_EVENT_IOC_DISABLE, 0));
}

#define WINDOW	(20 * MSEC)
#define TRIGGER	"some 1 20000"

/* Shows when the watched trigger has fired, without a poll of that. The newer fires first. */
static int twin_trigger;

static int open_pressure(void)
{
	twin_trigger = pressure_trigger(CGROUP "/cpu.pressure", TRIGGER);
	return pressure_trigger(CGROUP "/cpu.pressure", TRIGGER);
}

static void compete_for_a_cpu(void)
{
	run_on(0);
	cgroup_enter();
	for (;;)
		sched_yield();
}

/* The stall may be reported in several windows, so this waits for the last. */
static void cause_pressure(int fd)
{
	pid_t rivals[] = { in_child(compete_for_a_cpu()), in_child(compete_for_a_cpu()) };

	check(polled(twin_trigger, POLLPRI, PATIENCE));
	for (int i = 0; i < 2; i++) {
		must(kill(rivals[i], SIGKILL));
		must(waitpid(rivals[i], NULL, 0));
	}
	while (polled(twin_trigger, POLLPRI, 3 * WINDOW))
		;
}

FIXTURE(file) {
	int fd;
	int q;
	struct ukevent record;
};

FIXTURE_VARIANT(file) {
	int (*open)(void);
	void (*fire)(int fd);
	uint32_t bit;
	bool may_fire_again;
};

FIXTURE_VARIANT_ADD(file, mount_table) { open_mount_table, mount_something, EPOLLPRI };
FIXTURE_VARIANT_ADD(file, perf) { open_perf, take_a_sample, EPOLLIN };
FIXTURE_VARIANT_ADD(file, pressure) { open_pressure, cause_pressure, EPOLLPRI, true };

FIXTURE_SETUP(file)
{
	cgroup_make();
	self->fd = variant->open();
	self->q = queue_open();
	self->record = REC(KEVENT_POLL, self->fd, .event = variant->bit);
}

FIXTURE_TEARDOWN_PARENT(file)
{
	EXPECT_TRUE(cgroup_remove());
}

static void watch_and_fire(struct _test_data_file *self,
			   const struct _fixture_variant_file *variant)
{
	watch(self->q, self->record);
	check(!count_events(self->q));
	variant->fire(self->fd);
}

static bool reports_once(int q, const struct _fixture_variant_file *variant)
{
	return (next_event(q).event & variant->bit) &&
	       (variant->may_fire_again || (!readable(q) && !count_events(q)));
}

TEST_F(file, a_wait_looks_first)
{
	watch_and_fire(self, variant);
	ASSERT_TRUE(reports_once(self->q, variant));
	variant->fire(self->fd);
	ASSERT_TRUE(reports_once(self->q, variant));
}

TEST_F(file, add_looks_first)
{
	variant->fire(self->fd);
	ASSERT_TRUE(apply(self->q, KEVENT_CTL_ADD, self->record).ret_data[0] & variant->bit);
	ASSERT_TRUE(reports_once(self->q, variant));
}

TEST_F(file, add_of_a_disabled_watch_looks_first)
{
	variant->fire(self->fd);
	watch(self->q, with_flags(self->record, KEVENT_REQ_DISABLED));
	ASSERT_EQ(0, count_events(self->q));
	ASSERT_EQ(0, modify(self->q, self->record));
	ASSERT_TRUE(reports_once(self->q, variant));
}

TEST_F(file, modify_looks_first)
{
	watch_and_fire(self, variant);
	ASSERT_EQ(0, modify(self->q, self->record));
	ASSERT_EQ(0, modify(self->q, with_flags(self->record, KEVENT_REQ_ET)));
	ASSERT_TRUE(reports_once(self->q, variant));
}

TEST_F(file, a_batch_that_times_out_looks_first)
{
	struct ukevent events[2];

	watch_and_fire(self, variant);
	ASSERT_TRUE(eventually(fdinfo(self->q, "pending")));
	ASSERT_EQ(1, get_events(self->q, events, 2, 2, MOMENT));
	ASSERT_TRUE(events[0].event & variant->bit);
}

TEST_F(file, a_batch_that_fills_looks_first)
{
	struct sleeper sleeper;

	watch_and_fire(self, variant);
	sleeper_start(&sleeper, self->q, 2);
	watch_posted(self->q, USER_REC(1));
	ASSERT_EQ(2, sleeper_finish(&sleeper));
}

TEST_F(file, a_poll_of_the_queue_looks_first)
{
	watch_and_fire(self, variant);
	ASSERT_TRUE(becomes_readable(self->q));
	ASSERT_TRUE(readable(self->q));
	ASSERT_TRUE(reports_once(self->q, variant));
}

TEST_F(file, an_outer_queue_and_an_epoll_look_first)
{
	int outer = wrap(self->q, 1), epoll = epoll_with(self->q, EPOLLIN);

	watch_and_fire(self, variant);
	ASSERT_EQ(EPOLLIN, next_event(outer).event);
	ASSERT_EQ(1, epoll_count(epoll, 0));
	ASSERT_TRUE(reports_once(self->q, variant));
}

TEST_F(file, a_copy_that_faults_looks_first)
{
	self->record.req_flags = KEVENT_REQ_DISPATCH;
	watch_and_fire(self, variant);
	ASSERT_EQ(EFAULT, error_of(get_events(self->q, bad_memory(), 1, 1, PATIENCE)));
	ASSERT_EQ(EFAULT, error_of(take(self->q, bad_memory(), 1)));
	ASSERT_TRUE(reports_once(self->q, variant));
}

TEST_F(file, a_wait_on_a_ring_that_has_its_last_event_looks_first)
{
	struct kevent_ring *ring = ring_open(self->q, 4, 0);

	watch_and_fire(self, variant);
	ASSERT_EQ(1, ring_wait(self->q, 4, PATIENCE));
	variant->fire(self->fd);
	ASSERT_EQ(1, ring_wait(self->q, 4, 0));
	ASSERT_TRUE(ring_next(ring).event & variant->bit);
	ASSERT_EQ(1, ring_wait(self->q, 4, PATIENCE));
	ASSERT_TRUE(ring_next(ring).event & variant->bit);
}

TEST_HARNESS_MAIN
