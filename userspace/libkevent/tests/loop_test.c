// SPDX-License-Identifier: MIT OR Apache-2.0
/* The callback layer, on the device. */
#include "kevent_test.h"

#include <kevent.h>
#include <sys/timex.h>

static struct kevent_loop *loop;
static struct ukevent record;

/* A handler's context: what it has had, and what it does with each event. */
struct seen {
	int calls;
	bool ended;
	struct ukevent event;
	kevent_watch_t watch;
	void (*then)(struct seen *self);
	struct seen *other;
	char words[16];
};

static void note(struct kevent_loop *from, kevent_watch_t watch, const struct ukevent *event,
		 void *context)
{
	struct seen *seen = context;

	check(from == loop && watch == seen->watch);
	if (event->type == KEVENT_MESSAGE)
		seen->words[seen->calls] = event->ext[0];
	seen->calls++;
	seen->event = *event;
	seen->ended = kevent_loop_record(loop, watch, NULL) < 0;
	if (seen->then)
		seen->then(seen);
}

static int queue(void)
{
	if (!loop)
		loop = kevent_loop_open(0);
	return kevent_loop_fd(loop);
}

static void start(struct seen *seen, const struct ukevent *what)
{
	queue();
	seen->watch = kevent_loop_watch(loop, what, note, seen);
	check(seen->watch);
}

static struct ukevent *always_ready(void)
{
	return kevent_init_poll(&record, counter(1), EPOLLIN);
}

static int turn(void)
{
	return kevent_loop_yield(loop, PATIENCE);
}

static int turn_now(void)
{
	return kevent_loop_yield(loop, 0);
}

static void ignore_other(struct seen *self)
{
	must(kevent_loop_ignore(loop, self->other->watch));
}

static void rearm_other(struct seen *self)
{
	must(kevent_loop_modify(loop, self->other->watch, NULL));
	self->then = NULL;
}

static void stop(struct seen *self)
{
	kevent_loop_stop(loop);
}

TEST(changes_go_in_with_the_wait)
{
	struct seen a = {}, b = {}, never = {};

	start(&a, always_ready());
	start(&b, always_ready());
	start(&never, always_ready());
	ASSERT_EQ(0, kevent_loop_ignore(loop, never.watch));
	ASSERT_EQ(0, fdinfo(queue(), "calls"));
	ASSERT_EQ(2, turn());
	ASSERT_EQ(0, kevent_loop_ignore(loop, a.watch));
	ASSERT_EQ(ENOENT, error_of(kevent_loop_ignore(loop, a.watch)));
	ASSERT_EQ(ENOENT, error_of(kevent_loop_ignore(loop, 0)));
	ASSERT_EQ(1, turn());
	ASSERT_EQ(2, fdinfo(queue(), "calls"));
	ASSERT_EQ(1, fdinfo(queue(), "watches"));
	ASSERT_TRUE(a.calls == 1 && b.calls == 2 && !never.calls);
}

TEST(an_ignored_watch_gets_no_event_that_was_fetched)
{
	struct seen b = {}, a = { .then = ignore_other, .other = &b };

	start(&a, always_ready());
	start(&b, always_ready());
	ASSERT_EQ(1, turn());
	ASSERT_EQ(2, fdinfo(queue(), "delivered"));
	ASSERT_EQ(0, b.calls);
}

TEST(a_reused_descriptor_number_is_a_new_watch)
{
	struct seen old = {}, timer = {}, new = {};
	int fd = counter(1), copy = dup(fd);

	start(&old, kevent_init_poll(&record, fd, EPOLLIN));
	start(&timer, kevent_init_timer(&record, fd, HOUR, 0));
	ASSERT_EQ(1, turn());
	ASSERT_EQ(1, kevent_loop_ignore_fd(loop, fd));
	close(fd);
	ASSERT_EQ(fd, counter(0));
	start(&new, kevent_init_poll(&record, fd, EPOLLIN));
	ASSERT_EQ(0, turn_now());
	bump(fd);
	ASSERT_EQ(1, turn());
	ASSERT_TRUE(old.calls == 1 && new.calls == 1 && readable(copy));
}

