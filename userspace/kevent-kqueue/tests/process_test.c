// SPDX-License-Identifier: MIT OR Apache-2.0
/* EVFILT_PROC and EVFILT_SIGNAL. */

#include <linux/capability.h>
#include <sys/mount.h>
#include <sys/sendfile.h>
#include <sys/stat.h>

#include "common.h"

#define ALL_NOTES	(NOTE_EXIT | NOTE_FORK | NOTE_EXEC)

static void *nothing(void *argument)
{
	return NULL;
}

TEST(an_exit_has_its_status_and_is_the_last_event)
{
	struct pair go = pipe_pair();
	pid_t child = in_child(get_byte(go.near); _exit(7));
	int kq = kqueue_with(KEV(child, PROC, EV_ADD, NOTE_EXIT)), status;
	struct kevent event;

	ASSERT_TRUE(silent(kq));
	put_byte(go.far);
	must(waitpid(child, &status, 0));
	event = awaited(kq);
	ASSERT_EQ(NOTE_EXIT, event.fflags);
	ASSERT_EQ(status, event.data);
	ASSERT_EQ(EV_EOF | EV_ONESHOT | EV_CLEAR, event.flags);
	ASSERT_EQ(ENOENT, try(kq, KEV(child, PROC, EV_DELETE)));
	ASSERT_EQ(ESRCH, try(kq, KEV(child, PROC, EV_ADD, NOTE_EXIT)));
}

TEST(a_zombie_is_reported_at_once)
{
	pid_t child = in_child(raise(SIGKILL));

	await_exit(child);
	ASSERT_EQ(SIGKILL, ready(kqueue_with(KEV(child, PROC, EV_ADD, NOTE_EXIT))).data);
}

TEST(a_fork_but_not_a_thread)
{
	int kq = kqueue_with(KEV(getpid(), PROC, EV_ADD, NOTE_EXIT));

	change(kq, KEV(getpid(), PROC, EV_ADD, NOTE_FORK));
	join(spawn(nothing, NULL));
	ASSERT_TRUE(silent(kq));
	in_child();
	ASSERT_EQ(NOTE_FORK, ready(kq).fflags);
	ASSERT_TRUE(silent(kq));
}

TEST(only_the_notes_asked_for)
{
	struct pair go = pipe_pair();
	pid_t child = in_child(get_byte(go.near); in_child(); execl("/bin/true", "true", NULL));
	int all = kqueue_with(KEV(child, PROC, EV_ADD, ALL_NOTES));
	int exec = kqueue_with(KEV(child, PROC, EV_ADD, NOTE_EXEC));
	int none = kqueue_with(KEV(child, PROC, EV_ADD));

	put_byte(go.far);
	ASSERT_TRUE(succeeds(child));
	ASSERT_EQ(ALL_NOTES, ready(all).fflags);
	ASSERT_EQ(NOTE_EXEC, ready(exec).fflags);
	ASSERT_TRUE(silent(none));
	ASSERT_EQ(0, fdinfo(exec, "watches") + fdinfo(none, "watches"));
}

TEST(a_stranger_shows_only_its_exit)
{
	pid_t stranger = in_child(pause());
	int kq = kqueue();

	ASSERT_TRUE(succeeds(in_child(
		become(NOBODY);
		check(try(kq, KEV(stranger, PROC, EV_ADD, NOTE_FORK)) == EACCES);
		change(kq, KEV(stranger, PROC, EV_ADD, NOTE_EXIT));
		check(try(kq, KEV(stranger, PROC, EV_ADD, NOTE_EXEC)) == EACCES)
	)));
	kill(stranger, SIGKILL);
	await_exit(stranger);
	ASSERT_EQ(0, awaited(kq).data);
}

