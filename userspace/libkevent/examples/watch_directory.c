// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * Prints the changes in some directories, in order, until all have been deleted.
 *
 * Usage: watch_directory DIRECTORY...
 */
#include <kevent.h>

#include <err.h>
#include <stdio.h>

#define ENDED (KEVENT_INODE_DELETE_SELF | KEVENT_INODE_UNMOUNT)

static const struct {
	__u32 bit;
	const char *word;
} changes[] = {
	{ KEVENT_INODE_CREATE, "created" },
	{ KEVENT_INODE_CLOSE_WRITE, "written" },
	{ KEVENT_INODE_MOVED_FROM, "moved from" },
	{ KEVENT_INODE_MOVED_TO, "moved to" },
	{ KEVENT_INODE_REMOVE, "removed" },
	{ KEVENT_INODE_OVERFLOW, "lost changes in" },
	{ ENDED, "gone" },
};

/* A name may hold anything but a slash, so only printable ASCII is shown as it is. */
static void print_name(const char *name)
{
	for (; *name; name++) {
		if (*name >= ' ' && *name <= '~' && *name != '\\')
			putchar(*name);
		else
			printf("\\x%02x", (unsigned char)*name);
	}
}

static void print_entry(const struct kevent_journal_entry *entry)
{
	for (size_t i = 0; i < sizeof(changes) / sizeof(*changes); i++) {
		if (!(entry->event & changes[i].bit))
			continue;
		printf("%s ", changes[i].word);
		/* An entry has the user_u64 of its watch. */
		print_name((const char *)(size_t)entry->user);
		if (entry->len) {
			putchar('/');
			print_name(entry->name);
		}
		putchar('\n');
	}
}

static void print_journal(int queue)
{
	unsigned int flags;
	__u64 buf[512];

	do {
		int length = kevent_read_journal(queue, buf, sizeof(buf), &flags);
		const struct kevent_journal_entry *entry = NULL;

		if (length < 0)
			err(1, "kevent_read_journal");
		while ((entry = kevent_next_entry(buf, length, entry)))
			print_entry(entry);
		if (flags & KEVENT_JOURNAL_OVERFLOW)
			puts("lost changes anywhere");
	} while (flags & KEVENT_JOURNAL_MORE);
}

int main(int argc, char **argv)
{
	__u32 wanted = KEVENT_INODE_CREATE | KEVENT_INODE_CLOSE_WRITE | KEVENT_INODE_MOVED_FROM |
		       KEVENT_INODE_MOVED_TO | KEVENT_INODE_REMOVE;
	int queue = kevent_open(O_CLOEXEC), left = argc - 1;
	struct ukevent record, event;

	if (argc < 2)
		errx(2, "usage: watch_directory DIRECTORY...");
	if (queue < 0)
		err(1, "/dev/kevent");
	for (int i = 1; i < argc; i++) {
		const char *path = argv[i];

		kevent_init_path(&record, i, wanted);
		record.user_u64 = (size_t)path;
		if (kevent_add_paths(queue, AT_FDCWD, &path, &record, 1, KEVENT_PATH_DIRECTORY) < 0)
			err(1, "kevent_add_paths");
		errno = kevent_error_of(&record);
		if (errno)
			err(1, "%s", path);
	}
	puts("watching");

	while (left) {
		int count;

		fflush(stdout);
		count = kevent_get_events(queue, 1, 1, KEVENT_TIMEOUT_FOREVER, &event, 0);
		if (count < 0 && errno != EINTR)
			err(1, "kevent_get_events");
		print_journal(queue);
		if (count == 1 && (event.event & ENDED))
			left--;
	}
	return 0;
}
