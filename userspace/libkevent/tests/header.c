// SPDX-License-Identifier: MIT OR Apache-2.0
/* Compiled as strict C and C++: the header alone gives what its functions take. */
#include <kevent.h>

static int closes_on_exec(int fd);

int main(void)
{
	int queue = kevent_open(O_CLOEXEC | O_NONBLOCK), bad = 0;
	struct kevent_changes changes = { NULL, 0, 0, 0 };
	struct timeval no_time = { 0, 0 };
	const sigset_t *mask = NULL;
	const char *path = ".";
	struct kevent_info info;
	struct ukevent record;
	event_descr_t ready;

	bad |= !closes_on_exec(queue);
	bad |= kevent_get_info(queue, &info);
	kevent_init_poll(&record, -1, EPOLLIN | EPOLLOUT | EPOLLPRI | EPOLLRDHUP);
	bad |= kevent_add(queue, &record) != -1 || errno != EBADF;
	bad |= kevent_add(queue, kevent_init_signal(&record, SIGUSR1));
	bad |= kevent_add(queue, kevent_init_timer(&record, 1, 3600 * KEVENT_SEC, 0));
	bad |= kevent_add(queue, kevent_init_message(&record, KEVENT_WHOLE_CLASS(15), 0));
	bad |= kevent_add(queue, kevent_init_message(&record, KEVENT_CODE(15, 1), 0));
	kevent_init_path(&record, 1, KEVENT_INODE_MOVE_SELF);
	bad |= kevent_add_paths(queue, AT_FDCWD, &path, &record, 1, KEVENT_PATH_DIRECTORY);
	bad |= kevent_apply_and_get(queue, &changes, 0, 1, KEVENT_TIMEOUT_FOREVER, &record, 0, mask);
	bad |= get_next_event(1, &ready, &no_time);
	return bad != 0;
}

/* Only now, so that main() has had to do without it. */
#include <fcntl.h>

static int closes_on_exec(int fd)
{
	return fcntl(fd, F_GETFD) == FD_CLOEXEC;
}
