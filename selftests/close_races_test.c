// SPDX-License-Identifier: GPL-2.0
/*
 * The last close of each kind of file, against all else that can happen to its
 * watches. The debug kernel judges the memory and the locks, and these tests
 * that the file is released and falls silent. Runs as root.
 */
#include "kevent_test.h"
#include "helpers/admin.h"
#include "helpers/pollables.h"
#include "helpers/rival.h"

#define ROUNDS scaled(4, 2)

/* The rival's may be the last reference, and the release then comes a little later. */
static bool ends(struct specimen *file, int q)
{
	return eventually(is_released(file)) && !count_events(q) &&
	       modify(q, file->record) == ENOENT;
}

/* Closes the file while a rival runs `lap`. Every other round's watch takes turns. */
static bool closes_against(struct specimen *file, int q, int round, void (*lap)(struct rival *))
{
	struct rival rival = { .q = q, .context = file };
	bool added;

	if (round % 2 && !file->kind->pins_the_module)
		file->record.req_flags = KEVENT_REQ_WAKEUP_ONE;
	added = !add(q, file->record);
	if (added) {
		run_on(0);
		rival_start(&rival, lap);
	}
	close(file->fd);
	rival.silenced = true;
	if (added)
		rival_stop(&rival);
	return added && ends(file, q);
}

/* Each ADD is the file's first watch, and each REMOVE takes its last. */
static void remove_and_add(struct rival *rival)
{
	struct specimen *file = rival->context;
	int error = del(rival->q, file->record);

	check(!error || error == ENOENT);
	error = add(rival->q, file->record);
	check(!error || error == EBADF);
}

TEST_EACH_POLLABLE(against_the_first_add_and_the_last_remove, ROUNDS)
{
	EXPECT_OF(file, closes_against(file, q, round, remove_and_add));
}

static void change_a_second_watch(struct rival *rival)
{
	struct ukevent second = ((struct specimen *)rival->context)->record;
	int error;

	second.user_u64 = 1;
	error = add(rival->q, second);
	check(!error || error == EBADF);
	error = modify(rival->q, second);
	check(!error || error == ENOENT);
	error = del(rival->q, second);
	check(!error || error == ENOENT);
}

TEST_EACH_POLLABLE(against_changes_to_a_second_watch, ROUNDS)
{
	EXPECT_OF(file, closes_against(file, q, round, change_a_second_watch));
}

static void stir_and_take(struct rival *rival)
{
	bool silenced = rival->silenced;

	specimen_stir(rival->context);
	readable(rival->q);
	check(!count_events(rival->q) || !silenced);
}

TEST_EACH_POLLABLE(against_wake_up_and_delivery, ROUNDS)
{
	EXPECT_OF(file, closes_against(file, q, round, stir_and_take));
}

/* A duplicate that wins the race keeps the watch alive, and makes the last close itself. */
static void duplicate(struct rival *rival)
{
	int copy = dup(((struct specimen *)rival->context)->fd);

	if (copy >= 0) {
		check(count_events(rival->q) == 1);
		close(copy);
	}
}

TEST_EACH_POLLABLE(against_dup, ROUNDS)
{
	EXPECT_OF(file, closes_against(file, q, round, duplicate));
}

static void clone_and_close(struct rival *rival)
{
	close(must(queue_clone(rival->q, 0)));
}

TEST_EACH_POLLABLE(against_the_copying_and_release_of_a_queue, ROUNDS)
{
	EXPECT_OF(file, closes_against(file, q, round, clone_and_close));
}

/* The last close comes from the exit of a process, and meets a delivery or a REMOVE. */
TEST_EACH_POLLABLE(at_exit_against_delivery_and_remove, ROUNDS)
{
	pid_t holder = in_child(run_on(1); pause());
	uint64_t patience = round % 2 ? random() % (scaled(2, 20) * MSEC) : PATIENCE;
	bool added = !add(q, file->record);

	run_on(0);
	close(file->fd);
	must(kill(holder, SIGKILL));
	for (uint64_t until = now() + patience; count_events(q) && now() < until;)
		;
	if (round % 2)
		del(q, file->record);
	must(waitpid(holder, NULL, 0));
	EXPECT_OF(file, added && ends(file, q));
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

/* Files that were watched: two of each kind, of which the first closes during the unloading. */
struct survivors {
	struct specimen files[ARRAY_SIZE(pollables)][2];
	int kinds;
};

static void *close_the_first_of_each(void *argument)
{
	struct survivors *survivors = argument;
	int first = random() % survivors->kinds;

	run_on(1);
	for (int i = 0; i < survivors->kinds; i++) {
		close(survivors->files[(first + i) % survivors->kinds][0].fd);
		nap(random() % MSEC);
	}
	return NULL;
}

/* An emulated debug kernel on a busy host takes seconds over each load. */
TEST_F_TIMEOUT(module, unloads_against_closes_and_leaves_no_hook_behind, 900)
{
	for (int round = 0; round < scaled(4, 2); round++) {
		struct survivors survivors = {};
		int q = queue_open();
		pthread_t closer;

		for (size_t i = 0; i < ARRAY_SIZE(pollables); i++) {
			struct specimen *files = survivors.files[survivors.kinds];

			if (pollables[i].pins_the_module)
				continue;
			for (int n = 0; n < 2; n++) {
				files[n] = specimen_open(&pollables[i]);
				EXPECT_OF(&files[n], !add(q, files[n].record));
			}
			survivors.kinds++;
		}
		run_on(0);
		closer = spawn(close_the_first_of_each, &survivors);
		close(q);
		ASSERT_TRUE(becomes_unloaded("kevent"));
		join(closer);

		for (int i = 0; i < 2 * survivors.kinds; i++) {
			struct specimen *file = &survivors.files[i / 2][i % 2];

			if (i % 2) {
				specimen_stir(file);
				close(file->fd);
			}
			EXPECT_OF(file, eventually(is_released(file)));
			specimen_forget(file);
		}
		ensure_loaded();
	}
}

TEST_HARNESS_MAIN
