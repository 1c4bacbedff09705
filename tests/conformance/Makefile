# Builds the conformance guests: make [BITS=32] [BOOT=pvh] [KERNELS='region forms'] [OUT=DIR]

VPATH = harness topics
SHARED = claim.c snippet.c
CFLAGS = -O1 -Wall -Wextra -Werror -Iharness
# `long` and `legacy` each exist in one width only.
BITS ?= 64
topics = $(basename $(notdir $(wildcard topics/*.c)))
KERNELS = $(filter-out $(if $(filter 32,$(BITS)),long,legacy),$(topics))

include ../../firmware/bare/Makefile
