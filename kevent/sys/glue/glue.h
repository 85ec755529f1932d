/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What Rust cannot reach by itself: inline functions, macros and structures
 * without bindings. Each function has the contract of the one that it wraps.
 */
#ifndef KEVENT_GLUE_H
#define KEVENT_GLUE_H

#include <linux/kevent_provider.h>

struct cdev;
struct cred;
struct delayed_work;
struct eventfd_ctx;
struct file;
struct file_lock;
struct inode;
struct iov_iter;
struct irq_work;
struct lock_class_key;
struct mem_cgroup;
struct mutex;
struct page;
struct path;
struct pid;
struct poll_table_struct;
struct sock;
struct socket;
struct spinlock;
struct task_struct;
struct tty_struct;
struct wait_queue_head;
struct work_struct;

/* bindgen does not expand _IOR() and its kin. */
enum kevent_ioctl {
	KEVENT_CMD_INFO		= KEVENT_IOC_INFO,
	KEVENT_CMD_CTL		= KEVENT_IOC_CTL,
	KEVENT_CMD_GET_EVENTS	= KEVENT_IOC_GET_EVENTS,
	KEVENT_CMD_RING_INIT	= KEVENT_IOC_RING_INIT,
	KEVENT_CMD_WAIT		= KEVENT_IOC_WAIT,
	KEVENT_CMD_CLONE	= KEVENT_IOC_CLONE,
	KEVENT_CMD_NAMES	= KEVENT_IOC_NAMES,
	KEVENT_CMD_SEND		= KEVENT_IOC_SEND,
	KEVENT_CMD_HANDLE	= KEVENT_IOC_HANDLE,
	KEVENT_CMD_JOURNAL	= KEVENT_IOC_JOURNAL,
	KEVENT_CMD_ADD_PATHS	= KEVENT_IOC_ADD_PATHS,
	KEVENT_CMD_KQUEUE	= KEVENT_IOC_KQUEUE,
};

/* core.c */
void kevent_spin_init(struct spinlock *lock, const char *name, struct lock_class_key *key);
struct spinlock *kevent_first_lock(void);
unsigned long kevent_spin_lock(struct spinlock *lock);
void kevent_spin_unlock(struct spinlock *lock, unsigned long flags);
void kevent_mutex_init(struct mutex *lock, const char *name, struct lock_class_key *key);
void kevent_mutex_lock(struct mutex *lock, unsigned int subclass);
int kevent_mutex_lock_killable(struct mutex *lock, unsigned int subclass);
unsigned long kevent_wq_lock(struct wait_queue_head *head, unsigned int subclass);
void kevent_wq_wake_and_unlock(struct wait_queue_head *head, u32 key, unsigned long flags);
void kevent_irq_work_init(struct irq_work *work, void (*run)(struct irq_work *work));
void kevent_irq_work_queue(struct irq_work *work);
void kevent_irq_work_sync(struct irq_work *work);
void kevent_delayed_work_init(struct delayed_work *work, void (*run)(struct work_struct *work));
void kevent_delayed_work_queue(struct delayed_work *work, unsigned long ticks);
bool kevent_cpu_online(void);
u8 kevent_hops(void);
void kevent_set_hops(u8 count);

/* clock.c */
s64 kevent_clock_offset(int clock);
struct wait_queue_head *kevent_clock_listen(void);
void kevent_clock_unlisten(void);
void kevent_clock_exit(void);

/* memory.c */
bool kevent_get_4_words(u64 *to, const u64 __user *from);
bool kevent_get_8_words(u64 *to, const u64 __user *from);
bool kevent_get_10_words(u64 *to, const u64 __user *from);
bool kevent_put_8_words(u64 __user *to, const u64 *from);
void __user *kevent_iter_buffer(const struct iov_iter *iter);
bool kevent_access_ok(const void __user *address, size_t size);
s64 kevent_get_word(const u32 __user *from);
s64 kevent_take_word(u32 __user *at);
s64 kevent_glance_word(const u32 __user *from);
int kevent_clear_word(u32 __user *to);
int kevent_put_words(u32 __user *to, u32 first, u32 second, u32 third);
void *kevent_ring_alloc(size_t size);
struct page *kevent_ring_page(void *ring, size_t offset);
void kevent_page_get(struct page *page);
struct mem_cgroup *kevent_memcg_get(void);
void kevent_memcg_put(struct mem_cgroup *memcg);
struct mem_cgroup *kevent_memcg_swap(struct mem_cgroup *memcg);
void *kevent_alloc_or_fail(size_t size);

