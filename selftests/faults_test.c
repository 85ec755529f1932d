// SPDX-License-Identifier: GPL-2.0
/*
 * Each allocation and each user copy of every call fails in turn. Whichever it
 * is, the queue stays consistent and no event is lost or doubled. Starts as
 * root, and needs the kernel's fault injection; kmemleak finds what leaks.
 */
#include "kevent_test.h"
#include "helpers/journal.h"
#include "helpers/admin.h"
#include "helpers/subjects.h"

#define QUOTA 40

static int fail_nth_fd;
static int nth;		/* the allocation or copy that is to fail */
static bool injected;	/* the last faulty call got that far */

/* Where a sweep is, for the report of a failure. */
static struct progress {
	int variant;
	int nth;
} *progress;

static void arm(void)
{
	char text[16];

	must(pwrite(fail_nth_fd, text, sprintf(text, "%d", nth), 0));
}

/* If the fault is still to come, it may strike one of these two calls. */
static void disarm(void)
{
	char left[16];

	injected = pread(fail_nth_fd, left, sizeof(left), 0) > 0 && left[0] == '0';
	check(pwrite(fail_nth_fd, "0", 1, 0) == 1 || errno == EFAULT);
}

/* Makes a call with the fault. Gives its result, -ENOMEM or -EFAULT. */
#define faulty(call) ({								\
	long result_;								\
										\
	arm();									\
	result_ = or_errno(call);						\
	disarm();								\
	errno = -result_;							\
	check(result_ >= 0 || (injected && (errno == ENOMEM || errno == EFAULT)));	\
	result_;								\
})

/* The whole quota can be had, so no failure has kept a part of it. */
static bool quota_is_free(void)
{
	struct ukevent records[QUOTA];
	int q = queue_open(), refused;

	for (int i = 0; i < QUOTA; i++)
		records[i] = USER_REC(i);
	refused = must(ctl(q, KEVENT_CTL_ADD, records, QUOTA));
	close(q);
	return !refused;
}

/* Runs an attempt on a new queue for each fault, until it makes too few to meet one. */
static void sweep(void (*attempt)(int q, int variant), int variant)
{
	int keeps_account = queue_open();

	for (nth = 1, injected = true; injected; nth++) {
		int q = queue_open();

		*progress = (struct progress){ variant, nth };
		attempt(q, variant);
		close(q);
	}
	check(nth > 2);
	check(eventually(quota_is_free()));
	close(keeps_account);
	progress->nth = 0;
}

static void sweep_kinds(void (*attempt)(int q, int kind))
{
	for (int kind = 0; kind < KINDS; kind++)
		sweep(attempt, kind);
}

FIXTURE(faults) {
	struct settings settings;
	struct progress progress;
	long users;
};

FIXTURE_SETUP(faults)
{
	static const char *const zeroed[] = {
		"/sys/kernel/debug/failslab/verbose",
		"/sys/kernel/debug/failslab/ignore-gfp-wait",
		"/sys/kernel/debug/fail_page_alloc/verbose",
		"/sys/kernel/debug/fail_page_alloc/ignore-gfp-wait",
		"/sys/kernel/debug/fail_page_alloc/min-order",
		"/sys/kernel/debug/fail_usercopy/verbose",
	};

	progress = &self->progress;
	self->users = module_users();
	for (int i = 0; i < ARRAY_SIZE(zeroed); i++)
		change_setting(&self->settings, zeroed[i], 0);
	/* Only for the pages of a ring: failing our own could kill us. */
	change_setting(&self->settings, "/sys/kernel/debug/fail_page_alloc/ignore-gfp-highmem",
		       !!strcmp(_metadata->name, "ring_init"));
	change_setting(&self->settings, PARAMETER("max_user_watches"), QUOTA);
	become(NOBODY);
	fail_nth_fd = must(open("/proc/thread-self/fail-nth", O_RDWR));
}

