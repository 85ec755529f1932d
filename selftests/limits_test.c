// SPDX-License-Identifier: GPL-2.0
/* No user can take more than a share of memory or time. Starts as root. */
#include <sys/stat.h>
#include <sys/time.h>

#include "kevent_test.h"
#include "helpers/admin.h"
#include "helpers/pool.h"
#include "helpers/subjects.h"

#define MAX_RECORDS	65536
#define MAX_RING	(1 << 20)
#define MAX_BACKLOG	65536

FIXTURE(limits) {
	struct settings settings;
};

FIXTURE_SETUP(limits)
{
}

FIXTURE_TEARDOWN_PARENT(limits)
{
	restore_settings(&self->settings);
}

/* Gives up root, and opens a queue. */
static int user_queue(void)
{
	become(NOBODY);
	return queue_open();
}

TEST(defaults_are_as_documented)
{
	struct kevent_info info = queue_info(user_queue());

	EXPECT_EQ(2097152, info.max_user_watches);
	EXPECT_EQ(MAX_RECORDS, info.max_records);
	EXPECT_EQ(MAX_RING, info.max_ring);
	EXPECT_EQ(MAX_BACKLOG, info.max_backlog);
	EXPECT_EQ(256, info.default_backlog);
	EXPECT_EQ(16384, info.name_log_bytes);
	EXPECT_EQ(1024, info.max_inode_watches);
	EXPECT_EQ(4, info.max_depth);
	EXPECT_EQ(EACCES, error_of(open(PARAMETER("max_user_watches"), O_WRONLY)));
}

TEST_F(limits, watches_count_over_all_of_a_users_queues)
{
	int q, other;

	change_setting(&self->settings, PARAMETER("max_user_watches"), 3);
	q = user_queue();
	other = queue_with(USER_REC(0));
	watch(q, USER_REC(1));
	watch(q, USER_REC(2));

	EXPECT_EQ(3, queue_info(q).max_user_watches);
	EXPECT_EQ(ENOSPC, add(q, USER_REC(3)));
	EXPECT_EQ(ENOSPC, add(other, USER_REC(3)));
	EXPECT_EQ(ENOSPC, error_of(make_handle(q, 0, 0, 0)));
	EXPECT_EQ(ENOSPC, error_of(queue_clone(q, 0)));
	EXPECT_EQ(0, modify(q, USER_REC(1)));

	ASSERT_EQ(0, del(q, USER_REC(1)));
	EXPECT_EQ(0, add(q, USER_REC(3)));
	close(other);
	EXPECT_TRUE(eventually(!add(q, USER_REC(4))));
	EXPECT_EQ(ENOSPC, add(q, USER_REC(5)));
}

TEST_F(limits, one_user_cannot_use_up_anothers_watches)
{
	int q;

	change_setting(&self->settings, PARAMETER("max_user_watches"), 1);
	must(setresuid(NOBODY - 1, 0, 0));
	q = queue_with(USER_REC(0));
	become(NOBODY);
	EXPECT_EQ(ENOSPC, add(q, USER_REC(1)));
	EXPECT_EQ(0, add(queue_open(), USER_REC(1)));
}

TEST_F(limits, watches_of_closed_files_do_not_count)
{
	int q;

	change_setting(&self->settings, PARAMETER("max_user_watches"), 2);
	q = user_queue();
	for (int round = 0; round < 4 * DESCRIPTOR_KINDS; round++) {
		struct subject subject;

		subject_open(&subject, round / 4, KEVENT_REQ_DISABLED * (round % 2));
		subject.record.user_u64 = round;
		ASSERT_EQ(0, add(q, subject.record))
			TH_LOG("in round %d", round);
		subject_close(&subject);
		ASSERT_EQ(0, add(q, USER_REC(0)));
		ASSERT_EQ(0, add(q, USER_REC(1)));
		ASSERT_EQ(0, del(q, USER_REC(0)) + del(q, USER_REC(1)));
	}
}

