// SPDX-License-Identifier: MIT OR Apache-2.0
/* Servers that shut themselves out of the device. Every user must be able to read the library. */
#include <grp.h>
#include <linux/capability.h>
#include <linux/landlock.h>
#include <linux/major.h>
#include <sched.h>
#include <spawn.h>
#include <sys/fsuid.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>

#include "common.h"

#define NOBODY 65534
#define SELF "/proc/self/exe"

static bool is_queue(int fd)
{
	struct stat status;

	/* Unlike /dev/null and terminals, a queue is a misc device. */
	return !fstat(fd, &status) && S_ISCHR(status.st_mode) && major(status.st_rdev) == MISC_MAJOR;
}

/* The highest descriptor that is a queue, or -1. This works without /proc. */
static int last_queue(void)
{
	int fd = 1024;

	while (fd >= 0 && !is_queue(fd))
		fd--;
	return fd;
}

/* Whether poll works, and a new epoll is empty, of the right kind and works too. */
static bool is_served(void)
{
	int epoll = epoll_create1(EPOLL_CLOEXEC), fd = eventfd(1, 0);
	struct epoll_event event = { .events = EPOLLIN };
	bool served = is_queue(epoll) == preloaded() && fcntl(epoll, F_GETFD) == FD_CLOEXEC &&
		      epoll_wait(epoll, &event, 1, 0) == 0 &&
		      !epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event) &&
		      epoll_wait(epoll, &event, 1, 0) == 1 &&
		      poll(&(struct pollfd){ fd, POLLIN }, 1, 0) == 1;

	close(epoll);
	close(fd);
	return served;
}

static int exit_status(pid_t child)
{
	int status;

	return waitpid(child, &status, 0) == child && WIFEXITED(status) ? WEXITSTATUS(status) : -1;
}

/* Puts a node with this owner and mode in the device's place, for this process alone. */
static int replace_node(uid_t user, gid_t group, mode_t mode)
{
	const char *node = "/dev/shm/node";
	struct stat device;

	return stat(QUEUE, &device) || unshare(CLONE_NEWNS) ||
	       mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) ||
	       mount("none", "/dev/shm", "tmpfs", 0, NULL) ||
	       mknod(node, S_IFCHR, device.st_rdev) || chown(node, user, group) ||
	       chmod(node, mode) || mount(node, QUEUE, NULL, MS_BIND, NULL);
}

static int by_chroot(void)
{
	return chroot("/dev/shm");
}

static int by_setuid(void)
{
	return setuid(NOBODY);
}

static int by_seteuid(void)
{
	return seteuid(NOBODY);
}

static int by_setreuid(void)
{
	return setreuid(NOBODY, NOBODY);
}

static int by_setresuid(void)
{
	return setresuid(NOBODY, NOBODY, NOBODY);
}

static int by_setfsuid(void)
{
	return setfsuid(NOBODY);
}

static int by_syscall(void)
{
	return syscall(SYS_setresuid, NOBODY, NOBODY, NOBODY);
}

static int by_mount(void)
{
	return mount("none", "/dev", "tmpfs", 0, NULL);
}

