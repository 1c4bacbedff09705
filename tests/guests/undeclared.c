/* Stores to a line that it never declared, which only the ISA of 2010 allows. */
#include <asf.h>

static int answer ASF_OWN_LINE;

static void store(void *word)
{
	asf_store((int *)word, 42);
}

int main(void)
{
	while (asf_region(store, &answer))
		;
	return answer;
}
