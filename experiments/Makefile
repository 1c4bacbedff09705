# Builds what scripts/experiments runs: the kernel that fills a hash table, and each transactional
# example with the metronome, both as it is and without its transactions.

OUT ?= build
CFLAGS ?= -O2 -Wall -Wextra -Werror

examples := bank maze rbtree
needs := $(OUT)/metronome.o $(OUT)/libasf-tm.a ../examples/example.h
flags := -D_GNU_SOURCE -I../sdk/include -pthread $(CFLAGS)
link = $(CC) $(flags) -static -Wl,--wrap=pthread_create,--wrap=sched_setaffinity \
	-o $@ $(filter-out %.h,$^)

# What a cancel comes to without transactions. Nothing can spoil a lone thread's route.
cancel_bank := return from->balance += amount, to->balance -= amount, false
cancel_maze := abort()

all: fill $(OUT)/control $(examples:%=$(OUT)/%) $(examples:%=$(OUT)/%-sequential)

fill:
	$(MAKE) -f ../firmware/bare/Makefile KERNELS=fill OUT=$(OUT)

$(OUT)/control: control.c $(needs)
	$(link)

$(OUT)/%-sequential: ../examples/tm_%.c $(needs)
	$(link) -Wno-attributes -D__transaction_atomic= '-D__transaction_cancel=$(cancel_$*)'

$(OUT)/%: ../examples/tm_%.c $(needs)
	$(link) -fgnu-tm -Wno-clobbered

$(OUT)/metronome.o: metronome.c $(wildcard ../sdk/include/*)
	@mkdir -p $(@D)
	$(CC) $(flags) -c -o $@ $<

$(OUT)/libasf-tm.a: $(wildcard ../sdk/tm/*.* ../sdk/include/*)
	$(MAKE) -f ../sdk/tm/Makefile OUT=$(OUT) CXX=no-c++-needed

.PHONY: all fill
