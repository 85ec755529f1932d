// SPDX-License-Identifier: GPL-2.0
/* KEVENT_INODE and KEVENT_IOC_NAMES. */
#include <dirent.h>
#include <limits.h>
#include <sys/mount.h>
#include <sys/stat.h>

#include "kevent_test.h"
#include "helpers/journal.h"

#define ENTRY_BITS (KEVENT_INODE_CREATE | KEVENT_INODE_REMOVE | KEVENT_INODE_MOVED_FROM | \
		    KEVENT_INODE_MOVED_TO)
#define FILE_BITS (KEVENT_INODE_MODIFY | KEVENT_INODE_ATTRIB | KEVENT_INODE_CLOSE_WRITE)
#define ALL_BITS (ENTRY_BITS | FILE_BITS | KEVENT_INODE_MOVE_SELF | KEVENT_INODE_DELETE_SELF)

/* Each test works in a directory of its own. */
FIXTURE(inode) {
	int q;
	char dir[PATH_MAX];
};

FIXTURE_SETUP(inode)
{
	enter_new_directory(self->dir);
	self->q = queue_open();
}

FIXTURE_TEARDOWN(inode)
{
	close(self->q);
	remove_tree(self->dir);
}

/* Closes the descriptor at once; a different `user` tells each watch from the last. */
static struct ukevent watch_path(int q, const char *path, uint32_t bits, uint32_t flags)
{
	static uint64_t user;
	int fd = must(open(path, O_RDONLY));
	struct ukevent record = REC(KEVENT_INODE, fd, .event = bits, .req_flags = flags,
				    .user_u64 = ++user);

	watch(q, record);
	close(fd);
	return record;
}

/* What one KEVENT_IOC_NAMES call gave. */
struct log {
	int size;			/* or an errno negated */
	int offset;
	uint32_t flags;
	uint32_t words[8192];
};

static struct log *read_log(int q, struct ukevent record, uint32_t size)
{
	struct log *log = calloc(1, sizeof(*log));
	struct kevent_names_args args = {
		.id = record.id, .user = record.user_u64, .buf = addr(log->words), .size = size,
	};

	log->size = or_errno(ioctl(q, KEVENT_IOC_NAMES, &args));
	log->flags = args.ret_flags;
	return log;
}

static struct log *whole_log(int q, struct ukevent record)
{
	return read_log(q, record, sizeof(((struct log *)0)->words));
}

static struct kevent_name *next_entry(struct log *log)
{
	struct kevent_name *entry = (void *)log->words + log->offset;

	if (log->offset >= log->size)
		return NULL;
	log->offset += entry->size;
	check(entry->size % 4 == 0 && entry->size > sizeof(*entry) + entry->len);
	check(log->offset <= log->size && strlen(entry->name) == entry->len);
	return entry;
}

static bool next_is(struct log *log, uint32_t event, const char *name)
{
	struct kevent_name *entry = next_entry(log);

	return entry && entry->event == event && !strcmp(entry->name, name);
}

TEST_F(inode, descriptors_that_give_no_right_to_read)
{
	const struct { int fd, error; } cases[] = {
		{ CLOSED_FD, EBADF },
		{ must(open(create("file"), O_WRONLY)), EBADF },
		{ must(open("/dev/null", O_WRONLY)), EBADF },
		{ counter(0), EACCES },
	};

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		struct ukevent record = REC(KEVENT_INODE, cases[i].fd, .event = ALL_BITS);

		EXPECT_EQ(cases[i].error, add(self->q, record))
			TH_LOG("case %zu", i);
	}
}

TEST_F(inode, each_change_to_a_file)
{
	int fd = must(open(create("file"), O_WRONLY));

	watch_path(self->q, "file", ALL_BITS, 0);
	ASSERT_EQ(0, count_events(self->q));
	put_byte(fd);
	ASSERT_EQ(KEVENT_INODE_MODIFY, next_event(self->q).event);
	must(fchmod(fd, 0400));
	ASSERT_EQ(KEVENT_INODE_ATTRIB, next_event(self->q).event);
	close(fd);
	ASSERT_EQ(KEVENT_INODE_CLOSE_WRITE, next_event(self->q).event);
	must(rename("file", "moved"));
	ASSERT_EQ(KEVENT_INODE_MOVE_SELF, next_event(self->q).event);
	ASSERT_EQ(0, count_events(self->q));
}

