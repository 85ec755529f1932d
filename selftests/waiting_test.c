// SPDX-License-Identifier: GPL-2.0
/* What GET_EVENTS and WAIT share: change lists, timeouts and signals. */
#include "kevent_test.h"

/* The fields that the two argument structures have in common. */
struct request {
	uint64_t timeout;
	uint32_t flags;
	uint32_t nr_changes;
	uint32_t nr_broken;
	struct ukevent *changes;
	const sigset_t *sigmask;
};

FIXTURE(call) {
	int q;
	bool ring;
	pthread_t caller;
};

FIXTURE_VARIANT(call) {
	bool ring;
};

FIXTURE_VARIANT_ADD(call, get_events) { false };
FIXTURE_VARIANT_ADD(call, wait) { true };

static atomic_int handled;

static void count_signal(int signal)
{
	handled++;
}

FIXTURE_SETUP(call)
{
	struct sigaction action = { .sa_handler = count_signal, .sa_flags = SA_RESTART };

	must(sigaction(SIGUSR1, &action, NULL));
	self->caller = pthread_self();
	self->q = queue_open();
	self->ring = variant->ring;
	if (self->ring)
		ring_open(self->q, 8, 0);
}

FIXTURE_TEARDOWN(call)
{
}

#define SHARED_FIELDS(request) \
	.timeout = (request)->timeout, .flags = (request)->flags, \
	.nr_changes = (request)->nr_changes, .nr_broken = (request)->nr_broken, \
	.changes = addr((request)->changes), .sigmask = addr((request)->sigmask)

/* Waits for one event. Returns the number of events, or an errno negated. */
static int issue(struct _test_data_call *self, struct request *request)
{
	struct ukevent events[8];
	struct kevent_get_args get = {
		.min_nr = 1, .max_nr = 8, .events = addr(events), SHARED_FIELDS(request)
	};
	struct kevent_wait_args wait = { .num = 8, SHARED_FIELDS(request) };
	int result = or_errno(self->ring ? ioctl(self->q, KEVENT_IOC_WAIT, &wait) :
					   ioctl(self->q, KEVENT_IOC_GET_EVENTS, &get));

	request->nr_changes = self->ring ? wait.nr_changes : get.nr_changes;
	request->nr_broken = self->ring ? wait.nr_broken : get.nr_broken;
	return result;
}

static void *post_to_sleeper(void *argument)
{
	struct _test_data_call *self = argument;

	await_waiters(self->q, 1);
	watch_posted(self->q, USER_REC(99));
	return NULL;
}

static void *signal_sleeper(void *argument)
{
	struct _test_data_call *self = argument;

	await_waiters(self->q, 1);
	pthread_kill(self->caller, SIGUSR1);
	return NULL;
}

static bool is_blocked(int signal)
{
	sigset_t set;

	pthread_sigmask(SIG_BLOCK, NULL, &set);
	return sigismember(&set, signal);
}

TEST_F(call, changes_apply_in_order_before_the_wait)
{
	struct ukevent changes[] = {
		USER_REC(1),
		USER_REC(2, .req_flags = KEVENT_REQ_DISABLED),
		USER_REC(1, .op = KEVENT_CTL_POST),
		USER_REC(2, .op = KEVENT_CTL_POST),
		USER_REC(1, .op = KEVENT_CTL_REMOVE),
		USER_REC(2, .op = KEVENT_CTL_MODIFY),
	};
	struct request request = { PATIENCE, .changes = changes, .nr_changes = 6, .nr_broken = 9 };

	ASSERT_EQ(1, issue(self, &request));
	ASSERT_EQ(0, request.nr_changes);
	ASSERT_EQ(0, request.nr_broken);
	ASSERT_EQ(KEVENT_RET_DONE, changes[5].ret_flags);
	ASSERT_EQ(1, fdinfo(self->q, "watches"));
}

TEST_F(call, a_broken_change_prevents_sleep)
{
	struct ukevent changes[] = { POLL_IN_REC(CLOSED_FD), USER_REC(1, .op = 4), USER_REC(2) };
	struct request request = { KEVENT_TIMEOUT_FOREVER, .changes = changes, .nr_changes = 3 };

	ASSERT_EQ(0, issue(self, &request));
	ASSERT_EQ(2, request.nr_broken);
	ASSERT_EQ(EBADF, broken(changes[0]));
	ASSERT_EQ(EINVAL, broken(changes[1]));
	ASSERT_EQ(1, fdinfo(self->q, "watches"));
}

TEST_F(call, a_broken_change_does_not_hold_back_events)
{
	struct ukevent changes[] = { POLL_IN_REC(CLOSED_FD), POLL_IN_REC(counter(1)) };
	struct request request = { PATIENCE, .changes = changes, .nr_changes = 2 };

	ASSERT_EQ(1, issue(self, &request));
	ASSERT_EQ(1, request.nr_broken);
}

TEST_F(call, a_timeout_never_ends_early)
{
	for (uint64_t timeout = 0; timeout < 50 * MSEC; timeout = 7 * timeout + 1) {
		uint64_t began = now();

		ASSERT_EQ(0, issue(self, &(struct request){ timeout }));
		ASSERT_GE(now() - began, timeout);
	}
}

