/* SPDX-License-Identifier: GPL-2.0 */
/* What only root can do: modules, and settings that a test changes for a while. */
#ifndef HELPERS_ADMIN_H
#define HELPERS_ADMIN_H

#include <limits.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "files.h"

#define PARAMETER(name) "/sys/module/kevent/parameters/" name

/* Loads $KEVENT_KO/NAME.ko. Returns 0 or an errno, as does unload_module(). */
static inline int load_module(const char *name, const char *parameters)
{
	char path[PATH_MAX];
	int fd, error;

	check(getenv("KEVENT_KO"));
	snprintf(path, sizeof(path), "%s/%s.ko", getenv("KEVENT_KO"), name);
	fd = must(open(path, O_RDONLY));
	error = error_of(syscall(SYS_finit_module, fd, parameters, 0));
	close(fd);
	return error;
}

static inline void ensure_loaded(void)
{
	int error = load_module("kevent", "");

	check(!error || error == EEXIST);
	must(chmod("/dev/kevent", 0666));
}

static inline int unload_module(const char *name)
{
	return error_of(syscall(SYS_delete_module, name, O_NONBLOCK));
}

/* Waits for the last user to go. The module need not have been loaded. */
static inline bool becomes_unloaded(const char *name)
{
	int error;

	return eventually((error = unload_module(name)) != EWOULDBLOCK) &&
	       (!error || error == ENOENT);
}

static inline long read_number(const char *path)
{
	char text[32];

	return strtol(read_text(path, text, sizeof(text)), NULL, 10);
}

static inline void write_number(const char *path, long number)
{
	char text[32];

	snprintf(text, sizeof(text), "%ld", number);
	write_text(path, text);
}

/* Open queues and handles, mappings, and modules that provide a type. */
static inline long module_users(void)
{
	return read_number("/sys/module/kevent/refcnt");
}

/* A cgroup that a fixture makes and removes. */
#define CGROUP "/sys/fs/cgroup/kevent-test"

static inline void cgroup_make(void)
{
	write_text("/sys/fs/cgroup/cgroup.subtree_control", "+memory");
	must(mkdir(CGROUP, 0755));
}

static inline void cgroup_enter(void)
{
	write_number(CGROUP "/cgroup.procs", 0);
}

/* Waits for the last member to go. */
static inline bool cgroup_remove(void)
{
	return eventually(!rmdir(CGROUP));
}

/* The old values of files in sysfs or debugfs. Zero it first. */
struct settings {
	int count;
	struct {
		const char *path;
		char value[32];
	} old[8];
};

static inline void change_setting(struct settings *settings, const char *path, long number)
{
	int index = settings->count;

	check(index < ARRAY_SIZE(settings->old));
	read_text(path, settings->old[index].value, sizeof(settings->old[index].value));
	settings->old[index].path = path;
	settings->count++;
	write_number(path, number);
}

static inline void restore_settings(struct settings *settings)
{
	for (int index = settings->count; index--;)
		write_text(settings->old[index].path, settings->old[index].value);
}

#endif
