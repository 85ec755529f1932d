// SPDX-License-Identifier: MIT OR Apache-2.0
/* What holds for every filter: the call, its flags and errors, and the queue as a descriptor. */

#include <sys/resource.h>

#include "common.h"

#define TRIGGERED(id, flags)	KEV(id, USER, EV_ADD | (flags), NOTE_TRIGGER)

static struct pair readable_pipe(void)
{
	struct pair pair = pipe_pair();

	put_byte(pair.far);
	return pair;
}

TEST(each_queue_is_a_new_descriptor)
{
	int first = kqueue_with(TRIGGERED(1, 0)), second = must(kqueue());

	ASSERT_TRUE(silent(second));
	ASSERT_EQ(0, close(first));
	ASSERT_EQ(EBADF, try(first, TRIGGERED(1, 0)));
	ASSERT_TRUE(silent(kqueue()));
}

TEST(flags_of_a_new_queue)
{
	ASSERT_EQ(FD_CLOEXEC, fcntl(kqueue(), F_GETFD));
	ASSERT_EQ(FD_CLOEXEC, fcntl(kqueue1(O_CLOEXEC), F_GETFD));
	ASSERT_EQ(0, fcntl(kqueue1(0), F_GETFD));
	ASSERT_EQ(EINVAL, error_of(kqueue1(O_APPEND)));
}

TEST(a_full_descriptor_table)
{
	must(setrlimit(RLIMIT_NOFILE, &(struct rlimit){}));
	ASSERT_EQ(EMFILE, error_of(kqueue()));
}

TEST(a_child_shares_the_queue_and_can_close_it)
{
	int kq = kqueue_with(KEV(1, USER, EV_ADD));

	ASSERT_TRUE(succeeds(in_child(change(kq, TRIGGERED(1, 0)); close(kq))));
	ASSERT_EQ(1, ready(kq).ident);
}

TEST(ev_set_fills_in_everything_and_evaluates_once)
{
	struct kevent list[2], *at = list, expected = { 1, 2, 3, 4, 5, list };

	memset(list, 0xff, sizeof(list));
	EV_SET(at++, 1, 2, 3, 4, 5, list);
	ASSERT_EQ(list + 1, at);
	ASSERT_EQ(0, memcmp(&expected, list, sizeof(expected)));
}

TEST(ident_and_filter_are_the_name)
{
	struct pair pair = unix_pair();
	int kq = kqueue_with(KEV(pair.near, READ, EV_ADD));
	struct kevent events[8];

	put_byte(pair.far);
	change(kq, KEV(pair.near, READ, EV_ADD, .udata = events));
	change(kq, KEV(pair.near, WRITE, EV_ADD));
	change(kq, TRIGGERED(pair.near, 0));
	ASSERT_EQ(3, kevent(kq, NULL, 0, events, 8, &at_once));
	ASSERT_EQ((void *)events, events[0].udata);
	change(kq, KEV(pair.near, WRITE, EV_DELETE));
	ASSERT_EQ(2, kevent(kq, NULL, 0, events, 8, &at_once));
}

TEST(a_condition_from_before_is_reported_until_it_ends)
{
	struct pair pair = readable_pipe();
	int kq = kqueue_with(KEV(pair.near, READ, EV_ADD));

	ASSERT_EQ(1, ready(kq).data);
	ASSERT_EQ(1, ready(kq).data);
	get_byte(pair.near);
	ASSERT_TRUE(silent(kq));
}

TEST(triggers_are_aggregated)
{
	struct pair pair = readable_pipe();
	int kq = kqueue_with(KEV(pair.near, READ, EV_ADD));

	put_byte(pair.far);
	put_byte(pair.far);
	ASSERT_EQ(3, ready(kq).data);
}

TEST(closing_removes_and_the_number_can_be_used_again)
{
	struct pair (*makers[])(void) = { pipe_pair, unix_pair, pty_pair };

	for (int i = 0; i < ARRAY_SIZE(makers); i++) {
		struct pair pair = makers[i](), next = readable_pipe();
		int kq = kqueue_with(KEV(pair.near, READ, EV_ADD | EV_ONESHOT));

		put_byte(pair.far);
		close(pair.near);
		ASSERT_TRUE(silent(kq));
		ASSERT_EQ(EBADF, try(kq, KEV(pair.near, READ, EV_DELETE)));
		must(dup2(next.near, pair.near));
		ASSERT_EQ(ENOENT, try(kq, KEV(pair.near, READ, EV_ENABLE)));
		change(kq, KEV(pair.near, READ, EV_ADD));
		ASSERT_EQ(0, ready(kq).flags);
	}
}