TEST_F(call, an_absolute_timeout)
{
	struct request request = { now() + MOMENT, KEVENT_WAIT_ABSTIME };

	ASSERT_EQ(0, issue(self, &request));
	ASSERT_GE(now(), request.timeout);
}

/* As a delay, each would outlast the test. */
TEST_F(call, a_deadline_in_the_past_does_not_sleep)
{
	uint64_t began = now();

	for (int i = 0; i < 200; i++)
		check(!issue(self, &(struct request){ began, KEVENT_WAIT_ABSTIME }));
	ASSERT_EQ(0, issue(self, &(struct request){ 0, KEVENT_WAIT_ABSTIME }));
}

static void sleeps_until_posted(struct _test_data_call *self, struct request request)
{
	pthread_t poster = spawn(post_to_sleeper, self);

	check(issue(self, &request) == 1);
	join(poster);
}

TEST_F(call, for_ever)
{
	sleeps_until_posted(self, (struct request){ KEVENT_TIMEOUT_FOREVER });
}

TEST_F(call, a_huge_timeout_does_not_wrap)
{
	sleeps_until_posted(self, (struct request){ KEVENT_TIMEOUT_FOREVER - 1 });
}

TEST_F(call, a_huge_deadline_does_not_wrap)
{
	sleeps_until_posted(self, (struct request){ 1ULL << 63, KEVENT_WAIT_ABSTIME });
}

TEST_F(call, o_nonblock_and_its_override)
{
	add_file_flags(self->q, O_NONBLOCK);
	ASSERT_EQ(0, issue(self, &(struct request){ KEVENT_TIMEOUT_FOREVER }));
	sleeps_until_posted(self, (struct request){ PATIENCE, KEVENT_WAIT_BLOCK });
}

TEST_F(call, a_signal_interrupts_and_a_retry_repeats_no_change)
{
	struct ukevent change = USER_REC(1);
	struct request request = { PATIENCE, .changes = &change, .nr_changes = 1 };
	pthread_t sender = spawn(signal_sleeper, self);

	ASSERT_EQ(-EINTR, issue(self, &request));
	join(sender);
	ASSERT_EQ(1, (int)handled);
	ASSERT_EQ(0, request.nr_changes);
	ASSERT_EQ(0, post(self->q, change));
	ASSERT_EQ(1, issue(self, &request));
	ASSERT_EQ(0, request.nr_broken);
}

TEST_F(call, stopping_and_continuing_does_not_restart_it)
{
	pid_t child = in_child(check(issue(self, &(struct request){ PATIENCE }) == -EINTR));

	await_waiters(self->q, 1);
	must(kill(child, SIGSTOP));
	must(waitpid(child, NULL, WUNTRACED));
	must(kill(child, SIGCONT));
	ASSERT_TRUE(succeeds(child));
}

TEST_F(call, the_mask_lets_a_pending_signal_in)
{
	sigset_t mask = only_signal(SIGUSR2);

	block_signal(SIGUSR1);
	raise(SIGUSR1);
	ASSERT_EQ(-EINTR, issue(self, &(struct request){ PATIENCE, .sigmask = &mask }));
	ASSERT_EQ(1, (int)handled);
	ASSERT_TRUE(is_blocked(SIGUSR1));
	ASSERT_FALSE(is_blocked(SIGUSR2));
}

static void *signal_then_post(void *argument)
{
	signal_sleeper(argument);
	nap(MOMENT);
	check(!handled);
	return post_to_sleeper(argument);
}

TEST_F(call, the_mask_holds_a_signal_back_until_the_end)
{
	pthread_t sender = spawn(signal_then_post, self);
	sigset_t mask = only_signal(SIGUSR1);

	ASSERT_EQ(1, issue(self, &(struct request){ PATIENCE, .sigmask = &mask }));
	join(sender);
	ASSERT_EQ(1, (int)handled);
	ASSERT_FALSE(is_blocked(SIGUSR1));
}

TEST_F(call, a_ready_event_wins_over_a_signal)
{
	sigset_t mask = only_signal(SIGUSR2);

	block_signal(SIGUSR1);
	raise(SIGUSR1);
	watch_posted(self->q, USER_REC(1));
	ASSERT_EQ(1, issue(self, &(struct request){ PATIENCE, .sigmask = &mask }));
	ASSERT_TRUE(is_blocked(SIGUSR1));
	ASSERT_TRUE(handled || signal_arrives(SIGUSR1, 0));
}

TEST_F(call, the_mask_cannot_block_sigkill)
{
	sigset_t *all = before_bad_memory(8);
	pid_t child;
	int status;

	memset((void *)all, 0xff, 8);
	child = in_child(issue(self, &(struct request){ KEVENT_TIMEOUT_FOREVER, .sigmask = all }));
	await_waiters(self->q, 1);
	must(kill(child, SIGKILL));
	must(waitpid(child, &status, 0));
	ASSERT_EQ(SIGKILL, status);
	ASSERT_EQ(0, fdinfo(self->q, "waiters"));
}

TEST_F(call, a_bad_mask)
{
	ASSERT_EQ(-EFAULT, issue(self, &(struct request){ PATIENCE, .sigmask = bad_memory() }));
}

TEST_HARNESS_MAIN
