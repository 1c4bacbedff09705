/* Handlers, and running code in another ring or mode. */
#include "internal.h"

static void (*handlers[256])(struct frame *) = { [LEAVE_VECTOR] = leave };

/* The call of enter() that each CPU is in. */
static struct {
	struct frame *frame;
	void *jump[5];
} entered[MAX_CPUS];

static char spare_stacks[MAX_CPUS][STACK_SIZE] __attribute__((aligned(PAGE_SIZE)));

void set_handler(unsigned vector, void (*handler)(struct frame *))
{
	handlers[vector] = handler;
}

void handle_trap(struct frame *frame)
{
	if (!handlers[frame->vector])
		panic("CPU %u: vector %lu, error code %lx, at %lx:%lx, flags %lx, CR2 %lx",
		      this_cpu(), frame->vector, frame->error, frame->cs, frame->ip, frame->flags,
		      read_register(cr2));
	handlers[frame->vector](frame);
}

/* Whether interrupts and IRET leave out SS and rSP for this frame. */
static bool is_short(const struct frame *frame)
{
	return sizeof(word) == 4 && (frame->cs & 3) == 0;
}

struct frame copy_frame(const struct frame *frame)
{
	struct frame copy = { .sp = (word)&frame->sp, .ss = KERNEL_DATA };

	memcpy(&copy, frame, is_short(frame) ? offsetof(struct frame, sp) : sizeof(copy));
	return copy;
}

void enter(struct frame *frame)
{
	const size_t short_size = offsetof(struct frame, sp);
	word flags;
	struct frame copy = *frame;

	__asm__ volatile("pushf; pop %0; cli" : "=r"(flags));
	entered[this_cpu()].frame = frame;
	if (!__builtin_setjmp(entered[this_cpu()].jump))
		resume(is_short(frame) ? memcpy((char *)frame->sp - short_size, frame, short_size) :
					 &copy);
	/* A trap from ring 3 in long mode leaves SS null. */
	__asm__ volatile("mov %0, %%ss; push %1; popf" : : "r"(KERNEL_DATA), "r"(flags) : "cc");
}

void leave(struct frame *frame)
{
	*entered[this_cpu()].frame = copy_frame(frame);
	__builtin_longjmp(entered[this_cpu()].jump, 1);
}

struct frame new_frame(unsigned code_selector, word ip)
{
	return (struct frame){
		.ip = ip,
		.cs = code_selector,
		.sp = (word)spare_stacks[this_cpu()] + STACK_SIZE,
		.ss = code_selector & 3 ? USER_DATA : KERNEL_DATA,
	};
}

/* Takes its arguments in rDI and rSI, or in EAX and EDX. */
#ifndef __x86_64__
__attribute__((regparm(2)))
#endif
static void user_start(void (*function)(void *), void *argument)
{
	function(argument);
	__asm__ volatile("int %0" : : "i"(LEAVE_VECTOR) : "memory");
}

void call_user(void (*function)(void *), void *argument)
{
	struct frame frame = new_frame(USER_CODE, (word)user_start);

	frame.di = frame.ax = (word)function;
	frame.si = frame.dx = (word)argument;
	frame.flags = FLAG_IF;
	/* The ABI's stack alignment allows for a return address. */
	frame.sp -= sizeof(word);
	enter(&frame);
}
