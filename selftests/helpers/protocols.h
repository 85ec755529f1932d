/* SPDX-License-Identifier: GPL-2.0 */
/* Connections over MPTCP, SCTP and kernel TLS. The sctp and tls modules must be loaded. */
#ifndef HELPERS_PROTOCOLS_H
#define HELPERS_PROTOCOLS_H

#include <linux/tls.h>
#include <netinet/tcp.h>

#include "files.h"

static inline int listener_of(int type, int protocol)
{
	int fd = loopback_socket_of(type, protocol);

	must(listen(fd, 8));
	return fd;
}

static inline int client_of(int listener, int protocol)
{
	int fd = must(socket(AF_INET, SOCK_STREAM, protocol));

	must(connect_to(fd, listener));
	return fd;
}

static inline struct pair stream_pair_of(int protocol)
{
	int listener = listener_of(SOCK_STREAM, protocol);
	struct pair pair = { .far = client_of(listener, protocol) };

	pair.near = must(accept(listener, NULL, NULL));
	close(listener);
	return pair;
}

static inline struct pair mptcp_pair(void)
{
	return stream_pair_of(IPPROTO_MPTCP);
}

static inline struct pair sctp_pair(void)
{
	return stream_pair_of(IPPROTO_SCTP);
}

/* `near` is a one-to-many socket: it listens, but has nothing to accept. */
static inline struct pair sctp_one_to_many_pair(void)
{
	int fd = listener_of(SOCK_SEQPACKET, IPPROTO_SCTP);

	return (struct pair){ fd, client_of(fd, IPPROTO_SCTP) };
}

static inline void start_tls(int fd)
{
	struct tls12_crypto_info_aes_gcm_128 zeros = {
		.info = { TLS_1_2_VERSION, TLS_CIPHER_AES_GCM_128 },
	};

	must(setsockopt(fd, SOL_TCP, TCP_ULP, "tls", sizeof("tls")));
	must(setsockopt(fd, SOL_TLS, TLS_TX, &zeros, sizeof(zeros)));
	must(setsockopt(fd, SOL_TLS, TLS_RX, &zeros, sizeof(zeros)));
}

static inline struct pair tls_pair(void)
{
	struct pair pair = tcp_pair();

	start_tls(pair.near);
	start_tls(pair.far);
	return pair;
}

#endif
