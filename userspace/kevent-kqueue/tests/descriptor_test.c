// SPDX-License-Identifier: MIT OR Apache-2.0
/* EVFILT_READ and EVFILT_WRITE. */

#include <sys/stat.h>

#include "common.h"

static struct pair (*const streams[])(void) = { unix_pair, tcp_pair };

#define for_each_stream(pair) \
	for (int i_ = 0; i_ < ARRAY_SIZE(streams) && ((pair) = streams[i_](), true); i_++)

TEST(a_listener_counts_connections)
{
	int fd = tcp_listener(), kq = kqueue_with(KEV(fd, READ, EV_ADD));

	ASSERT_TRUE(silent(kq));
	tcp_client(fd);
	tcp_client(fd);
	ASSERT_TRUE(eventually(ready(kq).data == 2));
}

TEST(a_socket_that_was_never_connected_is_silent)
{
	int fd = loopback_socket(SOCK_STREAM), kq = kqueue_with(KEV(fd, READ, EV_ADD));

	change(kq, KEV(fd, WRITE, EV_ADD));
	ASSERT_TRUE(silent(kq));
	must(connect_to(fd, tcp_listener()));
	ASSERT_EQ(EVFILT_WRITE, awaited(kq).filter);
}

TEST(a_unix_socket_is_writable_once_it_has_connected)
{
	int listener = must(socket(AF_UNIX, SOCK_STREAM, 0)), fd = must(socket(AF_UNIX, SOCK_STREAM, 0));
	int kq = kqueue_with(KEV(fd, WRITE, EV_ADD | EV_CLEAR));

	must(bind(listener, &(struct sockaddr){ AF_UNIX }, sizeof(sa_family_t)));
	must(listen(listener, 1));
	ASSERT_FALSE(readable(kq));
	ASSERT_TRUE(silent(kq));
	ASSERT_FALSE(readable(kq));
	must(connect_to(fd, listener));
	ASSERT_EQ(EVFILT_WRITE, ready(kq).filter);
	ASSERT_TRUE(silent(kq));
}

TEST(a_refused_connection_has_its_error)
{
	int fd = loopback_socket(SOCK_STREAM | SOCK_NONBLOCK);
	struct kevent event;

	ASSERT_EQ(EINPROGRESS, error_of(connect_to(fd, loopback_socket(SOCK_STREAM))));
	event = awaited(kqueue_with(KEV(fd, WRITE, EV_ADD)));
	ASSERT_EQ(EV_EOF, event.flags);
	ASSERT_EQ(ECONNREFUSED, event.fflags);
}

TEST(datagrams_are_added_up)
{
	struct pair pairs[] = { udp_pair(), unix_pair_of(SOCK_DGRAM), unix_pair_of(SOCK_SEQPACKET) };
	char buffer[16];

	for (int i = 0; i < ARRAY_SIZE(pairs); i++) {
		int kq = kqueue_with(KEV(pairs[i].near, READ, EV_ADD));

		put_bytes(pairs[i].far, 9);
		ASSERT_EQ(9, awaited(kq).data);
		put_bytes(pairs[i].far, 5);
		ASSERT_TRUE(eventually(ready(kq).data == 14));
		ASSERT_EQ(9, read(pairs[i].near, buffer, sizeof(buffer)));
		put_bytes(pairs[i].far, 2);
		ASSERT_TRUE(eventually(ready(kq).data == 7));
	}
}

TEST(the_sockets_low_water_mark)
{
	struct pair pair;
	int mark = 5, kq;

	for_each_stream(pair) {
		must(setsockopt(pair.near, SOL_SOCKET, SO_RCVLOWAT, &mark, sizeof(mark)));
		kq = kqueue_with(KEV(pair.near, READ, EV_ADD));
		put_bytes(pair.far, 4);
		ASSERT_TRUE(silent(kq));
		put_byte(pair.far);
		ASSERT_EQ(5, awaited(kq).data);
	}
}

TEST(the_kevents_low_water_mark)
{
	struct pair pair;
	int kq;

	for_each_stream(pair) {
		kq = kqueue_with(KEV(pair.near, READ, EV_ADD, NOTE_LOWAT, 5));
		put_bytes(pair.far, 4);
		change(kq, KEV(pair.near, READ, EV_ENABLE));
		ASSERT_TRUE(silent(kq));
		ASSERT_FALSE(readable(kq));
		put_byte(pair.far);
		ASSERT_EQ(5, awaited(kq).data);
		change(kq, KEV(pair.near, READ, EV_ADD, NOTE_LOWAT, 6));
		ASSERT_TRUE(silent(kq));
		close(pair.far);
		ASSERT_EQ(EV_EOF, awaited(kq).flags);
	}
}

