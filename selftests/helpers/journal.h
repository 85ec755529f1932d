/* SPDX-License-Identifier: GPL-2.0 */
/* Directories to work in, watches by path, and the journal. */
#ifndef HELPERS_JOURNAL_H
#define HELPERS_JOURNAL_H

#include <ftw.h>
#include <limits.h>
#include <sys/stat.h>

#include "files.h"
#include "queue.h"

#define JOURNAL_REC(number, bits) \
	REC(KEVENT_INODE, number, .event = (bits), .req_flags = KEVENT_REQ_INODE_JOURNAL, \
	    .user_u64 = (number))

static inline void enter_new_directory(char dir[PATH_MAX])
{
	snprintf(dir, PATH_MAX, "%s/kevent.XXXXXX", temp_root());
	check(mkdtemp(dir));
	must(chdir(dir));
}

static inline int remove_entry(const char *path, const struct stat *status, int kind,
			       struct FTW *walk)
{
	return remove(path);
}

static inline void remove_tree(const char *dir)
{
	nftw(dir, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

static inline const char *create(const char *name)
{
	must(mknod(name, S_IFREG | 0600, 0));
	return name;
}

static inline const char *create_dir(const char *name)
{
	must(mkdir(name, 0700));
	return name;
}

/* Good until the next call. */
static inline const char *numbered(int digits, int number)
{
	static char name[NAME_MAX + 1];

	snprintf(name, sizeof(name), "%0*d", digits, number);
	return name;
}

/* Returns 0 or the errno of the call or the record. */
static inline int add_path(int q, const char *path, struct ukevent record, uint32_t flags)
{
	uint64_t address = addr(path);
	struct kevent_paths_args args = {
		.num = 1, .flags = flags, .events = addr(&record), .paths = addr(&address),
		.dirfd = AT_FDCWD,
	};

	return error_of(ioctl(q, KEVENT_IOC_ADD_PATHS, &args)) ?: broken(record);
}

/* What one KEVENT_IOC_JOURNAL call gave. */
struct journal {
	int size;			/* or an errno negated */
	int offset;
	uint32_t flags;
	uint64_t words[4096];
};

static inline int journal_read(int q, struct journal *journal, uint32_t size)
{
	struct kevent_journal_args args = { .buf = addr(journal->words), .size = size };

	journal->size = or_errno(ioctl(q, KEVENT_IOC_JOURNAL, &args));
	journal->offset = 0;
	journal->flags = args.ret_flags;
	return journal->size;
}

static inline struct kevent_journal_entry *journal_next(struct journal *journal)
{
	struct kevent_journal_entry *entry = (void *)journal->words + journal->offset;

	if (journal->offset >= journal->size)
		return NULL;
	journal->offset += entry->size;
	check(entry->size % 8 == 0 && entry->size > sizeof(*entry) + entry->len);
	check(journal->offset <= journal->size && strlen(entry->name) == entry->len);
	check(!entry->reserved);
	return entry;
}

/* The next entry, for which it calls the kernel if it must. */
static inline struct kevent_journal_entry *journal_fetch(int q, struct journal *journal)
{
	if (journal->offset >= journal->size)
		check(journal_read(q, journal, sizeof(journal->words)) >= 0);
	return journal_next(journal);
}

static inline bool entry_is(struct kevent_journal_entry *entry, uint64_t user, uint32_t event,
			    const char *name)
{
	return entry && entry->user == user && entry->event == event && !strcmp(entry->name, name);
}

static inline bool journal_next_is(struct journal *journal, uint64_t user, uint32_t event,
				   const char *name)
{
	return entry_is(journal_next(journal), user, event, name);
}

#endif
