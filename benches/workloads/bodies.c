/*
 * Usage: bodies STEPS
 *
 * Floating point: moves 32 bodies under gravity, and prints where they end up. It uses only
 * operations whose results IEEE 754 fixes.
 */
#include <stdio.h>
#include <stdlib.h>

#define BODIES 32
#define STEP 0.001

static struct body {
	double at[3], speed[3], mass;
} bodies[BODIES];

static void attract(struct body *a, struct body *b)
{
	double apart[3], square = 0.01, pull;

	for (int axis = 0; axis < 3; axis++) {
		apart[axis] = a->at[axis] - b->at[axis];
		square += apart[axis] * apart[axis];
	}
	pull = STEP / (square * __builtin_sqrt(square));
	for (int axis = 0; axis < 3; axis++) {
		a->speed[axis] -= apart[axis] * b->mass * pull;
		b->speed[axis] += apart[axis] * a->mass * pull;
	}
}

int main(int count, char **arguments)
{
	for (int i = 0; i < BODIES; i++)
		bodies[i] = (struct body){ { i % 3, i % 5, i % 7 }, { 0, 0.1 * (i % 2), 0 }, 1 + i / 9.0 };
	for (long steps = count > 1 ? atol(arguments[1]) : 0; steps > 0; steps--) {
		for (int i = 0; i < BODIES; i++) {
			for (int j = i + 1; j < BODIES; j++)
				attract(&bodies[i], &bodies[j]);
			for (int axis = 0; axis < 3; axis++)
				bodies[i].at[axis] += STEP * bodies[i].speed[axis];
		}
	}
	for (int i = 0; i < BODIES; i++)
		printf("%a %a %a\n", bodies[i].at[0], bodies[i].at[1], bodies[i].at[2]);
}
