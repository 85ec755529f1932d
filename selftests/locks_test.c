// SPDX-License-Identifier: GPL-2.0
/* A watch and the program's own file locks do not meet. Runs as root. */
#include <sys/file.h>

#include "kevent_test.h"
#include "helpers/pollables.h"

enum lock { FLOCK, OFD, POSIX, LOCKS };

/* Takes the strongest lock that the file's mode allows on all of it, or unlocks. */
static bool set_lock(int fd, enum lock lock, bool on)
{
	bool writable = must(fcntl(fd, F_GETFL)) & O_ACCMODE;
	struct flock whole = { .l_type = !on ? F_UNLCK : writable ? F_WRLCK : F_RDLCK };

	if (lock == FLOCK)
		return !flock(fd, on ? LOCK_EX | LOCK_NB : LOCK_UN);
	return !fcntl(fd, lock == OFD ? F_OFD_SETLK : F_SETLK, &whole);
}

static bool set_locks(int fd, bool on)
{
	/* A POSIX lock would conflict with the OFD lock. */
	return set_lock(fd, FLOCK, on) && set_lock(fd, OFD, on);
}

/* The lines of the descriptor's fdinfo that show a lock of this sort on the whole file. */
static int locks_held(int fd, enum lock lock)
{
	static const char *const names[] = { " FLOCK ", " OFDLCK ", " POSIX " };
	char text[PAGE], *rest = text;
	int count = 0;

	snprintf(text, sizeof(text), "%s", fdinfo_text(fd));
	for (char *line; (line = strsep(&rest, "\n"));)
		count += strstr(line, names[lock]) && strstr(line, " 0 EOF");
	return count;
}

TEST_EACH_POLLABLE(locking_and_unlocking_leave_the_watch_alone, 1)
{
	EXPECT_OF(file, !add(q, file->record));
	for (enum lock lock = 0; lock < LOCKS; lock++) {
		EXPECT_OF(file, set_lock(file->fd, lock, false) && count_events(q) == 1);
		EXPECT_OF(file, set_lock(file->fd, lock, true) && count_events(q) == 1);
		/* This drops POSIX locks. */
		close(must(dup(file->fd)));
		EXPECT_OF(file, set_lock(file->fd, lock, false) && count_events(q) == 1);
	}
	EXPECT_OF(file, set_locks(file->fd, true));
	close(file->fd);
	EXPECT_OF(file, is_released(file) && !count_events(q));
}

TEST_EACH_POLLABLE(adding_and_removing_leave_a_lock_alone, 1)
{
	for (enum lock lock = 0; lock < LOCKS; lock++) {
		EXPECT_OF(file, set_lock(file->fd, lock, true));
		EXPECT_OF(file, !add(q, file->record) && count_events(q) == 1);
		EXPECT_OF(file, !del(q, file->record) && locks_held(file->fd, lock) == 1);
		EXPECT_OF(file, set_lock(file->fd, lock, false) && !locks_held(file->fd, lock));
	}
	close(file->fd);
}

/* All pty masters have one inode, as have most anonymous files. */
TEST_EACH_POLLABLE(a_watch_does_not_conflict_with_locks_through_another_file, 1)
{
	struct specimen other = specimen_open(file->kind);
	struct flock whole = { .l_type = F_WRLCK };

	EXPECT_OF(file, set_locks(other.fd, true));
	EXPECT_OF(file, !add(q, file->record));
	EXPECT_OF(file, set_locks(other.fd, false));
	EXPECT_OF(file, !fcntl(other.fd, F_GETLK, &whole) && whole.l_type == F_UNLCK);
	EXPECT_OF(file, set_locks(other.fd, true));
	close(other.fd);
	EXPECT_OF(file, count_events(q) == 1);
	close(file->fd);
	EXPECT_OF(file, is_released(file) && !count_events(q));
	specimen_forget(&other);
}

TEST_HARNESS_MAIN
