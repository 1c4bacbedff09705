# Builds kernels on the runtime: NAME.c becomes $(OUT)/NAME.elf.
#
#   make                  build/64-multiboot/example.elf
#   make BITS=32          for legacy protected mode, which needs gcc-multilib
#   make BOOT=pvh         with a PVH note in place of the Multiboot header
#
# From another directory: make -f PATH/Makefile KERNELS=mine SHARED='more.c files.S'

BITS ?= 64
BOOT ?= multiboot
OUT ?= build/$(BITS)-$(BOOT)
KERNELS ?= example
# Further sources for every kernel.
SHARED ?=
CFLAGS ?= -O2 -g -Wall -Wextra -Werror

bare := $(dir $(lastword $(MAKEFILE_LIST)))
runtime := start.S vectors.S apic.c boot.c console.c descriptors.c paging.c smp.c string.c traps.c
objects := $(runtime:%=$(OUT)/runtime/%.o) $(SHARED:%=$(OUT)/%.o)

# Traps save no vector registers and overwrite what lies below the stack pointer.
# Without unwind tables, -g writes .debug_frame, which gdb needs for a backtrace.
flags := -m$(BITS) -ffreestanding -fno-pie -fno-stack-protector -fcf-protection=none \
	-mgeneral-regs-only -mno-red-zone -I$(bare) -I$(bare)../include \
	-fno-asynchronous-unwind-tables $(if $(filter pvh,$(BOOT)),-DPVH)

all: $(KERNELS:%=$(OUT)/%.elf)

$(OUT)/%.elf: $(OUT)/%.c.o $(objects) $(bare)link.ld
	$(CC) -m$(BITS) -nostdlib -static -T $(bare)link.ld \
		-Wl,--build-id=none,--no-warn-rwx-segments,-z,noexecstack -o $@ $(filter %.o,$^) -lgcc

define compile
@mkdir -p $(@D)
$(CC) $(flags) $(CFLAGS) -MMD -MP -c -o $@ $<
endef

$(OUT)/runtime/%.o: $(bare)runtime/%
	$(compile)

$(OUT)/%.o: %
	$(compile)

clean:
	$(RM) -r $(OUT)

-include $(wildcard $(OUT)/*.d $(OUT)/*/*.d)
.PHONY: all clean
.SECONDARY:
