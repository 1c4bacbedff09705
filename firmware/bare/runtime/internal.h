/* What the parts of the runtime need from each other. */
#ifndef INTERNAL_H
#define INTERNAL_H

#include "bare.h"

/* start.S */
extern const char trampoline[], trampoline_end[];
extern word page_directories[LARGE_PAGES];
/* What the next CPU to start calls, on which stack. */
extern void (*volatile start_function)(void);
extern void *volatile start_stack;

/* vectors.S */
extern const char vector_stubs[];
_Noreturn void resume(struct frame *frame);

void init_console(void);
void init_gates(void);
void load_tables(unsigned cpu);
void init_apic(void);
void init_smp(void);
void start_kernel(uint32_t magic, word information);
void handle_trap(struct frame *frame);

#endif
