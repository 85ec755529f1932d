// SPDX-License-Identifier: GPL-2.0
/* A user who stands still inside a call holds up no other user. Starts as root. */
#include <sys/timerfd.h>
#include <sys/uio.h>

#include "kevent_test.h"
#include "helpers/admin.h"
#include "helpers/trap.h"

#define STRANGER	(NOBODY - 1)
/* The code that the slow user accepts from anyone. */
#define OPEN_CODE	1

/* The watches that need more than their own queue: a table, a mark or a hook. */
enum sort { ON_PIPE, ON_TIMERFD, ON_EVENTFD, IN_TURNS, ON_INODE, ON_QUEUE, ON_CODE, SORTS };

/* A record of the sort, on a new file if it needs one. Codes differ by `serial`. */
static struct ukevent new_record(enum sort sort, int serial)
{
	struct pair pair;

	switch (sort) {
	case ON_PIPE:
		pair = pipe_pair();
		close(pair.far);
		return POLL_IN_REC(pair.near);
	case ON_TIMERFD:
		return POLL_IN_REC(must(timerfd_create(CLOCK_MONOTONIC, 0)));
	case ON_EVENTFD:
		return POLL_IN_REC(counter(0));
	case IN_TURNS:
		return SOCKET_IN_REC(must(socket(AF_UNIX, SOCK_DGRAM, 0)),
				     .req_flags = KEVENT_REQ_WAKEUP_ONE);
	case ON_INODE:
		return REC(KEVENT_INODE, temp_file(), .event = KEVENT_INODE_MODIFY);
	case ON_QUEUE:
		return POLL_IN_REC(queue_open());
	default:
		/* A large mailbox is first tried without sleeping, and would escape the throttle. */
		return MESSAGE_REC(OPEN_CODE + 1 + serial, .ext[0] = 1);
	}
}

/* What the slow user watches, and the stranger can reach too. */
struct shared {
	pid_t slow_user;
	struct pair pipe;
	int directory;
};

static struct shared shared_sources(void)
{
	return (struct shared){
		.pipe = pipe_pair(),
		.directory = must(open(temp_root(), O_RDONLY)),
	};
}

static struct ukevent directory_record(struct shared *shared)
{
	return REC(KEVENT_INODE, shared->directory, .event = KEVENT_INODE_CREATE);
}

static void watch_shared_sources(int q, struct shared *shared)
{
	watch(q, POLL_IN_REC(shared->pipe.near));
	watch(q, directory_record(shared));
	watch(q, MESSAGE_REC(OPEN_CODE, .req_flags = KEVENT_REQ_MESSAGE_ANYONE));
}

static void touch_directory(struct shared *shared)
{
	char name[32];

	snprintf(name, sizeof(name), "stranger.%d", getpid());
	must(mkdirat(shared->directory, name, 0700));
	must(unlinkat(shared->directory, name, AT_REMOVEDIR));
}

/* Adds, removes and closes things of its own, and wakes the slow user's watches. */
static void go_about_business(struct shared *shared)
{
	int q = queue_open();

	for (enum sort sort = 0; sort < SORTS; sort++) {
		struct ukevent record = watch(q, new_record(sort, 0));

		check(!del(q, record));
		watch(q, record);
		if (sort != ON_CODE)
			close(record.id.raw[0]);
	}
	watch(q, POLL_IN_REC(shared->pipe.near, .user_u64 = 1));
	watch(q, directory_record(shared));
	put_byte(shared->pipe.far);
	touch_directory(shared);
	check(!send_message(q, shared->slow_user, OPEN_CODE, 0));
	close(must(queue_clone(q, 0)));
	close(q);
}

/* A stranger who sets out when a byte is put to `*go`. */
static pid_t stranger_start(struct shared *shared, int *go)
{
	struct pair pair = pipe_pair();
	pid_t stranger = in_child(become(STRANGER); get_byte(pair.near); go_about_business(shared));

	close(pair.near);
	*go = pair.far;
	return stranger;
}

