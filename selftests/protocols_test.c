// SPDX-License-Identifier: GPL-2.0
/* Sockets whose poll, count or recv differ from plain TCP's. */
#include <linux/net_tstamp.h>

#include "kevent_test.h"
#include "helpers/protocols.h"

#define ACCEPT_OR_RECV	(KEVENT_SOCKET_ACCEPT | KEVENT_SOCKET_RECV)
#define COUNTED_REC(fd)	REC(KEVENT_SOCKET, fd, .event = ACCEPT_OR_RECV, \
			    .req_flags = KEVENT_REQ_SOCKET_COUNT)

static char buffer[1 << 16];

static struct ukevent receiving(int fd)
{
	return TRANSFER_REC(KEVENT_RECV, fd, buffer, sizeof(buffer));
}

/* The bytes that an event reports, or its errno negated. */
static int moved(struct ukevent event)
{
	check(event.ret_flags & KEVENT_RET_DONE);
	return broken(event) ? -broken(event) : (int)event.ret_data[0];
}

FIXTURE(connection) {
	struct pair pair;
};

FIXTURE_VARIANT(connection) {
	struct pair (*make)(void);
};

FIXTURE_VARIANT_ADD(connection, mptcp) { mptcp_pair };
FIXTURE_VARIANT_ADD(connection, sctp) { sctp_pair };
FIXTURE_VARIANT_ADD(connection, sctp_one_to_many) { sctp_one_to_many_pair };
FIXTURE_VARIANT_ADD(connection, tls) { tls_pair };

FIXTURE_SETUP(connection)
{
	self->pair = variant->make();
}

FIXTURE_TEARDOWN(connection)
{
}

TEST_F(connection, data_is_recv_and_never_accept)
{
	int fd = self->pair.near, q = queue_with(REC(KEVENT_SOCKET, fd, .event = ACCEPT_OR_RECV));
	int accepting = queue_with(REC(KEVENT_SOCKET, fd, .event = KEVENT_SOCKET_ACCEPT));

	ASSERT_EQ(0, count_events(q));
	put_byte(self->pair.far);
	EXPECT_EQ(KEVENT_SOCKET_RECV, next_event(q).event);
	EXPECT_EQ(0, count_events(accepting));
	get_byte(fd);
	ASSERT_EQ(0, count_events(q));
}

TEST_F(connection, plain_data_is_moved_with_nothing_lost)
{
	int q = queue_with(receiving(self->pair.near));
	int sender = queue_with(TRANSFER_REC(KEVENT_SEND, self->pair.far, "hello", 5));
	struct ukevent event = next_event(q);

	ASSERT_EQ(5, moved(next_event(sender)));
	ASSERT_EQ(5, moved(event));
	ASSERT_STREQ("hello", buffer);
	ASSERT_EQ(0, event.ret_data[1]);
}

TEST(connections_waiting_on_mptcp_and_sctp)
{
	const int protocols[] = { IPPROTO_MPTCP, IPPROTO_SCTP };

	for (size_t i = 0; i < ARRAY_SIZE(protocols); i++) {
		int listener = listener_of(SOCK_STREAM, protocols[i]);
		int q = queue_with(COUNTED_REC(listener));

		for (int n = 0; n < 3; n++)
			client_of(listener, protocols[i]);
		ASSERT_EQ(KEVENT_SOCKET_ACCEPT, next_event(q).event);
		ASSERT_TRUE(eventually(next_event(q).ret_data[0] == 3));
		must(accept(listener, NULL, NULL));
		ASSERT_EQ(2, next_event(q).ret_data[0]);
	}
}

TEST(bytes_waiting_on_mptcp)
{
	struct pair pair = mptcp_pair();
	int q = queue_with(COUNTED_REC(pair.near));

	must(write(pair.far, "hello", 5));
	ASSERT_EQ(5, next_event(q).ret_data[0]);
	get_byte(pair.near);
	ASSERT_EQ(4, next_event(q).ret_data[0]);
}

/* An MPTCP listener accepts a plain client as a TCP socket. */
TEST(bytes_waiting_on_mptcp_that_fell_back_to_tcp)
{
	int listener = listener_of(SOCK_STREAM, IPPROTO_MPTCP), client = tcp_client(listener);
	int q = queue_with(COUNTED_REC(must(accept(listener, NULL, NULL))));

	must(write(client, "hello", 5));
	ASSERT_EQ(5, next_event(q).ret_data[0]);
}

