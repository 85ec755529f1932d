// SPDX-License-Identifier: GPL-2.0
/* KEVENT_IOC_INFO, and what each ioctl says to a bad argument structure. */
#include "kevent_test.h"

#define TOO_MANY 65537

/* The bytes of an argument structure that hold its flags, and its reserved tail. */
struct layout {
	unsigned long request;
	size_t flags;
	uint32_t known_flags;
	size_t reserved;
};

#define LAYOUT(request, name, field, known) \
	{ request, offsetof(struct name, field), known, offsetof(struct name, reserved) }
#define WAIT_FLAGS	(KEVENT_WAIT_ABSTIME | KEVENT_WAIT_BLOCK)
#define FD_FLAGS	(KEVENT_FD_CLOEXEC | KEVENT_FD_NONBLOCK)

static const struct layout layouts[] = {
	LAYOUT(KEVENT_IOC_CTL, kevent_ctl_args, cmd, 3),
	LAYOUT(KEVENT_IOC_GET_EVENTS, kevent_get_args, flags, WAIT_FLAGS | KEVENT_WAIT_EPOLL),
	LAYOUT(KEVENT_IOC_RING_INIT, kevent_ring_args, flags, KEVENT_RING_EAGER),
	LAYOUT(KEVENT_IOC_WAIT, kevent_wait_args, flags, WAIT_FLAGS),
	LAYOUT(KEVENT_IOC_CLONE, kevent_clone_args, flags, FD_FLAGS),
	LAYOUT(KEVENT_IOC_NAMES, kevent_names_args, ret_flags, ~0U),
	LAYOUT(KEVENT_IOC_SEND, kevent_send_args, flags, 0),
	LAYOUT(KEVENT_IOC_HANDLE, kevent_handle_args, flags, FD_FLAGS),
	LAYOUT(KEVENT_IOC_JOURNAL, kevent_journal_args, flags, 0),
	LAYOUT(KEVENT_IOC_ADD_PATHS, kevent_paths_args, flags,
	       KEVENT_PATH_NOFOLLOW | KEVENT_PATH_DIRECTORY),
};

/* A queue with a ring and a pending event, which a refused call must not touch. */
static int busy_queue(void)
{
	int q = queue_open();

	ring_open(q, 8, 0);
	watch_posted(q, USER_REC(100));
	return q;
}

static bool untouched(int q)
{
	return fdinfo(q, "watches") == 1 && count_events(q) == 1;
}

/* The errno for arguments that are in order but for one bit. */
static int error_with_bit(int q, unsigned long request, size_t bit)
{
	uint8_t args[128] = {};

	if (request == KEVENT_IOC_RING_INIT) {
		args[offsetof(struct kevent_ring_args, num)] = 8;
		q = queue_open();
	}
	args[bit / 8] |= 1 << bit % 8;
	return error_of(ioctl(q, request, args));
}

TEST(unknown_flags)
{
	int q = busy_queue();

	for (const struct layout *l = layouts; l < layouts + ARRAY_SIZE(layouts); l++) {
		for (int bit = 0; bit < 32; bit++) {
			if (l->known_flags & 1U << bit)
				continue;
			EXPECT_EQ(EINVAL, error_with_bit(q, l->request, 8 * l->flags + bit))
				TH_LOG("ioctl %lu, bit %d", _IOC_NR(l->request), bit);
		}
	}
	ASSERT_TRUE(untouched(q));
}

TEST(reserved_fields)
{
	int q = busy_queue();

	for (const struct layout *l = layouts; l < layouts + ARRAY_SIZE(layouts); l++) {
		for (size_t byte = l->reserved; byte < _IOC_SIZE(l->request); byte++) {
			EXPECT_EQ(EINVAL, error_with_bit(q, l->request, 8 * byte))
				TH_LOG("ioctl %lu, byte %zu", _IOC_NR(l->request), byte);
		}
	}
	ASSERT_TRUE(untouched(q));
}

TEST(unreadable_arguments)
{
	int q = busy_queue();

	ASSERT_EQ(EFAULT, error_of(ioctl(q, KEVENT_IOC_INFO, bad_memory())));
	for (size_t i = 0; i < ARRAY_SIZE(layouts); i++) {
		EXPECT_EQ(EFAULT, error_of(ioctl(q, layouts[i].request, NULL)));
		EXPECT_EQ(EFAULT, error_of(ioctl(q, layouts[i].request, before_bad_memory(8))));
	}
	ASSERT_TRUE(untouched(q));
}

TEST(unknown_ioctls)
{
	char args[256] = {};
	int q = queue_open();

	ASSERT_EQ(ENOTTY, error_of(ioctl(q, _IO(KEVENT_IOC_MAGIC, 0xff), args)));
	ASSERT_EQ(ENOTTY, error_of(ioctl(q, _IOW(KEVENT_IOC_MAGIC, 1, char[8]), args)));
	ASSERT_EQ(ENOTTY, error_of(ioctl(q, TCGETS, args)));
}

/* Each of the three calls that take changes fails with `error`. */
static bool changes_fail(int q, struct ukevent *changes, uint32_t num, int error)
{
	struct kevent_get_args get = { .nr_changes = num, .changes = addr(changes) };
	struct kevent_wait_args wait = { .nr_changes = num, .changes = addr(changes) };

	return error_of(ctl(q, KEVENT_CTL_ADD, changes, num)) == error &&
	       error_of(ioctl(q, KEVENT_IOC_GET_EVENTS, &get)) == error &&
	       error_of(ioctl(q, KEVENT_IOC_WAIT, &wait)) == error;
}

TEST(an_empty_list_needs_no_memory)
{
	ASSERT_EQ(0, ctl(queue_open(), KEVENT_CTL_ADD, NULL, 0));
}

