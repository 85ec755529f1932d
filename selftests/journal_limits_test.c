// SPDX-License-Identifier: GPL-2.0
/* What the journal holds, what it does when full, and who pays for it. */
#include <sched.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include "kevent_test.h"
#include "helpers/admin.h"
#include "helpers/journal.h"

static struct journal journal;

FIXTURE(bounds) {
	struct settings settings;
	char dir[PATH_MAX];
};

FIXTURE_SETUP(bounds)
{
	enter_new_directory(self->dir);
	cgroup_make();
}

FIXTURE_TEARDOWN_PARENT(bounds)
{
	restore_settings(&self->settings);
	remove_tree(self->dir);
	check(cgroup_remove());
}

/* Several watches make many entries out of few changes. */
static void watch_often(int q, const char *path, int first, int count)
{
	for (int i = first; i < first + count; i++)
		check(!add_path(q, path, JOURNAL_REC(i, KEVENT_INODE_ATTRIB), 0));
}

static long charged(void)
{
	return read_number(CGROUP "/memory.current");
}

TEST_F(bounds, the_default_takes_65536_changes_with_long_names)
{
	int q = queue_open();

	create(numbered(95, 0));
	watch_often(q, ".", 0, 64);
	for (int i = 0; i < 1024; i++)
		must(chmod(numbered(95, 0), 0600));
	for (int i = 0; i < 65536; i++)
		check(journal_fetch(q, &journal)->len == 95);
	ASSERT_EQ(0, journal.flags);
	ASSERT_EQ(NULL, journal_fetch(q, &journal));
}

TEST_F(bounds, an_overflow_is_in_its_place_and_names_its_watches)
{
	int q = queue_open();

	change_setting(&self->settings, PARAMETER("journal_bytes"), 4096);
	for (int i = 1; i <= 4; i++)
		check(!add_path(q, create_dir(numbered(1, i)), JOURNAL_REC(i, KEVENT_INODE_CREATE), 0));
	must(chdir("1"));
	for (int i = 0; i < 100; i++)
		create(numbered(31, i));
	must(chdir(".."));
	create("2/lost");
	must(rmdir("4"));
	ASSERT_EQ(KEVENT_INODE_CREATE | KEVENT_INODE_OVERFLOW, next_event(q).event);

	ASSERT_EQ(4096, journal_read(q, &journal, 4096));
	for (int i = 0; i < 64; i++)
		check(journal_next_is(&journal, 1, KEVENT_INODE_CREATE, numbered(31, i)));
	/* There is room again, but an overflow that is still unread stands for this one. */
	create("1/covered");
	create("3/kept");
	journal_read(q, &journal, 4096);
	ASSERT_TRUE(journal_next_is(&journal, 1, KEVENT_INODE_OVERFLOW, ""));
	ASSERT_TRUE(journal_next_is(&journal, 2, KEVENT_INODE_OVERFLOW, ""));
	ASSERT_TRUE(journal_next_is(&journal, 4, KEVENT_INODE_DELETE_SELF, ""));
	ASSERT_TRUE(journal_next_is(&journal, 3, KEVENT_INODE_CREATE, "kept"));
	ASSERT_EQ(0, journal.flags);
	create("1/resumed");
	ASSERT_TRUE(entry_is(journal_fetch(q, &journal), 1, KEVENT_INODE_CREATE, "resumed"));
}

/* Has the queue's journal made by a task in the cgroup. */
static int queue_in_cgroup(int watches)
{
	int q = queue_open();

	check(succeeds(in_child(cgroup_enter(), watch_often(q, ".", 0, watches))));
	return q;
}

TEST_F(bounds, the_watcher_pays_for_what_is_unread)
{
	int q = queue_in_cgroup(64);
	long before = charged();

	create(numbered(NAME_MAX, 0));
	for (int i = 0; i < 256; i++)
		must(chmod(numbered(NAME_MAX, 0), 0600));
	/* The counter is behind by what each CPU holds in stock. */
	ASSERT_GT(charged(), before + (3 << 20));
	while (journal_fetch(q, &journal))
		;
	ASSERT_TRUE(eventually(charged() < before + (3 << 19)));
}

TEST_F(bounds, a_watcher_without_memory_is_told_and_the_writer_goes_on)
{
	int q = queue_in_cgroup(64), entries = 0;
	bool told = false;

	write_number(CGROUP "/memory.max", charged() + (1 << 20));
	create(numbered(NAME_MAX, 0));
	for (int i = 0; i < 256; i++)
		must(chmod(numbered(NAME_MAX, 0), 0600));
	do {
		struct kevent_journal_entry *entry;

		check(journal_read(q, &journal, sizeof(journal.words)) >= 0);
		for (; (entry = journal_next(&journal)); entries++)
			told |= entry->event == KEVENT_INODE_OVERFLOW;
	} while (journal.flags & KEVENT_JOURNAL_MORE);
	ASSERT_LT(entries, 64 * 256);
	ASSERT_TRUE(told || journal.flags == KEVENT_JOURNAL_OVERFLOW);
	must(chmod(".", 0700));
	ASSERT_EQ(64 * 40, journal_read(q, &journal, PAGE));
	ASSERT_EQ(0, journal.flags);
}

