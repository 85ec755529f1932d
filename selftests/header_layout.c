// SPDX-License-Identifier: GPL-2.0
/* Only compiled, as C and C++: the header stands alone and its layout is fixed. */
#include <linux/kevent.h>

#ifdef __cplusplus
#define HOLDS(condition) static_assert(condition, #condition)
#else
#define HOLDS(condition) _Static_assert(condition, #condition)
#endif
#define SIZE(name, bytes) HOLDS(sizeof(struct name) == (bytes))
#define OFFSET(name, field, bytes) HOLDS(__builtin_offsetof(struct name, field) == (bytes))

SIZE(ukevent, 64);
HOLDS(__alignof__(struct ukevent) == 8);
OFFSET(ukevent, id.raw, 0);
OFFSET(ukevent, id.raw_u64, 0);
OFFSET(ukevent, type, 8);
OFFSET(ukevent, event, 12);
OFFSET(ukevent, req_flags, 16);
OFFSET(ukevent, ret_flags, 20);
OFFSET(ukevent, ret_data, 24);
OFFSET(ukevent, user, 32);
OFFSET(ukevent, ptr, 32);
OFFSET(ukevent, user_u64, 32);
OFFSET(ukevent, op, 40);
OFFSET(ukevent, priority, 41);
OFFSET(ukevent, group, 42);
OFFSET(ukevent, ext, 48);

OFFSET(kevent_ring, ring_kidx, 0);
OFFSET(kevent_ring, ring_uidx, 128);
OFFSET(kevent_ring, event, 256);
OFFSET(kevent_name, name, 12);
OFFSET(kevent_journal_entry, name, 32);
SIZE(kevent_message, 32);

/* Each number holds the size of its structure. */
HOLDS(KEVENT_IOC_INFO == 0x8080e900);
HOLDS(KEVENT_IOC_CTL == 0x4020e901);
HOLDS(KEVENT_IOC_GET_EVENTS == 0xc050e902);
HOLDS(KEVENT_IOC_RING_INIT == 0xc020e903);
HOLDS(KEVENT_IOC_WAIT == 0xc040e904);
HOLDS(KEVENT_IOC_CLONE == 0x4010e905);
HOLDS(KEVENT_IOC_NAMES == 0xc030e906);
HOLDS(KEVENT_IOC_SEND == 0x4020e907);
HOLDS(KEVENT_IOC_HANDLE == 0x4020e908);
HOLDS(KEVENT_IOC_JOURNAL == 0xc030e909);
HOLDS(KEVENT_IOC_ADD_PATHS == 0x4030e90a);