static int by_capset(void)
{
	struct __user_cap_header_struct header = { _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct none[2] = {};

	return replace_node(NOBODY, NOBODY, 0600) || capset(&header, none);
}

static int by_everything(void)
{
	return by_chroot() || setgroups(0, NULL) || setgid(NOBODY) || by_setuid();
}

static int by_landlock(void)
{
	struct landlock_ruleset_attr rules = { LANDLOCK_ACCESS_FS_WRITE_FILE };
	int fd = syscall(SYS_landlock_create_ruleset, &rules, sizeof(rules), 0);

	return syscall(SYS_landlock_restrict_self, fd, 0);
}

FIXTURE(shut_out) {
};

FIXTURE_VARIANT(shut_out) {
	int (*confine)(void);
};

FIXTURE_VARIANT_ADD(shut_out, chroot) { by_chroot };
FIXTURE_VARIANT_ADD(shut_out, setuid) { by_setuid };
FIXTURE_VARIANT_ADD(shut_out, seteuid) { by_seteuid };
FIXTURE_VARIANT_ADD(shut_out, setreuid) { by_setreuid };
FIXTURE_VARIANT_ADD(shut_out, setresuid) { by_setresuid };
FIXTURE_VARIANT_ADD(shut_out, setfsuid) { by_setfsuid };
FIXTURE_VARIANT_ADD(shut_out, syscall) { by_syscall };
FIXTURE_VARIANT_ADD(shut_out, mount) { by_mount };
FIXTURE_VARIANT_ADD(shut_out, capset) { by_capset };
FIXTURE_VARIANT_ADD(shut_out, everything) { by_everything };
FIXTURE_VARIANT_ADD(shut_out, landlock) { by_landlock };

FIXTURE_SETUP(shut_out)
{
	ASSERT_EQ(0, replace_node(0, 0, 0600));
}

FIXTURE_TEARDOWN(shut_out)
{
}

TEST_F(shut_out, a_process_and_its_child_are_served)
{
	pid_t child;

	closefrom(3);
	errno = EDOM;
	ASSERT_EQ(0, variant->confine());
	EXPECT_EQ(EDOM, errno);
	ASSERT_EQ(-1, open(QUEUE, O_RDWR));
	EXPECT_TRUE(is_served());
	EXPECT_EQ(0, fcntl(epoll_create(1), F_GETFD));
	child = fork();
	if (!child)
		_exit(is_served());
	EXPECT_EQ(true, exit_status(child));
}

TEST(a_process_that_keeps_its_access_holds_nothing)
{
	EXPECT_EQ(-1, last_queue());
	ASSERT_EQ(0, replace_node(0, 0, 0666));
	EXPECT_EQ(ENOENT, FAILURE(chroot("/no/such/place")));
	ASSERT_EQ(0, setuid(NOBODY));
	EXPECT_EQ(-1, last_queue());
}

FIXTURE(nobody) {
	int spare;
};

FIXTURE_SETUP(nobody)
{
	ASSERT_EQ(0, replace_node(0, 0, 0600));
	closefrom(3);
	ASSERT_EQ(0, setuid(NOBODY));
	/* The low numbers are still the program's. */
	ASSERT_EQ(3, dup(0));
	self->spare = preloaded() ? last_queue() : 1023;
	ASSERT_EQ(1023, self->spare);
}

FIXTURE_TEARDOWN(nobody)
{
}

static void close_all(int way)
{
	switch (way) {
	case 0:
		closefrom(3);
		break;
	case 1:
		close_range(3, ~0U, 0);
		break;
	case 2:
		syscall(SYS_close_range, 3, ~0U, 0);
		break;
	default:
		for (int fd = 3; fd < 1100; fd++)
			way == 3 ? close(fd) : syscall(SYS_close, fd);
	}
}

TEST_F(nobody, may_close_all_descriptors)
{
	int own[] = { 3, self->spare - 1, self->spare + 1 };

	for (int way = 0; way < 5; way++) {
		for (int i = 0; i < 3; i++)
			ASSERT_EQ(own[i], dup2(0, own[i]));
		close_all(way);
		for (int i = 0; i < 3; i++)
			EXPECT_EQ(EBADF, FAILURE(fcntl(own[i], F_GETFD)));
		ASSERT_TRUE(is_served());
	}
	EXPECT_EQ(0, close_range(self->spare, self->spare, 0));
	EXPECT_EQ(EINVAL, FAILURE(close_range(self->spare, self->spare, ~0)));
	EXPECT_TRUE(is_served());
}

TEST_F(nobody, may_use_any_number)
{
	int fd = self->spare;

	EXPECT_EQ(fd, dup2(3, fd));
	EXPECT_EQ(fd - 1, dup3(3, fd - 1, 0));
	EXPECT_EQ(fd - 2, syscall(SYS_dup3, 3, fd - 2, 0));
	EXPECT_EQ(0, close(fd));
	EXPECT_EQ(EBADF, FAILURE(close(fd)));
	EXPECT_TRUE(is_served());
}

/* A clone of this epoll would have its items. */
TEST_F(nobody, has_no_epoll_mistaken_for_the_spare)
{
	int epoll = epoll_create1(0);

	ASSERT_EQ(self->spare, raw_syscall(SYS_dup3, epoll, self->spare));
	EXPECT_EQ(preloaded() ? EACCES : 0, FAILURE(epoll_create1(0)));
	EXPECT_EQ(0, close(self->spare));
	EXPECT_EQ(-1, fcntl(self->spare, F_GETFD));
}

static char *heir[] = { "heir", NULL };

enum { SERVED = 1, HOLDS_A_QUEUE = 2 };

static void __attribute__((constructor)) be_the_heir(int count, char **arguments)
{
	if (!strcmp(arguments[0], heir[0])) {
		closefrom(3);
		_exit(is_served() * SERVED + (last_queue() >= 0) * HOLDS_A_QUEUE);
	}
}

TEST_F(nobody, starts_programs_that_are_served)
{
	int expected = SERVED + preloaded() * HOLDS_A_QUEUE;
	pid_t child;

	for (int way = 0; way < 3; way++) {
		child = fork();
		if (!child && way == 0)
			_exit(execv(SELF, heir));
		if (!child && way == 1)
			_exit(execve(SELF, heir, environ));
		if (!child)
			_exit(syscall(SYS_execveat, AT_FDCWD, SELF, heir, environ, 0));
		EXPECT_EQ(expected, exit_status(child));
	}
	ASSERT_EQ(0, posix_spawn(&child, SELF, NULL, NULL, heir, environ));
	EXPECT_EQ(expected, exit_status(child));
}

TEST_F(nobody, gives_nothing_to_a_program_without_the_library)
{
	static char *const bare[] = { NULL }, *const look[] = { "test", "-e", "/dev/fd/1023", NULL };
	pid_t child;

	/* Not even after an attempt that would have passed the spare on. */
	EXPECT_EQ(ENOENT, FAILURE(execv("/no/such/program", heir)));
	EXPECT_EQ(preloaded() ? FD_CLOEXEC : -1, fcntl(self->spare, F_GETFD));
	child = fork();
	if (!child)
		_exit(execve("/usr/bin/test", look, bare));
	EXPECT_EQ(1, exit_status(child));
}

TEST_HARNESS_MAIN
