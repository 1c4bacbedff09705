/* A shared library for program.c. */
#include "probe.h"

PROBE(in_library);
