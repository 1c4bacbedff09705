/*
 * Usage: soak SECONDS FILE
 *
 * One thread for each CPU moves money between contended accounts in regions, beside a thread that
 * starts processes and one that writes FILE and reads it back past the page cache. Every few
 * seconds the regions rest for a moment, so that vCPUs move to KVM and back.
 */
#define _GNU_SOURCE
#include <asf.h>
#include <err.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define ACCOUNTS 4
#define MAX_CPUS 64
#define BLOCK 65536
#define BLOCKS 256

static struct line {
	long value;
} ASF_OWN_LINE account[ACCOUNTS], transfers;
/* What each thread knows that it has committed. */
static struct books {
	long change[ACCOUNTS], transfers, audits;
} ASF_OWN_LINE books[MAX_CPUS];
static volatile bool over ASF_OWN_LINE, resting;
static long processes ASF_OWN_LINE, blocks ASF_OWN_LINE;

static void add(struct line *line, long amount)
{
	asf_store(&line->value, asf_load(&line->value) + amount);
}

static void transfer(void *pair)
{
	add(&account[((int *)pair)[0]], -1);
	add(&account[((int *)pair)[1]], 1);
	add(&transfers, 1);
}

static void audit(void *total)
{
	long sum = 0;

	for (int i = 0; i < ACCOUNTS; i++)
		sum += asf_load(&account[i].value);
	*(long *)total = sum;
}

static void *bank(void *own_books)
{
	struct books *own = own_books;
	unsigned seed = own - books;
	long total;

	while (!over) {
		int pair[] = { rand_r(&seed) % ACCOUNTS, rand_r(&seed) % ACCOUNTS };

		if (resting)
			continue;
		if (rand_r(&seed) % 16 == 0 && !asf_region(audit, &total)) {
			if (total)
				errx(1, "an audit found a total of %ld", total);
			own->audits++;
		} else if (!asf_region(transfer, pair)) {
			own->change[pair[0]]--;
			own->change[pair[1]]++;
			own->transfers++;
		}
	}
	return NULL;
}

static void *churn(void *unused)
{
	for (int status; !over; processes++) {
		pid_t child = fork();

		if (!child)
			_exit(execl("/bin/sh", "sh", "-c", "exit 7", NULL));
		if (waitpid(child, &status, 0) < 0 || !WIFEXITED(status) || WEXITSTATUS(status) != 7)
			errx(1, "a child went wrong");
	}
	return unused;
}

static void *write_and_verify(void *path)
{
	static long data[BLOCK / sizeof(long)] __attribute__((aligned(4096)));
	long stamp[BLOCKS] = { 0 };
	int file = open(path, O_RDWR | O_CREAT | O_DIRECT, 0600);

	for (unsigned seed = 1; !over; blocks++) {
		long block = rand_r(&seed) % BLOCKS;

		if (stamp[block] && pread(file, data, BLOCK, block * BLOCK) != BLOCK)
			err(1, "cannot read %s", (char *)path);
		for (size_t i = 0; i < BLOCK / sizeof(long); i++) {
			if (stamp[block] && data[i] != stamp[block] * (long)i)
				errx(1, "block %ld has changed", block);
			data[i] = (blocks + 1) * i;
		}
		stamp[block] = blocks + 1;
		if (pwrite(file, data, BLOCK, block * BLOCK) != BLOCK || fdatasync(file))
			err(1, "cannot write %s", (char *)path);
	}
	return NULL;
}

int main(int count, char **arguments)
{
	pthread_t threads[MAX_CPUS + 2];
	long cpus = sysconf(_SC_NPROCESSORS_ONLN), audits = 0, committed = 0;

	if (count != 3)
		errx(2, "usage: soak SECONDS FILE");
	for (long i = 0; i < cpus; i++)
		pthread_create(&threads[i], NULL, bank, &books[i]);
	pthread_create(&threads[cpus], NULL, churn, NULL);
	pthread_create(&threads[cpus + 1], NULL, write_and_verify, arguments[2]);
	for (time_t end = time(NULL) + atol(arguments[1]); time(NULL) < end; resting = !resting)
		sleep(resting ? 1 : 3);
	over = true;
	for (long i = 0; i < cpus + 2; i++)
		pthread_join(threads[i], NULL);

	for (struct books *own = books; own < books + cpus; own++) {
		for (int i = 0; i < ACCOUNTS; i++)
			account[i].value -= own->change[i];
		committed += own->transfers;
		audits += own->audits;
	}
	for (int i = 0; i < ACCOUNTS; i++)
		if (account[i].value)
			errx(1, "account %d is out by %ld", i, account[i].value);
	if (transfers.value != committed || !(committed && audits && processes && blocks))
		errx(1, "%ld of %ld transfers were counted, beside %ld audits, %ld processes, %ld blocks",
		     transfers.value, committed, audits, processes, blocks);
	printf("no update lost: %ld transfers, %ld audits, %ld processes, %ld blocks\n", committed,
	       audits, processes, blocks);
}
