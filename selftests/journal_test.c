// SPDX-License-Identifier: GPL-2.0
/* KEVENT_IOC_JOURNAL, KEVENT_IOC_ADD_PATHS, and what an inode watch can be put on. */
#include <sys/mount.h>

#include "kevent_test.h"
#include "helpers/journal.h"

#define MOVES (KEVENT_INODE_MOVED_FROM | KEVENT_INODE_MOVED_TO)
#define READS (KEVENT_INODE_OPEN | KEVENT_INODE_ACCESS | KEVENT_INODE_CLOSE_NOWRITE)
#define CHANGES (KEVENT_INODE_CREATE | KEVENT_INODE_REMOVE | MOVES | KEVENT_INODE_MODIFY | \
		 KEVENT_INODE_ATTRIB | KEVENT_INODE_CLOSE_WRITE | KEVENT_INODE_MOVE_SELF)

static struct journal journal;
static int q;

FIXTURE(journal) {
	char dir[PATH_MAX];
};

FIXTURE_SETUP(journal)
{
	enter_new_directory(self->dir);
	q = queue_open();
}

FIXTURE_TEARDOWN(journal)
{
	close(q);
	remove_tree(self->dir);
}

static void watch_path(const char *path, uint32_t number, uint32_t bits)
{
	check(!add_path(q, path, JOURNAL_REC(number, bits), KEVENT_PATH_NOFOLLOW));
}

static bool next_is(uint64_t user, uint32_t event, const char *name)
{
	return entry_is(journal_fetch(q, &journal), user, event, name);
}

static bool at_end(void)
{
	return !journal_fetch(q, &journal) && !journal.flags;
}

TEST_F(journal, a_queue_without_watches_has_an_empty_one)
{
	ASSERT_TRUE(at_end());
}

TEST_F(journal, renames_between_directories_come_in_order)
{
	char from[16], to[16];

	for (int i = 0; i < 100; i++)
		create(numbered(1, i));
	watch_path(create_dir("d"), 2, MOVES);
	watch_path(".", 1, MOVES);
	for (int i = 0; i < 100; i++) {
		snprintf(from, sizeof(from), "%d", i);
		snprintf(to, sizeof(to), "d/%d", i);
		must(rename(from, to));
	}
	ASSERT_EQ(2, count_events(q));
	ASSERT_EQ(200 * 40, journal_read(q, &journal, sizeof(journal.words)));
	for (int i = 0; i < 100; i++) {
		struct kevent_journal_entry *left = journal_next(&journal);
		struct kevent_journal_entry *came = journal_next(&journal);

		check(entry_is(left, 1, KEVENT_INODE_MOVED_FROM, numbered(1, i)));
		check(entry_is(came, 2, KEVENT_INODE_MOVED_TO, numbered(1, i)));
		check(left->cookie && left->cookie == came->cookie && came->id.raw_u64 == 2);
	}
}

TEST_F(journal, changes_to_a_watched_inode_take_their_place_among_the_entries)
{
	watch_path(create_dir("d"), 1, KEVENT_INODE_ATTRIB | KEVENT_INODE_REMOVE);
	watch_path(create("file"), 2, KEVENT_INODE_MODIFY);
	must(chmod(create("d/f"), 0400));
	write_text("file", "x");
	must(chmod("d", 0750));
	must(unlink("d/f"));
	must(rmdir("d"));
	ASSERT_TRUE(next_is(1, KEVENT_INODE_ATTRIB, "f"));
	ASSERT_TRUE(next_is(2, KEVENT_INODE_MODIFY, ""));
	ASSERT_TRUE(next_is(1, KEVENT_INODE_ATTRIB | KEVENT_INODE_ISDIR, ""));
	ASSERT_TRUE(next_is(1, KEVENT_INODE_REMOVE, "f"));
	ASSERT_TRUE(next_is(1, KEVENT_INODE_DELETE_SELF, ""));
	ASSERT_TRUE(at_end());
}

