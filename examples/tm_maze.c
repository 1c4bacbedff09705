/*
 * Routes wires that must not cross, on a board of SIZE by SIZE cells. Each transaction searches a
 * private copy of the board, and needs protection only for the few cells that it then claims.
 */
#include "example.h"

enum { REACH = 8, FREE = 0, BORDER = -1 };

/* Each cell holds the number of its wire. */
static int *board;
static int width;

struct search {
	/* For each cell: BORDER, FREE, or the cell from which the search came to it. */
	int *came_from, *queue;
};

/* It has no barriers, and starts from scratch, so an abort can cut it short anywhere. */
__attribute__((transaction_pure, noinline)) static bool explore(struct search search, int from, int to)
{
	const int steps[4] = { 1, -1, width, -width };
	int head = 0, tail = 0;

	for (int cell = 0; cell < width * width; cell++)
		search.came_from[cell] = board[cell] == FREE ? FREE : BORDER;
	if (search.came_from[from] != FREE || search.came_from[to] != FREE)
		return false;
	search.came_from[from] = search.queue[tail++] = from;
	while (head < tail && search.came_from[to] == FREE) {
		int cell = search.queue[head++];

		for (int i = 0; i < 4; i++) {
			if (search.came_from[cell + steps[i]] == FREE) {
				search.came_from[cell + steps[i]] = cell;
				search.queue[tail++] = cell + steps[i];
			}
		}
	}
	return search.came_from[to] != FREE;
}

__attribute__((transaction_pure, noinline)) static int step_back(struct search search, int cell)
{
	return search.came_from[cell];
}

/* Returns the wire's length, 0 if there is no way, or -1 if the copy was out of date. */
static int route(struct search search, int wire, int from, int to)
{
	__transaction_atomic {
		if (!explore(search, from, to))
			return 0;
		for (int cell = to, length = 1;; cell = step_back(search, cell), length++) {
			if (board[cell] != FREE)
				__transaction_cancel;
			board[cell] = wire;
			if (cell == from)
				return length;
		}
	}
	return -1;
}

static int near(struct worker *worker, int position)
{
	position += random_below(worker, 2 * REACH + 1) - REACH;
	return position < 1 ? 1 : position > (int)size ? (int)size : position;
}

static void work(struct worker *worker)
{
	struct search search = { allocate(width * width, sizeof(int)), allocate(width * width, sizeof(int)) };

	for (unsigned i = 0; i < worker->operations; i++) {
		int x = 1 + random_below(worker, size), y = 1 + random_below(worker, size);
		int to = near(worker, y) * width, wire = 1 + i * threads + worker->index, length;

		to += near(worker, x);
		while ((length = route(search, wire, y * width + x, to)) < 0)
			;
		worker->tally += (long)length * wire;
	}
	free(search.came_from);
	free(search.queue);
}

int main(int argc, char **argv)
{
	long tally, used = 0;

	parse_arguments(argc, argv, 48, 64);
	if (size > 4096)
		errx(2, "SIZE must be at most 4096");
	width = size + 2;
	board = allocate(width * width, sizeof(*board));
	for (int i = 0; i < width; i++)
		board[i] = board[(width - 1) * width + i] = board[i * width] = board[i * width + width - 1] = BORDER;
	tally = run_workers(work);
	/* A wire that crossed another would have taken one of its cells. */
	for (int cell = 0; cell < width * width; cell++) {
		if (board[cell] > 0) {
			tally -= board[cell];
			used++;
		}
	}
	CHECK(tally == 0 && used > 0);
	printf("tm_maze: ok, wires cover %ld cells", used);
	print_transactions();
}
