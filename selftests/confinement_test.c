// SPDX-License-Identifier: GPL-2.0
/* A process that can no longer open the node still gets queues by CLONE. Starts as root. */
#include <linux/landlock.h>

#include "kevent_test.h"
#include "helpers/admin.h"

static void deny_all_files(void)
{
	struct landlock_ruleset_attr rules = {
		.handled_access_fs = LANDLOCK_ACCESS_FS_READ_FILE | LANDLOCK_ACCESS_FS_WRITE_FILE |
				     LANDLOCK_ACCESS_FS_IOCTL_DEV,
	};
	int ruleset = must(syscall(SYS_landlock_create_ruleset, &rules, sizeof(rules), 0));

	must(syscall(SYS_landlock_restrict_self, ruleset, 0));
}

static void change_root(void)
{
	must(chroot("/sys/module"));
	must(chdir("/"));
}

static void change_user(void)
{
	become(NOBODY);
}

static void do_all_three(void)
{
	deny_all_files();
	change_root();
	change_user();
}

FIXTURE(confined) {
	char node[128];
	int q;
};

FIXTURE_VARIANT(confined) {
	void (*confine)(void);
};

FIXTURE_VARIANT_ADD(confined, by_landlock) { deny_all_files };
FIXTURE_VARIANT_ADD(confined, by_chroot) { change_root };
FIXTURE_VARIANT_ADD(confined, as_another_user) { change_user };
FIXTURE_VARIANT_ADD(confined, in_every_way) { do_all_three };

/* The queue comes from a node that is root's alone, as /dev/kevent is by default. */
FIXTURE_SETUP(confined)
{
	struct stat device;

	snprintf(self->node, sizeof(self->node), "/dev/kevent-test.%d", getpid());
	must(stat("/dev/kevent", &device));
	must(mknod(self->node, S_IFCHR | 0600, device.st_rdev));
	self->q = must(open(self->node, O_RDWR));
	watch(self->q, USER_REC(1));
	variant->confine();
	ASSERT_EQ(-1, open(self->node, O_RDWR));
}

FIXTURE_TEARDOWN_PARENT(confined)
{
	unlink(self->node);
}

TEST_F(confined, a_copy_is_a_whole_queue)
{
	struct ukevent event, posting = USER_REC(1, .op = KEVENT_CTL_POST);
	int copy = queue_clone(self->q, KEVENT_FD_NONBLOCK), outer;

	ASSERT_EQ(0, error_of(copy));
	ASSERT_EQ(EAGAIN, error_of(read(copy, &event, sizeof(event))));
	ASSERT_EQ(sizeof(posting), write(copy, &posting, sizeof(posting)));
	ASSERT_TRUE(readable(copy));
	ASSERT_EQ(sizeof(event), read(copy, &event, sizeof(event)));
	ASSERT_EQ(0, count_events(self->q));

	outer = must(queue_clone(copy, 0));
	watch(outer, POLL_IN_REC(copy));
	ASSERT_EQ(ELOOP, add(copy, POLL_IN_REC(outer)));
	ASSERT_EQ(0, post(copy, posting));
	ASSERT_EQ(copy, next_event(outer).id.raw_u64);
	ASSERT_EQ(0, ring_written(ring_open(copy, 4, 0)));
	ASSERT_EQ(1, ring_wait(copy, 4, 0));
}

TEST_HARNESS_MAIN