TEST(a_refused_change_is_the_last_event)
{
	struct seen add = {}, change = {};

	start(&add, kevent_init_poll(&record, CLOSED_FD, EPOLLIN));
	start(&change, kevent_init_poll(&record, counter(0), EPOLLIN));
	ASSERT_EQ(1, turn());
	ASSERT_TRUE(add.ended && kevent_error_of(&add.event) == EBADF);

	record.priority = KEVENT_PRIORITY_MAX + 1;
	record.req_flags = KEVENT_REQ_DISABLED;
	ASSERT_EQ(0, kevent_loop_modify(loop, change.watch, &record));
	ASSERT_EQ(1, kevent_loop_flush(loop));
	ASSERT_EQ(0, kevent_loop_run(loop));
	ASSERT_TRUE(change.ended && kevent_error_of(&change.event) == EINVAL);
}

TEST(a_timer_hears_of_a_clock_that_is_set_before_the_next_yield)
{
	struct seen seen = {};

	kevent_init_timer(&record, 0, HOUR, HOUR);
	record.req_flags |= KEVENT_REQ_TIMER_REALTIME | KEVENT_REQ_TIMER_CLOCK_SET;
	start(&seen, &record);
	must(adjtimex(&(struct timex){ .modes = ADJ_SETOFFSET, .time.tv_sec = 1 }));
	ASSERT_EQ(1, turn());
	ASSERT_EQ(KEVENT_TIMER_CLOCK_SET, seen.event.event);

	ASSERT_EQ(0, kevent_loop_modify(loop, seen.watch, NULL));
	must(adjtimex(&(struct timex){ .modes = ADJ_SETOFFSET, .time.tv_sec = -1 }));
	ASSERT_EQ(1, turn());
	ASSERT_EQ(KEVENT_TIMER_CLOCK_SET, seen.event.event);
}

TEST(a_loop_that_failed_to_open_is_an_error)
{
	ASSERT_TRUE(!kevent_loop_watch(NULL, always_ready(), note, NULL) && errno == EFAULT);
	ASSERT_EQ(EFAULT, error_of(kevent_loop_fd(NULL)));
	ASSERT_EQ(EFAULT, error_of(kevent_loop_hold_messages(NULL, 1)));
	ASSERT_EQ(EFAULT, error_of(kevent_loop_yield(NULL, 0)));
	ASSERT_EQ(EFAULT, error_of(kevent_loop_run(NULL)));
	kevent_loop_on_unhandled(NULL, note, NULL);
	kevent_loop_stop(NULL);
	kevent_loop_close(NULL);
}

TEST(bad_arguments_fail_at_once)
{
	struct seen seen = {};

	start(&seen, always_ready());
	ASSERT_TRUE(!kevent_loop_open(1) && errno == EINVAL);
	ASSERT_TRUE(!kevent_loop_watch(loop, &record, NULL, NULL) && errno == EFAULT);
	ASSERT_EQ(EINVAL, error_of(kevent_loop_modify(loop, seen.watch, always_ready())));
	ASSERT_EQ(ENOENT, error_of(kevent_loop_ignore(kevent_loop_open(0), seen.watch)));
	record.req_flags = KEVENT_REQ_POLL_EPOLL;
	ASSERT_TRUE(!kevent_loop_watch(loop, &record, note, NULL) && errno == EINVAL);
	kevent_init_signal(&record, SIGKILL);
	ASSERT_TRUE(!kevent_loop_watch(loop, &record, note, NULL) && errno == EINVAL);
	kevent_init_recv_pooled(&record, unix_pair().near, 1, 0);
	ASSERT_TRUE(!kevent_loop_watch(loop, &record, note, NULL) && errno == ENOBUFS);
}

TEST(a_yield_outlasts_a_removal_that_breaks)
{
	struct seen seen = {};
	int fd = counter(0);
	uint64_t began;

	start(&seen, kevent_init_poll(&record, fd, EPOLLIN));
	ASSERT_EQ(0, kevent_loop_flush(loop));
	must(kevent_loop_record(loop, seen.watch, &record));
	must(kevent_remove(queue(), &record));
	kevent_loop_ignore_fd(loop, fd);
	began = now();
	ASSERT_EQ(0, kevent_loop_yield(loop, MOMENT));
	ASSERT_GE(now() - began, MOMENT);
}

