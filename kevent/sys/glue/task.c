// SPDX-License-Identifier: GPL-2.0
/* Sleeping, signals, process ids and credentials. */

#include <linux/cred.h>
#include <linux/hrtimer.h>
#include <linux/pid.h>
#include <linux/sched/exec_state.h>
#include <linux/sched/signal.h>
#include <linux/security.h>
#include <linux/user_namespace.h>

#include "glue.h"

bool kevent_signal_pending(void)
{
	return signal_pending(current);
}

/* Returns false if the caller is being killed. */
bool kevent_yield(void)
{
	cond_resched();
	return !fatal_signal_pending(current);
}

void kevent_prepare_sleep(void)
{
	__set_current_state(TASK_INTERRUPTIBLE);
}

/* Returns true if the deadline has passed. */
bool kevent_sleep(const s64 *deadline)
{
	ktime_t time = deadline ? *deadline : 0;

	return !schedule_hrtimeout_range(deadline ? &time : NULL, current->timer_slack_ns,
					 HRTIMER_MODE_ABS);
}

void kevent_sigmask_set(u64 mask)
{
	sigset_t set;

	static_assert(sizeof(set) == sizeof(mask));
	memcpy(&set, &mask, sizeof(set));
	sigdelsetmask(&set, sigmask(SIGKILL) | sigmask(SIGSTOP));
	set_restore_sigmask();
	sigprocmask(SIG_SETMASK, &set, &current->saved_sigmask);
}

/* After an interruption the mask stays until the handler has been set up. */
void kevent_sigmask_restore(bool interrupted)
{
	if (!interrupted && test_and_clear_restore_sigmask())
		sigprocmask(SIG_SETMASK, &current->saved_sigmask, NULL);
}

struct wait_queue_head *kevent_signal_wait(void)
{
	return &current->sighand->signalfd_wqh;
}

unsigned long kevent_siglock(void)
{
	return kevent_spin_lock(&current->sighand->siglock);
}

void kevent_sigunlock(unsigned long flags)
{
	kevent_spin_unlock(&current->sighand->siglock, flags);
}

bool kevent_signal_is_forced(int sig)
{
	return current->sighand->action[sig - 1].sa.sa_flags & SA_IMMUTABLE;
}

bool kevent_signal_is_for(struct task_struct *task, int sig)
{
	/* Without siglock the answer is a hint, which the caller knows. */
	return data_race(sigismember(&task->pending.signal, sig) ||
			 sigismember(&task->signal->shared_pending.signal, sig));
}

bool kevent_signal_is_for_a_thread(int sig)
{
	struct task_struct *task;

	guard(rcu)();
	for_each_thread(current, task)
		if (sigismember(&task->pending.signal, sig))
			return true;
	return false;
}

bool kevent_signal_dequeue(int sig, struct kevent_siginfo *out)
{
	kernel_siginfo_t info;
	enum pid_type type;
	sigset_t others;

	sigfillset(&others);
	sigdelset(&others, sig);
	clear_siginfo(&info);
	if (!dequeue_signal(&others, &info, &type))
		return false;
	*out = (struct kevent_siginfo) {
		.code = info.si_code,
		.status = info.si_status,
		.pid = info.si_pid,
		.uid = info.si_uid,
		.value = (unsigned long)info.si_ptr,
	};
	return true;
}

struct pid *kevent_task_pid(struct task_struct *task, bool process)
{
	return process ? task_tgid(task) : task_pid(task);
}

struct pid *kevent_pid_get(struct pid *pid)
{
	return get_pid(pid);
}

/* A reference to the process of thread @pid, or NULL if all its threads have exited. */
struct pid *kevent_pid_process(struct pid *pid, bool *thread_lives)
{
	struct task_struct *task;

	guard(rcu)();
	task = pid_task(pid, PIDTYPE_PID);
	if (!task || !atomic_read(&task->signal->live))
		return NULL;
	*thread_lives = !(READ_ONCE(task->flags) & PF_EXITING);
	return get_task_pid(task, PIDTYPE_TGID);
}

bool kevent_pid_is_process(struct pid *pid)
{
	return pid_has_task(pid, PIDTYPE_TGID);
}

bool kevent_pid_is_child(struct pid *pid)
{
	struct task_struct *task;

	guard(rcu)();
	task = pid_task(pid, PIDTYPE_PID);
	return task && pid_alive(task) &&
	       same_thread_group(rcu_dereference(task->real_parent), current);
}

