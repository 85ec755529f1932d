// SPDX-License-Identifier: GPL-2.0
/* Delivery rule 6: the last close releases a watched file of any kind at once. Runs as root. */
#include "kevent_test.h"
#include "helpers/admin.h"
#include "helpers/pollables.h"
#include "helpers/trap.h"

TEST_EACH_POLLABLE(the_last_close_releases_and_no_other_does, 1)
{
	int copy = must(dup(file->fd));

	EXPECT_OF(file, !add(q, file->record));
	close(file->fd);
	EXPECT_OF(file, !is_released(file) && count_events(q) == 1);
	close(copy);
	EXPECT_OF(file, is_released(file));
	EXPECT_OF(file, !readable(q) && !count_events(q));
	EXPECT_OF(file, modify(q, file->record) == ENOENT);
}

TEST_EACH_POLLABLE(no_number_or_mode_of_watches_holds_a_file, 1)
{
	static const uint32_t modes[] = {
		0, KEVENT_REQ_ET, KEVENT_REQ_ONESHOT, KEVENT_REQ_DISPATCH, KEVENT_REQ_DISABLED,
		KEVENT_REQ_POLL_EPOLL,
	};
	int copy;

	for (size_t i = 0; i < ARRAY_SIZE(modes); i++)
		EXPECT_OF(file, !add(q, POLL_IN_REC(file->fd, .req_flags = modes[i], .user_u64 = i)));
	copy = must(queue_clone(q, 0));
	EXPECT_OF(file, count_events(q) == ARRAY_SIZE(modes) - 1);
	close(file->fd);
	EXPECT_OF(file, is_released(file));
	EXPECT_OF(file, !count_events(q) && !count_events(copy));
	close(copy);
}

/* The first watch takes with it whatever it did to learn of the close. */
TEST_EACH_POLLABLE(a_file_can_be_watched_a_second_time, 1)
{
	EXPECT_OF(file, !add(q, file->record) && !del(q, file->record));
	EXPECT_OF(file, !add(q, file->record) && count_events(q) == 1);
	close(file->fd);
	EXPECT_OF(file, is_released(file) && !count_events(q));
}

/* Files of one kind may share an inode. */
TEST_EACH_POLLABLE(a_close_ends_the_watches_of_that_file_alone, 1)
{
	struct specimen other = specimen_open(file->kind);

	EXPECT_OF(file, !add(q, file->record) && !add(q, other.record));
	close(other.fd);
	EXPECT_OF(file, is_released(&other) && !is_released(file));
	EXPECT_OF(file, count_events(q) == 1 && !modify(q, file->record));
	close(file->fd);
	EXPECT_OF(file, is_released(file) && !count_events(q));
	specimen_forget(&other);
}

TEST_EACH_POLLABLE(the_exit_of_the_last_holder_releases, 1)
{
	pid_t holder = in_child(pause());

	EXPECT_OF(file, !add(q, file->record));
	close(file->fd);
	EXPECT_OF(file, !is_released(file) && count_events(q) == 1);
	must(kill(holder, SIGKILL));
	must(waitpid(holder, NULL, 0));
	EXPECT_OF(file, is_released(file) && !count_events(q));
}

TEST(closing_a_pty_master_hangs_up_its_session)
{
	struct pair pty = pty_pair();
	int q = queue_with(POLL_IN_REC(pty.near));
	pid_t shell = in_child(close(pty.near);
			       block_signal(SIGHUP);
			       must(setsid());
			       must(ioctl(pty.far, TIOCSCTTY, 0));
			       put_byte(pty.far);
			       check(signal_arrives(SIGHUP, PATIENCE)));

	ASSERT_EQ(EPOLLIN, next_event(q).event);
	close(pty.near);
	ASSERT_TRUE(succeeds(shell));
}

