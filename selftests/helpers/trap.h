/* SPDX-License-Identifier: GPL-2.0 */
/* Memory in which the kernel's copies stand still until the test lets them go. */
#ifndef HELPERS_TRAP_H
#define HELPERS_TRAP_H

#include <linux/userfaultfd.h>
#include <sys/syscall.h>

#include "files.h"

/* A userfaultfd. Opening it is all that needs root. */
static inline int trap_open(void)
{
	int trap = must(syscall(SYS_userfaultfd, O_NONBLOCK));

	must(ioctl(trap, UFFDIO_API, &(struct uffdio_api){ .api = UFFD_API }));
	return trap;
}

static inline void *trap_page(int trap)
{
	void *page = map_anonymous(PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE);
	struct uffdio_register range = {
		.range = { addr(page), PAGE },
		.mode = UFFDIO_REGISTER_MODE_MISSING,
	};

	must(ioctl(trap, UFFDIO_REGISTER, &range));
	return page;
}

/* Returns once a thread is stuck in one of the trap's pages. */
static inline void await_trapped(int trap)
{
	struct uffd_msg fault;

	check(becomes_readable(trap));
	must(read(trap, &fault, sizeof(fault)));
}

/* Fills the page with zeros, and lets the thread go on. */
static inline void trap_release(int trap, void *page)
{
	must(ioctl(trap, UFFDIO_ZEROPAGE, &(struct uffdio_zeropage){ { addr(page), PAGE } }));
}

#endif
