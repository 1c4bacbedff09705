/* The local APIC, in xAPIC mode. */
#include "internal.h"

#define PORT_PIC_MASK 0x21
#define APIC_ENABLED 0x100
#define SPURIOUS_VECTOR 0x7f
#define TIMER_PERIODIC 0x20000
#define DIVIDE_BY_1 0xb

static void ignore(struct frame *frame)
{
	(void)frame;
}

void init_apic(void)
{
	/* A BIOS leaves the PIT's interrupt on, at the vector of #DF. */
	out8(PORT_PIC_MASK, 0xff);
	set_handler(SPURIOUS_VECTOR, ignore);
	apic_write(APIC_SPURIOUS, APIC_ENABLED | SPURIOUS_VECTOR);
}

void send_ipi(unsigned cpu, uint32_t command)
{
	/* The receiver must find all that the sender wrote before. */
	__atomic_thread_fence(__ATOMIC_RELEASE);
	apic_write(APIC_DESTINATION, cpu << 24);
	apic_write(APIC_COMMAND, command);
}

void set_timer(unsigned vector, uint32_t ticks)
{
	apic_write(APIC_TIMER_DIVIDE, DIVIDE_BY_1);
	apic_write(APIC_TIMER, TIMER_PERIODIC | vector);
	apic_write(APIC_TIMER_COUNT, ticks);
}
