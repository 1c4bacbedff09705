/*
 * Usage: illegal die|region|handle|reraise|trap|keep
 *
 * Meets an instruction that the guest's CPU lacks. `trap` handles that, and then dies of UD2.
 * `keep` waits until it runs natively, and exits with 1 if a register of AVX-512 then loses its value.
 */
#include <asf.h>
#include <setjmp.h>
#include <signal.h>
#include <string.h>
#include <sys/syscall.h>

static sigjmp_buf back;

/* No CPU has both extensions, so one is refused even where KVM lets the host's through. */
static void missing(__attribute__((unused)) void *argument)
{
	__asm__ volatile("vpaddd %zmm2, %zmm1, %zmm0; vprotd $1, %xmm1, %xmm0");
}

static int loses_a_register(void)
{
	long count = 200000000, call = SYS_getpid, kept = 42;

	__asm__ volatile("1: dec %0; jnz 1b; vmovq %2, %%xmm20; syscall\n"
			 "mov $200000000, %0; 2: dec %0; jnz 2b; vmovq %%xmm20, %2"
			 : "+r"(count), "+a"(call), "+r"(kept) : : "rcx", "r11", "cc");
	return kept != 42;
}

static void go_back(__attribute__((unused)) int number)
{
	siglongjmp(back, 1);
}

static void raise_again(int number)
{
	signal(number, SIG_DFL);
	raise(number);
}

int main(__attribute__((unused)) int count, char **arguments)
{
	const char *mode = arguments[1];

	if (!strcmp(mode, "keep"))
		return loses_a_register();
	while (!strcmp(mode, "region"))
		asf_region(missing, NULL);
	if (strcmp(mode, "die"))
		signal(SIGILL, strcmp(mode, "reraise") ? go_back : raise_again);
	if (!sigsetjmp(back, 1))
		missing(NULL);
	signal(SIGILL, SIG_DFL);
	if (!strcmp(mode, "trap"))
		__builtin_trap();
	return 7;
}
