// SPDX-License-Identifier: GPL-2.0
/* KEVENT_SOCKET. */
#include <sys/un.h>

#include "kevent_test.h"

#define SOCKET_REC(fd, bits, ...) REC(KEVENT_SOCKET, fd, .event = bits, __VA_ARGS__)

static struct pair unix_datagram_pair(void)
{
	return unix_pair_of(SOCK_DGRAM);
}

static struct pair unix_seqpacket_pair(void)
{
	return unix_pair_of(SOCK_SEQPACKET);
}

FIXTURE(kind) {
	struct pair pair;
};

FIXTURE_VARIANT(kind) {
	struct pair (*make)(void);
};

FIXTURE_VARIANT_ADD(kind, tcp) { tcp_pair };
FIXTURE_VARIANT_ADD(kind, udp) { udp_pair };
FIXTURE_VARIANT_ADD(kind, unix_stream) { unix_pair };
FIXTURE_VARIANT_ADD(kind, unix_datagram) { unix_datagram_pair };
FIXTURE_VARIANT_ADD(kind, unix_seqpacket) { unix_seqpacket_pair };

FIXTURE_SETUP(kind)
{
	self->pair = variant->make();
}

FIXTURE_TEARDOWN(kind)
{
}

TEST_F(kind, separate_watches_for_reading_and_writing)
{
	int fd = self->pair.near, q = queue_with(SOCKET_IN_REC(fd));
	struct sleeper sleeper;

	watch(q, SOCKET_REC(fd, KEVENT_SOCKET_SEND, .user_u64 = 1,
			    .req_flags = KEVENT_REQ_ONESHOT));
	ASSERT_EQ(KEVENT_SOCKET_SEND, next_event(q).event);
	sleeper_start(&sleeper, q, 1);
	put_byte(self->pair.far);
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	ASSERT_EQ(KEVENT_SOCKET_RECV, sleeper.events[0].event);
	get_byte(fd);
	ASSERT_EQ(0, count_events(q));
}

TEST_F(kind, the_count_is_that_of_siocinq)
{
	int fd = self->pair.near, bytes;
	int q = queue_with(SOCKET_IN_REC(fd, .req_flags = KEVENT_REQ_SOCKET_COUNT));

	must(write(self->pair.far, "hello", 5));
	ASSERT_EQ(5, next_event(q).ret_data[0]);
	must(write(self->pair.far, "you", 3));
	ASSERT_TRUE(eventually(!ioctl(fd, FIONREAD, &bytes) && next_event(q).ret_data[0] == bytes));
}

TEST(only_sockets)
{
	int q = queue_open();

	ASSERT_EQ(EBADF, add(q, SOCKET_IN_REC(CLOSED_FD)));
	ASSERT_EQ(EBADF, add(q, SOCKET_IN_REC(UINT32_MAX)));
	ASSERT_EQ(ENOTSOCK, add(q, SOCKET_IN_REC(pipe_pair().near)));
	ASSERT_EQ(ENOTSOCK, add(q, SOCKET_IN_REC(q)));
}

static int unix_listener(void)
{
	int fd = must(socket(AF_UNIX, SOCK_STREAM, 0));

	must(bind(fd, &(struct sockaddr){ AF_UNIX }, sizeof(sa_family_t)));
	must(listen(fd, 8));
	return fd;
}

TEST(a_listener_reports_accept_or_else_recv)
{
	int listener = tcp_listener(), receiving = queue_with(SOCKET_IN_REC(listener));
	int accepting = queue_with(SOCKET_REC(listener, KEVENT_SOCKET_ACCEPT | KEVENT_SOCKET_RECV));

	ASSERT_EQ(0, count_events(accepting));
	tcp_client(listener);
	ASSERT_EQ(KEVENT_SOCKET_ACCEPT, next_event(accepting).event);
	ASSERT_EQ(KEVENT_SOCKET_RECV, next_event(receiving).event);
	must(accept(listener, NULL, NULL));
	ASSERT_EQ(0, count_events(accepting));
}

