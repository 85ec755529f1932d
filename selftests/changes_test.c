// SPDX-License-Identifier: GPL-2.0
/* ADD, MODIFY, REMOVE and POST through KEVENT_IOC_CTL. */
#include "kevent_test.h"

#define DONE_AND_BROKEN (KEVENT_RET_DONE | KEVENT_RET_BROKEN)

TEST(add_of_a_silent_source)
{
	int q = queue_open();
	struct ukevent result = apply(q, KEVENT_CTL_ADD, POLL_IN_REC(counter(0)));

	ASSERT_EQ(0, result.ret_flags);
	ASSERT_EQ(0, result.ret_data[0]);
	ASSERT_EQ(0, count_events(q));
}

TEST(add_of_a_ready_source_says_so_and_queues_an_event)
{
	for (uint32_t flags = 0; flags <= KEVENT_REQ_ET; flags += KEVENT_REQ_ET) {
		struct ukevent result = POLL_IN_REC(counter(1), .req_flags = flags);
		int q = queue_open();

		result = apply(q, KEVENT_CTL_ADD, result);
		ASSERT_EQ(KEVENT_RET_DONE, result.ret_flags);
		ASSERT_EQ(EPOLLIN, result.ret_data[0]);
		ASSERT_EQ(1, count_events(q));
	}
}

TEST(a_duplicate_leaves_the_first_watch)
{
	int fd = counter(1), q = queue_with(POLL_IN_REC(fd, .priority = 1));

	ASSERT_EQ(EEXIST, add(q, POLL_IN_REC(fd, .priority = 2)));
	ASSERT_EQ(1, next_event(q).priority);
	ASSERT_EQ(1, fdinfo(q, "watches"));
}

TEST(add_replaces_a_watch_whose_number_names_another_file)
{
	int fd = counter(1), old = must(dup(fd)), q = queue_with(POLL_IN_REC(fd));

	must(dup2(counter(0), fd));
	ASSERT_EQ(0, add(q, POLL_IN_REC(fd)));
	ASSERT_EQ(1, fdinfo(q, "watches"));
	bump(old);
	ASSERT_EQ(0, count_events(q));
	bump(fd);
	ASSERT_EQ(1, count_events(q));
}

TEST(a_replacement_says_so_and_can_be_refused)
{
	int fd = counter(0), old = must(dup(fd)), q = queue_open();
	struct ukevent record = POLL_IN_REC(fd);

	ASSERT_EQ(0, apply(q, KEVENT_CTL_ADD, with_flags(record, KEVENT_REQ_NO_REPLACE)).ret_flags);
	must(dup2(counter(0), fd));
	ASSERT_EQ(EEXIST, add(q, with_flags(record, KEVENT_REQ_NO_REPLACE)));
	bump(old);
	ASSERT_EQ(1, count_events(q));
	ASSERT_EQ(KEVENT_RET_REPLACED, apply(q, KEVENT_CTL_ADD, record).ret_flags);
}

TEST(a_broken_replacement_leaves_the_old_watch)
{
	int fd = counter(0), old = must(dup(fd)), q = queue_with(POLL_IN_REC(fd));

	must(dup2(must(open("/dev/null", O_RDONLY)), fd));
	ASSERT_EQ(EPERM, add(q, POLL_IN_REC(fd)));
	bump(old);
	ASSERT_EQ(1, count_events(q));
}

TEST(modify_replaces_the_settings_and_checks_the_source)
{
	int fd = counter(0), q = queue_with(POLL_IN_REC(fd, .ext = { 1, 2 }));
	struct ukevent change = REC(KEVENT_POLL, fd, .event = EPOLLOUT, .priority = 3, .group = 4,
				    .req_flags = KEVENT_REQ_ET, .ext = { 5, 6 });
	struct ukevent result = apply(q, KEVENT_CTL_MODIFY, change), event = next_event(q);

	ASSERT_EQ(KEVENT_RET_DONE, result.ret_flags);
	ASSERT_EQ(EPOLLOUT, result.ret_data[0]);
	ASSERT_EQ(EPOLLOUT, event.event);
	ASSERT_EQ(KEVENT_REQ_ET, event.req_flags);
	ASSERT_EQ(3, event.priority);
	ASSERT_EQ(4, event.group);
	ASSERT_EQ(5, event.ext[0]);
	ASSERT_EQ(6, event.ext[1]);
	ASSERT_EQ(0, count_events(q));
}