/* To free those of another queue it must unlock its own, and other sends could get in. */
TEST_F(limits, a_send_that_has_begun_frees_only_those_of_its_own_queue)
{
	const int size = 1 << 20;
	char *bytes = calloc(1, size);
	int q, other;

	change_setting(&self->settings, PARAMETER("max_user_watches"), 1);
	q = user_queue();
	other = queue_open();
	for (int round = 0; round < 3; round++) {
		struct pair closed = unix_pair(), pair = unix_pair();
		struct ukevent record = SEND_ALL_REC(pair.near, bytes, size), result;

		watch(round ? other : q, SOCKET_IN_REC(closed.near));
		close(closed.near);
		if (round == 2)
			fill_socket(pair.near);
		result = apply(q, KEVENT_CTL_ADD, record);
		ASSERT_EQ(round < 2, result.ret_data[1] > 0);
		ASSERT_EQ(round == 1 ? ENOSPC : 0, broken(result));
		if (round == 1)
			ASSERT_EQ(0, add(q, record));
		ASSERT_EQ(0, del(q, record));
	}
}

enum call { BY_CTL, BY_GET_EVENTS, BY_WAIT, BY_SEND, BY_WRITE, CALLS };

/* Passes `num` POST records, or messages for BY_SEND, to a queue with a ring. */
static long pass_list(int q, enum call call, void *list, uint32_t num)
{
	struct ukevent event;
	struct kevent_get_args get = {
		.max_nr = 1, .events = addr(&event), .nr_changes = num, .changes = addr(list),
	};
	struct kevent_wait_args wait = { .num = 1, .nr_changes = num, .changes = addr(list) };
	struct kevent_send_args send = { .num = num, .messages = addr(list) };

	switch (call) {
	case BY_CTL:
		return ctl(q, KEVENT_CTL_POST, list, num);
	case BY_GET_EVENTS:
		return ioctl(q, KEVENT_IOC_GET_EVENTS, &get);
	case BY_WAIT:
		return ioctl(q, KEVENT_IOC_WAIT, &wait);
	case BY_SEND:
		return ioctl(q, KEVENT_IOC_SEND, &send);
	default:
		return write(q, list, num * sizeof(event));
	}
}

/* A list of the most entries that one call takes, and what shows how far a call got. */
struct long_list {
	int q;
	enum call call;
	void *entries;
};

/* The first entry fires the watch `FIRST`, and so on. */
enum { FIRST, MIDDLE, LAST };

static struct long_list long_list(enum call call)
{
	void *entries = shared_memory((MAX_RECORDS + 1) * sizeof(struct ukevent));
	struct kevent_message *messages = entries;
	struct ukevent *records = entries;
	pid_t receiver = getpid();

	for (int i = 0; i < MAX_RECORDS; i++) {
		int id = i == 0 ? FIRST : i < MAX_RECORDS - 1 ? MIDDLE : LAST;

		if (call == BY_SEND)
			messages[i] = (struct kevent_message){ .pid = receiver, .code = id };
		else
			records[i] = USER_REC(id, .op = KEVENT_CTL_POST);
	}
	return (struct long_list){ .q = -1, .call = call, .entries = entries };
}

/* The watches are disabled, so that the call under test cannot take their events. */
static struct ukevent marker(struct long_list *list, int id, uint32_t req_flags)
{
	return REC(list->call == BY_SEND ? KEVENT_MESSAGE : KEVENT_USER, id, .req_flags = req_flags);
}

static void long_list_reset(struct long_list *list)
{
	if (list->q < 0) {
		list->q = queue_open();
		must(ioctl(list->q, KEVENT_IOC_RING_INIT, &(struct kevent_ring_args){ .num = 4 }));
	}
	for (int id = FIRST; id <= LAST; id++) {
		del(list->q, marker(list, id, 0));
		watch(list->q, marker(list, id, KEVENT_REQ_DISABLED));
	}
}

static bool was_reached(struct long_list *list, int id)
{
	check(!modify(list->q, marker(list, id, 0)));
	return count_events(list->q);
}