TEST(a_connection_does_not_report_accept)
{
	struct pair pair = unix_pair();
	int q = queue_with(SOCKET_REC(pair.near, KEVENT_SOCKET_ACCEPT | KEVENT_SOCKET_RECV));

	put_byte(pair.far);
	ASSERT_EQ(KEVENT_SOCKET_RECV, next_event(q).event);
}

TEST(connections_waiting)
{
	const int listeners[] = { tcp_listener(), unix_listener() }, domains[] = { AF_INET, AF_UNIX };

	for (int i = 0; i < 2; i++) {
		int q = queue_with(SOCKET_REC(listeners[i], KEVENT_SOCKET_ACCEPT,
					      .req_flags = KEVENT_REQ_SOCKET_COUNT));

		for (int n = 0; n < 3; n++)
			must(connect_to(socket(domains[i], SOCK_STREAM, 0), listeners[i]));
		ASSERT_TRUE(eventually(next_event(q).ret_data[0] == 3));
		must(accept(listeners[i], NULL, NULL));
		ASSERT_EQ(2, next_event(q).ret_data[0]);
	}
}

TEST(a_full_socket_becomes_writable)
{
	struct pair pairs[] = { unix_pair(), tcp_pair() };

	for (int i = 0; i < 2; i++) {
		int size = 32 << 10, q;
		size_t sent;

		must(setsockopt(pairs[i].near, SOL_SOCKET, SO_SNDBUF, &size, sizeof(size)));
		sent = fill_socket(pairs[i].near);
		q = queue_with(SOCKET_REC(pairs[i].near, KEVENT_SOCKET_SEND,
					  .req_flags = KEVENT_REQ_ET));
		/* A late acknowledgement may make room in TCP. */
		ASSERT_TRUE(i || quiet(q));
		drain_socket(pairs[i].far, sent);
		ASSERT_EQ(KEVENT_SOCKET_SEND, next_event(q).event);
	}
}

TEST(a_connection_in_progress_completes)
{
	int fd = must(socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0));
	int q = queue_with(SOCKET_REC(fd, KEVENT_SOCKET_SEND, .req_flags = KEVENT_REQ_ET));

	/* Like poll(), it reports a socket that was never connected as hung up. */
	ASSERT_TRUE(next_event(q).event & KEVENT_SOCKET_HUP);
	ASSERT_EQ(EINPROGRESS, error_of(connect_to(fd, tcp_listener())));
	ASSERT_EQ(KEVENT_SOCKET_SEND, next_event(q).event);
}

TEST(urgent_data)
{
	struct pair pairs[] = { tcp_pair(), unix_pair() };

	for (int i = 0; i < 2; i++) {
		int q = queue_with(SOCKET_REC(pairs[i].near, KEVENT_SOCKET_EXCEPT));

		put_byte(pairs[i].far);
		ASSERT_TRUE(quiet(q));
		must(send(pairs[i].far, "!", 1, MSG_OOB));
		ASSERT_EQ(KEVENT_SOCKET_EXCEPT, next_event(q).event);
	}
}

TEST(a_half_close_is_reported_on_request)
{
	struct pair pair = tcp_pair();
	int asking = queue_with(SOCKET_REC(pair.near, KEVENT_SOCKET_RDHUP));
	int reading = queue_with(SOCKET_IN_REC(pair.near));

	must(shutdown(pair.far, SHUT_WR));
	ASSERT_EQ(KEVENT_SOCKET_RDHUP, next_event(asking).event);
	ASSERT_EQ(KEVENT_SOCKET_RECV, next_event(reading).event);
}

TEST(hang_up_and_error_need_no_asking)
{
	struct pair local = unix_pair(), tcp = tcp_pair();
	int q = queue_with(SOCKET_REC(local.near, 0, .req_flags = KEVENT_REQ_ONESHOT));

	watch(q, SOCKET_REC(tcp.near, 0));
	ASSERT_EQ(0, count_events(q));
	close(local.far);
	ASSERT_EQ(KEVENT_SOCKET_HUP, next_event(q).event);
	tcp_reset(tcp.far);
	ASSERT_TRUE(eventually(next_event(q).event == (KEVENT_SOCKET_HUP | KEVENT_SOCKET_ERROR)));
}

TEST_HARNESS_MAIN