TEST(too_many_records)
{
	struct ukevent *changes = calloc(TOO_MANY, sizeof(*changes));
	struct kevent_send_args send = { .num = TOO_MANY, .messages = addr(changes) };
	int q = busy_queue();

	changes[0] = USER_REC(1);
	ASSERT_TRUE(changes_fail(q, changes, TOO_MANY, E2BIG));
	ASSERT_TRUE(changes_fail(q, changes, UINT32_MAX, E2BIG));
	ASSERT_EQ(E2BIG, error_of(ioctl(q, KEVENT_IOC_SEND, &send)));
	ASSERT_TRUE(untouched(q));
}

TEST(a_list_that_runs_into_bad_memory_changes_nothing)
{
	struct ukevent *changes = before_bad_memory(PAGE);
	int fit = PAGE / sizeof(*changes), q = busy_queue();

	for (int i = 0; i < fit; i++)
		changes[i] = USER_REC(i);
	ASSERT_TRUE(changes_fail(q, NULL, 1, EFAULT));
	ASSERT_TRUE(changes_fail(q, changes, fit + 1, EFAULT));
	ASSERT_TRUE(changes_fail(q, changes + fit - 1, 2, EFAULT));
	ASSERT_TRUE(untouched(q));
}

TEST(a_read_only_list_changes_nothing)
{
	struct ukevent *changes = before_bad_memory(PAGE);
	int q = busy_queue();

	changes[0] = USER_REC(1);
	must(mprotect(changes, PAGE, PROT_READ));
	ASSERT_TRUE(changes_fail(q, changes, 1, EFAULT));
	ASSERT_TRUE(untouched(q));
}

TEST(a_read_only_post_is_not_made)
{
	struct ukevent *post = map_anonymous(PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE);
	struct kevent_ctl_args args = { .cmd = KEVENT_CTL_POST, .num = 1, .events = addr(post) };
	int q = queue_with(*post = REC(KEVENT_USER, 1));

	must(mprotect(post, PAGE, PROT_READ));
	ASSERT_EQ(EFAULT, error_of(ioctl(q, KEVENT_IOC_CTL, &args)));
	ASSERT_FALSE(readable(q));
}

TEST(read_only_arguments_change_nothing)
{
	struct kevent_get_args *get = before_bad_memory(PAGE);
	struct kevent_ring_args *ring = (void *)(get + 1);
	struct ukevent change = USER_REC(1);
	int q = queue_open();

	*get = (struct kevent_get_args){ .nr_changes = 1, .changes = addr(&change) };
	ring->num = 8;
	must(mprotect(get, PAGE, PROT_READ));
	ASSERT_EQ(EFAULT, error_of(ioctl(q, KEVENT_IOC_GET_EVENTS, get)));
	ASSERT_EQ(0, fdinfo(q, "watches"));
	ASSERT_EQ(EFAULT, error_of(ioctl(q, KEVENT_IOC_RING_INIT, ring)));
	ASSERT_EQ(ENXIO, error_of(ring_wait(q, 1, 0)));
}

TEST(a_refused_call_applies_no_change)
{
	struct ukevent change = USER_REC(1), event;
	struct kevent_get_args good = {
		.max_nr = 1, .events = addr(&event), .nr_changes = 1, .changes = addr(&change),
	};
	struct kevent_get_args args;
	int q = busy_queue();

	args = good;
	args.min_nr = 2;
	ASSERT_EQ(EINVAL, error_of(ioctl(q, KEVENT_IOC_GET_EVENTS, &args)));
	args = good;
	args.flags = 0x100;
	ASSERT_EQ(EINVAL, error_of(ioctl(q, KEVENT_IOC_GET_EVENTS, &args)));
	args = good;
	args.sigmask = addr(bad_memory());
	ASSERT_EQ(EFAULT, error_of(ioctl(q, KEVENT_IOC_GET_EVENTS, &args)));
	ASSERT_TRUE(untouched(q));
}

static unsigned long parameter(const char *name)
{
	char path[128], text[32];

	snprintf(path, sizeof(path), "/sys/module/kevent/parameters/%s", name);
	return strtoul(read_text(path, text, sizeof(text)), NULL, 10);
}

TEST(info)
{
	struct kevent_info info;

	memset(&info, 0xff, sizeof(info));
	ASSERT_EQ(0, ioctl(queue_open(), KEVENT_IOC_INFO, &info));
	EXPECT_EQ(KEVENT_ABI_VERSION, info.abi_version);
	EXPECT_EQ(0x1fff077f, info.req_flags);
	EXPECT_EQ((2U << KEVENT_INTERVAL) - 2, (uint32_t)info.types);
	EXPECT_EQ(WAIT_FLAGS | KEVENT_WAIT_EPOLL, info.wait_flags);
	EXPECT_EQ(KEVENT_RING_EAGER, info.ring_flags);
	EXPECT_EQ(parameter("max_user_watches"), info.max_user_watches);
	EXPECT_EQ(65536, info.max_records);
	EXPECT_EQ(1048576, info.max_ring);
	EXPECT_EQ(65536, info.max_backlog);
	EXPECT_EQ(256, info.default_backlog);
	EXPECT_EQ(parameter("name_log_bytes"), info.name_log_bytes);
	EXPECT_EQ(1024, info.max_inode_watches);
	EXPECT_EQ(4, info.max_depth);
	EXPECT_EQ(parameter("journal_bytes"), info.journal_bytes);
	EXPECT_EQ(KEVENT_PATH_NOFOLLOW | KEVENT_PATH_DIRECTORY, info.path_flags);
	for (size_t i = 0; i < ARRAY_SIZE(info.reserved); i++)
		check(!info.reserved[i]);
}

TEST_HARNESS_MAIN
