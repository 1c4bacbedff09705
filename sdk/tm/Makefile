# Builds libasf-tm.a, which takes the place of GCC's libitm:
#
#   gcc -O2 -fgnu-tm -pthread program.c PATH/libasf-tm.a

OUT ?= .
CFLAGS ?= -O2 -g -Wall -Wextra
CXXFLAGS ?= $(CFLAGS)

here := $(dir $(lastword $(MAKEFILE_LIST)))
objects := $(patsubst $(here)%,$(OUT)/objects/%.o,$(wildcard $(here)*.c $(here)*.S))
# C programs need neither the C++ part nor its compiler.
cxx := $(if $(shell command -v $(CXX)),$(OUT)/objects/cxx.cc.o)
headers := $(wildcard $(here)*.h $(here)../include/*)
# The barriers run in regions, where a loop must not turn into a call to the dynamic linker.
flags := -I$(here)../include -D_GNU_SOURCE -fPIC -fno-tree-loop-distribute-patterns

$(OUT)/libasf-tm.a: $(OUT)/objects/all.o $(cxx)
	$(RM) $@
	$(AR) rcs $@ $^

# One member, so that a program never gets some of its calls from here and the rest from libitm.
$(OUT)/objects/all.o: $(objects)
	$(CC) -r -nostdlib -o $@ $^

$(OUT)/objects/%.cc.o: $(here)%.cc $(headers)
	@mkdir -p $(@D)
	$(CXX) $(flags) $(CXXFLAGS) -c -o $@ $<

$(OUT)/objects/%.o: $(here)% $(headers)
	@mkdir -p $(@D)
	$(CC) $(flags) -fexceptions $(CFLAGS) -c -o $@ $<

clean:
	$(RM) -r $(OUT)/objects $(OUT)/libasf-tm.a

.PHONY: clean
