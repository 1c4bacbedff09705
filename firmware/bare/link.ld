/* One segment at 1 MiB, as the addresses in the Multiboot header require. */
ENTRY(_start)

PHDRS {
	image PT_LOAD;
	notes PT_NOTE;
}

SECTIONS {
	. = 1M;
	image_start = .;
	.text : { *(.multiboot) *(.text .text.*) } :image
	.note.pvh : { *(.note.pvh) } :image :notes
	.rodata : { *(.rodata .rodata.*) } :image
	/* Emulators are slow to write to a page that holds code. */
	.data ALIGN(4K) : { *(.data .data.*) }
	/* Starts unaligned, just after any section that this script does not name. */
	.bss . : { data_end = .; *(.bss .bss.* COMMON) }
	image_end = .;
	/DISCARD/ : { *(.eh_frame .note.GNU-stack .note.gnu.*) }
}