TEST_F(journal, entries_outlast_their_watch)
{
	watch_path(".", 1, CHANGES);
	create("a");
	ASSERT_EQ(0, del(q, JOURNAL_REC(1, 0)));
	create("b");
	ASSERT_TRUE(next_is(1, KEVENT_INODE_CREATE, "a"));
	ASSERT_TRUE(at_end());
}

TEST_F(journal, an_unmount_is_the_last_entry)
{
	enter_user_namespace(0, CLONE_NEWNS);
	must(mount("none", create_dir("m"), "tmpfs", 0, NULL));
	watch_path("m", 1, 0);
	must(umount("m"));
	ASSERT_TRUE(next_is(1, KEVENT_INODE_UNMOUNT, ""));
	ASSERT_TRUE(at_end());
}

TEST_F(journal, only_a_repeat_of_the_newest_entry_is_left_out)
{
	watch_path(create("a"), 1, KEVENT_INODE_MODIFY);
	watch_path(create("b"), 2, KEVENT_INODE_MODIFY);
	for (const char *name = "aaabba"; *name; name++)
		write_text((char []){ *name, 0 }, "x");
	ASSERT_EQ(3 * 40, journal_read(q, &journal, PAGE));
	write_text("a", "x");
	ASSERT_EQ(40, journal_read(q, &journal, PAGE));
}

TEST_F(journal, a_small_or_bad_buffer_loses_nothing)
{
	struct kevent_journal_args bad = { .buf = addr(before_bad_memory(PAGE)), .size = 4 * PAGE };

	watch_path(".", 1, KEVENT_INODE_CREATE);
	for (int i = 0; i < 40; i++)
		create(numbered(NAME_MAX, i));
	ASSERT_EQ(-EMSGSIZE, journal_read(q, &journal, 287));
	ASSERT_EQ(EFAULT, error_of(ioctl(q, KEVENT_IOC_JOURNAL, &bad)));
	for (int i = 0; i < 60; i++) {
		if (i < 20)
			create(numbered(NAME_MAX, 40 + i));
		ASSERT_EQ(288, journal_read(q, &journal, 288 + i));
		ASSERT_EQ(i < 59 ? KEVENT_JOURNAL_MORE : 0, journal.flags);
		check(journal_next_is(&journal, 1, KEVENT_INODE_CREATE, numbered(NAME_MAX, i)));
	}
}

static void make_and_remove(const char *dir, int count)
{
	must(chdir(dir));
	for (int i = 0; i < count; i++)
		must(unlink(create(numbered(1 + i % 90, i))));
}

TEST_F(journal, a_reader_keeps_up_with_two_writers)
{
	int count = scaled(2000, 300), seen[2] = {};
	pid_t writers[2];

	for (int i = 0; i < 2; i++) {
		watch_path(create_dir(numbered(1, i)), i, KEVENT_INODE_CREATE);
		writers[i] = in_child(make_and_remove(numbered(1, i), count));
	}
	while (seen[0] + seen[1] < 2 * count) {
		struct kevent_journal_entry *entry;

		next_event(q);
		while ((entry = journal_fetch(q, &journal)))
			check(entry->len && atoi(entry->name) == seen[entry->user]++);
	}
	ASSERT_TRUE(succeeds(writers[0]) && succeeds(writers[1]));
}

TEST_F(journal, a_copy_of_the_queue_starts_with_an_empty_one)
{
	int copy;

	watch_path(".", 1, CHANGES);
	create("before");
	copy = must(queue_clone(q, 0));
	create("after");
	ASSERT_TRUE(next_is(1, KEVENT_INODE_CREATE, "before"));
	close(q);
	q = copy;
	journal.size = 0;
	ASSERT_TRUE(next_is(1, KEVENT_INODE_CREATE, "after"));
}

