/* Maps a "vmlinux" where KASLR might, and a module where Linux would, and runs both. */
#include "bare.h"
#include "duel.h"

enum { SIZE = 0x4000, ENTRIES = 512, TABLES = 4, PRESENT_AND_WRITABLE = 3 };

__asm__(".pushsection .data; .balign 4096\n"
	"vmlinux: .incbin \"" FOLDER "/vmlinux.bin\"\n"
	"module: .incbin \"" FOLDER "/module.bin\"; .popsection");
extern char vmlinux[], module[];

static void map(word address, void *page)
{
	static word tables[TABLES * 2][ENTRIES] __attribute__((aligned(4096))), used;
	word *table = (word *)read_register(cr3);

	for (int shift = 39; shift > 12; shift -= 9) {
		word *entry = &table[(address >> shift) % ENTRIES];

		if (!*entry)
			*entry = (word)tables[used++] | PRESENT_AND_WRITABLE;
		table = (word *)(*entry & ~0xffful);
	}
	table[(address >> 12) % ENTRIES] = (word)page | PRESENT_AND_WRITABLE;
}

static void win(void *duel)
{
	attack(duel);
}

static void run(char *image, word address)
{
	struct duel duel = { 0 };

	start_on(1, win, &duel);
	((void (*)(struct duel *))(address + *(word *)(image + SIZE - 8)))(&duel);
	wait_for(1);
}

int main(void)
{
	for (word offset = 0; offset < SIZE; offset += 4096) {
		map(0xffffffff9a200000 + offset, vmlinux + offset);
		map(0xffffffffc0123000 + offset, module + offset);
	}
	/* Linux's freed memory can hold stray copies of build IDs. */
	map(0xffffffff9a100000, vmlinux + 0x2000);
	map(0xffffffff9a002000, module + 0x2000);
	run(vmlinux, 0xffffffff9a200000);
	run(module, 0xffffffffc0123000);
	return 0;
}
