/* From the loader to main(), and from there to the end of the run. */
#include "internal.h"

#define MULTIBOOT_MAGIC 0x2badb002
#define MULTIBOOT_HAS_COMMAND_LINE 4
#define PVH_MAGIC 0x336ec578
#define PVH_RAM 1
#define MIB 0x100000

#define PORT_DEBUG_EXIT 0xf4
#define PORT_FW_CFG_KEY 0x510
#define PORT_FW_CFG_DATA 0x511
#define PORT_POWER 0x604
#define POWER_OFF 0x2000

struct multiboot_info {
	uint32_t flags, lower_kib, upper_kib, device, command_line;
};

struct pvh_info {
	uint32_t magic, version, flags, module_count;
	uint64_t modules, command_line, rsdp, ranges;
	uint32_t range_count;
};

struct pvh_range {
	uint64_t start, size;
	uint32_t type, reserved;
};

struct boot boot;

static void keep_command_line(const char *text)
{
	for (unsigned i = 0; text[i]; i++) {
		if (i == sizeof(boot.command_line) - 1)
			panic("the command line has more than %u bytes", i);
		boot.command_line[i] = text[i];
	}
}

static void read_multiboot(const struct multiboot_info *info)
{
	boot.protocol = BOOT_MULTIBOOT;
	boot.ram_end = MIB + info->upper_kib * 1024ull;
	if (info->flags & MULTIBOOT_HAS_COMMAND_LINE) {
		const char *text = (const char *)(word)info->command_line;

		while (*text && *text++ != ' ')
			continue;
		keep_command_line(text);
	}
}

static void read_pvh(const struct pvh_info *info)
{
	const struct pvh_range *ranges = (const void *)(word)info->ranges;

	boot.protocol = BOOT_PVH;
	for (unsigned i = 0; info->version >= 1 && i < info->range_count; i++) {
		uint64_t end = ranges[i].start + ranges[i].size;

		if (ranges[i].type == PVH_RAM && ranges[i].start <= MIB && end > MIB)
			boot.ram_end = end;
	}
	if (info->command_line)
		keep_command_line((const char *)(word)info->command_line);
}

void start_kernel(uint32_t magic, word information)
{
	init_console();
	init_gates();
	load_tables(0);
	if (magic == MULTIBOOT_MAGIC)
		read_multiboot((const void *)information);
	else if (*(const uint32_t *)information == PVH_MAGIC)
		read_pvh((const void *)information);
	else
		panic("the loader speaks neither Multiboot nor PVH");
	init_apic();
	init_smp();
	exit(main());
}

uint64_t fw_cfg(enum fw_cfg_key key, unsigned size)
{
	uint64_t value = 0;

	out16(PORT_FW_CFG_KEY, key);
	for (unsigned i = 0; i < size; i++)
		value |= (uint64_t)in8(PORT_FW_CFG_DATA) << 8 * i;
	return value;
}

void exit(int status)
{
	if (status)
		out8(PORT_DEBUG_EXIT, status);
	out16(PORT_POWER, POWER_OFF);
	for (;;)
		__asm__ volatile("cli; hlt");
}
