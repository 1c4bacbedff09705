/* The hand-over between KVM and the interpreter, which the guest must not be able to see. */
#include "forms.h"

#define FLUSH_VECTOR 0x81

/* Not static, since the snippets of a pair take no inputs and read it. */
unsigned rounds;
static enum vector outside_region;

static void flush_window(struct frame *frame)
{
	(void)frame;
	flush_page(window);
}

void prepare(void)
{
	rounds = rounds_to_native(mode);
	outside_region = has_option("2010") ? VECTOR_GP : VECTOR_UD;
	set_handler(FLUSH_VECTOR, flush_window);
}

#define GO_NATIVE "spin ecx;"
/* The instructions in a region are interpreted. */
#define INTERPRETED(body) REGION(body) ";"
#define NATIVE(text, ...) RUN(GO_NATIVE text, .cx = rounds, __VA_ARGS__)

CLAIM(speculate_is_trapped)
{
	const struct run *run = NATIVE("mov ebx, 1; movd xmm7, ebx; fninit; fld1; std;"
				       "speculate; jnz 1f; modify mem1; push 0; abort;"
				       "1: movd esi, xmm7; fistp dword ptr [mem2]",
				       .dx = 2, .flags = FLAG_IF);

	EXPECT_STATUS(run, ABORTED);
	EXPECT(run->end.bx, 1);
	EXPECT(run->end.dx, 2);
	EXPECT(run->end.si, 1);
	EXPECT(run->end.flags & (FLAG_IF | FLAG_DF), FLAG_IF | FLAG_DF);
	EXPECT(mem1, OLD);
	EXPECT(mem2, 1);
}

/* Left to KVM, each would be #UD. */
CLAIM(other_opcodes_are_trapped)
{
	EXPECT_FAULT(NATIVE("site; commit"), VECTOR_GP, 0);
	EXPECT_FAULT(NATIVE("site; abort"), VECTOR_GP, 0);
	EXPECT_FAULT(NATIVE("site; release mem1"), VECTOR_GP, 0);
	if (outside_region == VECTOR_GP)
		EXPECT_STATUS(NATIVE("begin speculate_inv; plain_store mem1; abort"), ABORTED);
}

CLAIM(every_form_is_trapped)
{
	expect_every_form_faults(outside_region, rounds);
}

CLAIM(other_invalid_opcodes_arrive_untouched)
{
	const struct labels *snippets[] = {
		SNIPPET(GO_NATIVE "stc; site; ud2"),
		SNIPPET(GO_NATIVE "stc; site; lock; mov ebx, ecx"),
		SNIPPET(GO_NATIVE "stc; site; .byte 0x8f, 0xe9, 0x78, 0x0f, 0xc0"),
	};

	for (unsigned i = 0; i < COUNT(snippets); i++) {
		const struct run *run = run_snippet(
			snippets[i], (struct inputs){ .bx = 7, .cx = rounds, .flags = FLAG_IF });
		const struct frame *frame = &run->trap[0].frame;

		EXPECT_FAULT(run, VECTOR_UD, 0);
		EXPECT(frame->bx, 7);
		EXPECT((uint32_t)frame->ax, UINT32_MAX);
		EXPECT(frame->cs, run->end.cs);
		EXPECT(frame->flags & (ARITHMETIC_FLAGS | FLAG_IF),
		       FLAG_CF | FLAG_ZF | FLAG_PF | FLAG_IF);
	}
}

/* KVM's emulator has no POPCNT, and nothing answers at this address but all ones. */
CLAIM(what_kvm_cannot_emulate_is_interpreted)
{
	const struct run *run = NATIVE("popcnt ebx, dword ptr [esi]", .si = 0xd0000000);

	EXPECT(run->traps, 0);
	EXPECT(run->end.bx, 32);
}

CLAIM(cpuid_is_the_same_under_both_engines)
{
	for (unsigned leaf = 1; leaf <= 7; leaf += 6) {
#define CPUID "mov eax, esi; xor ecx, ecx; cpuid; xor ebx, ecx; xor ebx, edx;"
		const struct run *run = NATIVE(CPUID "mov edi, ebx;" INTERPRETED("nop") CPUID,
					       .si = leaf);

		EXPECT(run->end.bx, run->end.di);
	}
}

/* Unlike faults, these cannot be had again by repeating the instruction. */
CLAIM(traps_arrive)
{
	const struct run *run = NATIVE("int3");

	EXPECT(run->traps, 1);
	EXPECT(run->trap[0].frame.vector, VECTOR_BP);
	run = NATIVE(".byte 0xf1");
	EXPECT(run->traps, 1);
	EXPECT(run->trap[0].frame.vector, VECTOR_DB);
}

