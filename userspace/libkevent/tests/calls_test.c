// SPDX-License-Identifier: MIT OR Apache-2.0
/* Initialisers, change lists, files, messages, handles and pools, on the device. */
#include "kevent_test.h"

#include <kevent.h>
#include <sys/stat.h>

/* Holds rubbish, which an initialiser must not leave. */
static struct ukevent *dirty(void)
{
	static struct ukevent record;

	return memset(&record, 0xff, sizeof(record));
}

/* Adds the watch to a new queue. */
static int queue_of(struct ukevent *record)
{
	int q = must(kevent_open(0));

	must(kevent_add(q, record));
	return q;
}

TEST(descriptor_records_report_their_descriptor)
{
	struct pair pair = unix_pair();
	struct ukevent event, *record;
	int file = temp_file(), q;

	must(write(pair.far, "abc", 3));
	record = kevent_init_socket(dirty(), pair.near, KEVENT_SOCKET_RECV);
	event = next_event(queue_of(record));
	ASSERT_EQ(pair.near, kevent_fd_of(&event));
	ASSERT_EQ(0, kevent_count_of(&event));
	record->req_flags |= KEVENT_REQ_SOCKET_COUNT;
	event = next_event(queue_of(record));
	ASSERT_EQ(3, kevent_count_of(&event));
	ASSERT_EQ(-1, kevent_pid_of(&event) & kevent_signal_of(&event) & kevent_status_of(&event));

	ASSERT_EQ(EPOLLIN, next_event(queue_of(kevent_init_poll(dirty(), pair.near, EPOLLIN))).event);

	q = queue_of(kevent_init_bytes(dirty(), pair.near, KEVENT_BYTES_READ, 4));
	ASSERT_EQ(0, count_events(q));
	put_byte(pair.far);
	event = next_event(q);
	ASSERT_EQ(4, kevent_count_of(&event));

	q = queue_of(kevent_init_file(dirty(), file, KEVENT_FILE_WRITTEN));
	put_byte(file);
	ASSERT_EQ(KEVENT_FILE_WRITTEN | KEVENT_FILE_EXTENDED, next_event(q).event);
	ASSERT_EQ(EBADF, error_of(kevent_add(q, kevent_init_poll(dirty(), -1, EPOLLIN))));
}

TEST(a_timer_with_no_delay_fires_at_once_whatever_its_id)
{
	int q = queue_of(kevent_init_timer(dirty(), 1000000, 0, 0));
	struct ukevent event = next_event(q);

	ASSERT_EQ(1000000, kevent_id_of(&event));
	ASSERT_EQ(1, kevent_count_of(&event));
	ASSERT_EQ(-1, kevent_fd_of(&event));
	ASSERT_EQ(0, fdinfo(q, "watches"));

	must(kevent_add(q, kevent_init_timer(dirty(), 1ULL << 40, 0, KEVENT_MSEC)));
	ASSERT_EQ(KEVENT_TIMER_FIRED, next_event(q).event);
	event = next_event(q);
	ASSERT_EQ(1ULL << 40, kevent_id_of(&event));
	ASSERT_EQ(0, kevent_remove(q, &event));
	ASSERT_EQ(ENOENT, error_of(kevent_remove(q, &event)));

	event = next_event(queue_of(kevent_init_interval(dirty(), 1, KEVENT_MSEC)));
	ASSERT_GE(kevent_count_of(&event), 1);
}

