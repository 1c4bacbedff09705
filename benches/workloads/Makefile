# `make -C benches/workloads OUT=FOLDER` builds the workloads there. Each source gives its usage.
OUT ?= ../../target/workloads
CFLAGS = -O2 -Wall -Wextra -Werror -fno-math-errno -pthread -I../../firmware/include
PROGRAMS = stopwatch compute regions bodies spawn clock new-code
JDK = $(firstword $(wildcard /usr/lib/jvm/default-java /usr/lib/jvm/java-*-openjdk-amd64))

all: $(addprefix $(OUT)/,$(PROGRAMS) containers.i i386 java Orders.class)

$(OUT)/%: %.c threads.h Makefile ../../firmware/include/asf.h | $(OUT)
	$(CC) $(CFLAGS) -o $@ $<

$(OUT)/%.i: %.c | $(OUT)
	$(CC) -E -P -o $@ $<

$(OUT)/i386: | $(OUT)
	./fetch-i386 $@ gzip mawk

# Debian's JVM with only its base module, which is small enough for QEMU's initramfs.
$(OUT)/java: | $(OUT)
	rm -rf $@.partial
	$(JDK)/bin/jlink --add-modules java.base --strip-java-debug-attributes --output $@.partial
	$@.partial/bin/java -XX:+UseSerialGC -Xshare:dump >/dev/null
	mv $@.partial $@

$(OUT)/%.class: scripts/%.java | $(OUT)
	$(JDK)/bin/javac -d $(OUT) $<

$(OUT):
	mkdir -p $@
