// SPDX-License-Identifier: GPL-2.0
/*
 * Everything that ends or changes a watch, on one CPU, against wake-up and
 * delivery on another. The debug kernel judges the memory and the locks, and
 * these tests what a program can see. Starts as root.
 */
#include <sys/mount.h>

#include "kevent_test.h"
#include "helpers/admin.h"
#include "helpers/rival.h"

static void fire_and_take(struct rival *rival)
{
	bool silenced = rival->silenced;
	struct ukevent events[4];
	int count;

	subject_fire(&rival->subject, rival->q);
	count = take(rival->q, events, ARRAY_SIZE(events));
	check(count >= 0 || errno == EBADF);
	check(count <= 0 || !silenced);
}

FIXTURE(race) {
	long users;
};

FIXTURE_SETUP(race)
{
	self->users = module_users();
	become(NOBODY);
	run_on(0);
}

FIXTURE_TEARDOWN_PARENT(race)
{
	EXPECT_TRUE(eventually(module_users() == self->users));
}

/* Pits `act` against a rival that fires and takes the events of each kind of watch. */
static void against_each_kind(enum kind kinds, void (*act)(struct rival *rival))
{
	for (int round = 0; round < kinds * scaled(8, 4); round++) {
		struct rival rival = { .q = queue_open() };

		subject_open(&rival.subject, round % kinds, round / kinds % 2 * KEVENT_REQ_ET);
		watch(rival.q, rival.subject.record);
		rival_start(&rival, fire_and_take);
		act(&rival);
		subject_close(&rival.subject);
		close(rival.q);
	}
}

static void close_source(struct rival *rival)
{
	struct subject *subject = &rival->subject;
	bool is_duplicate = subject->kind == EVENTFD || subject->kind == INNER_QUEUE;

	close(subject->ends.near);
	if (is_duplicate)
		close(subject->ends.far);
	rival->silenced = true;
	rival_stop(rival);

	check(modify(rival->q, subject->record) == ENOENT);
	if (subject->kind <= PIPE)
		check(polled(subject->ends.far, POLLRDHUP, PATIENCE));
}

TEST_F(race, close)
{
	against_each_kind(DESCRIPTOR_KINDS, close_source);
}

static void remove_watch(struct rival *rival)
{
	for (int i = 0; i < 4; i++) {
		check(!del(rival->q, rival->subject.record));
		watch(rival->q, rival->subject.record);
	}
	check(!del(rival->q, rival->subject.record));
	rival->silenced = true;
	rival_stop(rival);
	check(!fdinfo(rival->q, "watches") && !fdinfo(rival->q, "pending"));
}

TEST_F(race, remove)
{
	against_each_kind(REPEATING_KINDS, remove_watch);
}

static void modify_watch(struct rival *rival)
{
	struct ukevent record = rival->subject.record;

	for (int i = 0; i < 9; i++) {
		record.priority = random() % (KEVENT_PRIORITY_MAX + 1);
		record.req_flags ^= KEVENT_REQ_DISABLED | (random() & KEVENT_REQ_DISPATCH);
		check(!modify(rival->q, record));
	}
	rival->silenced = true;
	rival_stop(rival);

	/* What fired while the watch was disabled is not lost. */
	check(!modify(rival->q, rival->subject.record));
	check(next_event(rival->q).type == record.type);
}

TEST_F(race, modify)
{
	against_each_kind(REPEATING_KINDS, modify_watch);
}

static void release_queue(struct rival *rival)
{
	close(rival->q);
	rival->silenced = true;
	rival_stop(rival);

	/* The source is as good as before. */
	rival->q = queue_with(rival->subject.record);
	subject_fire(&rival->subject, rival->q);
	check(next_event(rival->q).type == rival->subject.record.type);
}

TEST_F(race, queue_release)
{
	against_each_kind(REPEATING_KINDS, release_queue);
}

/* Closes the source at a signal, so that this meets the release of its queue. */
static void close_when_told(struct rival *rival)
{
	if (rival->silenced && !rival->tally++)
		subject_close(&rival->subject);
}

TEST_F(race, queue_release_and_close)
{
	for (int round = 0; round < REPEATING_KINDS * scaled(4, 2); round++) {
		struct rival rival = { .q = queue_open() };

		subject_open(&rival.subject, round % REPEATING_KINDS, 0);
		watch(rival.q, rival.subject.record);
		rival_start(&rival, close_when_told);
		rival.silenced = true;
		ASSERT_EQ(0, close(rival.q));
		rival_stop(&rival);
	}
}

/* A child owns watches in our queue, and has a thread that takes their events. */
static void take_and_rearm(struct rival *rival)
{
	struct ukevent event;

	if (get_events(rival->q, &event, 1, 1, MSEC) == 1 && event.type == KEVENT_RECV)
		modify(rival->q, rival->subject.record);
}

