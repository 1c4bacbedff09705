# make          builds the examples in build/
# make check    runs them all in one guest

OUT ?= build
SDK ?= $(here)../sdk
ASFVM ?= asfvm
CFLAGS ?= -O2 -g -Wall -Wextra

here := $(dir $(lastword $(MAKEFILE_LIST)))
programs := $(patsubst $(here)%.c,$(OUT)/%,$(wildcard $(here)*.c))
needs := $(here)example.h $(wildcard $(SDK)/include/*)
compile = $(CC) -D_GNU_SOURCE -I$(SDK)/include -pthread $(CFLAGS) -o $@ $(filter %.c %.S %.a,$^)

all: $(programs)

check: all
	$(ASFVM) run --cpus 4 -- sh -ec 'for program; do $$program; done' sh $(programs)

$(OUT)/lifo: $(here)lifo.S

$(OUT)/%: $(here)%.c $(needs) | $(OUT)
	$(compile)

# GCC takes the start of a transaction for setjmp, although it saves the variables itself.
$(OUT)/tm_%: $(here)tm_%.c $(OUT)/libasf-tm.a $(needs)
	$(compile) -fgnu-tm -Wno-clobbered

$(OUT)/libasf-tm.a: $(wildcard $(SDK)/tm/*.* $(SDK)/include/*)
	$(MAKE) -f $(SDK)/tm/Makefile OUT=$(OUT)

$(OUT):
	mkdir -p $@

clean:
	$(RM) -r $(OUT)

.PHONY: all check clean
