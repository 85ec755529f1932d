// SPDX-License-Identifier: GPL-2.0
/* A file system whose server uses the queue on which one of its inodes is being watched. */
#include <linux/fuse.h>
#include <sys/mount.h>
#include <sys/uio.h>

#include "kevent_test.h"
#include "helpers/journal.h"

/* Answers the next request, which must be of this kind, after a change to the queue. */
static void serve(int fuse, int q, uint32_t opcode, void *answer, size_t size)
{
	static union {
		struct fuse_in_header header;
		char bytes[FUSE_MIN_READ_BUFFER];
	} request;
	struct fuse_out_header header = { .len = sizeof(header) + size };
	struct iovec parts[] = { { &header, sizeof(header) }, { answer, size } };

	must(read(fuse, &request, sizeof(request)));
	check(request.header.opcode == opcode);
	header.unique = request.header.unique;
	check(!add(q, USER_REC(header.unique)));
	must(writev(fuse, parts, ARRAY_SIZE(parts)));
}

static void watch_both_ways(int q, const char *dir)
{
	struct ukevent records[] = { USER_REC(1001), JOURNAL_REC(must(open(dir, O_PATH)), 0) };

	check(ctl(q, KEVENT_CTL_ADD, records, ARRAY_SIZE(records)) == 0);
	check(!add_path(q, dir, JOURNAL_REC(1002, 0), 0));
}

TEST(the_queue_is_free_while_permission_is_checked)
{
	struct fuse_init_out init = { .major = 7, .minor = FUSE_KERNEL_MINOR_VERSION };
	struct fuse_attr_out root = { .attr = { .ino = 1, .mode = S_IFDIR | 0755, .nlink = 2 } };
	int q = queue_open(), fuse = must(open("/dev/fuse", O_RDWR));
	char options[96];
	pid_t watcher;

	must(unshare(CLONE_NEWNS));
	must(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL));
	snprintf(options, sizeof(options),
		 "fd=%d,rootmode=40000,user_id=0,group_id=0,default_permissions", fuse);
	must(mount("none", temp_root(), "fuse", 0, options));
	serve(fuse, q, FUSE_INIT, &init, sizeof(init));
	watcher = in_child(close(fuse), watch_both_ways(q, temp_root()));
	/* The attributes are never valid, so each check asks. */
	for (int i = 0; i < 2; i++)
		serve(fuse, q, FUSE_GETATTR, &root, sizeof(root));
	ASSERT_TRUE(succeeds(watcher));
}

TEST_HARNESS_MAIN