FIXTURE_TEARDOWN_PARENT(faults)
{
	if (self->progress.nth)
		TH_LOG("at fault %d of variant %d", self->progress.nth, self->progress.variant);
	restore_settings(&self->settings);
	EXPECT_TRUE(eventually(module_users() == self->users));
}

static int unread_bytes(int fd)
{
	int count;

	must(ioctl(fd, FIONREAD, &count));
	return count;
}

/* This is the subject's event, and there is no second. Its watch has DISPATCH. */
static void check_only_event(int q, struct subject *subject, struct ukevent event)
{
	int moved = broken(event) ? 0 : event.ret_data[0];

	check(event.type == subject->record.type && event.user_u64 == subject->kind);
	/* A transfer may report the fault, but then it has moved nothing. */
	if (subject->kind == RECV)
		check(unread_bytes(subject->ends.near) + moved == sizeof(eventfd_t));
	else if (subject->kind == SEND)
		check(unread_bytes(subject->ends.far) == moved);
	else
		check(!broken(event));
	check(!fdinfo(q, "pending"));
}

static void check_works(int q, struct subject *subject)
{
	subject_fire(subject, q);
	check_only_event(q, subject, next_event(q));
}

/* Applies a change. Gives 0, -ENOMEM for no effect, or -EFAULT for either. */
static long faulty_ctl(int q, uint32_t cmd, struct ukevent record)
{
	long result = faulty(ctl(q, cmd, &record, 1));

	check(result <= 0 || (injected && broken(record) == ENOMEM));
	return result > 0 ? -ENOMEM : result;
}

static void try_open(void)
{
	int fresh = faulty(open("/dev/kevent", O_RDWR));

	if (fresh >= 0) {
		watch(fresh, USER_REC(1));
		close(fresh);
	}
}

/* With no other queue open, so that the user's account has to be made too. */
TEST_F(faults, open)
{
	for (nth = 1, injected = true; injected; nth++)
		try_open();
	EXPECT_LT(2, nth);
}

static void try_add(int q, int kind)
{
	struct subject subject;
	long result, watches;

	subject_open(&subject, kind, KEVENT_REQ_DISPATCH);
	result = faulty_ctl(q, KEVENT_CTL_ADD, subject.record);
	watches = fdinfo(q, "watches");
	check(result == -EFAULT || watches == !result);
	check(add(q, subject.record) == (watches ? EEXIST : 0));
	check_works(q, &subject);
	subject_close(&subject);
}

TEST_F(faults, add)
{
	sweep_kinds(try_add);
}

static void try_modify(int q, int kind)
{
	struct subject subject;
	bool enabled;
	long result;

	subject_open(&subject, kind, KEVENT_REQ_DISPATCH);
	watch(q, with_flags(subject.record, subject.record.req_flags | KEVENT_REQ_DISABLED));
	subject_fire(&subject, q);
	result = faulty_ctl(q, KEVENT_CTL_MODIFY, subject.record);
	enabled = !strstr(fdinfo_text(q), "state:disabled");
	check(result == -EFAULT || enabled == !result);
	check(enabled || !modify(q, subject.record));
	check_only_event(q, &subject, next_event(q));
	subject_close(&subject);
}

TEST_F(faults, modify)
{
	sweep_kinds(try_modify);
}

static void try_remove(int q, int kind)
{
	struct subject subject;
	long result;

	subject_open(&subject, kind, KEVENT_REQ_DISPATCH);
	watch(q, subject.record);
	if (kind == SEND)
		check_works(q, &subject);
	result = faulty_ctl(q, KEVENT_CTL_REMOVE, subject.record);
	if (!fdinfo(q, "watches")) {
		check(result != -ENOMEM);
		subject_fire(&subject, q);
		check(!count_events(q));
	} else {
		check(result);
		if (kind != SEND)
			check_works(q, &subject);
	}
	subject_close(&subject);
}

TEST_F(faults, remove)
{
	sweep_kinds(try_remove);
}

