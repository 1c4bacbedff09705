# `make -C benches/workloads OUT=FOLDER` builds the workloads there. Each source gives its usage.
OUT ?= ../../target/workloads
CFLAGS = -O2 -Wall -Wextra -Werror -fno-math-errno -pthread -I../../firmware/include

all: $(addprefix $(OUT)/,stopwatch compute regions bodies spawn containers.i)

$(OUT)/%: %.c threads.h Makefile ../../firmware/include/asf.h | $(OUT)
	$(CC) $(CFLAGS) -o $@ $<

$(OUT)/%.i: %.c | $(OUT)
	$(CC) -E -P -o $@ $<

$(OUT):
	mkdir -p $@