/* cap_capable() for CAP_SYS_PTRACE. */
static bool may_trace_in(const struct cred *cred, struct user_namespace *ns)
{
	for (; ns != cred->user_ns; ns = ns->parent) {
		if (ns->level <= cred->user_ns->level)
			return false;
		if (ns->parent == cred->user_ns && uid_eq(ns->owner, cred->euid))
			return true;
	}
	return cap_raised(cred->cap_effective, CAP_SYS_PTRACE);
}

/* What ptrace_may_access() looks at, for credentials that need not be the caller's. */
bool kevent_pid_compare(struct pid *pid, const struct cred *ours, struct kevent_standing *out)
{
	struct task_exec_state *state;
	const struct cred *theirs;
	struct task_struct *task;

	guard(rcu)();
	task = pid_task(pid, PIDTYPE_PID);
	if (!task)
		return false;
	theirs = __task_cred(task);
	out->same_ids = uid_eq(ours->fsuid, theirs->uid) && uid_eq(ours->fsuid, theirs->euid) &&
			uid_eq(ours->fsuid, theirs->suid) && gid_eq(ours->fsgid, theirs->gid) &&
			gid_eq(ours->fsgid, theirs->egid) && gid_eq(ours->fsgid, theirs->sgid);
	out->no_more_able = ours->user_ns == theirs->user_ns &&
			    cap_issubset(theirs->cap_permitted, ours->cap_effective);
	out->in_reach = may_trace_in(ours, theirs->user_ns);
	/* Pairs with commit_creds(): the rest is as new as the credentials. */
	smp_rmb();
	state = rcu_dereference(task->exec_state);
	out->open = READ_ONCE(state->dumpable) == TASK_DUMPABLE_OWNER ||
		    may_trace_in(ours, state->user_ns);
	out->execs = READ_ONCE(task->self_exec_id);
	out->parent_execs = task->parent_exec_id;
	return true;
}

u64 kevent_current_execs(void)
{
	return current->self_exec_id;
}

/* Whether a security module denies the caller a CAP_SYS_PTRACE that its credentials have. */
bool kevent_tracing_is_vetoed(void)
{
	return cap_raised(current_cred()->cap_effective, CAP_SYS_PTRACE) &&
	       !ns_capable_noaudit(current_user_ns(), CAP_SYS_PTRACE);
}

/* @status is left alone if the process has been reaped. */
bool kevent_pid_exited(struct pid *pid, int *status)
{
	struct task_struct *task;

	guard(rcu)();
	task = pid_task(pid, PIDTYPE_PID);
	if (!task)
		return true;
	if (!READ_ONCE(task->exit_state) || atomic_read(&task->signal->live) ||
	    !thread_group_empty(task))
		return false;
	/* The status was written before those. */
	smp_rmb();
	*status = task->signal->flags & SIGNAL_GROUP_EXIT ? task->signal->group_exit_code :
							    task->exit_code;
	return true;
}

struct wait_queue_head *kevent_pid_wait(struct pid *pid)
{
	return &pid->wait_pidfd;
}

u32 kevent_current_uid(void)
{
	return __kuid_val(current_uid());
}

u32 kevent_uid_here(u32 kuid)
{
	return from_kuid_munged(current_user_ns(), KUIDT_INIT(kuid));
}

const struct cred *kevent_current_cred(void)
{
	return current_cred();
}

bool kevent_cred_is_current(const struct cred *a)
{
	struct lsm_prop label_a = {}, label_b = {};
	const struct cred *b = current_cred();

	if (a == b)
		return true;
	security_cred_getlsmprop(a, &label_a);
	security_cred_getlsmprop(b, &label_b);
	return a->user_ns == b->user_ns && !cred_fscmp(a, b) &&
	       uid_eq(a->uid, b->uid) && uid_eq(a->euid, b->euid) && uid_eq(a->suid, b->suid) &&
	       gid_eq(a->gid, b->gid) && gid_eq(a->egid, b->egid) && gid_eq(a->sgid, b->sgid) &&
	       cap_isidentical(a->cap_effective, b->cap_effective) &&
	       cap_isidentical(a->cap_permitted, b->cap_permitted) &&
	       !memcmp(&label_a, &label_b, sizeof(label_a));
}