/* path.c */
int kevent_path_find(int dirfd, const char __user *name, u32 flags, struct path *found);
int kevent_path_may_read(const struct path *path);
const struct path *kevent_file_path(struct file *file);
u32 kevent_path_format(const struct path *path);
void kevent_path_parent(const struct path *path, struct path *parent);
bool kevent_path_is_unmounted(const struct path *path);

/* file.c */
struct file *kevent_file_get(struct file **weak);
bool kevent_file_is_open(struct file **weak);
void kevent_file_put(struct file *file);
void kevent_file_put_last(struct file *file);
void kevent_file_notify(struct file *file);
bool kevent_file_takes_tripwire(struct file *file);
bool kevent_file_is_anon(struct file *file, const char *name);
u32 kevent_file_consumed_bits(struct file *file);
struct file *kevent_file_reopen(struct file *file, int flags);
struct file *kevent_file_anon(const char *name, const void *fops, void *data, int flags);
struct eventfd_ctx *kevent_eventfd_get(struct file *file);
void kevent_eventfd_put(struct eventfd_ctx *ctx);
struct tty_struct *kevent_master_get(struct file *file);
void kevent_master_put(struct tty_struct *tty);
bool kevent_master_owns(struct tty_struct *tty, struct wait_queue_head *head);
bool kevent_master_is_closed(struct tty_struct *tty);
struct file *kevent_master_file(struct tty_struct *tty);
struct cdev *kevent_cdev_add(const void *fops, int minor);
void kevent_cdev_del(struct cdev *cdev);

/* gauge.c */
struct kevent_gauge {
	s32 count;	/* bytes to read or room to write, or -1 if there is no telling */
	u32 error;	/* the socket's */
	u32 low_water;	/* the socket's own, where its poll ignores that */
	bool ended;	/* the socket is shut in this direction */
	bool unused;	/* a stream socket that has never been connected */
	bool connects_quietly;	/* such a one that will wake nobody when it is */
	bool listens;
	bool socket;
};

struct kevent_stat {
	s64 size;
	s64 position;
	u32 links;
};

void kevent_file_gauge(struct file *file, bool write, struct kevent_gauge *gauge);
void kevent_socket_want_room(struct socket *sock);
int kevent_file_ask_count(struct file *file, u32 __user *to);
void kevent_file_stat(struct file *file, struct kevent_stat *stat);
int kevent_file_may_read(struct file *file);

/* tap.c; the last two are Rust's. */
enum kevent_tap_key {
	KEVENT_TAP_FORK = 1 << 20,
	KEVENT_TAP_EXEC = 1 << 21,
};

enum kevent_probe {
	KEVENT_PROBE_SIGNAL,
	KEVENT_PROBE_FORK,
	KEVENT_PROBE_EXEC,
};

int kevent_probe_set(enum kevent_probe which, bool on);
void kevent_probes_review_later(void);
void kevent_probes_exit(void);
void kevent_rs_tapped(const struct pid *process, u32 sig, u32 key);
void kevent_rs_review_probes(void);

/* tripwire.c; kevent_rs_tripped() is Rust's. */
struct file_lock *kevent_tripwire_new(struct file *file);
void kevent_tripwire_free(struct file_lock *wire);
void kevent_tripwire_set(struct file_lock *wire, struct file *file, const void *tag);
void kevent_tripwire_clear(struct file *file, const void *tag);
void kevent_tripwires_exit(void);
void kevent_rs_tripped(const void *file);

/* socket.c */
/* Exported, but declared in a header that only net/unix can include. */
long unix_inq_len(struct sock *sk);

enum kevent_recv_note {
	KEVENT_NOTE_DRAINED	= 0x100,	/* a wake-up comes before anything more to receive */
	KEVENT_NOTE_ENDED	= 0x200,	/* nothing more will come */
};

bool kevent_socket_is_pinned(struct socket *sock, unsigned int number);
struct socket *kevent_socket_pinned_at(unsigned int number);
void kevent_socket_hold(struct socket *sock);
void kevent_socket_put(struct socket *sock);
struct file **kevent_socket_file(struct socket *sock);
struct wait_queue_head *kevent_socket_wait(struct socket *sock);
int kevent_socket_poll(struct socket *sock, struct poll_table_struct *table);
u32 kevent_socket_probe(struct socket *sock, u32 key, bool *foreign);
bool kevent_socket_listens(struct socket *sock);
bool kevent_socket_has_error(struct socket *sock);
int kevent_socket_count(struct socket *sock);
int kevent_socket_plain_count(struct socket *sock);
int kevent_socket_send(struct socket *sock, void __user *buf, size_t len);
s64 kevent_socket_recv(struct socket *sock, void __user *buf, size_t len);
bool kevent_socket_is_tcp(struct socket *sock);
bool kevent_socket_is_stream(struct socket *sock);
u64 kevent_socket_number(struct socket *sock);