TEST(modify_drops_an_event_that_is_no_longer_wanted)
{
	int fd = counter(0), q = queue_with(REC(KEVENT_POLL, fd, .event = EPOLLOUT));
	struct ukevent result = apply(q, KEVENT_CTL_MODIFY, POLL_IN_REC(fd));

	ASSERT_EQ(KEVENT_RET_DONE, result.ret_flags);
	ASSERT_EQ(0, result.ret_data[0]);
	ASSERT_EQ(0, count_events(q));
	bump(fd);
	ASSERT_EQ(EPOLLIN, next_event(q).event);
}

TEST(a_broken_modify_changes_nothing)
{
	int fd = counter(1), q = queue_with(POLL_IN_REC(fd, .priority = 1));

	ASSERT_EQ(EINVAL, modify(q, REC(KEVENT_POLL, fd, .event = 1 << 24, .priority = 2,
					.req_flags = KEVENT_REQ_DISABLED)));
	ASSERT_EQ(1, next_event(q).priority);
}

TEST(remove_discards_the_pending_event)
{
	int fd = counter(1), q = queue_with(POLL_IN_REC(fd));

	ASSERT_EQ(KEVENT_RET_DONE, apply(q, KEVENT_CTL_REMOVE, REC(KEVENT_POLL, fd)).ret_flags);
	bump(fd);
	ASSERT_EQ(0, count_events(q));
	ASSERT_EQ(0, fdinfo(q, "watches"));
	ASSERT_EQ(0, add(q, POLL_IN_REC(fd)));
}

TEST(no_such_watch)
{
	int q = queue_open();

	for (int cmd = KEVENT_CTL_REMOVE; cmd <= KEVENT_CTL_POST; cmd++) {
		struct ukevent result = apply(q, cmd, USER_REC(1));

		ASSERT_EQ(DONE_AND_BROKEN, result.ret_flags);
		ASSERT_EQ(ENOENT, result.ret_data[0]);
	}
}

TEST(post_is_not_for_other_types)
{
	int q = queue_open();

	ASSERT_EQ(EINVAL, post(q, watch(q, POLL_IN_REC(counter(0)))));
	ASSERT_EQ(EINVAL, post(q, watch(q, TIMER_REC(1, HOUR, 0))));
	ASSERT_EQ(0, count_events(q));
}

TEST(a_batch_goes_on_after_a_broken_record)
{
	struct ukevent batch[] = { USER_REC(1), USER_REC(1), POLL_IN_REC(CLOSED_FD), USER_REC(2) };
	int q = queue_open();

	ASSERT_EQ(2, ctl(q, KEVENT_CTL_ADD, batch, ARRAY_SIZE(batch)));
	ASSERT_EQ(0, broken(batch[0]));
	ASSERT_EQ(EEXIST, broken(batch[1]));
	ASSERT_EQ(EBADF, broken(batch[2]));
	ASSERT_EQ(0, broken(batch[3]));
	ASSERT_EQ(2, fdinfo(q, "watches"));
}

TEST(only_the_results_are_written_back)
{
	struct ukevent given = POLL_IN_REC(counter(1), .user_u64 = 7, .priority = 2, .group = 3,
					   .op = KEVENT_CTL_REMOVE, .ext = { 4, 5 });
	struct ukevent result = apply(queue_open(), KEVENT_CTL_ADD, given);

	given.ret_flags = KEVENT_RET_DONE;
	given.ret_data[0] = EPOLLIN;
	ASSERT_EQ(0, memcmp(&given, &result, sizeof(given)));
}

TEST(thousands_of_watches_are_told_apart)
{
	int total = scaled(5000, 1000), q = queue_open();
	struct ukevent *all = calloc(total, sizeof(*all));

	for (int i = 0; i < total; i++)
		all[i] = USER_REC(i / 7, .user_u64 = i % 7);
	ASSERT_EQ(0, ctl(q, KEVENT_CTL_ADD, all, total));
	ASSERT_EQ(total, ctl(q, KEVENT_CTL_ADD, all, total));
	ASSERT_EQ(0, ctl(q, KEVENT_CTL_REMOVE, all, total / 2));
	ASSERT_EQ(total / 2, ctl(q, KEVENT_CTL_POST, all, total));
	ASSERT_EQ(total / 2, take(q, all, total));
	for (int i = 0; i < total / 2; i++) {
		ASSERT_EQ(total / 2 + i, all[i].id.raw_u64 * 7 + all[i].user_u64);
		ASSERT_EQ(KEVENT_RET_DONE, all[i].ret_flags);
	}
}

TEST(each_open_is_its_own_queue)
{
	int first = queue_open(), second = queue_open();

	watch_posted(first, USER_REC(1));
	ASSERT_EQ(ENOENT, del(second, USER_REC(1)));
	ASSERT_EQ(0, count_events(second));
	ASSERT_EQ(1, count_events(must(dup(first))));
}

TEST_HARNESS_MAIN