static void postpone_other(struct seen *self)
{
	must(kevent_loop_modify(loop, self->other->watch, kevent_init_timer(&record, 2, HOUR, 0)));
}

TEST(restarting_a_timer_takes_back_its_fetched_expiry)
{
	struct seen b = {}, a = { .then = postpone_other, .other = &b };

	start(&a, kevent_init_timer(&record, 1, 0, 0));
	start(&b, kevent_init_timer(&record, 2, 0, 0));
	kevent_loop_flush(loop);
	ASSERT_TRUE(eventually(fdinfo(queue(), "pending") == 2));
	ASSERT_EQ(1, turn());
	ASSERT_EQ(0, turn_now());
	ASSERT_TRUE(a.ended && !b.calls);
	ASSERT_EQ(1, fdinfo(queue(), "watches"));
}

TEST(rearming_loses_no_fetched_edge)
{
	struct seen b = {}, a = { .then = rearm_other, .other = &b };

	always_ready()->req_flags = KEVENT_REQ_ET;
	start(&a, &record);
	start(&b, &record);
	ASSERT_EQ(1, turn());
	ASSERT_EQ(1, turn());
	ASSERT_EQ(0, turn_now());
	ASSERT_TRUE(a.calls == 1 && b.calls == 1);
}

TEST(stop_keeps_the_rest_of_the_events)
{
	struct seen a = { .then = stop }, b = {};

	always_ready()->req_flags = KEVENT_REQ_ONESHOT;
	start(&a, &record);
	start(&b, &record);
	ASSERT_EQ(0, kevent_loop_run(loop));
	ASSERT_TRUE(a.calls == 1 && !b.calls);
	ASSERT_EQ(1, kevent_loop_flush(loop));
	ASSERT_EQ(0, kevent_loop_run(loop));
	ASSERT_EQ(1, b.calls);
}

static void close_loop(struct seen *self)
{
	kevent_loop_close(loop);
}

static void yield_within(struct seen *self)
{
	check(turn() == 1);
}

TEST(a_handler_may_yield_and_close_the_loop)
{
	struct seen a = { .then = yield_within }, b = { .then = close_loop }, c = {};
	int fd = queue();

	start(&a, always_ready());
	start(&b, always_ready());
	start(&c, always_ready());
	ASSERT_EQ(0, kevent_loop_run(loop));
	ASSERT_TRUE(a.calls == 1 && b.calls == 1 && !c.calls);
	ASSERT_EQ(EBADF, error_of(fcntl(fd, F_GETFD)));
}

TEST(more_changes_than_one_call_takes)
{
	struct seen seen = {};

	for (int i = 0; i < scaled(66000, 5000); i++)
		start(&seen, kevent_init_timer(&record, i, HOUR, 0));
	ASSERT_EQ(0, turn_now());
	ASSERT_EQ(scaled(66000, 5000), fdinfo(queue(), "watches"));
}

static void *run(void *unused)
{
	kevent_loop_run(loop);
	return NULL;
}

TEST(another_thread_posts_to_a_loop_or_cancels_it)
{
	struct seen bell = { .then = stop };
	pthread_t thread;
	int q = queue();

	start(&bell, kevent_init_user(&record, 1));
	must(kevent_loop_record(loop, bell.watch, &record));
	thread = spawn(run, NULL);
	must(kevent_post(q, &record, 4, 0));
	ASSERT_TRUE(join(thread) == NULL && bell.event.event == 4);

	thread = spawn(run, NULL);
	await_waiters(q, 1);
	pthread_cancel(thread);
	ASSERT_TRUE(join(thread) == PTHREAD_CANCELED);
	kevent_loop_close(loop);
	ASSERT_EQ(EBADF, error_of(fcntl(q, F_GETFD)));
}

static void *open_and_close_while_cancelled(void *done)
{
	pthread_cancel(pthread_self());
	queue();
	kevent_pool_close(kevent_loop_open_pool(loop, kevent_init_pool(&record, 1, 1, 1)));
	kevent_loop_close(loop);
	return done;
}

TEST(opening_and_closing_are_no_cancellation_points)
{
	ASSERT_TRUE(join(spawn(open_and_close_while_cancelled, &record)) == &record);
}

