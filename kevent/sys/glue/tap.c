// SPDX-License-Identifier: GPL-2.0
/*
 * A tap is a wait queue that is woken at each fork and exec of one process, or
 * at each attempt to send it one signal. A tracepoint has our probe only while
 * some tap needs it.
 */

#include <linux/binfmts.h>
#include <linux/hashtable.h>
#include <linux/poll.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>
#include <linux/tracepoint.h>

#include "glue.h"

struct kevent_tap {
	struct hlist_node node;
	struct pid *pid;
	int sig;		/* 0 for forks and execs */
	u32 users;
	wait_queue_head_t wait;
	struct rcu_head rcu;
};

static DEFINE_HASHTABLE(taps, 10);
/* Guards changes to the table, and all counts of users. Nothing is charged under it. */
static DEFINE_MUTEX(taps_lock);
static bool ever_probed;

static struct kevent_tap *find(struct pid *pid, int sig)
{
	struct kevent_tap *tap;

	hash_for_each_possible_rcu(taps, tap, node, (unsigned long)pid + sig,
				   lockdep_is_held(&taps_lock))
		if (tap->pid == pid && tap->sig == sig)
			return tap;
	return NULL;
}

static void wake(struct task_struct *task, int sig, unsigned long key)
{
	struct kevent_tap *tap;

	guard(rcu)();
	tap = find(task_tgid(task), sig);
	if (tap)
		__wake_up(&tap->wait, TASK_NORMAL, 0, (void *)key);
}

static void on_fork(void *data, struct task_struct *parent, struct task_struct *child)
{
	if (thread_group_leader(child))
		wake(parent, 0, KEVENT_TAP_FORK);
}

static void on_exec(void *data, struct task_struct *task, pid_t old, struct linux_binprm *bprm)
{
	wake(task, 0, KEVENT_TAP_EXEC);
}

/* Under the task's siglock. */
static void on_signal(void *data, int sig, struct kernel_siginfo *info, struct task_struct *task,
		      int group, int result)
{
	if (sig != SIGCHLD || task->sighand->action[SIGCHLD - 1].sa.sa_handler != SIG_IGN)
		wake(task, sig, 0);
}

static struct probe {
	const char *name;
	void *call;
	struct tracepoint *point;
	unsigned long users;
} probes[] = {
	{ "signal_generate", on_signal },
	{ "sched_process_fork", on_fork },
	{ "sched_process_exec", on_exec },
};

#ifdef CONFIG_TRACEPOINTS
static void match(struct tracepoint *point, void *data)
{
	struct probe *probe = data;

	if (!strcmp(point->name, probe->name))
		probe->point = point;
}

static int probe_get(struct probe *probe)
{
	int error = 0;

	if (!probe->point)
		for_each_kernel_tracepoint(match, probe);
	if (!probe->point)
		return -EOPNOTSUPP;
	if (!probe->users)
		error = tracepoint_probe_register(probe->point, probe->call, NULL);
	probe->users += !error;
	ever_probed = true;
	return error;
}

static void probe_put(struct probe *probe)
{
	if (!--probe->users)
		tracepoint_probe_unregister(probe->point, probe->call, NULL);
}
#else
static int probe_get(struct probe *probe)
{
	return -EOPNOTSUPP;
}

static void probe_put(struct probe *probe)
{
}
#endif

static int probes_get(int sig)
{
	int error = probe_get(&probes[!sig]);

	if (error || sig)
		return error;
	error = probe_get(&probes[2]);
	if (error)
		probe_put(&probes[1]);
	return error;
}

struct kevent_tap *kevent_tap_get(struct pid *pid, int sig, u32 max_users)
{
	struct kevent_tap *new __free(kfree) = kmalloc_obj(*new, GFP_KERNEL_ACCOUNT);
	struct kevent_tap *tap;
	int error;

	if (!new)
		return ERR_PTR(-ENOMEM);
	guard(mutex)(&taps_lock);
	tap = find(pid, sig);
	if (tap) {
		if (tap->users >= max_users)
			return ERR_PTR(-EMLINK);
		tap->users++;
		return tap;
	}
	error = probes_get(sig);
	if (error)
		return ERR_PTR(error);
	*new = (struct kevent_tap) { .pid = get_pid(pid), .sig = sig, .users = 1 };
	init_waitqueue_head(&new->wait);
	hash_add_rcu(taps, &new->node, (unsigned long)pid + sig);
	return_ptr(new);
}

void kevent_tap_put(struct kevent_tap *tap)
{
	guard(mutex)(&taps_lock);
	if (--tap->users)
		return;
	hash_del_rcu(&tap->node);
	probe_put(&probes[!tap->sig]);
	if (!tap->sig)
		probe_put(&probes[2]);
	put_pid(tap->pid);
	kfree_rcu(tap, rcu);
}

struct wait_queue_head *kevent_tap_wait(struct kevent_tap *tap)
{
	return &tap->wait;
}

void kevent_taps_exit(void)
{
	if (ever_probed)
		tracepoint_synchronize_unregister();
}
