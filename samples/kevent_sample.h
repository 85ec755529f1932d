/* SPDX-License-Identifier: GPL-2.0 */
/*
 * /dev/kevent_sample, through which a program plays the hardware behind the
 * sample provider. A watch names one of its channels in id.raw[0].
 */
#ifndef KEVENT_SAMPLE_H
#define KEVENT_SAMPLE_H

#include <linux/kevent.h>

#define KEVENT_SAMPLE_CHANNELS		8	/* any other is ENODEV */
#define KEVENT_SAMPLE_WATCHES		8	/* switched on, for each channel; then EBUSY */
#define KEVENT_SAMPLE_EVENTS		0xff

/* Each ioctl reads `channel` and the fields that it names below. */
struct kevent_sample_request {
	__u32 channel;
	__u32 bits;
	__aligned_u64 data;
	__u32 error;
	__u8 priority;
	__u8 group;
	__u8 reserved[2];
};

/* The callbacks that a channel has had. */
struct kevent_sample_counts {
	__u32 channel;			/* in */
	__u32 switched_on;
	__u32 switched_off;
	__u32 offered;
	__u32 offered_bits;		/* of the last offer */
};

/* Sets `bits`, until they are offered, with `data`, `priority` and `group`. */
#define KEVENT_SAMPLE_RAISE	_IOW(KEVENT_IOC_MAGIC, 0x80, struct kevent_sample_request)
/* Changes `priority` and `group`. */
#define KEVENT_SAMPLE_PRIORITY	_IOW(KEVENT_IOC_MAGIC, 0x81, struct kevent_sample_request)
/* Clears the bits, and returns how many events that took back. */
#define KEVENT_SAMPLE_WITHDRAW	_IOW(KEVENT_IOC_MAGIC, 0x82, struct kevent_sample_request)
/* Ends the watches that are switched on with `error`, a positive errno. */
#define KEVENT_SAMPLE_CLOSE	_IOW(KEVENT_IOC_MAGIC, 0x83, struct kevent_sample_request)
#define KEVENT_SAMPLE_COUNTS	_IOWR(KEVENT_IOC_MAGIC, 0x84, struct kevent_sample_counts)

#endif /* KEVENT_SAMPLE_H */