TEST_F(inode, bits_gather_and_follow_the_mask)
{
	struct ukevent record = watch_path(self->q, create("file"), KEVENT_INODE_ATTRIB, 0);

	write_text("file", "x");
	ASSERT_EQ(0, count_events(self->q));
	record.event = FILE_BITS;
	ASSERT_EQ(0, modify(self->q, record));
	write_text("file", "x");
	ASSERT_EQ(KEVENT_INODE_MODIFY | KEVENT_INODE_CLOSE_WRITE, next_event(self->q).event);
	ASSERT_EQ(0, del(self->q, record));
	write_text("file", "x");
	ASSERT_EQ(0, count_events(self->q));
}

TEST_F(inode, a_watch_follows_the_inode_and_not_the_name_or_number)
{
	struct ukevent first = watch_path(self->q, create("a"), KEVENT_INODE_MODIFY, 0);
	struct ukevent second = watch_path(self->q, create("b"), KEVENT_INODE_MODIFY, 0);

	ASSERT_EQ(first.id.raw[0], second.id.raw[0]);
	must(rename("a", "c"));
	write_text(create("a"), "x");
	ASSERT_EQ(0, count_events(self->q));
	write_text("c", "x");
	ASSERT_EQ(first.user_u64, next_event(self->q).user_u64);
	write_text("b", "x");
	ASSERT_EQ(second.user_u64, next_event(self->q).user_u64);
}

TEST_F(inode, watches_of_one_inode_are_independent)
{
	int other = queue_open();
	struct ukevent ours = watch_path(self->q, ".", KEVENT_INODE_CREATE, 0);
	struct ukevent theirs = watch_path(other, ".", ENTRY_BITS, 0);

	must(unlink(create("a")));
	ASSERT_EQ(KEVENT_INODE_CREATE, next_event(self->q).event);
	ASSERT_EQ(KEVENT_INODE_CREATE | KEVENT_INODE_REMOVE, next_event(other).event);
	ASSERT_EQ(2 * whole_log(self->q, ours)->size, whole_log(other, theirs)->size);
	close(other);
	create("b");
	ASSERT_EQ(1, count_events(self->q));
}

TEST_F(inode, changes_while_disabled_are_kept)
{
	struct ukevent record = watch_path(self->q, ".", ENTRY_BITS, KEVENT_REQ_DISABLED);

	create("a");
	ASSERT_EQ(0, count_events(self->q));
	ASSERT_EQ(0, modify(self->q, with_flags(record, 0)));
	ASSERT_EQ(KEVENT_INODE_CREATE, next_event(self->q).event);
	ASSERT_TRUE(next_is(whole_log(self->q, record), KEVENT_INODE_CREATE, "a"));
}

TEST_F(inode, deletion_is_the_last_event_asked_for_or_not)
{
	int fd = must(open(create("file"), O_WRONLY));
	struct ukevent record = watch_path(self->q, "file", KEVENT_INODE_MODIFY, 0);

	must(unlink("file"));
	ASSERT_EQ(0, count_events(self->q));
	put_byte(fd);
	close(fd);
	ASSERT_EQ(KEVENT_INODE_MODIFY, next_event(self->q).event);
	ASSERT_EQ(KEVENT_INODE_DELETE_SELF, next_event(self->q).event);
	ASSERT_EQ(0, fdinfo(self->q, "watches"));
	ASSERT_EQ(ENOENT, del(self->q, record));
}

TEST_F(inode, the_names_of_a_deleted_directory_can_still_be_read)
{
	struct ukevent record = watch_path(self->q, create_dir("d"), ALL_BITS, 0), events[4];

	must(unlink(create("d/a")));
	must(rmdir("d"));
	ASSERT_EQ(1, take(self->q, events, 4));
	ASSERT_TRUE(events[0].event & KEVENT_INODE_REMOVE);
	ASSERT_TRUE(next_is(whole_log(self->q, record), KEVENT_INODE_CREATE, "a"));
	ASSERT_EQ(KEVENT_INODE_DELETE_SELF, next_event(self->q).event);
}