TEST(a_duplicate_keeps_a_kevent_until_its_number_is_changed)
{
	struct pair pair = readable_pipe();
	int kq = kqueue_with(KEV(pair.near, READ, EV_ADD)), file = temp_file();

	must(dup(pair.near));
	must(dup2(file, pair.near));
	ASSERT_EQ(1, ready(kq).data);
	change(kq, KEV(pair.near, READ, EV_ADD));
	ASSERT_TRUE(silent(kq));
}

TEST(changes_come_before_events_and_may_share_their_array)
{
	int kq = kqueue_with(TRIGGERED(999, 0));
	struct kevent list[100];

	for (int i = 0; i < 99; i++)
		list[i] = TRIGGERED(i, EV_CLEAR);
	list[99] = KEV(999, USER, EV_DELETE);
	ASSERT_EQ(99, kevent(kq, list, 100, list, 100, NULL));
	for (int i = 0; i < 99; i++) {
		ASSERT_EQ(i, list[i].ident);
		list[i].flags = EV_DELETE | EV_RECEIPT;
	}
	ASSERT_EQ(99, kevent(kq, list, 99, list, 99, NULL));
	for (int i = 0; i < 99; i++)
		check(list[i].ident == i && !list[i].data);
}

TEST(no_more_events_than_there_is_room_for)
{
	int kq = kqueue_with(TRIGGERED(1, 0));
	struct kevent *last = before_bad_memory(sizeof(*last));

	change(kq, TRIGGERED(2, 0));
	for (int i = 0; i < 4; i++) {
		ASSERT_EQ(1, kevent(kq, NULL, 0, last, 1, NULL));
		ASSERT_EQ(1 + i % 2, last->ident);
	}
}

TEST(timeouts)
{
	int kq = kqueue1(O_NONBLOCK);
	uint64_t began = now();
	struct kevent event;

	ASSERT_EQ(0, kevent(kq, NULL, 0, &event, 1, &(struct timespec){ 0, MOMENT }));
	ASSERT_GE(now() - began, MOMENT);
	ASSERT_EQ(0, kevent(kq, NULL, 0, &event, 1, &at_once));
	ASSERT_EQ(0, kevent(kq, NULL, 0, NULL, 0, &(struct timespec){ 3600 }));
	ASSERT_EQ(0, kevent(kq, NULL, 0, NULL, 0, NULL));
	ASSERT_EQ(1, kevent(kq, &KEV(1, TIMER, EV_ADD, 0, 20), 1, &event, 1, NULL));
	ASSERT_EQ(1, kevent(kq, NULL, 0, &event, 1, &(struct timespec){ INT64_MAX }));
}

TEST(udata_and_ext_pass_through_every_filter)
{
	struct kevent all[] = {
		KEV(readable_pipe().near, READ, EV_ADD), KEV(unix_pair().near, WRITE, EV_ADD),
		KEV(temp_file(), VNODE, EV_ADD, NOTE_WRITE), KEV(SIGWINCH, SIGNAL, EV_ADD),
		KEV(in_child(), PROC, EV_ADD, NOTE_EXIT), KEV(-1, TIMER, EV_ADD), TRIGGERED(-1, 0),
	};

	for (int i = 0; i < ARRAY_SIZE(all); i++) {
		struct kevent event;
		int kq;

		memset(&all[i].udata, 0x80 + i, sizeof(void *) + sizeof(event.ext));
		all[i].ext[3] = i;
		kq = kqueue_with(all[i]);
		put_byte(all[2].ident);
		raise(SIGWINCH);
		event = awaited(kq);
		ASSERT_EQ(all[i].ident, event.ident);
		ASSERT_EQ(all[i].filter, event.filter);
		ASSERT_EQ(all[i].udata, event.udata);
		ASSERT_EQ(0, memcmp(all[i].ext, event.ext, sizeof(event.ext)));
	}
}

