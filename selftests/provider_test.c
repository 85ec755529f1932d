// SPDX-License-Identifier: GPL-2.0
/* Sources from another module, through the one in samples/. Starts as root. */
#include "kevent_test.h"
#include "helpers/admin.h"
#include "../samples/kevent_sample.h"

#define MODULE "kevent_sample"
#define CHANNEL(number, ...) REC(KEVENT_PROVIDER_FIRST, number, .event = 0x0f, __VA_ARGS__)

/* Plays the hardware, as in order(RAISE, .bits = 1). Channel 0 is the default. */
#define order(what, ...) \
	must(ioctl(device, KEVENT_SAMPLE_##what, &(struct kevent_sample_request){ __VA_ARGS__ }))

static int device;
static struct kevent_sample_counts earlier;

/* The callbacks of channel 0 during this test. */
static struct kevent_sample_counts counts(void)
{
	struct kevent_sample_counts counts = { .channel = 0 };

	must(ioctl(device, KEVENT_SAMPLE_COUNTS, &counts));
	counts.switched_on -= earlier.switched_on;
	counts.switched_off -= earlier.switched_off;
	counts.offered -= earlier.offered;
	return counts;
}

static bool switched(unsigned int on, unsigned int off)
{
	return counts().switched_on == on && counts().switched_off == off;
}

/* Loading is slow on a debug kernel, so tests share the module and it goes last. */
static void load_sample(void)
{
	if (access("/dev/" MODULE, F_OK))
		check(!load_module(MODULE, ""));
	device = must(open("/dev/" MODULE, O_RDONLY));
	for (int channel = 0; channel < KEVENT_SAMPLE_CHANNELS; channel++)
		order(WITHDRAW, .channel = channel);
	earlier = counts();
}

static void unload_sample(void)
{
	check(becomes_unloaded(MODULE));
}

static bool is_provided(int q, int type)
{
	return queue_info(q).types >> type & 1;
}

/* The tests of loading and unloading, which stay root. */
FIXTURE(module) {};

FIXTURE_SETUP(module)
{
	unload_sample();
}

FIXTURE_TEARDOWN_PARENT(module)
{
	unload_sample();
}

TEST_F(module, type_exists_while_loaded)
{
	struct ukevent record = REC(KEVENT_PROVIDER_LAST, 0, .event = 1);
	int q = queue_open();

	EXPECT_EQ(EINVAL, add(q, record));
	ASSERT_EQ(0, load_module(MODULE, "source_type=63"));
	EXPECT_TRUE(is_provided(q, KEVENT_PROVIDER_LAST));
	EXPECT_FALSE(is_provided(q, KEVENT_PROVIDER_FIRST));
	EXPECT_EQ(0, add(q, record));
	EXPECT_EQ(0, del(q, record));

	ASSERT_TRUE(becomes_unloaded(MODULE));
	EXPECT_FALSE(is_provided(q, KEVENT_PROVIDER_LAST));
	EXPECT_EQ(EINVAL, add(q, record));
}

TEST_F(module, type_out_of_range_is_refused)
{
	EXPECT_EQ(EINVAL, load_module(MODULE, "source_type=31"));
	EXPECT_EQ(EINVAL, load_module(MODULE, "source_type=64"));
}

TEST_F(module, cannot_be_unloaded_while_watched)
{
	struct ukevent disabled = CHANNEL(0, .req_flags = KEVENT_REQ_DISABLED);
	int q = queue_open(), copy;

	ASSERT_EQ(0, load_module(MODULE, ""));
	ASSERT_TRUE(succeeds(in_child(become(NOBODY); watch(q, CHANNEL(0)))));
	EXPECT_EQ(EWOULDBLOCK, unload_module(MODULE));

	ASSERT_EQ(0, modify(q, disabled));
	EXPECT_EQ(EWOULDBLOCK, unload_module(MODULE));

	copy = must(queue_clone(q, 0));
	ASSERT_EQ(0, del(q, disabled));
	EXPECT_EQ(EWOULDBLOCK, unload_module(MODULE));

	close(copy);
	EXPECT_TRUE(becomes_unloaded(MODULE));
}

TEST_F(module, refused_watch_does_not_hold_it)
{
	int q = queue_open();

	ASSERT_EQ(0, load_module(MODULE, ""));
	EXPECT_EQ(ENODEV, add(q, CHANNEL(KEVENT_SAMPLE_CHANNELS)));
	EXPECT_EQ(0, unload_module(MODULE));
}

FIXTURE(provider) {
	int q;
};

FIXTURE_SETUP(provider)
{
	load_sample();
	become(NOBODY);
	self->q = queue_open();
}

FIXTURE_TEARDOWN(provider)
{
	close(self->q);
}

TEST_F(provider, switches_follow_the_watch)
{
	struct ukevent on = CHANNEL(0), off = with_flags(on, KEVENT_REQ_DISABLED);

	watch(self->q, on);
	EXPECT_TRUE(switched(1, 0));
	ASSERT_EQ(0, modify(self->q, on));
	EXPECT_TRUE(switched(1, 0));
	ASSERT_EQ(0, modify(self->q, off));
	EXPECT_TRUE(switched(1, 1));
	ASSERT_EQ(0, modify(self->q, on));
	EXPECT_TRUE(switched(2, 1));
	ASSERT_EQ(0, del(self->q, on));
	EXPECT_TRUE(switched(2, 2));

	watch(self->q, on);
	close(self->q);
	EXPECT_TRUE(eventually(switched(3, 3)));
}

TEST_F(provider, delivery_switches_off_dispatch_and_oneshot)
{
	struct ukevent record = watch(self->q, CHANNEL(0, .req_flags = KEVENT_REQ_DISPATCH));

	order(RAISE, .bits = 1);
	EXPECT_EQ(1, count_events(self->q));
	EXPECT_TRUE(switched(1, 1));

	order(RAISE, .bits = 2);
	EXPECT_EQ(0, count_events(self->q));
	ASSERT_EQ(0, modify(self->q, with_flags(record, KEVENT_REQ_ONESHOT)));
	EXPECT_EQ(2, next_event(self->q).event);
	EXPECT_TRUE(switched(2, 2));
	EXPECT_EQ(2, counts().offered);
	EXPECT_EQ(ENOENT, del(self->q, record));
}

TEST_F(provider, refusal_changes_nothing)
{
	struct ukevent off = CHANNEL(0, .req_flags = KEVENT_REQ_DISABLED);

	EXPECT_EQ(EINVAL, add(self->q, REC(KEVENT_PROVIDER_FIRST, 0, .event = 0x100)));
	watch(self->q, off);
	for (int user = 1; user <= KEVENT_SAMPLE_WATCHES; user++)
		watch(self->q, CHANNEL(0, .user_u64 = user));

	EXPECT_EQ(EBUSY, add(self->q, CHANNEL(0, .user_u64 = 99)));
	EXPECT_EQ(EBUSY, modify(self->q, CHANNEL(0)));
	EXPECT_EQ(EBUSY, error_of(queue_clone(self->q, 0)));
	EXPECT_EQ(KEVENT_SAMPLE_WATCHES + 1, fdinfo(self->q, "watches"));
	order(RAISE, .bits = 1);
	EXPECT_EQ(KEVENT_SAMPLE_WATCHES, count_events(self->q));
}

TEST_F(provider, raised_bits_gather_until_offered)
{
	struct ukevent record = watch(self->q, CHANNEL(0, .user_u64 = 7)), event;

	order(RAISE, .bits = 0x10);
	EXPECT_EQ(0, count_events(self->q));
	order(RAISE, .bits = 0x21, .data = 1);
	order(RAISE, .bits = 0x04, .data = 0x1111222233334444);
	ASSERT_EQ(0, modify(self->q, record));
	EXPECT_EQ(0, counts().offered);

	event = next_event(self->q);
	EXPECT_EQ(KEVENT_PROVIDER_FIRST, event.type);
	EXPECT_EQ(7, event.user_u64);
	EXPECT_EQ(0x05, event.event);
	EXPECT_EQ(0x33334444, event.ret_data[0]);
	EXPECT_EQ(0x11112222, event.ret_data[1]);
	EXPECT_EQ(1, counts().offered);
	EXPECT_EQ(0x05, counts().offered_bits);
	EXPECT_EQ(0, count_events(self->q));
}

TEST_F(provider, raise_wakes_a_sleeper)
{
	struct sleeper sleeper;

	watch(self->q, CHANNEL(3));
	sleeper_start(&sleeper, self->q, 1);
	order(RAISE, .channel = 3, .bits = 8);
	ASSERT_EQ(1, sleeper_finish(&sleeper));
	EXPECT_EQ(3, sleeper.events[0].id.raw[0]);
}

TEST_F(provider, raise_in_switch_on_is_ready_at_add)
{
	struct ukevent reply;

	order(RAISE, .bits = 2);
	reply = apply(self->q, KEVENT_CTL_ADD, CHANNEL(0));
	EXPECT_EQ(KEVENT_RET_DONE, reply.ret_flags);
	EXPECT_EQ(2, reply.ret_data[0]);
	EXPECT_EQ(2, next_event(self->q).event);
}

TEST_F(provider, class_is_inherited_on_request_and_clamped)
{
	struct ukevent event;

	watch(self->q, CHANNEL(0, .priority = 3, .group = 4));
	watch(self->q, CHANNEL(0, .user_u64 = 1, .req_flags = KEVENT_REQ_INHERIT));
	order(RAISE, .bits = 1, .priority = 200, .group = 200);

	event = next_event(self->q);
	EXPECT_EQ(1, event.user_u64);
	EXPECT_EQ(KEVENT_PRIORITY_MAX, event.priority);
	EXPECT_EQ(KEVENT_GROUP_MAX, event.group);
	event = next_event(self->q);
	EXPECT_EQ(3, event.priority);
	EXPECT_EQ(4, event.group);
}

TEST_F(provider, priority_changes_before_delivery)
{
	struct ukevent event;

	for (int channel = 0; channel < 3; channel++) {
		watch(self->q, CHANNEL(channel, .req_flags = KEVENT_REQ_INHERIT));
		order(RAISE, .channel = channel, .bits = 1, .priority = 10);
	}
	order(PRIORITY, .channel = 0, .priority = 1);
	order(PRIORITY, .channel = 2, .priority = 20, .group = 5);

	event = next_event(self->q);
	EXPECT_EQ(2, event.id.raw[0]);
	EXPECT_EQ(20, event.priority);
	EXPECT_EQ(5, event.group);
	EXPECT_EQ(10, next_event(self->q).priority);
	EXPECT_EQ(1, next_event(self->q).priority);

	order(PRIORITY, .channel = 0, .priority = 9);
	EXPECT_EQ(0, count_events(self->q));
}

TEST_F(provider, withdraw_takes_back_a_pending_event)
{
	int withdrawn;

	watch(self->q, CHANNEL(0));
	order(RAISE, .bits = 1);
	withdrawn = order(WITHDRAW);
	EXPECT_EQ(1, withdrawn);
	EXPECT_FALSE(readable(self->q));
	EXPECT_EQ(0, count_events(self->q));
	EXPECT_EQ(0, counts().offered);

	order(RAISE, .bits = 2);
	EXPECT_EQ(2, next_event(self->q).event);
	withdrawn = order(WITHDRAW);
	EXPECT_EQ(0, withdrawn);
}

TEST_F(provider, closed_comes_last_and_removes_the_watch)
{
	struct ukevent record = watch(self->q, CHANNEL(0)), event;

	order(RAISE, .bits = 4);
	order(CLOSE, .error = ESHUTDOWN);

	event = next_event(self->q);
	EXPECT_EQ(4, event.event);
	EXPECT_EQ(0, broken(event));
	EXPECT_EQ(ESHUTDOWN, broken(next_event(self->q)));
	EXPECT_TRUE(switched(1, 1));
	EXPECT_EQ(0, count_events(self->q));
	EXPECT_EQ(ENOENT, del(self->q, record));
}

TEST_F(provider, clone_switches_on_its_copy)
{
	int copy;

	watch(self->q, CHANNEL(0));
	copy = must(queue_clone(self->q, 0));
	EXPECT_TRUE(switched(2, 0));
	order(RAISE, .bits = 1);
	EXPECT_EQ(1, count_events(self->q));
	EXPECT_EQ(1, count_events(copy));
}

static void *keep_raising(void *stop)
{
	while (!atomic_load((atomic_bool *)stop)) {
		order(RAISE, .bits = 1);
		order(PRIORITY, .priority = 5);
		order(WITHDRAW);
	}
	return NULL;
}

TEST_F(provider, raise_races_with_switching)
{
	int rounds = scaled(1000, 150);
	atomic_bool stop = false;
	pthread_t raiser = spawn(keep_raising, &stop);

	for (int round = 0; round < rounds; round++) {
		struct ukevent record = watch(self->q, CHANNEL(0, .req_flags = KEVENT_REQ_INHERIT));

		ASSERT_GE(1, count_events(self->q));
		ASSERT_EQ(0, del(self->q, record));
		ASSERT_EQ(0, count_events(self->q));
	}
	stop = true;
	join(raiser);
	EXPECT_TRUE(switched(rounds, rounds));
}

int main(int argc, char **argv)
{
	int status = test_harness_run(argc, argv);

	unload_sample();
	return status;
}