static void make_pending(int q, struct subject *subject, int kind)
{
	subject_open(subject, kind, KEVENT_REQ_DISPATCH);
	watch(q, subject->record);
	subject_fire(subject, q);
	check(becomes_readable(q));
}

static void try_get_events(int q, int kind)
{
	struct subject subject;
	struct ukevent event;

	make_pending(q, &subject, kind);
	if (faulty(take(q, &event, 1)) != 1)
		event = next_event(q);
	check_only_event(q, &subject, event);
	subject_close(&subject);
}

TEST_F(faults, get_events)
{
	sweep_kinds(try_get_events);
}

static void try_read(int q, int kind)
{
	struct subject subject;
	struct ukevent event;

	make_pending(q, &subject, kind);
	if (faulty(read(q, &event, sizeof(event))) != sizeof(event))
		event = next_event(q);
	check_only_event(q, &subject, event);
	subject_close(&subject);
}

TEST_F(faults, read)
{
	sweep_kinds(try_read);
}

static void try_wait(int q, int kind)
{
	struct kevent_ring *ring = ring_open(q, 4, 0);
	struct subject subject;

	make_pending(q, &subject, kind);
	faulty(ring_wait(q, 4, 0));
	check(ring_wait(q, 4, PATIENCE) == 1);
	check_only_event(q, &subject, ring_next(ring));
	subject_close(&subject);
	munmap(ring, PAGE);
}

TEST_F(faults, wait)
{
	sweep_kinds(try_wait);
}

#define BATCH 9

enum route { BY_WRITE, BY_GET_EVENTS, BY_GET_EVENTS_AND_RING, BY_WAIT, ROUTES };

/* One call that makes the changes and takes events. Returns those that it handed over. */
static long faulty_batch(int q, enum route route, struct ukevent *changes, struct ukevent *events)
{
	uint64_t mask = 0;
	struct kevent_get_args get = {
		.min_nr = 1, .max_nr = BATCH, .events = addr(events),
		.nr_changes = 2 * BATCH, .changes = addr(changes), .sigmask = addr(&mask),
	};
	struct kevent_wait_args wait = {
		.num = BATCH,
		.nr_changes = 2 * BATCH, .changes = addr(changes), .sigmask = addr(&mask),
	};
	long count = 0;

	if (route == BY_WRITE)
		faulty(write(q, changes, 2 * BATCH * sizeof(*changes)));
	else if (route == BY_WAIT)
		faulty(ioctl(q, KEVENT_IOC_WAIT, &wait));
	else
		count = faulty(ioctl(q, KEVENT_IOC_GET_EVENTS, &get));
	return count < 0 ? 0 : count;
}

/* The list adds watches of one readable eventfd: each that exists is reported once. */
static void try_batch(int q, int route)
{
	struct kevent_ring *ring = route >= BY_GET_EVENTS_AND_RING ? ring_open(q, 32, 0) : NULL;
	struct ukevent changes[2 * BATCH], events[2 * BATCH];
	int fd = counter(1), seen[BATCH] = {};
	long count;

	for (int i = 0; i < BATCH; i++) {
		changes[2 * i] = POLL_IN_REC(fd, .user_u64 = i, .req_flags = KEVENT_REQ_DISPATCH);
		changes[2 * i + 1] = changes[2 * i];
		changes[2 * i + 1].op = KEVENT_CTL_MODIFY;
	}
	count = faulty_batch(q, route, changes, events);
	if (ring) {
		must(ring_wait(q, BATCH, 0));
		for (count = 0; count < 2 * BATCH && ring_claim(ring, &events[count]);)
			count++;
		munmap(ring, PAGE);
	} else {
		count += must(take(q, events + count, BATCH));
	}

	check(injected || count == BATCH);
	for (int i = 0; i < count; i++)
		seen[events[i].user_u64]++;
	for (int i = 0; i < BATCH; i++)
		check(seen[i] == !del(q, changes[2 * i]));
	close(fd);
}