TEST(signal_and_process_records_say_who)
{
	int signals, counts, exits, lives;
	struct pair gate = pipe_pair();
	struct ukevent event;
	pid_t child;

	block_signal(SIGUSR1);
	signals = queue_of(kevent_init_signal(dirty(), SIGUSR1));
	counts = queue_of(kevent_init_signal_count(dirty(), SIGUSR1));
	child = must(fork());
	if (!child) {
		get_byte(gate.near);
		kill(getppid(), SIGUSR1);
		_exit(7);
	}
	exits = queue_of(kevent_init_proc(dirty(), child));
	lives = queue_of(kevent_init_lifecycle(dirty(), child, KEVENT_LIFECYCLE_EXIT));
	put_byte(gate.far);

	event = next_event(signals);
	ASSERT_EQ(SIGUSR1, kevent_signal_of(&event));
	ASSERT_EQ(child, kevent_pid_of(&event));
	event = next_event(counts);
	ASSERT_EQ(1, kevent_count_of(&event));
	event = next_event(exits);
	ASSERT_EQ(child, kevent_pid_of(&event));
	ASSERT_EQ(7 << 8, kevent_status_of(&event));
	ASSERT_EQ(0, count_events(exits));
	event = next_event(lives);
	ASSERT_EQ(7 << 8, kevent_status_of(&event));
}

TEST(posts_carry_bits_and_a_word)
{
	struct ukevent bell, event, *latch;
	int q;

	kevent_init_user(&bell, 5)->ptr = &bell;
	q = queue_of(&bell);
	ASSERT_EQ(0, kevent_post(q, &bell, 6, 1ULL << 40 | 3));
	event = next_event(q);
	ASSERT_EQ(6, event.event);
	ASSERT_EQ(1ULL << 40 | 3, kevent_data_of(&event));
	ASSERT_TRUE(event.ptr == &bell);
	ASSERT_EQ(0, kevent_apply(q, kevent_init_post(&event, &event, 8, 9), 1));
	ASSERT_EQ(8, next_event(q).event);

	latch = kevent_init_latch(dirty(), 1, 12);
	must(kevent_add(q, latch));
	ASSERT_EQ(0, count_events(q));
	latch->req_flags |= KEVENT_REQ_LATCH_SET;
	ASSERT_EQ(0, kevent_modify(q, latch));
	ASSERT_EQ(12, next_event(q).event);
}

TEST(a_provider_record_has_only_what_was_given)
{
	struct ukevent expected = REC(KEVENT_PROVIDER_LAST, 1ULL << 40, .event = 3);
	struct ukevent *record = kevent_init_provider(dirty(), KEVENT_PROVIDER_LAST, 1ULL << 40, 3);

	ASSERT_EQ(0, memcmp(&expected, record, sizeof(expected)));
	ASSERT_EQ(EINVAL, error_of(kevent_add(kevent_open(0), record)));
	ASSERT_EQ(EINVAL, kevent_error_of(record));
}

TEST(transfers_count_their_bytes)
{
	struct pair pair = unix_pair();
	struct ukevent event, all;
	char buf[8] = "";

	event = next_event(queue_of(kevent_init_send(dirty(), pair.far, "ab", 2)));
	ASSERT_EQ(2, kevent_count_of(&event));
	queue_of(kevent_init_send_all(&all, pair.far, "cde", 3));
	ASSERT_EQ(3, kevent_count_of(&all));
	event = next_event(queue_of(kevent_init_recv(dirty(), pair.near, buf, sizeof(buf))));
	ASSERT_EQ(5, kevent_count_of(&event));
	ASSERT_STREQ("abcde", buf);
}

TEST(clone_and_info)
{
	int q = queue_of(kevent_init_user(dirty(), 1)), copy = kevent_clone(q, O_CLOEXEC);
	struct kevent_info info;

	ASSERT_EQ(1, fdinfo(copy, "watches"));
	ASSERT_EQ(FD_CLOEXEC, fcntl(copy, F_GETFD));
	ASSERT_TRUE(fcntl(kevent_clone(q, O_NONBLOCK), F_GETFL) & O_NONBLOCK);
	ASSERT_EQ(EINVAL, error_of(kevent_clone(q, KEVENT_FD_CLOEXEC)));
	ASSERT_EQ(0, kevent_get_info(q, &info));
	ASSERT_EQ(KEVENT_ABI_VERSION, info.abi_version);
	ASSERT_EQ(EFAULT, error_of(kevent_get_info(q, NULL)));
}

