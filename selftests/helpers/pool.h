/* SPDX-License-Identifier: GPL-2.0 */
/* A pool of buffers, and the sockets that pooled receives and SEND_ALL are tried on. */
#ifndef HELPERS_POOL_H
#define HELPERS_POOL_H

#include "queue.h"

#define POOL_ID 7

#define POOL_REC(id, memory, count, size, ...) \
	REC(KEVENT_POOL, id, .ext = { addr(memory), KEVENT_POOL_SHAPE(count, size) }, __VA_ARGS__)
#define POOLED_REC(fd, timeout, ...) \
	REC(KEVENT_RECV_POOLED, fd, .ext = { timeout, POOL_ID }, __VA_ARGS__)
#define SEND_ALL_REC(...) TRANSFER_REC(KEVENT_SEND_ALL, __VA_ARGS__)

struct pool {
	int q;
	uint32_t count;
	uint32_t size;
	uint32_t *slots;
	uint32_t handed_in;
	struct ukevent record;
};

/* Stores anything in the next slot. Threads may do so side by side. */
static inline void pool_store(struct pool *pool, uint32_t value)
{
	uint32_t turn = __atomic_fetch_add(&pool->handed_in, 1, __ATOMIC_ACQ_REL);

	__atomic_store_n(&pool->slots[turn % pool->count], value, __ATOMIC_RELEASE);
}

static inline void hand_in(struct pool *pool, uint32_t number)
{
	pool_store(pool, number + 1);
}

static inline char *pool_buffer(struct pool *pool, uint32_t number)
{
	check(number < pool->count);
	return (char *)pool->slots + KEVENT_POOL_OFFSET(pool->count) + number * pool->size;
}

/* A new queue with a pool that has no buffers yet. `event` is what the pool is to report. */
static inline struct pool empty_pool(uint32_t count, uint32_t size, uint32_t event)
{
	struct pool pool = { .count = count, .size = size };

	pool.slots = map_anonymous(KEVENT_POOL_OFFSET(count) + count * size,
				   PROT_READ | PROT_WRITE, MAP_PRIVATE);
	pool.record = POOL_REC(POOL_ID, pool.slots, count, size, .event = event);
	pool.q = queue_with(pool.record);
	return pool;
}

static inline struct pool full_pool(uint32_t count, uint32_t size)
{
	struct pool pool = empty_pool(count, size, 0);

	for (uint32_t number = 0; number < count; number++)
		hand_in(&pool, number);
	return pool;
}

/* Adds a receive on the pair's near end. */
static inline struct pair pooled(struct pool *pool, struct pair pair, uint64_t timeout)
{
	watch(pool->q, POOLED_REC(pair.near, timeout));
	return pair;
}

static inline void say(int fd, const char *text)
{
	check(write(fd, text, strlen(text)) == strlen(text));
}

/* The event brings exactly this text from this socket. */
static inline bool brings(struct pool *pool, struct ukevent event, int fd, const char *text)
{
	return event.type == KEVENT_RECV_POOLED && event.id.raw[0] == fd &&
	       event.event == KEVENT_RECV_DONE && event.ret_flags == KEVENT_RET_DONE &&
	       event.ret_data[0] == strlen(text) &&
	       !memcmp(pool_buffer(pool, event.ext[0]), text, strlen(text));
}

/* So does the next event, whose buffer is then handed in. */
static inline bool receives(struct pool *pool, int fd, const char *text)
{
	struct ukevent event = next_event(pool->q);

	if (!brings(pool, event, fd, text))
		return false;
	hand_in(pool, event.ext[0]);
	return true;
}

/* The errno with which the next event ends a receive, 0 for end-of-file, or -1. */
static inline int ending(int q)
{
	struct ukevent event = next_event(q);

	return event.event == KEVENT_RECV_END ? broken(event) : -1;
}

static inline struct pair datagram_pair(void)
{
	return unix_pair_of(SOCK_DGRAM);
}

static inline struct pair seqpacket_pair(void)
{
	return unix_pair_of(SOCK_SEQPACKET);
}

/* The first STREAMS of them are streams, and the first CONNECTIONS have an end-of-file. */
static struct pair (*const socket_kinds[])(void) = {
	tcp_pair, unix_pair, seqpacket_pair, datagram_pair, udp_pair,
};

#define STREAMS		2
#define CONNECTIONS	3
#define SOCKET_KINDS	ARRAY_SIZE(socket_kinds)

#endif