TEST(records_in_one_call)
{
	become(NOBODY);
	for (enum call call = 0; call < BY_WRITE; call++) {
		struct long_list list = long_list(call);

		long_list_reset(&list);
		EXPECT_EQ(E2BIG, error_of(pass_list(list.q, call, list.entries, MAX_RECORDS + 1)));
		EXPECT_EQ(E2BIG, error_of(pass_list(list.q, call, list.entries, UINT32_MAX)));
		EXPECT_FALSE(was_reached(&list, FIRST));
		if (call == BY_CTL) {
			EXPECT_EQ(0, pass_list(list.q, call, list.entries, MAX_RECORDS));
			EXPECT_TRUE(was_reached(&list, LAST));
		}
	}
}

TEST(ring_size)
{
	struct kevent_ring_args args = { .num = 2 * MAX_RING };
	int q = user_queue();

	EXPECT_EQ(EFBIG, error_of(ioctl(q, KEVENT_IOC_RING_INIT, &args)));
	args.num = 1U << 31;
	EXPECT_EQ(EFBIG, error_of(ioctl(q, KEVENT_IOC_RING_INIT, &args)));
	EXPECT_EQ(0, ring_open(q, MAX_RING, 0)->event[MAX_RING - 1].type);
}

TEST(message_backlog)
{
	struct ukevent event;
	int q = user_queue();

	EXPECT_EQ(EMSGSIZE, add(q, REC(KEVENT_MESSAGE, 1, .ext = { MAX_BACKLOG + 1 })));
	EXPECT_EQ(0, add(q, REC(KEVENT_MESSAGE, 1, .ext = { MAX_BACKLOG })));

	watch(q, REC(KEVENT_MESSAGE, 2));
	for (int i = 0; i < 256; i++)
		ASSERT_EQ(0, send_message(q, getpid(), 2, i));
	EXPECT_EQ(EAGAIN, send_message(q, getpid(), 2, 0));
	ASSERT_EQ(1, take(q, &event, 1));
	EXPECT_EQ(0, send_message(q, getpid(), 2, 0));
}

TEST_F(limits, name_log)
{
	char names[PAGE], name[32];
	struct kevent_names_args args = { .user = DIRECTORY, .buf = addr(names), .size = PAGE };
	struct subject subject;
	int q, size;

	change_setting(&self->settings, PARAMETER("name_log_bytes"), 1024);
	q = user_queue();
	subject_open(&subject, DIRECTORY, 0);
	args.id = watch(q, subject.record).id;
	for (int i = 0; i < 40; i++) {
		snprintf(name, sizeof(name), "%019d", i);
		must(symlinkat("-", subject.ends.near, name));
		must(unlinkat(subject.ends.near, name, 0));
	}

	EXPECT_EQ(KEVENT_INODE_CREATE | KEVENT_INODE_OVERFLOW, next_event(q).event);
	size = ioctl(q, KEVENT_IOC_NAMES, &args);
	EXPECT_EQ(1024, size);
	EXPECT_EQ(KEVENT_NAMES_OVERFLOW, args.ret_flags);
	subject_close(&subject);
}

TEST(watches_on_one_inode)
{
	static struct ukevent records[1024];
	struct subject subject;
	int q = user_queue(), other = queue_open();

	subject_open(&subject, DIRECTORY, KEVENT_REQ_INODE_NO_NAMES);
	for (int i = 0; i < ARRAY_SIZE(records); i++) {
		records[i] = subject.record;
		records[i].user_u64 = i;
	}
	ASSERT_EQ(0, ctl(q, KEVENT_CTL_ADD, records, ARRAY_SIZE(records)));
	EXPECT_EQ(EMLINK, add(other, subject.record));
	ASSERT_EQ(0, del(q, subject.record));
	EXPECT_EQ(0, add(other, subject.record));
	subject_close(&subject);
}

TEST(depth_of_queues)
{
	int top = user_queue();

	for (int depth = 0; depth < 4; depth++)
		top = queue_with(POLL_IN_REC(top));
	EXPECT_EQ(ELOOP, add(queue_open(), POLL_IN_REC(top)));
}

TEST_F(limits, transfers_can_be_switched_off)
{
	int q;

	change_setting(&self->settings, PARAMETER("transfers"), 0);
	q = user_queue();
	for (enum kind kind = RECV; kind <= SEND; kind++) {
		struct subject subject;

		subject_open(&subject, kind, 0);
		EXPECT_EQ(EOPNOTSUPP, add(q, subject.record));
		EXPECT_FALSE(queue_info(q).types >> subject.record.type & 1);
	}
}