TEST(the_kevents_mark_overrides_a_unix_sockets)
{
	struct pair pair = unix_pair();
	int mark = 5;

	must(setsockopt(pair.near, SOL_SOCKET, SO_RCVLOWAT, &mark, sizeof(mark)));
	put_bytes(pair.far, 2);
	ASSERT_EQ(2, ready(kqueue_with(KEV(pair.near, READ, EV_ADD, NOTE_LOWAT, 2))).data);
}

TEST(a_shutdown_is_eof_with_data_still_there)
{
	struct kevent event;
	struct pair pair;
	int kq;

	for_each_stream(pair) {
		kq = kqueue_with(KEV(pair.near, READ, EV_ADD));
		put_bytes(pair.far, 3);
		ASSERT_EQ(0, awaited(kq).flags);
		must(shutdown(pair.far, SHUT_WR));
		ASSERT_TRUE(eventually((event = ready(kq)).flags == EV_EOF));
		ASSERT_EQ(3, event.data);
		ASSERT_EQ(0, event.fflags);
		ASSERT_EQ(0, ready(kqueue_with(KEV(pair.near, WRITE, EV_ADD))).flags);
	}
}

TEST(eof_follows_the_flags_of_delivery)
{
	struct pair (*makers[])(void) = { pipe_pair, unix_pair, tcp_pair };

	for (int i = 0; i < ARRAY_SIZE(makers); i++) {
		struct pair pair = makers[i]();
		int level = kqueue_with(KEV(pair.near, READ, EV_ADD));
		int edge = kqueue_with(KEV(pair.near, READ, EV_ADD | EV_CLEAR));
		int once = kqueue_with(KEV(pair.near, READ, EV_ADD | EV_DISPATCH));

		close(pair.far);
		ASSERT_EQ(EV_EOF | EV_CLEAR, awaited(edge).flags);
		ASSERT_TRUE(silent(edge));
		for (int round = 0; round < 2; round++) {
			ASSERT_EQ(EV_EOF, awaited(level).flags);
			ASSERT_EQ(0, awaited(level).data);
			ASSERT_EQ(EV_EOF | EV_DISPATCH, awaited(once).flags);
			ASSERT_TRUE(silent(once));
			change(once, KEV(pair.near, READ, EV_ENABLE));
		}
	}
}

TEST(a_reset_is_eof_with_the_error)
{
	struct pair pair = tcp_pair();
	struct kevent event;

	tcp_reset(pair.far);
	event = awaited(kqueue_with(KEV(pair.near, READ, EV_ADD)));
	check(event.flags == EV_EOF && event.fflags == ECONNRESET);
	event = awaited(kqueue_with(KEV(pair.near, WRITE, EV_ADD)));
	check(event.flags == EV_EOF && event.fflags == ECONNRESET);
	ASSERT_EQ(ECONNRESET, error_of(read(pair.near, &event, 1)));
}

TEST(room_in_a_socket)
{
	struct pair pair = unix_pair();
	int kq = kqueue_with(KEV(pair.near, WRITE, EV_ADD));
	int64_t room = ready(kq).data;
	size_t sent;

	put_bytes(pair.near, 1000);
	ASSERT_LE(ready(kq).data, room - 1000);
	sent = fill_socket(pair.near);
	ASSERT_TRUE(silent(kq));
	drain_socket(pair.far, sent + 1000);
	ASSERT_EQ(room, ready(kq).data);
	close(pair.far);
	ASSERT_EQ(EV_EOF, ready(kq).flags);
}

TEST(a_low_water_mark_for_writing)
{
	int size = 100000, kq;
	struct pair pair;
	int64_t room;

	for_each_stream(pair) {
		must(setsockopt(pair.near, SOL_SOCKET, SO_SNDBUF, &size, sizeof(size)));
		kq = kqueue_with(KEV(pair.near, WRITE, EV_ADD));
		room = ready(kq).data;
		change(kq, KEV(pair.near, WRITE, EV_ADD, NOTE_LOWAT, room + 1));
		ASSERT_TRUE(silent(kq));
		put_bytes(pair.near, 1000);
		change(kq, KEV(pair.near, WRITE, EV_ADD, NOTE_LOWAT, room));
		drain_socket(pair.far, 1000);
		ASSERT_EQ(room, awaited(kq).data);
	}
}

