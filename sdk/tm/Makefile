# Builds libasf-tm.a, which takes the place of GCC's libitm:
#
#   gcc -O2 -fgnu-tm -pthread program.c PATH/libasf-tm.a

OUT ?= .
CFLAGS ?= -O2 -g -Wall -Wextra
CXXFLAGS ?= $(CFLAGS)

here := $(dir $(lastword $(MAKEFILE_LIST)))
sources := $(wildcard $(here)*.c $(here)*.S)
# C programs need neither the C++ part nor its compiler.
sources += $(if $(shell command -v $(CXX)),$(here)cxx.cc)
headers := $(wildcard $(here)*.h $(here)../include/*)
# The barriers run in regions, where a loop must not turn into a call to the dynamic linker.
flags := -I$(here)../include -D_GNU_SOURCE -fPIC -fno-tree-loop-distribute-patterns

$(OUT)/libasf-tm.a: $(sources:$(here)%=$(OUT)/objects/%.o)
	$(RM) $@
	$(AR) rcs $@ $^

$(OUT)/objects/%.cc.o: $(here)%.cc $(headers)
	@mkdir -p $(@D)
	$(CXX) $(flags) $(CXXFLAGS) -c -o $@ $<

$(OUT)/objects/%.o: $(here)% $(headers)
	@mkdir -p $(@D)
	$(CC) $(flags) -fexceptions $(CFLAGS) -c -o $@ $<

clean:
	$(RM) -r $(OUT)/objects $(OUT)/libasf-tm.a

.PHONY: clean