/* A call that gets stuck in `page`. */
struct stuck_call {
	void (*call)(struct stuck_call *stuck);
	struct shared shared;
	int q;
	void *page;
};

static void in_a_change_list(struct stuck_call *stuck)
{
	ctl(stuck->q, KEVENT_CTL_MODIFY, stuck->page, 1);
}

/* The first record is applied before the second is read. */
static void in_a_write(struct stuck_call *stuck)
{
	struct ukevent first = new_record(ON_PIPE, 0);
	struct iovec records[] = { { &first, sizeof(first) }, { stuck->page, sizeof(first) } };

	must(writev(stuck->q, records, 2));
}

static void in_a_delivery(struct stuck_call *stuck)
{
	put_byte(stuck->shared.pipe.far);
	touch_directory(&stuck->shared);
	check(!send_message(stuck->q, getpid(), OPEN_CODE, 0));
	must(take(stuck->q, stuck->page, 3));
}

static void in_a_log_of_names(struct stuck_call *stuck)
{
	struct kevent_names_args args = {
		.id = directory_record(&stuck->shared).id, .buf = addr(stuck->page), .size = PAGE,
	};

	touch_directory(&stuck->shared);
	must(ioctl(stuck->q, KEVENT_IOC_NAMES, &args));
}

static void in_a_list_of_messages(struct stuck_call *stuck)
{
	ioctl(stuck->q, KEVENT_IOC_SEND,
	      &(struct kevent_send_args){ .num = 1, .messages = addr(stuck->page) });
}

static void in_a_send_buffer(struct stuck_call *stuck)
{
	watch(stuck->q, TRANSFER_REC(KEVENT_SEND, unix_pair().near, stuck->page, 1));
}

static void in_a_recv_buffer(struct stuck_call *stuck)
{
	struct pair pair = unix_pair();

	put_byte(pair.far);
	watch(stuck->q, TRANSFER_REC(KEVENT_RECV, pair.near, stuck->page, 1));
	count_events(stuck->q);
}

static void *make_call(void *argument)
{
	struct stuck_call *stuck = argument;

	stuck->call(stuck);
	return NULL;
}

FIXTURE(stuck) {};

FIXTURE_VARIANT(stuck) {
	void (*call)(struct stuck_call *stuck);
};

FIXTURE_VARIANT_ADD(stuck, in_a_change_list) { in_a_change_list };
FIXTURE_VARIANT_ADD(stuck, in_a_write) { in_a_write };
FIXTURE_VARIANT_ADD(stuck, in_a_delivery) { in_a_delivery };
FIXTURE_VARIANT_ADD(stuck, in_a_log_of_names) { in_a_log_of_names };
FIXTURE_VARIANT_ADD(stuck, in_a_list_of_messages) { in_a_list_of_messages };
FIXTURE_VARIANT_ADD(stuck, in_a_send_buffer) { in_a_send_buffer };
FIXTURE_VARIANT_ADD(stuck, in_a_recv_buffer) { in_a_recv_buffer };

FIXTURE_SETUP(stuck)
{
}

FIXTURE_TEARDOWN(stuck)
{
}

TEST_F(stuck, a_copy_holds_up_no_stranger)
{
	struct stuck_call stuck = { variant->call, shared_sources() };
	pthread_t caller;
	pid_t stranger;
	int trap, go;

	stuck.shared.slow_user = getpid();
	stranger = stranger_start(&stuck.shared, &go);
	trap = trap_open();
	become(NOBODY);
	stuck.q = queue_open();
	stuck.page = trap_page(trap);
	watch_shared_sources(stuck.q, &stuck.shared);
	caller = spawn(make_call, &stuck);
	await_trapped(trap);

	put_byte(go);
	EXPECT_TRUE(succeeds_in_time(stranger));
	trap_release(trap, stuck.page);
	ASSERT_TRUE(joins_in_time(caller));
}

