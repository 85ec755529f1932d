// SPDX-License-Identifier: GPL-2.0
/* The caller's memory, the ring's, and whose cgroup pays. */

#include <linux/memcontrol.h>
#include <linux/mm.h>
#include <linux/sched/mm.h>
#include <linux/slab.h>
#include <linux/uaccess.h>
#include <linux/uio.h>
#include <linux/unroll.h>
#include <linux/vmalloc.h>

#include "glue.h"

/* Both return true for a fault. */
static __always_inline bool get_words(u64 *to, const u64 __user *from, size_t count)
{
	if (should_fail_usercopy())
		return true;
	scoped_user_read_access_size(from, count * sizeof(*from), fault) {
		unrolled_count(16)
		for (size_t i = 0; i < count; i++)
			unsafe_get_user(to[i], from + i, fault);
	}
	return false;
fault:
	return true;
}

static __always_inline bool put_words(u64 __user *to, const u64 *from, size_t count)
{
	if (should_fail_usercopy())
		return true;
	scoped_user_write_access_size(to, count * sizeof(*to), fault) {
		unrolled_count(16)
		for (size_t i = 0; i < count; i++)
			unsafe_put_user(from[i], to + i, fault);
	}
	return false;
fault:
	return true;
}

bool kevent_get_4_words(u64 *to, const u64 __user *from)
{
	return get_words(to, from, 4);
}

bool kevent_get_8_words(u64 *to, const u64 __user *from)
{
	return get_words(to, from, 8);
}

bool kevent_get_10_words(u64 *to, const u64 __user *from)
{
	return get_words(to, from, 10);
}

bool kevent_put_8_words(u64 __user *to, const u64 *from)
{
	return put_words(to, from, 8);
}

void __user *kevent_iter_buffer(const struct iov_iter *iter)
{
	return iter_is_ubuf(iter) ? iter->ubuf + iter->iov_offset : NULL;
}

bool kevent_access_ok(const void __user *address, size_t size)
{
	return access_ok(address, size);
}

/* Returns the word, or -EFAULT. */
s64 kevent_get_word(const u32 __user *from)
{
	u32 word;

	return get_user(word, from) ? (s64)-EFAULT : word;
}

/* The same, and clears it unless it is 0. */
s64 kevent_take_word(u32 __user *at)
{
	u32 word;

	scoped_user_rw_access(at, fault) {
		unsafe_get_user(word, at, fault);
		if (word)
			unsafe_put_user(0, at, fault);
	}
	return word;
fault:
	return -EFAULT;
}

/* copy_from_user_nofault() would refuse an address with a tag. */
s64 kevent_glance_word(const u32 __user *from)
{
	u32 word;

	guard(pagefault)();
	return get_user(word, from) ? (s64)-EFAULT : word;
}

int kevent_clear_word(u32 __user *to)
{
	return put_user(0, to);
}

int kevent_put_words(u32 __user *to, u32 first, u32 second, u32 third)
{
	scoped_user_write_access_size(to, 3 * sizeof(*to), fault) {
		unsafe_put_user(first, to, fault);
		unsafe_put_user(second, to + 1, fault);
		unsafe_put_user(third, to + 2, fault);
	}
	return 0;
fault:
	return -EFAULT;
}

void *kevent_ring_alloc(size_t size)
{
	return __vmalloc(size, GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
}

struct page *kevent_ring_page(void *ring, size_t offset)
{
	return vmalloc_to_page(ring + offset);
}

void kevent_page_get(struct page *page)
{
	get_page(page);
}

struct mem_cgroup *kevent_memcg_get(void)
{
	return get_mem_cgroup_from_mm(current->mm);
}

void kevent_memcg_put(struct mem_cgroup *memcg)
{
	mem_cgroup_put(memcg);
}

struct mem_cgroup *kevent_memcg_swap(struct mem_cgroup *memcg)
{
	return set_active_memcg(memcg);
}

/* Reclaims if it must, but never calls the OOM killer. */
void *kevent_alloc_or_fail(size_t size)
{
	return kmalloc(size, GFP_KERNEL_ACCOUNT | __GFP_RETRY_MAYFAIL | __GFP_NOWARN);
}