/* This is also how libevent's configure tries kqueue. */
TEST(room_in_a_pipe)
{
	struct pair pair = pipe_pair();
	int kq = kqueue_with(KEV(pair.far, WRITE, EV_ADD)), size = fcntl(pair.far, F_GETPIPE_SZ);

	ASSERT_EQ(size, ready(kq).data);
	put_bytes(pair.far, 10);
	ASSERT_EQ(size - 10, ready(kq).data);
	drain_socket(pair.near, 10);
	for (int i = 0; i < size / PAGE; i++)
		put_bytes(pair.far, PAGE);
	ASSERT_TRUE(silent(kq));
	drain_socket(pair.near, PAGE);
	ASSERT_EQ(PAGE, ready(kq).data);
	close(pair.near);
	ASSERT_EQ(EV_EOF, ready(kq).flags);
}

TEST(a_pipe_is_counted_while_a_splice_holds_it)
{
	struct pair pipe = pipe_pair(), full = unix_pair();
	int kq = kqueue_with(KEV(pipe.near, READ, EV_ADD));
	char path[64], text[PAGE];

	put_bytes(pipe.far, 100);
	fill_socket(full.near);
	snprintf(path, sizeof(path), "/proc/%d/stat",
		 in_child(splice(pipe.near, NULL, full.near, NULL, 100, 0)));
	ASSERT_TRUE(eventually(strstr(read_text(path, text, sizeof(text)), ") S ")));
	ASSERT_EQ(100, ready(kq).data);
	/* Closing the pipe would wait for the splice. */
	shutdown(full.near, SHUT_RDWR);
}

TEST(a_fifos_eof_ends_with_a_new_partner)
{
	char path[PAGE];
	int reader, writer, kq;

	snprintf(path, sizeof(path), "%s/fifo-%d", temp_root(), getpid());
	must(mkfifo(path, 0600));
	reader = must(open(path, O_RDONLY | O_NONBLOCK));
	kq = kqueue_with(KEV(reader, READ, EV_ADD));
	ASSERT_TRUE(silent(kq));
	close(must(open(path, O_WRONLY)));
	ASSERT_EQ(EV_EOF, ready(kq).flags);
	writer = must(open(path, O_WRONLY));
	ASSERT_TRUE(silent(kq));
	put_bytes(writer, 7);
	ASSERT_EQ(7, ready(kq).data);

	change(kq, KEV(writer, WRITE, EV_ADD));
	close(reader);
	ASSERT_EQ(EV_EOF, ready(kq).flags);
	must(open(path, O_RDONLY));
	ASSERT_EQ(0, awaited(kq).flags);
	unlink(path);
}

TEST(terminals)
{
	struct pair pty = pty_pair();
	int kq = kqueue_with(KEV(pty.far, READ, EV_ADD));

	ASSERT_TRUE(silent(kq));
	ASSERT_GT(ready(kqueue_with(KEV(pty.far, WRITE, EV_ADD))).data, 1);
	ASSERT_GT(ready(kqueue_with(KEV(pty.near, WRITE, EV_ADD))).data, 1);
	must(write(pty.far, "abc", 3));
	ASSERT_EQ(3, awaited(kqueue_with(KEV(pty.near, READ, EV_ADD))).data);
	must(write(pty.near, "line\n", 5));
	ASSERT_EQ(5, awaited(kq).data);
	close(pty.near);
	ASSERT_EQ(EV_EOF, awaited(kq).flags);
	ASSERT_EQ(EV_EOF, awaited(kqueue_with(KEV(pty.far, WRITE, EV_ADD))).flags);
}

TEST(a_regular_file_is_ready_away_from_its_end)
{
	int fd = temp_file(), writer = must(open(path_of(fd), O_WRONLY));
	int kq = kqueue_with(KEV(fd, READ, EV_ADD));

	ASSERT_TRUE(silent(kq));
	ASSERT_FALSE(readable(kq));
	in_child(await_waiters(kq, 1); put_bytes(writer, 10));
	ASSERT_EQ(10, awaited(kq).data);
	drain_socket(fd, 10);
	ASSERT_TRUE(silent(kq));
	must(lseek(fd, 4, SEEK_SET));
	ASSERT_TRUE(readable(kq));
	ASSERT_EQ(6, ready(kq).data);
	must(lseek(fd, 13, SEEK_SET));
	ASSERT_EQ(-3, ready(kq).data);
	must(ftruncate(fd, 1LL << 33));
	ASSERT_EQ((1LL << 33) - 13, ready(kq).data);
}

TEST(file_poll_is_always_ready)
{
	int fd = temp_file(), kq = kqueue_with(KEV(fd, READ, EV_ADD, NOTE_FILE_POLL));

	ASSERT_EQ(EVFILT_READ, ready(kq).filter);
	ASSERT_EQ(EVFILT_READ, ready(kq).filter);
	ASSERT_EQ(EINVAL, try(kq, KEV(fd, WRITE, EV_ADD)));
}

TEST_HARNESS_MAIN
