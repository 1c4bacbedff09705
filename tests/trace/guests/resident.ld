/* Like Linux, keeps code and data apart. loader.c finds the entry point at the end. */
SECTIONS {
	. = BASE;
	.text : { *(.text) }
	. = BASE + 0x2000;
	.notes : { *(.note.gnu.build-id .id) }
	.data ALIGN(4K) : { *(.data .bss) }
	. = BASE + 0x4000 - 8;
	.data..percpu : { QUAD(lose - BASE) }
	/DISCARD/ : { *(.eh_frame .note.*) }
}