TEST(watches_that_the_kernel_ends_leave_the_loop)
{
	struct seen directory = {}, handle = {}, life = {};
	char path[PAGE];
	int client;
	pid_t child = must(fork());

	while (!child)
		pause();
	start(&life, kevent_init_lifecycle(&record, child, KEVENT_LIFECYCLE_EXIT));
	snprintf(path, sizeof(path), "%s/XXXXXX", temp_root());
	kevent_init_path(&record, 0, KEVENT_INODE_CREATE);
	ASSERT_FALSE(kevent_loop_watch_path(loop, AT_FDCWD, path, &record, 0, note, NULL));
	ASSERT_EQ(ENOENT, errno);
	directory.watch = kevent_loop_watch_path(loop, AT_FDCWD, mkdtemp(path), &record, 0, note,
						 &directory);
	handle.watch = kevent_loop_watch_handle(loop, kevent_init_handle(&record, 1), 0, &client,
						note, &handle);
	must(rmdir(path));
	must(close(client));
	must(kill(child, SIGKILL));
	ASSERT_EQ(0, kevent_loop_run(loop));
	ASSERT_TRUE(directory.ended && handle.ended && life.ended);
}

TEST(events_of_other_watches_have_their_own_handler)
{
	struct seen others = {};

	must(kevent_add(queue(), always_ready()));
	ASSERT_EQ(0, turn_now());
	kevent_loop_on_unhandled(loop, note, &others);
	ASSERT_EQ(1, turn());
	ASSERT_EQ(EPOLLIN, others.event.event);
}

TEST(a_send_reports_once_however_it_ends)
{
	struct seen quick = {}, slow = {}, bad = {};
	struct pair pair = unix_pair();
	uint64_t began = now();
	size_t filled;

	start(&quick, kevent_init_send_all(&record, pair.far, "abc", 3));
	ASSERT_EQ(1, turn());
	ASSERT_LT(now() - began, PATIENCE);
	ASSERT_TRUE(quick.ended && kevent_count_of(&quick.event) == 3);

	filled = fill_socket(pair.far);
	start(&slow, kevent_init_send_all(&record, pair.far, "de", 2));
	start(&bad, kevent_init_send_all(&record, CLOSED_FD, "f", 1));
	ASSERT_EQ(1, turn());
	ASSERT_EQ(EBADF, kevent_error_of(&bad.event));
	drain_socket(pair.near, filled + 3);
	ASSERT_EQ(0, kevent_loop_run(loop));
	ASSERT_TRUE(slow.calls == 1 && kevent_count_of(&slow.event) == 2);
}

TEST(ignoring_a_waiting_send_cancels_the_others_of_its_socket)
{
	struct seen first = {}, second = {}, gathered = {};
	struct pair pair = unix_pair();
	size_t filled = fill_socket(pair.far);

	start(&first, kevent_init_send_all(&record, pair.far, "a", 1));
	start(&second, &record);
	ASSERT_EQ(0, turn_now());
	start(&gathered, &record);
	ASSERT_EQ(0, kevent_loop_ignore(loop, first.watch));
	drain_socket(pair.near, filled);
	ASSERT_EQ(0, kevent_loop_run(loop));
	ASSERT_EQ(ECANCELED, kevent_error_of(&second.event));
	ASSERT_EQ(ECANCELED, kevent_error_of(&gathered.event));
	ASSERT_TRUE(!first.calls && !readable(pair.near));
}

TEST(a_buffer_is_free_once_its_watch_is_ignored)
{
	struct seen receive = {}, send = {};
	struct pair pair = unix_pair();
	char byte = '?';

	start(&receive, kevent_init_recv(&record, pair.near, &byte, 1));
	start(&send, kevent_init_send(&record, pair.far, "a", 1));
	ASSERT_EQ(EBUSY, error_of(kevent_loop_modify(loop, send.watch, NULL)));
	ASSERT_EQ(0, kevent_loop_flush(loop));
	ASSERT_EQ(0, kevent_loop_ignore(loop, receive.watch));
	ASSERT_EQ(0, kevent_loop_ignore(loop, send.watch));
	ASSERT_EQ(0, turn_now());
	ASSERT_EQ(0, turn_now());
	ASSERT_TRUE(byte == '?' && readable(pair.near));
	ASSERT_EQ(0, fdinfo(queue(), "watches"));
}

