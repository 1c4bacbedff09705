# make builds build/64-multiboot/trusting.elf and corrected.elf.
KERNELS := trusting corrected
SHARED := ledger.c

include ../../firmware/bare/Makefile
