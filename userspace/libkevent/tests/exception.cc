// SPDX-License-Identifier: MIT OR Apache-2.0
// An exception leaves a handler, and the loop goes on afterwards.
#include <kevent.h>

int main()
{
	kevent_loop *loop = kevent_loop_open(0);
	int caught = 0;
	ukevent record;

	for (int i = 0; i < 2; i++)
		kevent_loop_watch(loop, kevent_init_timer(&record, 0, 0, 0),
				  [](kevent_loop *, kevent_watch_t, const ukevent *, void *) { throw 1; },
				  nullptr);
	for (int i = 0; i < 3; i++) {
		try {
			kevent_loop_run(loop);
		} catch (int one) {
			caught += one;
		}
	}
	kevent_loop_close(loop);
	return caught != 2;
}