TEST(changes_go_in_with_the_wait_and_a_broken_one_ends_it)
{
	struct ukevent records[2], event;
	struct kevent_changes changes = { records, 2 };
	int q = kevent_open(0);

	kevent_init_post(&records[1], kevent_init_user(&records[0], 1), 1, 0);
	ASSERT_EQ(1, kevent_apply_and_get(q, &changes, 1, 1, -1, &event, 0, NULL));
	ASSERT_EQ(1, fdinfo(q, "calls"));
	ASSERT_TRUE(changes.num == 0 && changes.applied == 2 && changes.broken == 0);

	changes.num = 1;
	ASSERT_EQ(EINVAL, error_of(kevent_apply_and_get(q, &changes, 2, 1, -1, &event, 0, NULL)));
	ASSERT_TRUE(changes.num == 1 && changes.applied == 0);
	ASSERT_EQ(0, kevent_apply_and_get(q, &changes, 1, 1, -1, &event, 0, NULL));
	ASSERT_TRUE(changes.num == 0 && changes.applied == 1 && changes.broken == 1);
	ASSERT_EQ(EEXIST, kevent_error_of(&records[0]));
}

static void on_signal(int signal)
{
}

TEST(the_mask_lets_a_signal_in_and_the_changes_stay_applied)
{
	struct ukevent record, event;
	struct kevent_changes changes = { kevent_init_user(&record, 1), 1 };
	struct kevent_consumer *ring;
	int q = kevent_open(0);
	sigset_t none;

	sigemptyset(&none);
	signal(SIGUSR1, on_signal);
	block_signal(SIGUSR1);
	raise(SIGUSR1);
	ASSERT_EQ(EINTR, error_of(kevent_apply_and_get(q, &changes, 1, 1, -1, &event, 0, &none)));
	ASSERT_TRUE(changes.num == 0 && changes.applied == 1);
	ASSERT_EQ(1, fdinfo(q, "watches"));

	must(kevent_ring_init(q, &ring, 4, 0));
	raise(SIGUSR1);
	ASSERT_EQ(EINTR, error_of(kevent_apply_and_wait(q, NULL, 1, -1, 0, &none)));
}

TEST(a_remove_in_a_list_strikes_out_only_the_old_watch)
{
	for (int flags = 0; flags <= KEVENT_RING_EAGER; flags++) {
		struct ukevent bell, records[3], events[4];
		struct kevent_changes changes = { records, 3 };
		struct kevent_consumer *ring;
		int q = kevent_open(0);

		must(kevent_ring_init(q, &ring, 4, flags));
		kevent_init_post(&records[1], kevent_init_user(&records[0], 1), 1, 0);
		bell = records[0];
		ASSERT_EQ(0, kevent_apply(q, records, 2));
		ASSERT_EQ(1, kevent_wait(q, 4, -1));

		records[0].op = KEVENT_CTL_REMOVE;
		records[1] = bell;
		kevent_init_post(&records[2], &bell, 2, 0);
		ASSERT_EQ(2, kevent_apply_and_wait(q, &changes, 4, -1, 0, NULL));
		ASSERT_TRUE(changes.num == 0 && changes.applied == 3 && changes.broken == 0);
		ASSERT_EQ(1, kevent_ring_take(ring, events, 4));
		ASSERT_EQ(2, events[0].event);

		ASSERT_EQ(0, kevent_apply(q, records, 1));
		changes.num = 1;
		ASSERT_EQ(0, kevent_apply_and_wait(q, &changes, 4, -1, 0, NULL));
		ASSERT_EQ(1, changes.broken);
	}
}