TEST(a_tls_alert_is_not_taken_for_data)
{
	union {
		struct cmsghdr header;
		char bytes[CMSG_SPACE(1)];
	} control = { .header = { CMSG_LEN(1), SOL_TLS, TLS_SET_RECORD_TYPE } };
	struct msghdr message = {
		.msg_iov = &(struct iovec){ "\1", 2 },
		.msg_iovlen = 1,
		.msg_control = &control,
		.msg_controllen = sizeof(control),
	};
	struct pair pair = tls_pair();
	int q = queue_with(receiving(pair.near));
	const int alert = 21;

	*CMSG_DATA(&control.header) = alert;
	ASSERT_EQ(2, sendmsg(pair.far, &message, 0));
	ASSERT_EQ(-EIO, moved(next_event(q)));

	/* As after a recv(), it is still there for a caller that can take its type. */
	message.msg_iov->iov_base = buffer;
	*CMSG_DATA(&control.header) = 0;
	ASSERT_EQ(2, recvmsg(pair.near, &message, MSG_DONTWAIT));
	ASSERT_EQ(alert, *CMSG_DATA(&control.header));
}

/* `near` has a transmit timestamp in its error queue, and so polls as an error for good. */
static struct pair with_error_queue(struct pair pair)
{
	int flags = SOF_TIMESTAMPING_TX_SOFTWARE | SOF_TIMESTAMPING_SOFTWARE;

	must(setsockopt(pair.near, SOL_SOCKET, SO_TIMESTAMPING, &flags, sizeof(flags)));
	put_byte(pair.near);
	get_byte(pair.far);
	check(polled(pair.near, 0, PATIENCE) == POLLERR);
	return pair;
}

TEST(send_waits_for_room_despite_the_error_queue)
{
	struct pair pair = with_error_queue(tcp_pair());
	struct ukevent event, sending = TRANSFER_REC(KEVENT_SEND, pair.near, buffer, sizeof(buffer));
	int size = 32 << 10, q;
	size_t sent = 0;

	must(setsockopt(pair.near, SOL_SOCKET, SO_SNDBUF, &size, sizeof(size)));
	q = queue_with(sending);
	while (must(get_events(q, &event, 1, 1, MOMENT))) {
		ASSERT_LT(0, moved(event));
		sent += moved(event);
		ASSERT_EQ(0, modify(q, sending));
	}
	drain_socket(pair.far, sent);
	ASSERT_LT(0, moved(next_event(q)));
}

TEST(recv_sleeps_until_data_despite_the_error_queue)
{
	struct pair pairs[] = { with_error_queue(tcp_pair()), with_error_queue(udp_pair()) };

	for (size_t i = 0; i < ARRAY_SIZE(pairs); i++) {
		int q = queue_with(receiving(pairs[i].near));
		struct sleeper sleeper;

		sleeper_start(&sleeper, q, 1);
		ASSERT_FALSE(readable(q));
		put_byte(pairs[i].far);
		ASSERT_EQ(1, sleeper_finish(&sleeper));
		ASSERT_EQ(1, moved(sleeper.events[0]));
	}
}

static struct pair unix_datagram_pair(void)
{
	return unix_pair_of(SOCK_DGRAM);
}

static struct pair unix_seqpacket_pair(void)
{
	return unix_pair_of(SOCK_SEQPACKET);
}

FIXTURE(datagrams) {
	struct pair pair;
};

FIXTURE_VARIANT(datagrams) {
	struct pair (*make)(void);
};

FIXTURE_VARIANT_ADD(datagrams, udp) { udp_pair };
FIXTURE_VARIANT_ADD(datagrams, unix_datagram) { unix_datagram_pair };
FIXTURE_VARIANT_ADD(datagrams, unix_seqpacket) { unix_seqpacket_pair };

FIXTURE_SETUP(datagrams)
{
	self->pair = variant->make();
}

FIXTURE_TEARDOWN(datagrams)
{
}

TEST_F(datagrams, a_shutdown_for_reading_completes_a_waiting_recv)
{
	int q = queue_with(receiving(self->pair.near));
	struct sleeper sleeper;

	must(shutdown(self->pair.near, SHUT_WR));
	sleeper_start(&sleeper, q, 1);
	must(shutdown(self->pair.near, SHUT_RD));
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	ASSERT_EQ(0, moved(sleeper.events[0]));
	ASSERT_EQ(0, sleeper.events[0].ret_data[1]);
}

TEST_F(datagrams, after_a_shutdown_recv_gives_what_was_queued_and_then_0)
{
	int fd = self->pair.near, q;

	put_byte(self->pair.far);
	ASSERT_TRUE(becomes_readable(fd));
	must(shutdown(fd, SHUT_RD));
	q = queue_with(receiving(fd));
	ASSERT_EQ(1, moved(next_event(q)));
	ASSERT_EQ(0, modify(q, receiving(fd)));
	ASSERT_EQ(0, moved(next_event(q)));
}

TEST_HARNESS_MAIN