static void own_watches_and_leave(struct rival *parent, int ready, void (*leave)(void))
{
	struct rival taker = { .q = parent->q, .subject = parent->subject };

	watch(taker.q, taker.subject.record);
	watch(taker.q, REC(KEVENT_SIGNAL, SIGUSR1));
	watch(taker.q, REC(KEVENT_MESSAGE, 1));
	put_byte(ready);
	rival_start(&taker, take_and_rearm);
	nap(random() % (5 * MSEC));
	leave();
}

/* None of the child's events is ours to take, while it lives or afterwards. */
static void pester_child(struct rival *rival)
{
	int result = send_message(rival->q, rival->subject.child, 1, 0);

	check(!result || result == EAGAIN || result == ESRCH);
	kill(rival->subject.child, SIGUSR1);
	subject_fire(&rival->subject, rival->q);
	check(!count_events(rival->q));
	nap(100 * USEC);
}

static void against_owner(int rounds, void (*leave)(void))
{
	for (int round = 0; round < rounds; round++) {
		struct rival rival = { .q = queue_open() };
		struct pair ready = pipe_pair();
		int exits;
		pid_t child;

		subject_open(&rival.subject, RECV, 0);
		child = in_child(srandom(round); own_watches_and_leave(&rival, ready.far, leave));
		rival.subject.child = child;
		exits = queue_with(REC(KEVENT_PROC, child, .req_flags = KEVENT_REQ_ET));
		close(ready.far);
		get_byte(ready.near);
		rival_start(&rival, pester_child);

		check(next_event(exits).event == KEVENT_PROC_EXIT);
		rival_stop(&rival);
		check(send_message(rival.q, child, 1, 0) == ESRCH);
		check(succeeds(child) && !rival.subject.byte);
		subject_close(&rival.subject);
		close(ready.near);
		close(exits);
		close(rival.q);
	}
}

static void leave_by_exit(void)
{
	_exit(0);
}

TEST_F(race, exit)
{
	against_owner(scaled(20, 8), leave_by_exit);
}

static void leave_by_exec(void)
{
	must(execl("/bin/true", "true", NULL));
}

TEST_F(race, exec)
{
	against_owner(scaled(8, 4), leave_by_exec);
}

/* Tallies the events with UNMOUNT, after which there must be no other. */
static void touch_mount(struct rival *rival)
{
	struct ukevent event;

	if (!mkdir("mount/entry", 0700))
		rmdir("mount/entry");
	if (must(take(rival->q, &event, 1))) {
		check(!rival->tally);
		rival->tally += !!(event.event & KEVENT_INODE_UNMOUNT);
	}
}

TEST_F(race, unmount)
{
	enter_user_namespace(0, CLONE_NEWNS);
	must(mount("tmpfs", temp_root(), "tmpfs", 0, NULL));
	must(chdir(temp_root()));
	must(mkdir("mount", 0700));

	for (int round = 0; round < scaled(20, 8); round++) {
		struct rival rival = { .q = queue_open() };
		struct ukevent record;
		int fd, copy;

		must(mount("tmpfs", "mount", "tmpfs", 0, NULL));
		fd = must(open("mount", O_RDONLY));
		record = watch(rival.q, REC(KEVENT_INODE, fd, .event = KEVENT_INODE_CREATE));
		copy = must(queue_clone(rival.q, 0));
		close(fd);
		rival_start(&rival, touch_mount);

		/* If the rival is inside, the file system ends there, as we close the copy. */
		must(umount2("mount", MNT_DETACH));
		close(copy);
		ASSERT_TRUE(eventually(rival.tally));
		rival_stop(&rival);
		ASSERT_EQ(ENOENT, del(rival.q, record));
		close(rival.q);
	}
}

static void fire_and_publish(struct rival *rival)
{
	subject_fire(&rival->subject, rival->q);
	check(ring_wait(rival->q, 4, 0) >= 0 || errno == EBADF);
}

/* In the end the mapping is all that holds the queue, and munmap releases it. */
TEST_F(race, munmap_of_the_ring)
{
	for (int round = 0; round < REPEATING_KINDS * scaled(4, 2); round++) {
		struct rival rival = { .q = queue_open() };
		uint32_t flags = round / REPEATING_KINDS % 2 * KEVENT_RING_EAGER;
		struct kevent_ring *ring = ring_open(rival.q, 4, flags);
		struct ukevent event;

		subject_open(&rival.subject, round % REPEATING_KINDS, KEVENT_REQ_ET);
		watch(rival.q, rival.subject.record);
		rival_start(&rival, fire_and_publish);

		must(munmap(ring, PAGE));
		ring = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, rival.q, 0);
		ASSERT_NE(MAP_FAILED, ring);
		ASSERT_TRUE(eventually(ring_claim(ring, &event)));
		ASSERT_EQ(rival.subject.record.type, event.type);
		close(rival.q);
		must(munmap(ring, PAGE));
		rival_stop(&rival);
		subject_close(&rival.subject);
	}
}