TEST(applying_changes_takes_no_event)
{
	struct kevent_consumer *ring;
	struct ukevent record;
	int q = kevent_open(0);

	kevent_init_poll(&record, counter(1), EPOLLIN)->req_flags = KEVENT_REQ_ONESHOT;
	ASSERT_EQ(0, kevent_apply(q, &record, 1));
	ASSERT_EQ(1, kevent_apply(q, &record, 1));
	must(kevent_ring_init(q, &ring, 4, KEVENT_RING_EAGER));
	ASSERT_EQ(1, kevent_apply(q, &record, 1));
	ASSERT_EQ(0, fdinfo(q, "delivered"));
	ASSERT_EQ(EFAULT, error_of(kevent_apply(q, NULL, 1)));
}

TEST(kqueue_records_go_through)
{
	struct kevent_kqueue_record timer = { .ident = 1, .filter = -7, .flags = 0x11, .data = 1 };
	struct kevent_kqueue_record event;
	uint64_t began;
	int q = kevent_open(0);

	ASSERT_EQ(1, kevent_kqueue(q, &timer, 1, &event, 1, KEVENT_TIMEOUT_FOREVER));
	ASSERT_EQ(-7, event.filter);
	began = now();
	ASSERT_EQ(0, kevent_kqueue(q, NULL, 0, &event, 1, MOMENT));
	ASSERT_GE(now() - began, MOMENT);
}

TEST(paths_the_journal_and_names)
{
	static const char * const paths[] = { "missing", "." };
	const struct kevent_journal_entry *entry;
	int q = kevent_open(0), dir, length;
	const struct kevent_name *name;
	struct ukevent records[2], log;
	unsigned int flags;
	char path[PAGE];
	__u64 buf[64];

	snprintf(path, sizeof(path), "%s/XXXXXX", temp_root());
	dir = must(open(mkdtemp(path), O_RDONLY));
	kevent_init_path(&records[0], 1, KEVENT_INODE_CREATE);
	kevent_init_path(&records[1], 2, KEVENT_INODE_CREATE);
	ASSERT_EQ(1, kevent_add_paths(q, dir, paths, records, 2, 0));
	ASSERT_EQ(ENOENT, kevent_error_of(&records[0]));
	ASSERT_EQ(EFAULT, error_of(kevent_add_paths(q, dir, NULL, records, 2, 0)));
	must(kevent_add(q, kevent_init_inode(&log, dir, KEVENT_INODE_CREATE)));
	must(mkdirat(dir, "a", 0700));
	must(mkdirat(dir, "a longer name", 0700));

	ASSERT_EQ(EFAULT, error_of(kevent_read_journal(q, buf, sizeof(buf), NULL)));
	length = kevent_read_journal(q, buf, sizeof(buf), &flags);
	entry = kevent_next_entry(buf, length, NULL);
	ASSERT_STREQ("a", entry->name);
	entry = kevent_next_entry(buf, length, entry);
	ASSERT_STREQ("a longer name", entry->name);
	ASSERT_TRUE(!flags && !kevent_next_entry(buf, length, entry));
	ASSERT_TRUE(!kevent_next_entry(buf, -1, NULL) && !kevent_next_entry(buf, 0, NULL));

	length = kevent_read_names(q, &log, buf, 20, &flags);
	ASSERT_EQ(KEVENT_NAMES_MORE, flags);
	name = kevent_next_name(buf, length, NULL);
	ASSERT_STREQ("a", name->name);
	ASSERT_TRUE(!kevent_next_name(buf, length, name));
}

