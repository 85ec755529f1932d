// SPDX-License-Identifier: MIT OR Apache-2.0
/* Usage: load PORT CLIENTS ROUNDS. Stores values in a local memcached, and checks each. */

#include <netinet/in.h>
#include <pthread.h>
#include <sys/socket.h>

#include "helpers/base.h"

#define THREADS		4
#define MAX_VALUE	300000

static int port, clients, rounds;

static int dial(void)
{
	struct sockaddr_in to = { AF_INET, htons(port), { htonl(INADDR_LOOPBACK) } };
	int fd = must(socket(AF_INET, SOCK_STREAM, 0));

	must(connect(fd, (struct sockaddr *)&to, sizeof(to)));
	return fd;
}

/* The value of a client in a round, behind `head`. A few are too large for one write. */
static int compose(char *text, const char *head, int client, int round, const char *tail)
{
	int size = (client + round) % 199 ? 1 + (client * 31 + round) % 900 : MAX_VALUE;
	int length = sprintf(text, head, client, size);

	memset(text + length, 'a' + (client + round) % 26, size);
	return length + size + sprintf(text + length + size, "\r\n%s", tail);
}

static void expect(int fd, const char *text, int length, char *buffer)
{
	check(recv(fd, buffer, length, MSG_WAITALL) == length && !memcmp(text, buffer, length));
}

static void *drive(void *argument)
{
	char *text = malloc(MAX_VALUE + 100), *buffer = malloc(MAX_VALUE + 100);
	int *fds = calloc(clients, sizeof(*fds)), first = (long)argument, length;

	for (int round = 0; round < rounds; round++) {
		for (int i = first; i < clients; i += THREADS) {
			/* Connections come and go, so that descriptors are reused. */
			if (round && (i + round) % 20 == 0)
				close(fds[i]);
			if (!round || (i + round) % 20 == 0)
				fds[i] = dial();
			length = compose(text, "set k%d 0 0 %d\r\n", i, round, "");
			check(write(fds[i], text, length) == length);
		}
		for (int i = first; i < clients; i += THREADS) {
			expect(fds[i], "STORED\r\n", 8, buffer);
			must(dprintf(fds[i], "get k%d\r\n", i));
		}
		for (int i = first; i < clients; i += THREADS) {
			length = compose(text, "VALUE k%d 0 %d\r\n", i, round, "END\r\n");
			expect(fds[i], text, length, buffer);
		}
	}
	return NULL;
}

int main(int argc, char **argv)
{
	pthread_t threads[THREADS];

	check(argc == 4);
	port = atoi(argv[1]);
	clients = atoi(argv[2]);
	rounds = atoi(argv[3]);
	alarm(600);
	for (long i = 0; i < THREADS; i++)
		check(!pthread_create(&threads[i], NULL, drive, (void *)i));
	for (int i = 0; i < THREADS; i++)
		pthread_join(threads[i], NULL);
	return 0;
}
