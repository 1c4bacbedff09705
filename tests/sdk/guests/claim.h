/* For C and C++. A claim that holds prints its name, and one that does not ends the program. */
#include <err.h>
#include <stdio.h>

#define CHECK(truth) ((truth) ? (void)0 : errx(1, "%s:%d: not true: %s", __FILE__, __LINE__, #truth))
#define CLAIM(name) (name(), printf("PASS %s\n", #name), fflush(stdout))