TEST(messages_by_code_and_class)
{
	struct kevent_message two[] = { { getpid(), KEVENT_CODE(9, 1) }, { getpid(), 7 } };
	int q = queue_of(kevent_init_message(dirty(), KEVENT_WHOLE_CLASS(9), 2));
	struct ukevent event;

	ASSERT_EQ(0, kevent_send_message(q, getpid(), KEVENT_CODE(9, 4), 5, 6));
	ASSERT_EQ(1, kevent_send_messages(q, two, 2));
	ASSERT_EQ(ECONNREFUSED, two[1].result);
	ASSERT_EQ(EAGAIN, error_of(kevent_send_message(q, getpid(), KEVENT_CODE(9, 4), 0, 0)));
	event = next_event(q);
	ASSERT_EQ(KEVENT_CODE(9, 4), kevent_code_of(&event));
	ASSERT_EQ(getpid(), kevent_pid_of(&event));
	ASSERT_TRUE(event.ext[0] == 5 && event.ext[1] == 6);
	ASSERT_EQ(0, kevent_remove(q, &event));

	kevent_init_message(&event, KEVENT_WHOLE_CLASS(16), 0);
	ASSERT_EQ(EINVAL, error_of(kevent_add(q, &event)));
	must(kevent_add(q, kevent_init_message(&event, (int)KEVENT_CODE(9, 4), 0)));
	ASSERT_EQ(0, kevent_send_message(q, getpid(), KEVENT_CODE(9, 4), 0, 0));
}

TEST(a_handle_is_posted_to_and_reports_its_close)
{
	struct ukevent *handle = kevent_init_handle(dirty(), 3);
	int q = kevent_open(0), client = kevent_add_handle(q, handle, O_CLOEXEC);

	ASSERT_EQ(FD_CLOEXEC, fcntl(client, F_GETFD));
	ASSERT_FALSE(readable(client));
	ASSERT_EQ(0, kevent_post(q, handle, EPOLLIN, 0));
	ASSERT_TRUE(readable(client));
	close(client);
	ASSERT_EQ(KEVENT_HANDLE_CLOSED, next_event(q).event);
}

TEST(a_pool_lends_each_buffer_once)
{
	int q = kevent_open(0);
	struct kevent_pool *pool = kevent_pool_open(q, kevent_init_pool(dirty(), 7, 3, 1));
	struct pair pair = unix_pair();
	struct ukevent event;

	ASSERT_TRUE(!kevent_pool_open(q, kevent_init_pool(dirty(), 7, 3, 1)) && errno == EEXIST);
	ASSERT_TRUE(!kevent_pool_open(q, kevent_init_pool(dirty(), 8, 0, 1)) && errno == EINVAL);
	ASSERT_TRUE(succeeds(in_child(kevent_pool_close(pool))));
	must(kevent_add(q, kevent_init_recv_pooled(dirty(), pair.near, 7, 0)));
	must(write(pair.far, "0123456789", 10));
	close(pair.far);
	for (int i = 0; i < 10; i++) {
		char *buf;

		event = next_event(q);
		buf = kevent_pool_take(pool, &event);
		ASSERT_TRUE(buf && *buf == '0' + i && kevent_count_of(&event) == 1);
		ASSERT_EQ(0, kevent_pool_release(pool, buf));
		ASSERT_EQ(EINVAL, error_of(kevent_pool_release(pool, buf)));
	}
	event = next_event(q);
	ASSERT_EQ(KEVENT_RECV_END, event.event);
	ASSERT_TRUE(!kevent_pool_take(pool, &event));
	ASSERT_EQ(EINVAL, error_of(kevent_pool_release(pool, &event)));
	kevent_pool_close(pool);
	ASSERT_EQ(1, fdinfo(q, "watches"));
}

TEST(a_removed_receive_leaves_its_buffer_in_the_ring)
{
	struct pair pair = unix_pair();
	struct ukevent record, event;
	struct kevent_consumer *ring;
	struct kevent_pool *pool;
	int q = kevent_open(0);

	must(kevent_ring_init(q, &ring, 4, 0));
	pool = kevent_pool_open(q, kevent_init_pool(&record, 1, 1, 8));
	must(kevent_add(q, kevent_init_recv_pooled(&record, pair.near, 1, 0)));
	put_byte(pair.far);
	ASSERT_EQ(1, kevent_wait(q, 4, -1));
	ASSERT_EQ(0, kevent_remove(q, &record));
	ASSERT_EQ(1, kevent_ring_take(ring, &event, 1));
	ASSERT_TRUE(!!kevent_pool_take(pool, &event));
}

TEST_HARNESS_MAIN