/* Tallies the bytes that were sent and that no event has reported. */
static void send_and_receive(struct rival *rival)
{
	struct ukevent event;

	if (write(rival->subject.ends.far, "x", 1) == 1)
		rival->tally++;
	if (must(take(rival->q, &event, 1))) {
		check(!broken(event) || broken(event) == EFAULT);
		rival->tally -= broken(event) ? 0 : event.ret_data[0];
		modify(rival->q, rival->subject.record);
	}
}

TEST_F(race, munmap_and_remove_of_a_recv_buffer)
{
	for (int round = 0; round < scaled(30, 12); round++) {
		char *buffer = map_anonymous(PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE);
		struct rival rival = { .q = queue_open() };
		int unread, error;

		subject_open(&rival.subject, RECV, 0);
		rival.subject.record.ext[0] = addr(buffer);
		watch(rival.q, rival.subject.record);
		rival_start(&rival, send_and_receive);

		if (round % 2) {
			while ((error = del(rival.q, rival.subject.record)) == EBUSY)
				;
			ASSERT_EQ(0, error);
			*buffer = 0;
			rival_stop(&rival);
			ASSERT_EQ(0, *buffer);
		} else {
			must(munmap(buffer, PAGE));
			rival_stop(&rival);
		}
		must(ioctl(rival.subject.ends.near, FIONREAD, &unread));
		ASSERT_EQ(unread, rival.tally);
		subject_close(&rival.subject);
		close(rival.q);
	}
}

FIXTURE(module) {};

FIXTURE_SETUP(module)
{
	check(becomes_unloaded("kevent_sample"));
}

FIXTURE_TEARDOWN_PARENT(module)
{
	ensure_loaded();
}

/* Uses a queue whenever there is a module, on sources that outlive the module. */
static void use_for_ever(atomic_int *uses)
{
	static const enum kind kinds[] = {
		UNIX_SOCKET, WAKE_ONE_SOCKET, PIPE, EVENTFD, EPOLL, TIMER, DIRECTORY, SIGNAL, MESSAGE,
	};
	struct subject subjects[ARRAY_SIZE(kinds)];

	become(NOBODY);
	for (int i = 0; i < ARRAY_SIZE(kinds); i++)
		subject_open(&subjects[i], kinds[i], KEVENT_REQ_ET);
	for (;;) {
		int q = open("/dev/kevent", O_RDWR);
		struct subject *subject = &subjects[random() % ARRAY_SIZE(kinds)];

		if (q >= 0) {
			watch(q, subject->record);
			subject_fire(subject, q);
			check(next_event(q).user_u64 == subject->kind);
			++*uses;
			close(q);
		}
		for (int i = 0; i < ARRAY_SIZE(kinds); i++)
			subject_fire(&subjects[i], -1);
		nap(q < 0 ? MOMENT : MSEC);
	}
}

/* An emulated debug kernel on a busy host takes seconds over each load. */
TEST_F_TIMEOUT(module, load_and_unload_under_use, 900)
{
	atomic_int *uses = shared_memory(sizeof(*uses));
	pid_t user = in_child(use_for_ever(uses));
	int status;

	for (int round = 0; round < 100; round++) {
		int before;

		ASSERT_TRUE(becomes_unloaded("kevent"));
		before = *uses;
		ensure_loaded();
		ASSERT_TRUE(eventually(*uses > before));
	}
	kill(user, SIGKILL);
	must(waitpid(user, &status, 0));
	EXPECT_EQ(SIGKILL, status);
}

static atomic_bool consuming = true;

static void *consume_at_once(void *argument)
{
	struct kevent_ring *ring = argument;

	run_on(1);
	while (consuming)
		__atomic_store_n(&ring->ring_uidx, ring_written(ring), __ATOMIC_SEQ_CST);
	return NULL;
}

/* The epoll's event wakes the epoll, and finds its last slot consumed every time. */
TEST(a_quick_consumer_cannot_keep_a_cycle_spinning)
{
	int q = queue_with(USER_REC(1, .req_flags = KEVENT_REQ_ET));
	struct kevent_ring *ring = ring_open(q, 64, KEVENT_RING_EAGER);
	pthread_t consumer = spawn(consume_at_once, ring);
	uint64_t began = now(), posts = 50, events;

	watch(q, POLL_IN_REC(epoll_with(q, EPOLLIN), .req_flags = KEVENT_REQ_ET));
	run_on(0);
	for (uint64_t i = 0; i < posts; i++) {
		ASSERT_EQ(0, post(q, USER_REC(1)));
		nap(MSEC);
	}
	events = ring_written(ring);
	/* A post, and then a tick, is good for ten events. A slow machine only allows more. */
	ASSERT_GE(10 * (posts + 1 + (now() - began) / MSEC), events);
	ASSERT_LT(0, events);
	consuming = false;
	join(consumer);
}

TEST_HARNESS_MAIN
