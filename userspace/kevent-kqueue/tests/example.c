// SPDX-License-Identifier: MIT OR Apache-2.0

#include <stdio.h>
#include <sys/event.h>

int main(void)
{
	struct kevent event;
	int kq = kqueue();

	EV_SET(&event, 1, EVFILT_TIMER, EV_ADD, NOTE_MSECONDS, 100, NULL);
	if (kq < 0 || kevent(kq, &event, 1, NULL, 0, NULL) < 0) {
		perror("kqueue");
		return 1;
	}
	for (int tick = 1; tick <= 3; tick++)
		if (kevent(kq, NULL, 0, &event, 1, NULL) == 1)
			printf("tick %d\n", tick);
	return 0;
}