TEST(a_process_that_becomes_private_shows_no_more)
{
	struct pair go = unix_pair();
	pid_t other = in_child(
		become(NOBODY);
		put_byte(go.near);
		get_byte(go.near);
		in_child();
		put_byte(go.near);
		get_byte(go.near);
		must(prctl(PR_SET_DUMPABLE, 0));
		in_child();
		_exit(3)
	);
	int kq = kqueue();
	struct kevent event;

	get_byte(go.far);
	ASSERT_TRUE(succeeds(in_child(become(NOBODY); change(kq, KEV(other, PROC, EV_ADD, ALL_NOTES)))));
	put_byte(go.far);
	get_byte(go.far);
	ASSERT_EQ(NOTE_FORK, ready(kq).fflags);
	put_byte(go.far);
	event = awaited(kq);
	ASSERT_EQ(NOTE_EXIT, event.fflags);
	ASSERT_EQ(0, event.data);
}

TEST(the_same_ids_do_not_show_a_process_with_more_capabilities)
{
	pid_t able = in_child(pause());
	int kq = kqueue();

	ASSERT_TRUE(succeeds(in_child(
		struct __user_cap_header_struct header = { _LINUX_CAPABILITY_VERSION_3 };
		struct __user_cap_data_struct none[2] = {};

		must(syscall(SYS_capset, &header, none));
		check(try(kq, KEV(able, PROC, EV_ADD, NOTE_FORK)) == EACCES)
	)));
}

/* A copy of a program that runs as root. */
static int setuid_copy(const char *path)
{
	int from = must(open(path, O_RDONLY)), to, copy;

	must(unshare(CLONE_NEWNS));
	must(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL));
	must(mount("none", temp_root(), "tmpfs", 0, NULL));
	to = temp_file();
	while (must(sendfile(to, from, NULL, 1 << 30)))
		;
	must(fchmod(to, S_ISUID | 0755));
	copy = must(open(path_of(to), O_RDONLY));
	close(to);
	return copy;
}

TEST(watching_oneself_ends_with_a_setuid_program)
{
	int kq = kqueue(), shell = setuid_copy("/bin/sh"), status;
	const char *script = "test $(id -u) = 0 && kill -WINCH $$ && exit 3";
	struct kevent event;

	must(waitpid(in_child(
		become(NOBODY);
		change(kq, KEV(getpid(), PROC, EV_ADD, ALL_NOTES));
		change(kq, KEV(SIGWINCH, SIGNAL, EV_ADD));
		execl(path_of(shell), "sh", "-pc", script, NULL)
	), &status, 0));
	ASSERT_EQ(3 << 8, status);
	event = ready(kq);
	ASSERT_EQ(NOTE_EXIT, event.fflags);
	ASSERT_EQ(0, event.data);
}

TEST(a_daemon_that_gave_up_root_sees_itself_and_its_workers)
{
	int kq = kqueue_with(KEV(SIGWINCH, SIGNAL, EV_ADD));
	struct pair go = pipe_pair();
	pid_t worker;

	become(NOBODY);
	must(prctl(PR_SET_DUMPABLE, 0));
	raise(SIGWINCH);
	ASSERT_EQ(1, ready(kq).data);
	worker = in_child(get_byte(go.near); in_child(); pause());
	change(kq, KEV(worker, PROC, EV_ADD, NOTE_FORK));
	put_byte(go.far);
	ASSERT_EQ(NOTE_FORK, awaited(kq).fflags);
}

TEST(a_change_that_fails_keeps_the_kevent)
{
	pid_t child = in_child(pause());
	int kq = kqueue_with(KEV(child, PROC, EV_ADD, NOTE_EXIT)), crowd = kqueue();

	for (int i = 0; i < 1024; i++)
		watch(crowd, REC(KEVENT_LIFECYCLE, child, .event = KEVENT_LIFECYCLE_FORK, .user_u64 = i));
	ASSERT_EQ(ENOMEM, try(kq, KEV(child, PROC, EV_ADD, ALL_NOTES)));
	kill(child, SIGKILL);
	ASSERT_EQ(NOTE_EXIT, awaited(kq).fflags);
}