/* Stays in the cgroup with memory that can be reclaimed, as a page cache can. */
static void hold_spare_memory(int ready)
{
	size_t size = 8 << 20;
	char *memory;

	cgroup_enter();
	memory = mmap(NULL, size, PROT_READ | PROT_WRITE,
		      MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
	must(madvise(memory, size, MADV_FREE));
	put_byte(ready);
	pause();
}

TEST_F(bounds, many_watchers_in_a_full_cgroup_reclaim_and_lose_nothing)
{
	struct pair ready = pipe_pair();
	pid_t holder = in_child(hold_spare_memory(ready.far));
	int queues[12], lost = 0;
	char byte;

	must(read(ready.near, &byte, 1));
	for (size_t i = 0; i < ARRAY_SIZE(queues); i++)
		queues[i] = queue_in_cgroup(2);
	/* Two names take turns, so that no entry repeats the newest. */
	for (int i = 0; i < 2; i++)
		create(numbered(NAME_MAX, i));
	write_number(CGROUP "/memory.max", charged());
	for (int i = 0; i < 400; i++)
		must(chmod(numbered(NAME_MAX, i % 2), 0600));
	must(kill(holder, SIGKILL));
	must(waitpid(holder, NULL, 0));
	for (size_t i = 0; i < ARRAY_SIZE(queues); i++) {
		struct kevent_journal_entry *entry;

		lost += 2 * 400;
		while ((entry = journal_fetch(queues[i], &journal)))
			lost -= entry->len == NAME_MAX;
	}
	ASSERT_EQ(0, lost);
}

/* Reads for long enough to be preempted, and must never have slept. */
static void read_on_one_cpu(const char *path, int cpu)
{
	int fd = must(open(path, O_RDONLY));
	struct rusage start, now;
	cpu_set_t cpus = {};
	char byte;

	CPU_SET(cpu, &cpus);
	must(sched_setaffinity(0, sizeof(cpus), &cpus));
	/* The first round faults the code in. */
	for (int round = 0; round < 2; round++) {
		must(getrusage(RUSAGE_SELF, &start));
		for (int i = 0; i < (round ? scaled(300, 30) : 1); i++)
			must(pread(fd, &byte, 1, 0));
		must(getrusage(RUSAGE_SELF, &now));
	}
	check(now.ru_nvcsw == start.ru_nvcsw);
}

TEST_F(bounds, a_preempted_reader_puts_no_other_to_sleep)
{
	int q = queue_open(), cpu = must(sched_getcpu());
	pid_t readers[2];

	for (int i = 0; i < 2; i++)
		write_text(create(numbered(1, i)), "x");
	for (int i = 0; i < 1000; i++) {
		struct ukevent record = JOURNAL_REC(i, KEVENT_INODE_ACCESS);

		check(!add_path(q, ".", i ? with_flags(record, KEVENT_REQ_INODE_NO_NAMES) : record, 0));
	}
	for (int i = 0; i < 2; i++)
		readers[i] = in_child(read_on_one_cpu(numbered(1, i), cpu));
	ASSERT_TRUE(succeeds(readers[0]) & succeeds(readers[1]));
}

TEST_F(bounds, nor_does_one_of_a_file_that_is_watched_while_open)
{
	int q = queue_open(), cpu = must(sched_getcpu()), fd;
	pid_t readers[2];

	/* A hole has no page, on whose lock the readers could meet. */
	must(truncate(create("a"), 1));
	fd = must(open("a", O_RDONLY));
	for (int i = 0; i < 1000; i++)
		watch(q, REC(KEVENT_FILE, fd, .user_u64 = i, .event = KEVENT_FILE_READ));
	for (int i = 0; i < 2; i++)
		readers[i] = in_child(read_on_one_cpu("a", cpu));
	ASSERT_TRUE(succeeds(readers[0]) & succeeds(readers[1]));
}

/* Writes as soon as its watch is there, and must hear of that. */
static void watch_and_write(const char *file, int go)
{
	int q = queue_open(), fd = must(open(file, O_WRONLY));
	char byte;

	must(read(go, &byte, 1));
	check(!add_path(q, ".", JOURNAL_REC(1, KEVENT_INODE_MODIFY), 0));
	put_byte(fd);
	while (!entry_is(journal_fetch(q, &journal), 1, KEVENT_INODE_MODIFY, file))
		check(journal.size);
}

TEST_F(bounds, the_second_watch_of_a_large_directory_waits_for_its_entries)
{
	const char *const oldest[] = { create("a"), create("b") };
	struct pair go = pipe_pair();

	for (int i = 0; i < scaled(5000, 500); i++)
		create(numbered(1, i));
	for (int round = 0; round < scaled(10, 2); round++) {
		pid_t watchers[2];

		/* With no watch, a write makes the entry forget that it had one. */
		for (int i = 0; i < 2; i++)
			write_text(oldest[i], "x");
		for (int i = 0; i < 2; i++)
			watchers[i] = in_child(watch_and_write(oldest[i], go.near));
		must(write(go.far, "go", 2));
		ASSERT_TRUE(succeeds(watchers[0]) & succeeds(watchers[1]));
	}
}

TEST_HARNESS_MAIN
