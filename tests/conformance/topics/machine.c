/* The conventions that small kernels rely on. Expects three CPUs and a known command line. */
#include "snippet.h"

#define RAM_SIZE (64 << 20)

enum port {
	PIC_COMMAND = 0x20,
	PIC_DATA = 0x21,
	PIT_CHANNEL_0 = 0x40,
	PIT_CHANNEL_2 = 0x42,
	PIT_COMMAND = 0x43,
	PIT_GATE = 0x61,
};
enum { PIC_EOI = 0x20, PIC_READ_IRR = 0x0a, PIC_READ_ISR = 0x0b, PIC_VECTOR = 0x50 };
enum { GATE_2 = 0x01, OUTPUT_2 = 0x20 };

CLAIM_IN(ONCE, boot_information)
{
#ifdef PVH
	EXPECT(boot.protocol, BOOT_PVH);
#else
	EXPECT(boot.protocol, BOOT_MULTIBOOT);
#endif
	EXPECT(has_option("two") && has_option("words"), true);
	EXPECT(boot.command_line[0], 't');
	EXPECT(boot.ram_end, RAM_SIZE);
}

CLAIM_IN(ONCE, fw_cfg)
{
	EXPECT(fw_cfg(FW_CFG_SIGNATURE, 4), 'Q' | 'E' << 8 | 'M' << 16 | 'U' << 24);
	EXPECT(fw_cfg(FW_CFG_CPUS, 2), 3);
	EXPECT(fw_cfg(FW_CFG_RAM_SIZE, 8), RAM_SIZE);
}

static void report_id(void *ids)
{
	((unsigned *)ids)[this_cpu()] = cpuid(1).ebx >> 24;
}

CLAIM_IN(ONCE, every_cpu_starts)
{
	unsigned ids[] = { 9, 9, 9 };

	run_on_all(report_id, ids);
	for (unsigned cpu = 0; cpu < COUNT(ids); cpu++)
		EXPECT(ids[cpu], cpu);
}

CLAIM(asf_works)
{
	EXPECT_STATUS(RUN(REGION("modify mem1")), 0);
	EXPECT(mem1, NEW);
}

static uint8_t read_pic(uint8_t command)
{
	out8(PIC_COMMAND, command);
	return in8(PIC_COMMAND);
}

static void load_pit(enum port channel, unsigned pit_mode, uint16_t count)
{
	out8(PIT_COMMAND, (channel - PIT_CHANNEL_0) << 6 | 0x30 | pit_mode << 1);
	out8(channel, count);
	out8(channel, count >> 8);
}

static unsigned ticks;
static uint8_t in_service, after_eoi;

static void tick(struct frame *frame)
{
	(void)frame;
	ticks++;
	in_service = read_pic(PIC_READ_ISR);
	out8(PIC_DATA, 0xff);
	out8(PIC_COMMAND, PIC_EOI);
	after_eoi = read_pic(PIC_READ_ISR);
}

/* Moves the first PIC's vectors, masks its inputs, and has the PIT tick each millisecond. */
static void start_ticking(void)
{
	out8(PIC_COMMAND, 0x11);
	out8(PIC_DATA, PIC_VECTOR);
	out8(PIC_DATA, 0x04);
	out8(PIC_DATA, 0x01);
	out8(PIC_DATA, 0xff);
	set_handler(PIC_VECTOR, tick);
	ticks = 0;
	load_pit(PIT_CHANNEL_0, 2, 1193);
}

CLAIM_IN(ONCE, pic_masks_and_delivers)
{
	start_ticking();
	while (!(read_pic(PIC_READ_IRR) & 1))
		pause();
	RUN("spin 100", .flags = FLAG_IF);
	EXPECT(ticks, 0);
	for (unsigned round = 1; round <= 3; round++) {
		out8(PIC_DATA, 0xfe);
		wait_for_interrupt();
		EXPECT(ticks, round);
		EXPECT(in_service, 1);
		EXPECT(after_eoi, 0);
	}
}

/* Ticks may come before the region opens. */
static void tick_until_abort(struct frame *frame)
{
	if (frame->ax == FAR)
		out8(PIC_DATA, 0xff);
	out8(PIC_COMMAND, PIC_EOI);
}

CLAIM_IN(ONCE, pit_aborts_a_region)
{
	start_ticking();
	load_pit(PIT_CHANNEL_0, 2, 11930);
	set_handler(PIC_VECTOR, tick_until_abort);
	out8(PIC_DATA, 0xfe);
	EXPECT_STATUS(RUN(REGION("1: jmp 1b"), .flags = FLAG_IF), FAR);
}

CLAIM_IN(ONCE, pit_channel_2_obeys_its_gate)
{
	uint16_t count;

	out8(PIT_GATE, 0);
	load_pit(PIT_CHANNEL_2, 0, 0x1234);
	out8(PIT_COMMAND, 0x80);
	count = in8(PIT_CHANNEL_2);
	count |= in8(PIT_CHANNEL_2) << 8;
	EXPECT(count, 0x1234);
	EXPECT(in8(PIT_GATE) & (GATE_2 | OUTPUT_2), 0);
	out8(PIT_GATE, GATE_2);
	while (!(in8(PIT_GATE) & OUTPUT_2))
		pause();
	EXPECT(in8(PIT_GATE) & GATE_2, GATE_2);
}
