/* --asf-model as, where a region protects all the data that it touches. */
#include "snippet.h"

CLAIM(plain_stores_are_speculative)
{
	EXPECT_STATUS(RUN(REGION("plain_store mem1; inc dword ptr [mem2]; lea edi, [mem3];"
				 "mov ecx, 128; rep stosb; abort")),
		      ABORTED);
	EXPECT(mem1 == OLD && mem2 == OLD && mem3 == OLD && mem4 == OLD, true);
	EXPECT_STATUS(RUN(REGION("plain_store mem1")), 0);
	EXPECT(mem1, NEW);
}

CLAIM(stack_is_speculative)
{
	EXPECT_STATUS(RUN(REGION("lea esp, [mem2]; push 0; abort")), ABORTED);
	EXPECT(lines[0].dword[15], OLD);
}

CLAIM(stores_need_no_declarator)
{
	EXPECT_STATUS(RUN(REGION("store mem1; abort")), ABORTED);
	EXPECT(mem1, OLD);
	EXPECT_STATUS(RUN(REGION("store mem1; declare mem2; plain_store mem2")), 0);
	EXPECT(mem1, NEW);
	EXPECT(mem2, NEW);
}

/* The region cannot signal, so the other CPU writes until it has ended. */
CLAIM(plain_loads_are_protected)
{
	EXPECT_STATUS(RUN_PAIR("speculate; jnz 2f; mov ebx, [mem1]; 1: jmp 1b; 2: plain_store mem2",
			       "1: plain_store mem1; pause; cmp dword ptr [mem2], NEW; jne 1b"),
		      CONTENTION);
}
