// SPDX-License-Identifier: GPL-2.0
/* For a kernel without the optional features: what needs them is off, and the rest works. */
#include <linux/netlink.h>
#include <sys/signalfd.h>

#include "kevent_test.h"

TEST(the_kernel_is_bare)
{
	sigset_t set = only_signal(SIGUSR1);

	EXPECT_EQ(-1, signalfd(-1, &set, 0));
	EXPECT_EQ(-1, eventfd(0, 0));
	EXPECT_EQ(-EAFNOSUPPORT, or_errno(socket(AF_INET, SOCK_STREAM, 0)));
	EXPECT_EQ(-EAFNOSUPPORT, or_errno(socket(AF_UNIX, SOCK_STREAM, 0)));
	EXPECT_EQ(-ENOENT, or_errno(open("/dev/ptmx", O_RDWR)));
}

TEST(info_leaves_out_the_types_that_are_off)
{
	const uint64_t all = (2U << KEVENT_INTERVAL) - 2;
	struct kevent_info info;

	ASSERT_EQ(0, ioctl(queue_open(), KEVENT_IOC_INFO, &info));
	ASSERT_EQ(1 << KEVENT_SIGNAL | 1 << KEVENT_SIGNAL_COUNT, all ^ info.types);
}

TEST(signals_are_refused)
{
	int q = queue_open();

	block_signal(SIGUSR1);
	EXPECT_EQ(EOPNOTSUPP, add(q, REC(KEVENT_SIGNAL, SIGUSR1, .event = KEVENT_SIGNAL_FIRED)));
	EXPECT_EQ(EOPNOTSUPP,
		  add(q, REC(KEVENT_SIGNAL_COUNT, SIGUSR1, .event = KEVENT_SIGNAL_FIRED)));
	EXPECT_EQ(0, fdinfo(q, "watches"));
}

TEST(a_process_shows_its_exit_and_no_more)
{
	pid_t child = in_child(pause());
	struct ukevent record = REC(KEVENT_LIFECYCLE, child, .event = KEVENT_LIFECYCLE_FORK);
	int q = queue_open();

	EXPECT_EQ(EOPNOTSUPP, add(q, record));
	record.event = KEVENT_LIFECYCLE_EXEC;
	EXPECT_EQ(EOPNOTSUPP, add(q, record));
	record.event = KEVENT_LIFECYCLE_EXIT;
	watch(q, record);
	must(kill(child, SIGKILL));
	ASSERT_EQ(KEVENT_LIFECYCLE_EXIT, next_event(q).event);
}

/* Without TASKS_RCU it has no tripwire. */
TEST(a_pipe_is_reported_until_its_close)
{
	struct pair pair = pipe_pair();
	int q = queue_with(POLL_IN_REC(pair.near));

	put_byte(pair.far);
	ASSERT_EQ(EPOLLIN, next_event(q).event);
	close(pair.near);
	ASSERT_EQ(POLLERR, polled(pair.far, 0, 0));
	ASSERT_EQ(0, fdinfo(q, "pending"));
	ASSERT_EQ(0, count_events(q));
}

TEST(a_netlink_socket_can_be_watched)
{
	struct nlmsghdr request = { sizeof(request), NLMSG_NOOP, NLM_F_REQUEST | NLM_F_ACK };
	int fd = must(socket(AF_NETLINK, SOCK_RAW, NETLINK_ROUTE));
	int q = queue_with(SOCKET_IN_REC(fd));

	ASSERT_EQ(0, count_events(q));
	must(send(fd, &request, sizeof(request), 0));
	ASSERT_EQ(KEVENT_SOCKET_RECV, next_event(q).event);
}

TEST_HARNESS_MAIN