#ifdef __aarch64__
#define CALL_ROW "IPI1:"
#else
#define CALL_ROW "CAL:"
#endif

/* The interrupts that CPUs have sent each other to have a function called. */
static long function_calls(void)
{
	static char text[16 * PAGE];
	char *at = strstr(read_text("/proc/interrupts", text, sizeof(text)), CALL_ROW), *end;
	long total = 0;

	check(at);
	for (at += strlen(CALL_ROW); total += strtol(at, &end, 10), end != at; at = end)
		;
	return total;
}

TEST(adding_and_deleting_does_not_interrupt_other_cpus)
{
	long before = function_calls();
	int kq = kqueue();

	for (int i = 0; i < 500; i++) {
		change(kq, KEV(SIGHUP, SIGNAL, EV_ADD));
		change(kq, KEV(SIGHUP, SIGNAL, EV_DELETE));
	}
	ASSERT_LT(function_calls() - before, 1000);
}

static _Atomic int handled;

static void count(int signal)
{
	handled++;
}

TEST(a_handler_still_runs_and_signals_are_counted)
{
	int kq = kqueue_with(KEV(SIGUSR1, SIGNAL, EV_ADD));
	struct kevent event;

	signal(SIGUSR1, count);
	raise(SIGUSR1);
	kill(getpid(), SIGUSR1);
	ASSERT_TRUE(handled == 2);
	event = ready(kq);
	ASSERT_EQ(2, event.data);
	ASSERT_EQ(EV_CLEAR, event.flags);
	ASSERT_TRUE(silent(kq));
}

TEST(an_ignored_signal_wakes_every_queue)
{
	int kq = kqueue_with(KEV(SIGHUP, SIGNAL, EV_ADD));
	int second = kqueue_with(KEV(SIGHUP, SIGNAL, EV_ADD));

	signal(SIGHUP, SIG_IGN);
	in_child(raise(SIGHUP); await_waiters(kq, 1); kill(getppid(), SIGHUP));
	ASSERT_EQ(1, awaited(kq).data);
	ASSERT_EQ(1, awaited(second).data);
}

TEST(a_blocked_signal_counts_each_time_and_stays_pending)
{
	int kq = kqueue_with(KEV(SIGUSR2, SIGNAL, EV_ADD | EV_DISABLE));

	block_signal(SIGUSR2);
	for (int i = 0; i < 3; i++)
		raise(SIGUSR2);
	ASSERT_TRUE(silent(kq));
	change(kq, KEV(SIGUSR2, SIGNAL, EV_ENABLE));
	ASSERT_EQ(3, ready(kq).data);
	ASSERT_TRUE(signal_arrives(SIGUSR2, 0));
}

TEST(the_default_action_still_happens)
{
	int status;

	must(waitpid(in_child(kqueue_with(KEV(SIGTERM, SIGNAL, EV_ADD)); raise(SIGTERM)), &status, 0));
	ASSERT_EQ(SIGTERM, status);
}

TEST(sigchld_counts_unless_it_is_ignored)
{
	int kq = kqueue_with(KEV(SIGCHLD, SIGNAL, EV_ADD));

	ASSERT_TRUE(succeeds(in_child()));
	ASSERT_EQ(1, awaited(kq).data);
	signal(SIGCHLD, SIG_IGN);
	ASSERT_EQ(ECHILD, error_of(waitpid(in_child(), NULL, 0)));
	raise(SIGCHLD);
	ASSERT_TRUE(silent(kq));
}

TEST(signal_numbers)
{
	int kq = kqueue_with(KEV(SIGRTMAX, SIGNAL, EV_ADD));

	ASSERT_EQ(EINVAL, try(kq, KEV(0, SIGNAL, EV_ADD)));
	ASSERT_EQ(EINVAL, try(kq, KEV(65, SIGNAL, EV_ADD)));
}

TEST_HARNESS_MAIN