TEST_F(limits, so_can_pools_and_send_all)
{
	struct pool pool = full_pool(1, 8);
	struct pair pair = unix_pair();

	EXPECT_EQ(7, queue_info(pool.q).types >> KEVENT_POOL & 7);
	change_setting(&self->settings, PARAMETER("transfers"), 0);
	EXPECT_EQ(0, queue_info(pool.q).types >> KEVENT_POOL & 7);
	EXPECT_EQ(EOPNOTSUPP, add(user_queue(), pool.record));
	EXPECT_EQ(EOPNOTSUPP, add(pool.q, POOLED_REC(pair.near, 0)));
	EXPECT_EQ(EOPNOTSUPP, add(pool.q, SEND_ALL_REC(pair.near, "a", 1)));
	EXPECT_FALSE(readable(pair.far));
}

/* Whether the module has an hrtimer running. */
static bool is_ticking(void)
{
	FILE *list = fopen("/proc/timer_list", "r");
	bool found = false;
	char line[1024];

	check(list);
	while (fgets(line, sizeof(line), list))
		found |= !!strstr(line, "[kevent]");
	fclose(list);
	return found;
}

TEST(an_empty_pool_that_nobody_looks_at_takes_no_interrupts)
{
	struct pool pool = empty_pool(1, 8, 0);

	say(pooled(&pool, unix_pair(), 0).far, "a");
	ASSERT_TRUE(quiet(pool.q));
	ASSERT_TRUE(eventually(!is_ticking() && !is_ticking() && !is_ticking()));
	watch(pool.q, TIMER_REC(0, PATIENCE, 0));
	ASSERT_TRUE(is_ticking());
}

static bool was_killed(pid_t child, int signal)
{
	int status;

	must(waitpid(child, &status, 0));
	return WIFSIGNALED(status) && WTERMSIG(status) == signal;
}

TEST(fatal_signal_ends_a_sleeping_call)
{
	uint64_t everything = ~0ULL;
	struct ukevent event;
	struct kevent_get_args get = {
		.min_nr = 1, .max_nr = 1, .events = addr(&event),
		.timeout = KEVENT_TIMEOUT_FOREVER, .sigmask = addr(&everything),
	};
	struct kevent_wait_args wait = {
		.num = 1, .timeout = KEVENT_TIMEOUT_FOREVER, .sigmask = addr(&everything),
	};
	int q = user_queue();
	pid_t children[3];

	ring_open(q, 4, 0);
	children[0] = in_child(ioctl(q, KEVENT_IOC_GET_EVENTS, &get));
	children[1] = in_child(ioctl(q, KEVENT_IOC_WAIT, &wait));
	children[2] = in_child(must(read(q, &event, sizeof(event))));
	await_waiters(q, 3);
	for (int i = 0; i < 3; i++) {
		kill(children[i], SIGKILL);
		EXPECT_TRUE(was_killed(children[i], SIGKILL));
	}
	EXPECT_EQ(0, fdinfo(q, "waiters"));
}

static void die_after(uint64_t ns)
{
	struct itimerval once = { .it_value = { ns / SEC, ns % SEC / USEC } };

	signal(SIGALRM, SIG_DFL);
	must(setitimer(ITIMER_REAL, &once, NULL));
}

/*
 * Whether a child that dies `*delay` into the call leaves the list half done. If
 * it died too early or too late to tell, the delay is corrected for the next try.
 */
static bool dies_midway(struct long_list *list, uint64_t *delay)
{
	long_list_reset(list);
	succeeds(in_child(die_after(*delay); pass_list(list->q, list->call, list->entries,
						       MAX_RECORDS)));
	if (!was_reached(list, FIRST))
		*delay *= 2;
	else if (was_reached(list, LAST))
		*delay = *delay * 2 / 3;
	else
		return true;
	return false;
}