/* Anybody can watch /dev/ptmx, and could time the keystrokes of others. */
TEST(a_watch_does_not_show_a_pty_master_to_inotify)
{
	struct pair pty = pty_pair();
	int spy = must(inotify_init());

	queue_with(POLL_IN_REC(pty.near));
	must(inotify_add_watch(spy, path_of(pty.near), IN_ALL_EVENTS));
	put_byte(pty.near);
	put_byte(pty.far);
	get_byte(pty.near);
	close(pty.near);
	ASSERT_FALSE(readable(spy));
}

TEST(closed_inotify_instances_do_not_count_against_their_user)
{
	int q;

	become(NOBODY);
	enter_user_namespace(0, 0);
	write_number("/proc/sys/user/max_inotify_instances", 2);
	q = queue_open();
	for (int i = 0; i < 8; i++) {
		int fd = inotify_init();

		ASSERT_EQ(0, error_of(fd));
		watch(q, POLL_IN_REC(fd, .user_u64 = i));
		close(fd);
	}
}

TEST(closing_a_fanotify_group_lets_an_open_proceed)
{
	int file = temp_file(), group = fanotify_on(path_of(file), FAN_CLASS_CONTENT, FAN_OPEN_PERM);
	pid_t opener = in_child(close(group); must(open(path_of(file), O_RDONLY)));
	int q = queue_with(POLL_IN_REC(group, .req_flags = KEVENT_REQ_ET));
	struct sleeper sleeper;

	ASSERT_EQ(EPOLLIN, next_event(q).event);
	count_events(q);
	sleeper_start(&sleeper, q, 2);
	close(group);
	ASSERT_TRUE(succeeds_in_time(opener));
}

static void *touch(void *page)
{
	*(char *)page = 1;
	return NULL;
}

TEST(closing_a_userfaultfd_lets_a_fault_proceed)
{
	int trap = trap_open(), q = queue_with(POLL_IN_REC(trap));
	pthread_t toucher = spawn(touch, trap_page(trap));

	ASSERT_EQ(EPOLLIN, next_event(q).event);
	close(trap);
	ASSERT_TRUE(joins_in_time(toucher));
}

/* A child with nothing of its own but its signal handlers, which is cheap to make. */
static int watch_and_exit(void *signals)
{
	close(queue_with(POLL_IN_REC(*(int *)signals)));
	return 0;
}

static void breed_watchers(int signals)
{
	static char stack[16 * PAGE];
	int flags = CLONE_VM | CLONE_VFORK | CLONE_FILES | CLONE_FS | SIGCHLD;

	cgroup_enter();
	for (int i = 0; i < scaled(1500, 500); i++)
		check(succeeds(must(clone(watch_and_exit, stack + sizeof(stack), flags, &signals))));
}

static long charged_slab_bytes(void)
{
	char text[PAGE];
	const char *line = strstr(read_text(CGROUP "/memory.stat", text, PAGE), "slab_unreclaimable");

	check(line);
	return strtol(strchr(line, ' '), NULL, 10);
}

FIXTURE(cgroup) {};

FIXTURE_SETUP(cgroup)
{
	cgroup_make();
}

FIXTURE_TEARDOWN_PARENT(cgroup)
{
	EXPECT_TRUE(cgroup_remove());
}

/* A signalfd gives each process that polls it a wait queue of that process. */
TEST_F(cgroup, watchers_of_a_signalfd_that_have_exited_leave_nothing)
{
	sigset_t set = only_signal(SIGUSR1);
	int signals = must(signalfd(-1, &set, 0)), q = queue_with(POLL_IN_REC(signals));

	block_signal(SIGUSR1);
	ASSERT_TRUE(succeeds(in_child(breed_watchers(signals))));
	/* Each CPU may be late in subtracting a page or two. */
	EXPECT_TRUE(eventually(charged_slab_bytes() < 8 * PAGE))
		TH_LOG("%ld bytes stay", charged_slab_bytes());
	raise(SIGUSR1);
	ASSERT_EQ(EPOLLIN, next_event(q).event);
}

TEST_HARNESS_MAIN