/* Each call leaves the function's immediate in EBX. */
#define FUNCTION "jmp 1f; site; mov ebx, OLD; ret; 1: mov dword ptr [8b + 1], OLD;"
#define PATCH "plain_store 8b+1;"

CLAIM(native_code_change_reaches_the_interpreter)
{
	const struct run *run =
		RUN(FUNCTION INTERPRETED("call 8b; mov edx, ebx") GO_NATIVE PATCH REGION("call 8b"),
		    .cx = rounds);

	EXPECT(run->end.dx, OLD);
	EXPECT(run->end.bx, NEW);
}

CLAIM(interpreted_code_change_reaches_kvm)
{
	const struct run *run =
		NATIVE(FUNCTION "call 8b; mov edx, ebx;" INTERPRETED(PATCH) GO_NATIVE "call 8b");

	EXPECT(run->end.dx, OLD);
	EXPECT(run->end.bx, NEW);
}

/* Moves the window from mem1 to a page that starts with NEW. ESI is its entry. */
#define REMAP "mov dword ptr [esi], " TEXT(FREE_RAM | PAGE_OPEN) ";"
#define FLUSH "int " TEXT(FLUSH_VECTOR) ";"

static void expect_remapped(const struct labels *snippet)
{
	const struct run *run;

	*(volatile uint32_t *)FREE_RAM = NEW;
	map_page(window, (word)lines, PAGE_OPEN);
	run = run_snippet(snippet, (struct inputs){ .cx = rounds, .si = (word)page_entry(window) });
	EXPECT(run->traps, 0);
	EXPECT(run->end.dx, OLD);
	EXPECT(run->end.bx, NEW);
}

CLAIM(native_mapping_change_reaches_the_interpreter)
{
	expect_remapped(SNIPPET(INTERPRETED("mov edx, [WINDOW]") GO_NATIVE REMAP FLUSH GO_NATIVE
				REGION("mov ebx, [WINDOW]")));
}

CLAIM(interpreted_mapping_change_reaches_kvm)
{
	expect_remapped(SNIPPET(GO_NATIVE "mov edx, [WINDOW];" INTERPRETED(REMAP) FLUSH GO_NATIVE
				"mov ebx, [WINDOW]"));
}

/* Increments mem1 until mem2 changes, and counts in EBX. */
#define INCREMENTER "1: lock inc dword ptr [mem1]; inc ebx; cmp dword ptr [mem2], OLD; je 1b"

static void expect_counted(const struct run *run)
{
	EXPECT(run->traps + peer->traps, 0);
	EXPECT(peer->end.bx > 0, true);
	EXPECT(mem1, (uint32_t)(OLD + run->end.bx + peer->end.bx));
}

/* Whenever CPU 0 opens a region, CPU 1 has had time to go native. */
CLAIM(region_stops_native_cpus)
{
	expect_counted(RUN_PAIR("2: spin [rounds];"
				"1: speculate; jnz 1b; declare mem1; inc edi;"
				"lock; mov [mem1], edi; commit;"
				"inc ebx; cmp ebx, 5; jb 2b; plain_store mem2",
				INCREMENTER));
}

static void increment_in_ring_3(void *snippet)
{
	struct frame frame = new_frame(USER_CODE, ((const struct labels *)snippet)->start);

	enter(&frame);
	mem3 = frame.bx;
}

static void nothing(void *unused)
{
	(void)unused;
}

/* CPU 1 goes native. CPU 0 cannot return there after its region, for want of a #UD handler. */
CLAIM_IN(ONCE, locked_counter_loses_nothing)
{
	const unsigned increments = 200000;
	word idt[2], no_idt[2] = { 0 };

	EXPECT(asf_region(nothing, NULL), 0);
	__asm__ volatile("sidt %0; lidt %1" : "=m"(idt) : "m"(no_idt));
	start_on(1, increment_in_ring_3, (void *)SNIPPET(INCREMENTER));
	while (mem1 - OLD < rounds_to_native(USER64) / 2)
		pause();
	for (unsigned i = 0; i < increments; i++)
		__atomic_add_fetch(&mem1, 1, __ATOMIC_RELAXED);
	mem2 = NEW;
	wait_for(1);
	__asm__ volatile("lidt %0" : : "m"(idt));
	EXPECT(mem1, (uint32_t)(OLD + increments + mem3));
}