TEST_F(journal, a_watch_has_a_log_or_the_journal)
{
	struct kevent_names_args args = { .id.raw = { 1 }, .user = 1 };
	struct ukevent both = JOURNAL_REC(2, CHANGES);

	watch_path(".", 1, KEVENT_INODE_REMOVE);
	ASSERT_EQ(ENOTDIR, error_of(ioctl(q, KEVENT_IOC_NAMES, &args)));
	both.req_flags |= KEVENT_REQ_INODE_NO_NAMES;
	ASSERT_EQ(EINVAL, add_path(q, ".", both, 0));
	ASSERT_EQ(0, add_path(q, ".", with_flags(both, 0), 0));
	create("a");
	ASSERT_TRUE(at_end());
}

static void read_file(const char *path)
{
	char text[8];

	read_text(path, text, sizeof(text));
}

TEST_F(journal, reads_are_reported_on_request)
{
	write_text(create("a"), "x");
	watch_path(".", 1, CHANGES);
	read_file("a");
	ASSERT_TRUE(at_end());
	ASSERT_EQ(0, modify(q, JOURNAL_REC(1, READS)));
	/* Another watch's leaving takes nothing away. */
	watch_path(".", 2, READS);
	ASSERT_EQ(0, del(q, JOURNAL_REC(2, 0)));
	read_file("a");
	ASSERT_EQ(READS, next_event(q).event);
	ASSERT_TRUE(next_is(1, KEVENT_INODE_OPEN, "a"));
	ASSERT_TRUE(next_is(1, KEVENT_INODE_ACCESS, "a"));
	ASSERT_TRUE(next_is(1, KEVENT_INODE_CLOSE_NOWRITE, "a"));
	ASSERT_EQ(0, modify(q, JOURNAL_REC(1, CHANGES)));
	read_file("a");
	ASSERT_TRUE(at_end());
}

TEST_F(journal, unlinked_entries_can_be_left_out)
{
	uint32_t bits = KEVENT_INODE_CREATE | KEVENT_INODE_MODIFY | KEVENT_INODE_ATTRIB;
	int fd = must(open(create("a"), O_WRONLY));
	int nameless = must(open(".", O_TMPFILE | O_WRONLY, 0600));
	struct ukevent record = JOURNAL_REC(1, bits);

	watch_path(".", 1, bits);
	must(unlink("a"));
	put_byte(fd);
	ASSERT_TRUE(next_is(1, KEVENT_INODE_MODIFY, "a"));
	record.req_flags |= KEVENT_REQ_INODE_NO_UNLINKED;
	ASSERT_EQ(0, modify(q, record));
	put_byte(fd);
	put_byte(nameless);
	must(fchmod(nameless, 0644));
	must(linkat(AT_FDCWD, path_of(nameless), AT_FDCWD, "real", AT_SYMLINK_FOLLOW));
	ASSERT_TRUE(next_is(1, KEVENT_INODE_CREATE, "real"));
	ASSERT_TRUE(at_end());
}

static int add_opened(const char *path, int flags, struct ukevent record)
{
	int error;

	record.id.raw[0] = must(open(path, flags));
	error = add(q, record);
	close(record.id.raw[0]);
	return error;
}

TEST_F(journal, watching_drops_no_record_lock)
{
	struct flock lock = { .l_type = F_WRLCK };
	int fd = must(open(create("database"), O_RDWR));

	must(fcntl(fd, F_SETLK, &lock));
	ASSERT_EQ(0, add_opened("database", O_PATH, JOURNAL_REC(1, CHANGES)));
	watch_path("database", 2, 0);
	ASSERT_TRUE(succeeds(in_child(check(fcntl(fd, F_SETLK, &lock) < 0))));
	put_byte(fd);
	ASSERT_TRUE(next_is(1, KEVENT_INODE_MODIFY, ""));
}

TEST_F(journal, a_path_must_be_readable)
{
	must(chmod(create("secret"), 0200));
	ASSERT_EQ(EACCES, add_opened("secret", O_PATH, JOURNAL_REC(1, CHANGES)));
	ASSERT_EQ(EACCES, add_path(q, "secret", JOURNAL_REC(1, CHANGES), 0));
	ASSERT_EQ(0, fdinfo(q, "watches"));
}