TEST(ext_lasts_as_long_as_its_kevent)
{
	int kq = kqueue_with(KEV(0, USER, EV_ADD, .ext = { 7 }));

	for (int i = 1; i < 100; i++) {
		change(kq, KEV(i, USER, EV_ADD | EV_ONESHOT, NOTE_TRIGGER, .ext = { i }));
		ASSERT_EQ(i, ready(kq).ext[0]);
	}
	change(kq, TRIGGERED(99, EV_ONESHOT));
	ASSERT_EQ(0, ready(kq).ext[0]);
	change(kq, KEV(0, USER, 0, NOTE_TRIGGER));
	ASSERT_EQ(7, ready(kq).ext[0]);
}

TEST(disable_enable_and_add)
{
	int fd = readable_pipe().near, kq = kqueue_with(KEV(fd, READ, EV_ADD | EV_DISABLE));

	ASSERT_TRUE(silent(kq));
	change(kq, KEV(fd, READ, EV_ENABLE));
	ASSERT_FALSE(silent(kq));
	change(kq, KEV(fd, READ, EV_DISABLE));
	ASSERT_TRUE(silent(kq));
	change(kq, KEV(fd, READ, EV_ADD));
	ASSERT_FALSE(silent(kq));
}

TEST(dispatch_disables)
{
	int fd = readable_pipe().near, kq = kqueue_with(KEV(fd, READ, EV_ADD | EV_DISPATCH));

	for (int i = 0; i < 2; i++) {
		ASSERT_EQ(EV_DISPATCH, ready(kq).flags);
		ASSERT_TRUE(silent(kq));
		change(kq, KEV(fd, READ, EV_ENABLE));
	}
}

TEST(oneshot_deletes)
{
	int fd = readable_pipe().near;
	int kq = kqueue_with(KEV(fd, READ, EV_ADD | EV_ONESHOT | EV_DISPATCH));

	ASSERT_EQ(EV_ONESHOT | EV_DISPATCH, ready(kq).flags);
	ASSERT_TRUE(silent(kq));
	ASSERT_EQ(ENOENT, try(kq, KEV(fd, READ, EV_DELETE)));
}

TEST(clear_reports_each_change_once)
{
	struct pair pair = readable_pipe();
	int kq = kqueue_with(KEV(pair.near, READ, EV_ADD | EV_CLEAR));

	ASSERT_EQ(EV_CLEAR, ready(kq).flags);
	ASSERT_TRUE(silent(kq));
	put_byte(pair.far);
	ASSERT_EQ(2, ready(kq).data);
}

TEST(a_receipt_drains_nothing)
{
	struct kevent list[4] = { TRIGGERED(1, EV_RECEIPT) };
	int kq = kqueue();

	ASSERT_EQ(1, kevent(kq, list, 1, list, 4, NULL));
	ASSERT_EQ(EV_ERROR, list[0].flags);
	ASSERT_EQ(0, list[0].data);
	ASSERT_EQ(1, ready(kq).ident);
}

TEST(events_have_the_flags_of_the_first_add)
{
	int fd = readable_pipe().near, kq = kqueue_with(KEV(fd, READ, EV_ADD | EV_RECEIPT));

	ASSERT_EQ(EV_RECEIPT, ready(kq).flags);
	change(kq, KEV(fd, READ, EV_DISABLE));
	change(kq, KEV(fd, READ, EV_ADD | EV_DISPATCH));
	ASSERT_EQ(EV_RECEIPT, ready(kq).flags);
}

TEST(a_receipt_without_room_ends_the_changes)
{
	struct kevent list[] = { TRIGGERED(1, EV_RECEIPT), TRIGGERED(2, EV_RECEIPT), TRIGGERED(3, 0) };
	int kq = kqueue();

	ASSERT_EQ(1, kevent(kq, list, 3, list, 1, NULL));
	ASSERT_EQ(0, try(kq, KEV(2, USER, EV_DELETE)));
	ASSERT_EQ(ENOENT, try(kq, KEV(3, USER, EV_DELETE)));
}