TEST_F(faults, change_list_of_write)
{
	sweep(try_batch, BY_WRITE);
}

TEST_F(faults, change_list_of_get_events)
{
	sweep(try_batch, BY_GET_EVENTS);
}

TEST_F(faults, change_list_of_get_events_with_ring)
{
	sweep(try_batch, BY_GET_EVENTS_AND_RING);
}

TEST_F(faults, change_list_of_wait)
{
	sweep(try_batch, BY_WAIT);
}

static void try_clone(int q, int kind)
{
	bool copied = kind != SIGNAL && kind != MESSAGE && kind != RECV && kind != SEND;
	struct subject subject;
	int copy;

	subject_open(&subject, kind, KEVENT_REQ_DISPATCH);
	watch(q, subject.record);
	copy = faulty(queue_clone(q, 0));
	if (copy >= 0) {
		check(fdinfo(copy, "watches") == copied);
		close(copy);
	}
	check_works(q, &subject);
	subject_close(&subject);
}

TEST_F(faults, clone)
{
	sweep_kinds(try_clone);
}

#define SLOTS		256
#define RING_BYTES	(sizeof(struct kevent_ring) + SLOTS * sizeof(struct ukevent))

static struct kevent_ring *map_ring(int q)
{
	return mmap(NULL, RING_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, q, 0);
}

static void check_ring_works(int q, struct kevent_ring *ring)
{
	check(ring != MAP_FAILED);
	check(!post(q, watch(q, USER_REC(5))));
	check(ring_wait(q, 1, 0) == 1 && ring_next(ring).id.raw[0] == 5);
	check(!ring->event[SLOTS - 1].type);
	munmap(ring, RING_BYTES);
}

static void try_ring_init(int q, int flags)
{
	struct kevent_ring_args args = { .num = SLOTS, .flags = flags }, again = args;
	long result = faulty(ioctl(q, KEVENT_IOC_RING_INIT, &args));

	check(error_of(ioctl(q, KEVENT_IOC_RING_INIT, &again)) == (result ? 0 : EBUSY));
	check_ring_works(q, map_ring(q));
}

TEST_F(faults, ring_init)
{
	sweep(try_ring_init, 0);
	sweep(try_ring_init, KEVENT_RING_EAGER);
}

static void try_mmap(int q, int unused)
{
	struct kevent_ring *ring;

	must(ioctl(q, KEVENT_IOC_RING_INIT, &(struct kevent_ring_args){ .num = SLOTS }));
	arm();
	ring = map_ring(q);
	disarm();
	if (ring == MAP_FAILED && injected)
		ring = map_ring(q);
	check_ring_works(q, ring);
}

TEST_F(faults, mmap)
{
	sweep(try_mmap, 0);
}

static void try_handle(int q, int unused)
{
	int client = faulty(make_handle(q, 1, 2, 0));

	if (client < 0) {
		check(!fdinfo(q, "watches") && !count_events(q));
		client = must(make_handle(q, 1, 2, 0));
	}
	close(client);
	check(next_event(q).event == KEVENT_HANDLE_CLOSED);
}

TEST_F(faults, handle)
{
	sweep(try_handle, 0);
}

static void try_post(int q, int unused)
{
	long result = faulty_ctl(q, KEVENT_CTL_POST, watch(q, USER_REC(1)));

	check(count_events(q) == !result || result == -EFAULT);
}

TEST_F(faults, post)
{
	sweep(try_post, 0);
}

/* What arrives is in order, and unless the call failed, just what its results say. */
static void try_send(int q, int unused)
{
	struct kevent_message messages[BATCH];
	struct kevent_send_args args = { .num = BATCH, .messages = addr(messages) };
	struct ukevent event;
	int next = 0;
	long failed;

	watch(q, REC(KEVENT_MESSAGE, 1));
	for (int i = 0; i < BATCH; i++)
		messages[i] = (struct kevent_message){ getpid(), 1, .result = ~0, .data = { i } };
	failed = faulty(ioctl(q, KEVENT_IOC_SEND, &args));

	while (must(take(q, &event, 1))) {
		check(event.ext[0] >= next && event.ext[0] < BATCH);
		while (next < event.ext[0])
			check(messages[next++].result == ENOMEM || failed == -EFAULT);
		check(!messages[next++].result || failed == -EFAULT);
	}
	while (failed != -EFAULT && next < BATCH)
		check(messages[next++].result == ENOMEM);
}