TEST(fatal_signal_ends_a_long_list)
{
	uint64_t delay = 20 * MSEC;

	become(NOBODY);
	for (enum call call = 0; call < CALLS; call++) {
		struct long_list list = long_list(call);

		EXPECT_TRUE(eventually(dies_midway(&list, &delay)))
			TH_LOG("call %d", call);
	}
}

/* Whether a child that dies while it makes the largest ring leaves none. */
static bool dies_making_ring(void)
{
	struct kevent_ring_args args = { .num = MAX_RING };
	bool *began = shared_memory(1), none;
	int q = queue_open();

	succeeds(in_child(die_after(10 * MSEC); *began = true; ioctl(q, KEVENT_IOC_RING_INIT, &args)));
	none = error_of(ring_wait(q, 1, 0)) == ENXIO;
	close(q);
	return *began && none;
}

TEST(fatal_signal_ends_ring_init)
{
	become(NOBODY);
	EXPECT_TRUE(eventually(dies_making_ring()));
}

static int storm_queue(int timers, uint64_t period)
{
	int q = queue_open();

	for (int i = 0; i < timers; i++)
		watch(q, REC(KEVENT_TIMER, i, .ext = { 1, period }));
	return q;
}

static long interrupts(void)
{
	char text[PAGE];
	const char *line = strstr(read_text("/proc/stat", text, sizeof(text)), "\nintr ");

	check(line);
	return strtol(line + strlen("\nintr "), NULL, 10);
}

TEST(unread_timer_storm_takes_no_interrupts)
{
	int timers = scaled(2000, 300), q;
	long before, ticks;
	uint64_t began;

	become(NOBODY);
	q = storm_queue(timers, 1);
	ASSERT_TRUE(eventually(fdinfo(q, "pending") == timers));

	began = now();
	before = interrupts();
	nap(200 * MSEC);
	/* The most that the scheduler's tick can account for, and some for the console. */
	ticks = (now() - began) / MSEC * sysconf(_SC_NPROCESSORS_ONLN);
	EXPECT_GT(ticks + 200, interrupts() - before);
	EXPECT_LT(200 * MSEC, next_event(q).ret_data[1]);
}

static void read_storm_for_ever(uint64_t period, uint32_t ring_flags, atomic_int *events)
{
	int q = storm_queue(scaled(500, 100), period);
	struct kevent_ring *ring = ring_open(q, 1024, ring_flags);
	struct ukevent event;

	for (;;) {
		must(ring_wait(q, 1024, PATIENCE));
		while (ring_claim(ring, &event))
			++*events;
	}
}

TEST(timer_storm_leaves_others_running)
{
	atomic_int *events = shared_memory(3 * sizeof(*events));
	pid_t storms[3];
	int q = user_queue();

	storms[0] = in_child(read_storm_for_ever(1, 0, &events[0]));
	storms[1] = in_child(read_storm_for_ever(1, KEVENT_RING_EAGER, &events[1]));
	/* The shortest period that an eager ring publishes from the interrupt. */
	storms[2] = in_child(read_storm_for_ever(50 * USEC, KEVENT_RING_EAGER, &events[2]));
	for (int i = 0; i < 3; i++)
		EXPECT_TRUE(eventually(events[i] > 2000));

	watch(q, REC(KEVENT_TIMER, 0, .ext = { MSEC, MSEC }));
	for (int i = 0; i < 30; i++)
		EXPECT_EQ(KEVENT_TIMER_FIRED, next_event(q).event);
	for (int i = 0; i < 3; i++) {
		kill(storms[i], SIGKILL);
		EXPECT_TRUE(was_killed(storms[i], SIGKILL));
	}
}

/*
 * Each hog asks for memory without end, counting the least that it must have
 * cost. It stops at ENOMEM, unless its cgroup's OOM killer comes first.
 */
#define HOG_BATCH	1024

static uint64_t *taken;

static uint64_t cgroup_bytes(void)
{
	return (uint64_t)scaled(64, 4) << 20;
}

static void took(int error, uint64_t bytes)
{
	if (error == ENOMEM)
		_exit(0);
	errno = error;
	check(!error);
	*taken += bytes;
	check(*taken <= cgroup_bytes());
}