TEST(errors_go_in_the_list_while_there_is_room)
{
	struct kevent list[] = { KEV(-1, READ, EV_ADD, .udata = list), TRIGGERED(1, 0),
				 KEV(2, USER, EV_DELETE) }, out[3];
	int kq = kqueue();

	ASSERT_EQ(2, kevent(kq, list, 3, out, 3, NULL));
	check(out[0].ident == -1 && out[0].flags == EV_ERROR && out[0].udata == list);
	ASSERT_EQ(EBADF, out[0].data);
	ASSERT_EQ(ENOENT, out[1].data);
	ASSERT_EQ(1, ready(kq).ident);
	ASSERT_EQ(ENOENT, error_of(kevent(kq, list, 3, out, 1, NULL)));
}

TEST(what_is_lacking_is_refused)
{
	int kq = kqueue(), fd = unix_pair().near;
	struct kevent bad[] = {
		KEV(fd, AIO, EV_ADD), KEV(fd, EMPTY, EV_ADD), KEV(fd, PROCDESC, EV_ADD),
		{ 1, 0, EV_ADD }, { 1, 5, EV_ADD }, { 1, -99, EV_ADD }, KEV(1, USER, EV_ADD | 0x100),
		KEV(fd, READ, EV_ADD, 4), KEV(fd, WRITE, EV_ADD, 2), KEV(1, USER, EV_ADD, 1 << 25),
		KEV(temp_file(), VNODE, EV_ADD, 1 << 16), KEV(getpid(), PROC, EV_ADD, NOTE_TRACK),
		KEV(SIGHUP, SIGNAL, EV_ADD, 1), KEV(1, TIMER, EV_ADD, 0x20),
		KEV(fd, VNODE, EV_ADD, NOTE_WRITE), KEV(open("/dev/null", O_RDONLY), READ, EV_ADD),
		KEV(pipe_pair().near, READ, EV_ADD, NOTE_LOWAT, 2), KEV(kq, READ, EV_ADD),
		KEV(kqueue(), WRITE, EV_ADD),
	};

	for (int i = 0; i < ARRAY_SIZE(bad); i++) {
		EXPECT_EQ(EINVAL, try(kq, bad[i]))
			TH_LOG("change %d", i);
	}
}

TEST(bad_arguments)
{
	struct timespec times[] = { { -1 }, { 0, -1 }, { 0, SEC } };
	int kq = kqueue_with(TRIGGERED(1, EV_CLEAR));
	struct kevent event;

	for (int i = 0; i < ARRAY_SIZE(times); i++)
		ASSERT_EQ(EINVAL, error_of(kevent(kq, NULL, 0, &event, 1, &times[i])));
	ASSERT_EQ(EINVAL, error_of(kevent(kq, NULL, -1, NULL, 0, NULL)));
	ASSERT_EQ(EINVAL, error_of(kevent(kq, NULL, 0, &event, -1, NULL)));
	ASSERT_EQ(EBADF, try(-1, TRIGGERED(1, 0)));
	ASSERT_EQ(EBADF, try(pipe_pair().near, TRIGGERED(1, 0)));
	ASSERT_EQ(EBADF, try(kq, KEV(1UL << 32, READ, EV_ADD)));
	ASSERT_EQ(EFAULT, error_of(kevent(kq, bad_memory(), 1, NULL, 0, NULL)));
	ASSERT_EQ(EFAULT, error_of(kevent(kq, NULL, 0, &event, 1, bad_memory())));
	ASSERT_EQ(EFAULT, error_of(kevent(kq, NULL, 0, bad_memory(), 1, NULL)));
	ASSERT_EQ(1, ready(kq).ident);
}

static void ignore(int signal)
{
}

TEST(an_interrupted_call_has_made_its_changes)
{
	struct kevent event = KEV(1, USER, EV_ADD);
	int kq = kqueue();

	signal(SIGUSR1, ignore);
	in_child(await_waiters(kq, 1); kill(getppid(), SIGUSR1));
	ASSERT_EQ(EINTR, error_of(kevent(kq, &event, 1, &event, 1, NULL)));
	ASSERT_EQ(0, try(kq, KEV(1, USER, EV_DELETE)));
}

static void stop_and_continue(pid_t child, int kq)
{
	await_waiters(kq, 1);
	kill(child, SIGSTOP);
	must(waitpid(child, NULL, WUNTRACED));
	kill(child, SIGCONT);
}