TEST_F(inode, a_watch_does_not_block_unmounting)
{
	enter_user_namespace(0, CLONE_NEWNS);
	must(mount("none", create_dir("m"), "tmpfs", 0, NULL));
	watch_path(self->q, "m", KEVENT_INODE_REMOVE, 0);
	watch_path(self->q, create("m/file"), KEVENT_INODE_MODIFY, 0);
	ASSERT_EQ(0, umount("m"));
	ASSERT_EQ(KEVENT_INODE_UNMOUNT, next_event(self->q).event);
	ASSERT_EQ(KEVENT_INODE_UNMOUNT, next_event(self->q).event);
	ASSERT_EQ(0, fdinfo(self->q, "watches"));
}

TEST_F(inode, a_directory_logs_each_change_to_an_entry)
{
	struct ukevent record = watch_path(self->q, ".", ALL_BITS, 0);
	struct log *log;

	write_text(create("a"), "x");
	must(chmod("a", 0400));
	must(unlink("a"));
	create_dir("d");
	create("d/too deep");
	ASSERT_EQ(KEVENT_INODE_CREATE | KEVENT_INODE_REMOVE | FILE_BITS, next_event(self->q).event);
	log = whole_log(self->q, record);
	ASSERT_TRUE(next_is(log, KEVENT_INODE_CREATE, "a"));
	ASSERT_TRUE(next_is(log, KEVENT_INODE_MODIFY, "a"));
	ASSERT_TRUE(next_is(log, KEVENT_INODE_CLOSE_WRITE, "a"));
	ASSERT_TRUE(next_is(log, KEVENT_INODE_ATTRIB, "a"));
	ASSERT_TRUE(next_is(log, KEVENT_INODE_REMOVE, "a"));
	ASSERT_TRUE(next_is(log, KEVENT_INODE_CREATE | KEVENT_INODE_ISDIR, "d"));
	ASSERT_EQ(log->size, log->offset);
	ASSERT_EQ(0, log->flags);
	ASSERT_EQ(0, whole_log(self->q, record)->size);
}

TEST_F(inode, the_halves_of_a_rename_share_a_cookie)
{
	uint32_t moves = KEVENT_INODE_MOVED_FROM | KEVENT_INODE_MOVED_TO;
	struct ukevent here = watch_path(self->q, ".", moves, 0);
	struct ukevent there = watch_path(self->q, create_dir("d"), moves, 0);
	struct kevent_name *from, *to, *away, *arrived;
	struct log *log;

	must(rename(create("a"), "b"));
	must(rename("b", "d/c"));
	log = whole_log(self->q, here);
	from = next_entry(log);
	to = next_entry(log);
	away = next_entry(log);
	arrived = next_entry(whole_log(self->q, there));
	ASSERT_TRUE(from && to && away && arrived);
	ASSERT_EQ(KEVENT_INODE_MOVED_FROM, from->event);
	ASSERT_EQ(KEVENT_INODE_MOVED_TO, to->event);
	ASSERT_EQ(from->cookie, to->cookie);
	ASSERT_EQ(away->cookie, arrived->cookie);
	ASSERT_NE(from->cookie, away->cookie);
	ASSERT_STREQ("c", arrived->name);
}

TEST_F(inode, a_repeat_of_the_newest_entry_is_not_logged)
{
	struct ukevent record = watch_path(self->q, ".", KEVENT_INODE_MODIFY, 0);
	struct log *log;

	create("a");
	create("b");
	for (const char *name = "aaabba"; *name; name++)
		write_text((char []){ *name, 0 }, "x");
	log = whole_log(self->q, record);
	ASSERT_TRUE(next_is(log, KEVENT_INODE_MODIFY, "a"));
	ASSERT_TRUE(next_is(log, KEVENT_INODE_MODIFY, "b"));
	ASSERT_TRUE(next_is(log, KEVENT_INODE_MODIFY, "a"));
	ASSERT_EQ(log->size, log->offset);
	write_text("a", "x");
	ASSERT_TRUE(next_is(whole_log(self->q, record), KEVENT_INODE_MODIFY, "a"));
}

TEST_F(inode, watches_without_a_log)
{
	struct ukevent file = watch_path(self->q, create("a"), FILE_BITS, 0);
	struct ukevent dir = watch_path(self->q, ".", ENTRY_BITS, KEVENT_REQ_INODE_NO_NAMES);

	create("b");
	ASSERT_EQ(KEVENT_INODE_CREATE, next_event(self->q).event);
	ASSERT_EQ(-ENOTDIR, whole_log(self->q, file)->size);
	ASSERT_EQ(-ENOTDIR, whole_log(self->q, dir)->size);
	ASSERT_EQ(-ENOENT, whole_log(self->q, watch(self->q, USER_REC(1)))->size);
}

