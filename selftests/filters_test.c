// SPDX-License-Identifier: GPL-2.0
/* The types behind kqueue's filters, as the native calls see them, and KEVENT_IOC_KQUEUE. */

#include "kevent_test.h"

static int call_kqueue(int q, struct kevent_kqueue_record *list, int changes, int room)
{
	static const int64_t at_once[2];
	struct kevent_kqueue_args args = { addr(list), addr(list), addr(at_once), changes, room };

	return or_errno(ioctl(q, KEVENT_IOC_KQUEUE, &args));
}

TEST(bytes_take_one_direction_and_a_mark_only_on_sockets)
{
	int q = queue_open(), fd = pipe_pair().near;

	ASSERT_EQ(EINVAL, add(q, REC(KEVENT_BYTES, fd)));
	ASSERT_EQ(EINVAL, add(q, REC(KEVENT_BYTES, fd, .event = 5)));
	ASSERT_EQ(EINVAL, add(q, REC(KEVENT_BYTES, fd, .event = KEVENT_BYTES_READ, .ext = { 2 })));
	ASSERT_EQ(EPERM, add(q, REC(KEVENT_BYTES, temp_file(), .event = KEVENT_BYTES_READ)));
}

TEST(bytes_stay_counted_after_a_modify_without_a_type)
{
	struct pair pair = unix_pair();
	int q = queue_with(REC(KEVENT_BYTES, pair.near, .event = KEVENT_BYTES_WRITE));

	ASSERT_EQ(0, modify(q, REC(0, pair.near, .event = KEVENT_BYTES_READ)));
	put_byte(pair.far);
	ASSERT_EQ(1, next_event(q).ret_data[0]);
}

TEST(a_terminals_input_is_uncounted)
{
	struct pair pty = pty_pair();

	put_byte(pty.far);
	ASSERT_EQ(KEVENT_BYTES_READ | KEVENT_BYTES_UNCOUNTED,
		  next_event(queue_with(REC(KEVENT_BYTES, pty.near, .event = 1))).event);
}

TEST(a_clone_has_all_but_the_signal_count)
{
	struct pair go = pipe_pair();
	pid_t child = in_child(get_byte(go.near));
	int file = temp_file(), q = queue_with(REC(KEVENT_SIGNAL_COUNT, SIGWINCH)), copy;

	watch(q, REC(KEVENT_BYTES, go.far, .event = KEVENT_BYTES_WRITE));
	watch(q, REC(KEVENT_FILE, file, .event = KEVENT_FILE_WRITTEN));
	watch(q, REC(KEVENT_LIFECYCLE, child, .event = 7));
	watch(q, REC(KEVENT_LATCH, 1, .req_flags = KEVENT_REQ_LATCH_SET));
	watch(q, REC(KEVENT_INTERVAL, 1, .ext = { HOUR }));
	put_byte(file);
	copy = queue_clone(q, 0);
	close(q);
	ASSERT_EQ(5, fdinfo(copy, "watches"));
	ASSERT_EQ(3, count_events(copy));
}

TEST(a_fault_loses_nothing)
{
	int file = temp_file(), q = queue_open();

	watch(q, REC(KEVENT_FILE, file, .event = KEVENT_FILE_WRITTEN, .req_flags = KEVENT_REQ_ET));
	watch(q, REC(KEVENT_SIGNAL_COUNT, SIGWINCH));
	watch(q, REC(KEVENT_LIFECYCLE, getpid(), .event = KEVENT_LIFECYCLE_FORK));
	put_byte(file);
	raise(SIGWINCH);
	in_child();
	for (int i = 0; i < 3; i++) {
		ASSERT_EQ(-EFAULT, call_kqueue(q, bad_memory(), 0, 1));
		next_event(q);
	}
	ASSERT_EQ(0, count_events(q));
}

TEST(the_watches_of_one_signal_are_limited)
{
	int q = queue_open();

	for (int i = 0; i < 1024; i++)
		watch(q, REC(KEVENT_SIGNAL_COUNT, SIGWINCH, .user_u64 = i));
	ASSERT_EQ(EMLINK, add(q, REC(KEVENT_SIGNAL_COUNT, SIGWINCH, .user_u64 = 1024)));
}

TEST(both_interfaces_meet_in_one_queue)
{
	struct kevent_kqueue_record list[1] = {
		{ .ident = 9, .filter = -11, .flags = 0x11, .fflags = 1 << 24, .udata = 42 }
	};
	struct ukevent event;
	int q = queue_open();

	ASSERT_EQ(0, call_kqueue(q, list, 1, 0));
	event = next_event(q);
	ASSERT_EQ(KEVENT_KQUEUE_USER + 11, event.user_u64);
	ASSERT_EQ(42, event.ext[1]);
	watch_posted(q, USER_REC(3, .user_u64 = 77));
	ASSERT_EQ(1, call_kqueue(q, list, 0, 1));
	check(list->ident == 3 && list->filter == KEVENT_USER && list->udata == 77);
}

TEST(the_ioctl_refuses_unknown_fields_and_rings)
{
	int q = queue_open();

	ASSERT_EQ(EINVAL, error_of(ioctl(q, KEVENT_IOC_KQUEUE,
					 &(struct kevent_kqueue_args){ .flags = 2 })));
	ASSERT_EQ(EINVAL, error_of(ioctl(q, KEVENT_IOC_KQUEUE,
					 &(struct kevent_kqueue_args){ .reserved[4] = 1 })));
	must(ioctl(q, KEVENT_IOC_RING_INIT, &(struct kevent_ring_args){ .num = 8 }));
	ASSERT_EQ(-EINVAL, call_kqueue(q, NULL, 0, 0));
}

TEST_HARNESS_MAIN