TEST(a_wait_goes_on_after_a_stop_without_repeating_its_changes)
{
	struct kevent event = KEV(1, USER, EV_DELETE);
	int kq = kqueue_with(KEV(1, USER, EV_ADD));
	pid_t child = in_child(check(kevent(kq, &event, 1, &event, 1, NULL) == 1 && event.ident == 2));

	stop_and_continue(child, kq);
	change(kq, TRIGGERED(2, 0));
	ASSERT_TRUE(succeeds(child));
}

/* A timeout that started over each time would never end. */
TEST(stops_do_not_put_off_a_timeout)
{
	struct timespec timeout = { 0, 300 * MSEC };
	uint64_t began = now();
	int kq = kqueue(), status;
	struct kevent event;
	pid_t child = in_child(check(!kevent(kq, NULL, 0, &event, 1, &timeout)));

	do {
		ASSERT_LT(now() - began, PATIENCE);
		kill(child, SIGCONT);
		nap(MSEC);
		kill(child, SIGSTOP);
		must(waitpid(child, &status, WUNTRACED));
	} while (WIFSTOPPED(status));
	ASSERT_EQ(0, status);
	ASSERT_GE(now() - began, 300 * MSEC);
}

TEST(a_queue_can_be_polled_and_nested)
{
	int inner = kqueue(), outer = kqueue_with(KEV(inner, READ, EV_ADD));

	ASSERT_FALSE(readable(inner));
	ASSERT_TRUE(silent(outer));
	change(inner, TRIGGERED(1, EV_ONESHOT));
	change(inner, TRIGGERED(2, 0));
	ASSERT_TRUE(readable(inner));
	ASSERT_EQ(2, ready(outer).data);
	change(inner, KEV(2, USER, EV_DELETE));
	ASSERT_FALSE(silent(inner));
	ASSERT_TRUE(silent(outer));
}

static void *wait_for_one(void *kq)
{
	return (void *)awaited((long)kq).ident;
}

TEST(threads_share_a_queue)
{
	long kq = kqueue();
	pthread_t first = spawn(wait_for_one, (void *)kq), second = spawn(wait_for_one, (void *)kq);

	await_waiters(kq, 2);
	change(kq, TRIGGERED(1, EV_ONESHOT));
	change(kq, TRIGGERED(2, EV_ONESHOT));
	ASSERT_EQ(3, (long)join(first) + (long)join(second));
}

TEST(a_wait_can_be_cancelled)
{
	long kq = kqueue();
	pthread_t thread = spawn(wait_for_one, (void *)kq);

	await_waiters(kq, 1);
	pthread_cancel(thread);
	ASSERT_EQ(PTHREAD_CANCELED, join(thread));
}

static void *change_while_cancelled(void *kq)
{
	struct kevent event = TRIGGERED(2, 0);

	pthread_cancel(pthread_self());
	change((long)kq, TRIGGERED(1, 0));
	kevent((long)kq, &event, 1, &event, 1, NULL);
	return NULL;
}

TEST(cancellation_needs_an_event_list_and_comes_before_changes)
{
	long kq = kqueue();

	ASSERT_EQ(PTHREAD_CANCELED, join(spawn(change_while_cancelled, (void *)kq)));
	ASSERT_EQ(1, ready(kq).ident);
}

TEST(one_call_and_no_other_descriptor)
{
	int file = temp_file(), kq = kqueue();
	struct kevent list[] = {
		KEV(file, VNODE, EV_ADD, NOTE_WRITE), KEV(SIGHUP, SIGNAL, EV_ADD), TRIGGERED(1, 0),
		KEV(getpid(), PROC, EV_ADD, NOTE_FORK), KEV(1, TIMER, EV_ADD, NOTE_SECONDS, 999),
	};

	ASSERT_EQ(1, kevent(kq, list, ARRAY_SIZE(list), list, 5, NULL));
	ASSERT_EQ(1, fdinfo(kq, "calls"));
	ASSERT_EQ(kq + 1, dup(kq));
	ASSERT_EQ(SIG_DFL, signal(SIGHUP, SIG_DFL));
}

TEST_HARNESS_MAIN