static void hog_watches(void)
{
	static struct ukevent records[HOG_BATCH];
	int q = queue_open();

	for (uint64_t id = 0;;) {
		for (int i = 0; i < HOG_BATCH; i++)
			records[i] = REC(KEVENT_TIMER, id++, .ext = { HOUR });
		took(error_of(ctl(q, KEVENT_CTL_ADD, records, HOG_BATCH)), 0);
		for (int i = 0; i < HOG_BATCH; i++)
			took(broken(records[i]), 2 * sizeof(records[i]));
	}
}

static void hog_rings(void)
{
	for (;;) {
		struct kevent_ring_args args = { .num = 1 << 14 };
		int q = open("/dev/kevent", O_RDWR);

		took(error_of(q), 0);
		took(error_of(ioctl(q, KEVENT_IOC_RING_INIT, &args)), args.num * sizeof(struct ukevent));
	}
}

static void hog_messages(void)
{
	static struct kevent_message messages[HOG_BATCH];
	struct kevent_send_args args = { .num = HOG_BATCH, .messages = addr(messages) };
	int q = queue_open();
	pid_t self = getpid();

	for (uint32_t batch = 0;; batch++) {
		uint32_t code = batch / (MAX_BACKLOG / HOG_BATCH);

		if (batch % (MAX_BACKLOG / HOG_BATCH) == 0)
			took(add(q, REC(KEVENT_MESSAGE, code, .ext = { MAX_BACKLOG })), 0);
		for (int i = 0; i < HOG_BATCH; i++)
			messages[i] = (struct kevent_message){ .pid = self, .code = code };
		took(error_of(ioctl(q, KEVENT_IOC_SEND, &args)), 0);
		for (int i = 0; i < HOG_BATCH; i++)
			took(messages[i].result, sizeof(messages[i]) - 8);
	}
}

FIXTURE(cgroup) {
	struct settings settings;
};

FIXTURE_VARIANT(cgroup) {
	void (*hog)(void);
};

FIXTURE_VARIANT_ADD(cgroup, watches) { hog_watches };
FIXTURE_VARIANT_ADD(cgroup, rings) { hog_rings };
FIXTURE_VARIANT_ADD(cgroup, messages) { hog_messages };

FIXTURE_SETUP(cgroup)
{
	/* The OOM killer's stack trace is no fault; the test reads the log for real ones. */
	change_setting(&self->settings, "/proc/sys/kernel/printk", 4);
	cgroup_make();
	write_number(CGROUP "/memory.max", cgroup_bytes());
}

FIXTURE_TEARDOWN_PARENT(cgroup)
{
	EXPECT_TRUE(cgroup_remove());
	restore_settings(&self->settings);
}

/* Prints and counts the new lines of /dev/kmsg that report a fault or a global OOM. */
static int kernel_complaints(int log)
{
	char line[2 * PAGE];
	int count = 0, size;

	while ((size = read(log, line, sizeof(line) - 1)) > 0) {
		line[size] = '\0';
		if (strstr(line, "WARNING:") || strstr(line, "BUG:") || strstr(line, "global_oom"))
			count += printf("# %s", line) > 0;
	}
	check(errno == EAGAIN);
	return count;
}

TEST_F(cgroup, stops_alone)
{
	int log = must(open("/dev/kmsg", O_RDONLY | O_NONBLOCK)), status, q;
	char events[256];
	pid_t hog;

	must(lseek(log, 0, SEEK_END));
	taken = shared_memory(sizeof(*taken));
	hog = in_child(cgroup_enter(); become(NOBODY); variant->hog());
	q = user_queue();
	watch(q, USER_REC(1));

	must(waitpid(hog, &status, 0));
	EXPECT_TRUE(status == 0 || status == SIGKILL);
	EXPECT_LT(cgroup_bytes() / 16, *taken);
	EXPECT_EQ(NULL, strstr(read_text(CGROUP "/memory.events", events, 256), "\nmax 0\n"));
	EXPECT_EQ(0, kernel_complaints(log));

	ASSERT_EQ(0, post(q, watch(q, USER_REC(2))));
	EXPECT_EQ(2, next_event(q).id.raw[0]);
}

TEST_HARNESS_MAIN
