// SPDX-License-Identifier: MIT OR Apache-2.0
/* Three ticks of a timer, through the ring. This is both C and C++. */
#include <kevent.h>

#include <err.h>
#include <stdio.h>

int main(void)
{
	int queue = kevent_open(O_CLOEXEC), ticks = 0;
	struct kevent_consumer *ring;
	struct ukevent timer, event;

	if (queue < 0 || kevent_ring_init(queue, &ring, 64, 0) < 0)
		err(1, "/dev/kevent");

	kevent_init_timer(&timer, 0, 10 * KEVENT_MSEC, 10 * KEVENT_MSEC);
	if (kevent_add(queue, &timer) < 0)
		err(1, "cannot add the timer");

	while (ticks < 3) {
		if (kevent_wait(queue, 64, KEVENT_TIMEOUT_FOREVER) < 0)
			err(1, "kevent_wait");
		while (kevent_ring_take(ring, &event, 1))
			printf("tick %d\n", ++ticks);
	}
	kevent_ring_close(ring);
	return 0;
}