TEST_F(inode, a_small_or_bad_buffer_loses_no_name)
{
	struct ukevent record = watch_path(self->q, ".", ENTRY_BITS, 0);
	struct kevent_names_args bad = {
		.id = record.id, .user = record.user_u64, .buf = addr(bad_memory()), .size = PAGE,
	};
	char longest[NAME_MAX + 1] = {};
	struct log *log;

	create(memset(longest, 0xff, NAME_MAX));
	create("\n\t\033");
	ASSERT_EQ(-EMSGSIZE, read_log(self->q, record, 267)->size);
	ASSERT_EQ(EFAULT, error_of(ioctl(self->q, KEVENT_IOC_NAMES, &bad)));
	log = read_log(self->q, record, 268);
	ASSERT_EQ(KEVENT_NAMES_MORE, log->flags);
	ASSERT_TRUE(next_is(log, KEVENT_INODE_CREATE, longest));
	log = read_log(self->q, record, 268);
	ASSERT_EQ(0, log->flags);
	ASSERT_TRUE(next_is(log, KEVENT_INODE_CREATE, "\n\t\033"));
}

TEST_F(inode, a_full_log_says_so_and_resumes)
{
	struct ukevent record = watch_path(self->q, ".", ENTRY_BITS, 0);
	int capacity = queue_info(self->q).name_log_bytes, logged = 0;
	struct kevent_name *entry;
	struct log *log;
	char name[201];

	for (int i = 0; i <= capacity / 200; i++) {
		snprintf(name, sizeof(name), "%0200d", i);
		create(name);
	}
	/* This would fit, but must not hide the gap before it. */
	create("a");
	ASSERT_EQ(KEVENT_INODE_CREATE | KEVENT_INODE_OVERFLOW, next_event(self->q).event);
	log = whole_log(self->q, record);
	ASSERT_EQ(KEVENT_NAMES_OVERFLOW, log->flags);
	ASSERT_LE(log->size, capacity);
	ASSERT_GT(log->size, capacity - 268);
	while ((entry = next_entry(log)))
		check(entry->len == 200 && atoi(entry->name) == logged++);

	create("b");
	ASSERT_EQ(KEVENT_INODE_CREATE, next_event(self->q).event);
	log = whole_log(self->q, record);
	ASSERT_EQ(0, log->flags);
	ASSERT_TRUE(next_is(log, KEVENT_INODE_CREATE, "b"));
}

TEST_F(inode, a_copy_of_the_queue_starts_with_an_empty_log)
{
	struct ukevent record = watch_path(self->q, ".", ENTRY_BITS, 0);
	int copy;

	create("before");
	copy = must(queue_clone(self->q, 0));
	create("after");
	ASSERT_TRUE(next_event(copy).event & KEVENT_INODE_CREATE);
	ASSERT_TRUE(next_is(whole_log(copy, record), KEVENT_INODE_CREATE, "after"));
	ASSERT_TRUE(next_is(whole_log(self->q, record), KEVENT_INODE_CREATE, "before"));
}

static int open_descriptors(void)
{
	DIR *dir = opendir("/proc/self/fd");
	int count = 0;

	while (readdir(dir))
		count++;
	closedir(dir);
	return count;
}

TEST_F(inode, one_watch_names_the_newcomer_among_10000_files)
{
	int descriptors = open_descriptors();
	struct ukevent record;
	struct log *log;
	char name[16];

	for (int i = scaled(10000, 500); i > 0; i--) {
		snprintf(name, sizeof(name), "%d", i);
		create(name);
	}
	record = watch_path(self->q, ".", ALL_BITS, 0);
	create("newcomer");
	ASSERT_EQ(KEVENT_INODE_CREATE, next_event(self->q).event);
	log = whole_log(self->q, record);
	ASSERT_TRUE(next_is(log, KEVENT_INODE_CREATE, "newcomer"));
	ASSERT_EQ(log->size, log->offset);
	ASSERT_EQ(1, fdinfo(self->q, "watches"));
	ASSERT_EQ(descriptors, open_descriptors());
}

TEST_HARNESS_MAIN
