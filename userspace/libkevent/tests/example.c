// SPDX-License-Identifier: MIT OR Apache-2.0
/* Three ticks of a timer, through the ring. This is both C and C++. */
#include <kevent.h>

#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>

int main(void)
{
	int queue = kevent_open(O_CLOEXEC), ticks = 0;
	struct kevent_consumer *ring;
	struct ukevent timer, event;

	if (queue < 0 || kevent_ring_init(queue, &ring, 64, 0) < 0)
		err(1, "/dev/kevent");

	memset(&timer, 0, sizeof(timer));
	timer.type = KEVENT_TIMER;
	timer.id.raw[1] = 10 * 1000 * 1000;
	if (kevent_ctl(queue, KEVENT_CTL_ADD, 1, &timer) != 0)
		errx(1, "cannot add the timer");

	while (ticks < 3) {
		if (kevent_wait(queue, 64, KEVENT_TIMEOUT_FOREVER) < 0)
			err(1, "kevent_wait");
		while (kevent_ring_take(ring, &event, 1))
			printf("tick %d\n", ++ticks);
	}
	kevent_ring_close(ring);
	return 0;
}