TEST_F(journal, every_kind_of_inode_is_accepted)
{
	static const char * const names[] = { "fifo", "socket", "link" };
	struct pair pipe = pipe_pair();

	must(mkfifo("fifo", 0600));
	must(mknod("socket", S_IFSOCK | 0600, 0));
	must(symlink("nowhere", "link"));
	for (size_t i = 0; i < ARRAY_SIZE(names); i++) {
		ASSERT_EQ(0, add_opened(names[i], O_PATH | O_NOFOLLOW, JOURNAL_REC(i, 0)));
		must(unlink(names[i]));
		ASSERT_TRUE(next_is(i, KEVENT_INODE_DELETE_SELF, ""));
	}
	ASSERT_EQ(0, add_opened("/dev/null", O_RDONLY, JOURNAL_REC(4, 0)));
	ASSERT_EQ(0, add(q, JOURNAL_REC(unix_pair().near, 0)));
	ASSERT_EQ(0, add(q, JOURNAL_REC(pipe.near, KEVENT_INODE_MODIFY)));
	put_byte(pipe.far);
	ASSERT_TRUE(next_is(pipe.near, KEVENT_INODE_MODIFY, ""));
}

TEST_F(journal, directories_that_share_a_number_and_a_user)
{
	struct ukevent record = JOURNAL_REC(1, CHANGES);

	record.req_flags |= KEVENT_REQ_NO_REPLACE;
	ASSERT_EQ(0, add_opened(create_dir("a"), O_PATH, record));
	ASSERT_EQ(EEXIST, add_opened(create_dir("b"), O_PATH, record));
	create("a/kept");
	ASSERT_TRUE(next_is(1, KEVENT_INODE_CREATE, "kept"));
	record = JOURNAL_REC(1, CHANGES);
	record.id.raw[0] = must(open("b", O_PATH));
	ASSERT_EQ(KEVENT_RET_REPLACED, apply(q, KEVENT_CTL_ADD, record).ret_flags);
	ASSERT_EQ(EEXIST, add_path(q, "a", record, 0));
	ASSERT_EQ(1, fdinfo(q, "watches"));
}

TEST_F(journal, each_path_has_a_result_of_its_own)
{
	const struct { const char *path; int error; } cases[] = {
		{ "sub", 0 }, { "missing", ENOENT }, { "file", ENOTDIR }, { "link", ENOTDIR },
		{ "", ENOENT }, { bad_memory(), EFAULT }, { self->dir, 0 }, { "sub", EINVAL },
	};
	struct ukevent records[ARRAY_SIZE(cases)];
	uint64_t paths[ARRAY_SIZE(cases)];
	struct kevent_paths_args args = {
		.num = ARRAY_SIZE(cases), .flags = KEVENT_PATH_DIRECTORY | KEVENT_PATH_NOFOLLOW,
		.events = addr(records), .paths = addr(paths),
		.dirfd = must(open(create_dir("d"), O_PATH)),
	};

	create_dir("d/sub");
	create("d/file");
	must(symlink("sub", "d/link"));
	for (size_t i = 0; i < args.num; i++) {
		records[i] = JOURNAL_REC(i, CHANGES);
		paths[i] = addr(cases[i].path);
	}
	records[args.num - 1] = USER_REC(1);
	ASSERT_EQ(args.num - 2, ioctl(q, KEVENT_IOC_ADD_PATHS, &args));
	for (size_t i = 0; i < args.num; i++) {
		EXPECT_EQ(cases[i].error, broken(records[i]))
			TH_LOG("case %zu", i);
	}
	ASSERT_EQ(0, add_path(q, "d/link", JOURNAL_REC(9, CHANGES), KEVENT_PATH_DIRECTORY));
	create("d/sub/a");
	ASSERT_TRUE(next_is(0, KEVENT_INODE_CREATE, "a"));
	ASSERT_TRUE(next_is(9, KEVENT_INODE_CREATE, "a"));
	args.events = addr(bad_memory());
	ASSERT_EQ(EFAULT, error_of(ioctl(q, KEVENT_IOC_ADD_PATHS, &args)));
}

TEST_HARNESS_MAIN