/* fsnotify.c */
enum kevent_scope {
	KEVENT_SCOPE_INODE,	/* changes to the path's inode */
	KEVENT_SCOPE_CLOSES,	/* last closes on the path's superblock */
	KEVENT_SCOPE_FILE,	/* the path's inode, without a directory's children */
	KEVENT_SCOPE_UNMOUNTS,	/* of any mount in the caller's namespace */
};

struct kevent_fs_event {
	u32 mask;
	u32 cookie;
	const unsigned char *name;
	size_t len;
	const struct file *closed;
	bool unlinked;
};

struct kevent_mark_ops {
	void (*event)(void *owner, const struct kevent_fs_event *event);
	void (*detached)(void *owner);
	void (*drop)(void *owner);
};

/* A mark goes by the address of its owner, which shares its allocation. */
int kevent_marks_init(void);
void kevent_marks_exit(void);
bool kevent_mark_is_absent(enum kevent_scope scope, const struct path *path);
void *kevent_mark_find(enum kevent_scope scope, const struct path *path);
void *kevent_mark_new(enum kevent_scope scope, const struct kevent_mark_ops *ops, size_t size);
int kevent_mark_add(void *owner, enum kevent_scope scope, const struct path *path, u32 mask);
void kevent_mark_include_children(void *owner, const struct path *path);
void kevent_mark_change_mask(void *owner, u32 set, u32 clear);
void kevent_mark_destroy(void *owner);
void kevent_mark_get(void *owner);
void kevent_mark_put(void *owner);

/* module.c; the kevent_rs_* functions are Rust's. */
extern unsigned int kevent_max_user_watches;
extern unsigned int kevent_name_log_bytes;
extern unsigned int kevent_journal_bytes;
extern bool kevent_transfers;

bool kevent_module_get(struct module *module);
void kevent_module_put(struct module *module);
int kevent_rs_register(const struct kevent_provider *provider);
void kevent_rs_unregister(const struct kevent_provider *provider);
void kevent_rs_raise(struct kevent_watch *watch, u32 bits, u64 data, u8 priority, u8 group);
void kevent_rs_set_priority(struct kevent_watch *watch, u8 priority, u8 group);
bool kevent_rs_withdraw(struct kevent_watch *watch);
void kevent_rs_closed(struct kevent_watch *watch, int error);

/* task.c */
struct kevent_standing {
	u64 execs;		/* by the process and its ancestors */
	u64 parent_execs;	/* the same for its parent, at the fork */
	bool same_ids;
	bool no_more_able;	/* it has our user namespace, and no capability that we lack */
	bool in_reach;		/* we have CAP_SYS_PTRACE over it */
	bool open;		/* it is dumpable, or we have that over its program */
};

struct kevent_siginfo {
	s32 code;
	s32 status;
	u32 pid;
	u32 uid;
	u64 value;
};

bool kevent_signal_pending(void);
bool kevent_yield(void);
void kevent_prepare_sleep(void);
bool kevent_sleep(const s64 *deadline);
void kevent_sigmask_set(u64 mask);
void kevent_sigmask_restore(bool interrupted);
struct wait_queue_head *kevent_signal_wait(void);
unsigned long kevent_siglock(void);
void kevent_sigunlock(unsigned long flags);
bool kevent_signal_is_forced(int sig);
bool kevent_signal_is_for(struct task_struct *task, int sig);
bool kevent_signal_is_for_a_thread(int sig);
bool kevent_signal_dequeue(int sig, struct kevent_siginfo *out);
struct pid *kevent_task_pid(struct task_struct *task, bool process);
struct pid *kevent_pid_get(struct pid *pid);
struct pid *kevent_pid_process(struct pid *pid, bool *thread_lives);
bool kevent_pid_is_process(struct pid *pid);
bool kevent_pid_is_child(struct pid *pid);
bool kevent_pid_compare(struct pid *pid, const struct cred *ours, struct kevent_standing *out);
u64 kevent_current_execs(void);
bool kevent_tracing_is_vetoed(void);
bool kevent_pid_exited(struct pid *pid, int *status);
struct wait_queue_head *kevent_pid_wait(struct pid *pid);
u32 kevent_current_uid(void);
u32 kevent_uid_here(u32 kuid);
const struct cred *kevent_current_cred(void);
bool kevent_cred_is_current(const struct cred *a);

#endif /* KEVENT_GLUE_H */