/*
 * Above memory.high, a charge sleeps for two seconds once the call has charged
 * two batches of 64 pages. Which allocation that is differs from round to round.
 */
#define FILES	(128 * SORTS)
#define RECORDS	(16 * FILES)

static char *task_text(pid_t pid, const char *name)
{
	static char text[PAGE];
	char path[64];

	snprintf(path, sizeof(path), "/proc/%d/%s", pid, name);
	return read_text(path, text, sizeof(text));
}

static void add_above_the_limit(struct shared *shared, struct ukevent *records)
{
	int members = must(open(CGROUP "/cgroup.procs", O_WRONLY)), q;

	become(NOBODY);
	q = queue_open();
	watch_shared_sources(q, shared);
	/* A page fault would be charged too. */
	must(madvise(records, RECORDS * sizeof(*records), MADV_POPULATE_WRITE));
	must(write(members, "0", 1));
	ctl(q, KEVENT_CTL_ADD, records, RECORDS);
	pause();
}

/* Each result that is written back replaces a mark. */
static bool is_throttled_midway(pid_t pid, struct ukevent *records)
{
	return strstr(task_text(pid, "wchan"), "over_high") &&
	       records[0].ret_data[1] != UINT32_MAX && records[RECORDS - 1].ret_data[1] == UINT32_MAX;
}

/* How often the process has gone to sleep, or -1 unless it is asleep now. */
static long sleep_number(pid_t pid)
{
	const char *key = "\nvoluntary_ctxt_switches:", *status = task_text(pid, "status");

	if (!strstr(status, "State:\tD") && !strstr(status, "State:\tS"))
		return -1;
	return strtol(strstr(status, key) + strlen(key), NULL, 10);
}

/* Counts looks and not time, so that a machine that is merely slow does not fail it. */
static bool ends_without_a_long_sleep(pid_t pid)
{
	long last = -1, next;
	int looks = 0, status;

	while (!must(waitpid(pid, &status, WNOHANG))) {
		next = sleep_number(pid);
		looks = next >= 0 && next == last ? looks + 1 : 0;
		last = next;
		if (looks == 100) {
			printf("# asleep in %s\n", task_text(pid, "wchan"));
			return false;
		}
		nap(10 * MSEC);
	}
	return status == 0;
}

FIXTURE(throttled) {};

FIXTURE_SETUP(throttled)
{
	cgroup_make();
	write_number(CGROUP "/memory.high", 0);
}

FIXTURE_TEARDOWN_PARENT(throttled)
{
	EXPECT_TRUE(cgroup_remove());
}

TEST_F(throttled, an_allocation_holds_up_no_stranger)
{
	struct ukevent *records = shared_memory(RECORDS * sizeof(*records));
	static struct ukevent files[FILES];
	struct shared shared = shared_sources();

	for (int i = 0; i < FILES; i++)
		files[i] = new_record(i % SORTS, i);
	for (int round = 0; round < scaled(20, 10); round++) {
		pid_t stranger;
		int go;

		/* Later passes over the files only make sure that the limit is reached. */
		for (int i = 0; i < RECORDS; i++) {
			records[i] = files[(i + round) % FILES];
			records[i].user_u64 = i;
			records[i].ret_data[1] = UINT32_MAX;
		}
		shared.slow_user = in_child(add_above_the_limit(&shared, records));
		stranger = stranger_start(&shared, &go);
		ASSERT_TRUE(eventually(is_throttled_midway(shared.slow_user, records)));
		put_byte(go);
		ASSERT_TRUE(ends_without_a_long_sleep(stranger))
			TH_LOG("in round %d", round);
		must(kill(shared.slow_user, SIGKILL));
		must(waitpid(shared.slow_user, NULL, 0));
		close(go);
	}
}

TEST_HARNESS_MAIN