TEST_F(faults, send)
{
	sweep(try_send, 0);
}

/* The fault strikes the logging of a name, or else the call that fetches it. */
static void try_names(int q, int while_logging)
{
	union {
		struct kevent_name entry;
		char bytes[64];
	} names;
	struct kevent_names_args args = { .user = DIRECTORY, .buf = addr(&names), .size = 64 };
	struct subject subject;
	bool made = false;
	long size = -1;
	int fd;

	subject_open(&subject, DIRECTORY, 0);
	args.id = watch(q, subject.record).id;
	fd = subject.ends.near;
	if (while_logging) {
		arm();
		made = !symlinkat("-", fd, "name");
		disarm();
	}
	if (!made)
		must(symlinkat("-", fd, "name"));
	check(next_event(q).event & KEVENT_INODE_CREATE);

	if (!while_logging)
		size = faulty(ioctl(q, KEVENT_IOC_NAMES, &args));
	if (size < 0)
		size = must(ioctl(q, KEVENT_IOC_NAMES, &args));
	if (size)
		check(size == names.entry.size && !strcmp(names.entry.name, "name"));
	else
		check(while_logging && (args.ret_flags & KEVENT_NAMES_OVERFLOW));
	must(unlinkat(fd, "name", 0));
	subject_close(&subject);
}

TEST_F(faults, names)
{
	sweep(try_names, false);
	sweep(try_names, true);
}

enum journal_step { ADDING, RECORDING, READING };

static void try_journal(int q, int step)
{
	struct ukevent record = JOURNAL_REC(1, KEVENT_INODE_CREATE);
	static struct journal journal;
	char dir[PATH_MAX];
	bool done = false;

	enter_new_directory(dir);
	if (step == ADDING) {
		arm();
		done = !add_path(q, ".", record, 0);
		disarm();
	}
	check(done || !add_path(q, ".", record, 0));
	done = false;
	if (step == RECORDING) {
		arm();
		done = !symlink("-", "name");
		disarm();
	}
	if (!done)
		must(symlink("-", "name"));
	check(next_event(q).event & KEVENT_INODE_CREATE);
	done = false;
	if (step == READING) {
		arm();
		done = journal_read(q, &journal, 64) >= 0;
		disarm();
	}
	check(done || journal_read(q, &journal, 64) >= 0);
	/* One failure loses nothing, as the allocation is tried again. */
	check(journal_next_is(&journal, 1, KEVENT_INODE_CREATE, "name"));
	check(!del(q, record));
	must(chdir("/"));
	remove_tree(dir);
}

TEST_F(faults, journal)
{
	for (int step = ADDING; step <= READING; step++)
		sweep(try_journal, step);
}

static void try_info(int q, int unused)
{
	struct kevent_info info;

	check(faulty(ioctl(q, KEVENT_IOC_INFO, &info)) || info.max_user_watches == QUOTA);
}

TEST_F(faults, info)
{
	sweep(try_info, 0);
}

static void try_async(int q, int unused)
{
	block_signal(SIGIO);
	must(fcntl(q, F_SETOWN, getpid()));
	if (faulty(fcntl(q, F_SETFL, O_ASYNC)))
		add_file_flags(q, O_ASYNC);
	check(!post(q, watch(q, USER_REC(1))));
	check(signal_arrives(SIGIO, PATIENCE));
}

TEST_F(faults, o_async)
{
	sweep(try_async, 0);
}

TEST_HARNESS_MAIN
