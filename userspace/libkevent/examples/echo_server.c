// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * A TCP echo server on the callback layer. The kernel receives and sends, so a
 * client that does not read holds up nobody else. SIGINT or SIGTERM ends it.
 *
 * Usage: echo_server [PORT [IDLE-MILLISECONDS]]
 */
#include <kevent.h>

#include <arpa/inet.h>
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

struct client {
	int fd;
	kevent_watch_t receive, idle;
	char buf[16384];
};

static __u64 idle_time = 60 * KEVENT_SEC;

static void hang_up(struct kevent_loop *loop, struct client *client)
{
	kevent_loop_ignore(loop, client->idle);
	kevent_loop_ignore_fd(loop, client->fd);
	close(client->fd);
	free(client);
}

static void on_idle(struct kevent_loop *loop, kevent_watch_t watch, const struct ukevent *event,
		    void *context)
{
	hang_up(loop, context);
}

static void on_sent(struct kevent_loop *loop, kevent_watch_t watch, const struct ukevent *event,
		    void *context)
{
	struct client *client = context;

	/* The buffer is free, so receive into it again, and start the timer over. */
	if (kevent_error_of(event) || kevent_loop_modify(loop, client->receive, NULL) ||
	    kevent_loop_modify(loop, client->idle, NULL))
		hang_up(loop, client);
}

static void on_received(struct kevent_loop *loop, kevent_watch_t watch,
			const struct ukevent *event, void *context)
{
	struct client *client = context;
	size_t length = kevent_count_of(event);
	struct ukevent record;

	/* Both the end of the stream and an error have no bytes. */
	kevent_init_send_all(&record, client->fd, client->buf, length);
	if (!length || !kevent_loop_watch(loop, &record, on_sent, client))
		hang_up(loop, client);
}

static void on_rested(struct kevent_loop *loop, kevent_watch_t watch, const struct ukevent *event,
		      void *context)
{
	kevent_loop_modify(loop, *(kevent_watch_t *)context, NULL);
}

static void on_connection(struct kevent_loop *loop, kevent_watch_t watch,
			  const struct ukevent *event, void *context)
{
	struct client *client;
	struct ukevent record;
	int fd;

	errno = kevent_error_of(event);
	if (errno)
		err(1, "cannot watch the listener");
	fd = accept(kevent_fd_of(event), NULL, NULL);
	if (fd < 0 && errno != EAGAIN) {
		/* Probably out of descriptors. To try again at once would only spin. */
		warn("accept");
		kevent_init_timer(&record, 0, 100 * KEVENT_MSEC, 0);
		kevent_loop_watch(loop, &record, on_rested, context);
		return;
	}
	kevent_loop_modify(loop, watch, NULL);
	if (fd < 0)
		return;

	client = malloc(sizeof(*client));
	if (!client) {
		close(fd);
		return;
	}
	client->fd = fd;
	kevent_init_recv(&record, fd, client->buf, sizeof(client->buf));
	client->receive = kevent_loop_watch(loop, &record, on_received, client);
	kevent_init_timer(&record, 0, idle_time, 0);
	client->idle = kevent_loop_watch(loop, &record, on_idle, client);
	if (!client->receive || !client->idle)
		hang_up(loop, client);
}

static void on_signal(struct kevent_loop *loop, kevent_watch_t watch, const struct ukevent *event,
		      void *context)
{
	printf("stopping on signal %d\n", kevent_signal_of(event));
	kevent_loop_stop(loop);
}

static void stop_on(struct kevent_loop *loop, int signo)
{
	struct ukevent record;
	sigset_t set;

	sigemptyset(&set);
	sigaddset(&set, signo);
	sigprocmask(SIG_BLOCK, &set, NULL);
	if (!kevent_loop_watch(loop, kevent_init_signal(&record, signo), on_signal, NULL))
		err(1, "cannot watch signal %d", signo);
}

int main(int argc, char **argv)
{
	struct sockaddr_in address = {
		.sin_family = AF_INET,
		.sin_addr.s_addr = htonl(INADDR_LOOPBACK),
		.sin_port = htons(argc > 1 ? atoi(argv[1]) : 0),
	};
	int listener = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
	struct kevent_loop *loop = kevent_loop_open(0);
	socklen_t size = sizeof(address);
	kevent_watch_t accepting;
	struct ukevent record;

	if (!loop)
		err(1, "/dev/kevent");
	if (argc > 2)
		idle_time = atoi(argv[2]) * KEVENT_MSEC;
	if (bind(listener, (struct sockaddr *)&address, size) || listen(listener, SOMAXCONN) ||
	    getsockname(listener, (struct sockaddr *)&address, &size))
		err(1, "cannot listen");

	/* Each event disables this watch until a handler rearms it. */
	kevent_init_socket(&record, listener, KEVENT_SOCKET_ACCEPT);
	record.req_flags |= KEVENT_REQ_DISPATCH;
	accepting = kevent_loop_watch(loop, &record, on_connection, &accepting);
	stop_on(loop, SIGINT);
	stop_on(loop, SIGTERM);

	printf("listening on 127.0.0.1:%d\n", ntohs(address.sin_port));
	fflush(stdout);
	if (kevent_loop_run(loop))
		err(1, "kevent_loop_run");
	kevent_loop_close(loop);
	return 0;
}