TEST(the_buffer_of_an_ignored_event_goes_back_to_its_pool)
{
	struct seen b = {}, c = {}, a = { .then = ignore_other, .other = &b };
	struct pair pair = unix_pair();
	struct kevent_pool *pool;

	must(write(pair.far, "12", 2));
	always_ready()->req_flags = KEVENT_REQ_ONESHOT;
	start(&a, &record);
	pool = kevent_loop_open_pool(loop, kevent_init_pool(&record, 1, 1, 1));
	start(&b, kevent_init_recv_pooled(&record, pair.near, 1, 0));
	ASSERT_EQ(1, turn());
	start(&c, &record);
	ASSERT_EQ(1, turn());
	ASSERT_EQ('2', *(char *)kevent_pool_take(pool, &c.event));
}

static int send_word(uint32_t code, char word)
{
	return error_of(kevent_send_message(queue(), getpid(), code, word, 0));
}

static void drain(void)
{
	while (turn_now())
		;
}

static void hold_seven(struct seen *self)
{
	must(kevent_loop_hold_messages(loop, 7));
	self->then = NULL;
}

TEST(held_messages_keep_their_order_and_dropped_ones_go)
{
	struct seen seen = { .then = hold_seven };

	start(&seen, kevent_init_message(&record, 7, 3));
	ASSERT_EQ(0, send_word(7, 'a') | send_word(7, 'b') | send_word(7, 'c'));
	drain();
	ASSERT_EQ(0, send_word(7, 'd'));
	drain();
	ASSERT_STREQ("a", seen.words);
	ASSERT_EQ(0, kevent_loop_resume_messages(loop, 7));
	drain();
	ASSERT_STREQ("abcd", seen.words);

	ASSERT_EQ(0, kevent_loop_hold_messages(loop, 7));
	ASSERT_EQ(0, send_word(7, 'x') | send_word(7, 'x') | send_word(7, 'x'));
	ASSERT_EQ(EAGAIN, send_word(7, 'x'));
	ASSERT_EQ(0, kevent_loop_drop_messages(loop, 7));
	ASSERT_EQ(0, kevent_loop_yield(loop, MOMENT));
	ASSERT_EQ(0, send_word(7, 'y'));
	ASSERT_EQ(0, kevent_loop_resume_messages(loop, 7));
	ASSERT_EQ(0, send_word(7, 'e'));
	drain();
	ASSERT_STREQ("abcde", seen.words);

	ASSERT_EQ(0, kevent_loop_ignore_messages(loop, 7));
	ASSERT_EQ(ECONNREFUSED, send_word(7, 'z'));
	ASSERT_EQ(ENOENT, error_of(kevent_loop_hold_messages(loop, 7)));
}

TEST(a_class_covers_its_codes)
{
	struct seen class = {}, code = {}, other = {};

	start(&class, kevent_init_message(&record, KEVENT_WHOLE_CLASS(2), 0));
	start(&code, kevent_init_message(&record, KEVENT_CODE(2, 1), 0));
	start(&other, kevent_init_message(&record, KEVENT_CODE(3, 1), 0));
	ASSERT_EQ(ENOENT, error_of(kevent_loop_hold_messages(loop, KEVENT_CODE(2, 0))));
	ASSERT_EQ(EINVAL, error_of(kevent_loop_hold_messages(loop, KEVENT_WHOLE_CLASS(16))));
	ASSERT_EQ(0, kevent_loop_hold_messages(loop, KEVENT_WHOLE_CLASS(2)));
	ASSERT_EQ(0, send_word(KEVENT_CODE(2, 5), 'a') | send_word(KEVENT_CODE(2, 1), 'b'));
	ASSERT_EQ(0, send_word(KEVENT_CODE(3, 1), 'c'));
	drain();
	ASSERT_TRUE(!class.calls && !code.calls && other.calls == 1);
	ASSERT_EQ(0, kevent_loop_resume_messages(loop, KEVENT_WHOLE_CLASS(2)));
	drain();
	ASSERT_TRUE(class.words[0] == 'a' && code.words[0] == 'b');
}

TEST_HARNESS_MAIN
