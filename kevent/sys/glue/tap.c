// SPDX-License-Identifier: GPL-2.0
/* Probes on the tracepoints of signals, forks and execs. */

#include <linux/binfmts.h>
#include <linux/sched/signal.h>
#include <linux/tracepoint.h>
#include <linux/workqueue.h>

#include "glue.h"

/* Under the task's siglock. */
static void on_signal(void *data, int sig, struct kernel_siginfo *info, struct task_struct *task,
		      int group, int result)
{
	if (sig != SIGCHLD || task->sighand->action[SIGCHLD - 1].sa.sa_handler != SIG_IGN)
		kevent_rs_tapped(task_tgid(task), sig, 0);
}

static void on_fork(void *data, struct task_struct *parent, struct task_struct *child)
{
	if (thread_group_leader(child))
		kevent_rs_tapped(task_tgid(parent), 0, KEVENT_TAP_FORK);
}

static void on_exec(void *data, struct task_struct *task, pid_t old, struct linux_binprm *bprm)
{
	kevent_rs_tapped(task_tgid(task), 0, KEVENT_TAP_EXEC);
}

static struct probe {
	const char *name;
	void *call;
	struct tracepoint *point;
} probes[] = {
	[KEVENT_PROBE_SIGNAL]	= { "signal_generate", on_signal },
	[KEVENT_PROBE_FORK]	= { "sched_process_fork", on_fork },
	[KEVENT_PROBE_EXEC]	= { "sched_process_exec", on_exec },
};

static void match(struct tracepoint *point, void *data)
{
	struct probe *probe = data;

	if (!strcmp(point->name, probe->name))
		probe->point = point;
}

int kevent_probe_set(enum kevent_probe which, bool on)
{
	struct probe *probe = &probes[which];

	if (IS_ENABLED(CONFIG_TRACEPOINTS) && !probe->point)
		for_each_kernel_tracepoint(match, probe);
	if (!IS_ENABLED(CONFIG_TRACEPOINTS) || !probe->point)
		return -EOPNOTSUPP;
	return on ? tracepoint_probe_register(probe->point, probe->call, NULL) :
		    tracepoint_probe_unregister(probe->point, probe->call, NULL);
}

static void review(struct work_struct *work)
{
	kevent_rs_review_probes();
}

static DECLARE_DELAYED_WORK(review_work, review);

void kevent_probes_review_later(void)
{
	schedule_delayed_work(&review_work, HZ);
}

void kevent_probes_exit(void)
{
	flush_delayed_work(&review_work);
	tracepoint_synchronize_unregister();
}
