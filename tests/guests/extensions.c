/*
 * Usage: extensions
 *
 * Prints a result for each extension that it was built for. With -march=native, a guest must print
 * what the host does.
 */
#include <stdio.h>
#include <x86intrin.h>

static union {
	unsigned doublewords[32];
	unsigned long long words[16];
	__m128i xmm[8];
	__m256i ymm[4];
} data __attribute__((aligned(64)));

static void show(const char *name)
{
	unsigned long long hash = 0;

	for (int i = 0; i < 16; i++)
		hash = (hash ^ data.words[i]) * 0x9e3779b97f4a7c15 + (hash >> 29);
	printf("%s %016llx\n", name, hash);
	for (int i = 0; i < 16; i++)
		data.words[i] = hash = hash * 6364136223846793005 + 1442695040888963407;
}

/* The CPU must say that it has the extension, for programs that ask first. */
#define TRY(name, ...)                                                                           \
	do {                                                                                     \
		for (int round = 0; round < 1000 && __builtin_cpu_supports(name); round++) {     \
			__VA_ARGS__;                                                             \
		}                                                                                \
		show(name);                                                                      \
	} while (0)

int main(void)
{
	__attribute__((unused)) __m128i *x = data.xmm;
	__attribute__((unused)) __m256i *y = data.ymm;
	__attribute__((unused)) unsigned *d = data.doublewords;
	unsigned long long *w = data.words;

	TRY("sse2", w[0]++);
#ifdef __AES__
	TRY("aes", x[0] = _mm_aesenc_si128(x[0], _mm_aeskeygenassist_si128(x[1], 0x1b)));
#endif
#ifdef __PCLMUL__
	TRY("pclmul", x[0] ^= _mm_clmulepi64_si128(x[0], x[1], 0x10));
#endif
#ifdef __SHA__
	TRY("sha", x[0] = _mm_sha256rnds2_epu32(x[0], _mm_sha1rnds4_epu32(x[0], x[1], 2), x[2]));
#endif
#ifdef __VAES__
	TRY("vaes", y[0] = _mm256_aesdec_epi128(y[0], y[1]));
#endif
#ifdef __VPCLMULQDQ__
	TRY("vpclmulqdq", y[0] ^= _mm256_clmulepi64_epi128(y[0], y[1], 0x01));
#endif
#ifdef __GFNI__
	TRY("gfni", x[0] = _mm_gf2p8affineinv_epi64_epi8(x[0], x[1], 0x63));
#endif
#ifdef __AVXVNNI__
	TRY("avxvnni", y[0] = _mm256_dpbusd_avx_epi32(y[0], y[1], y[2]));
#endif
#ifdef __SSE4A__
	TRY("sse4a", w[0] += _mm_cvtsi128_si32(_mm_inserti_si64(x[0], x[1], 20, 7)));
#endif
#ifdef __ADX__
	TRY("adx", __asm__("xor %%eax, %%eax; adcx %1, %0; adox %0, %1; adcx %1, %0"
			   : "+r"(d[0]), "+r"(d[1]) : : "eax", "cc"));
#endif
#ifdef __RDSEED__
	TRY("rdseed", while (round == 0 && !_rdseed32_step(&d[0])) {} d[0] = 0);
#endif
#ifdef __CLFLUSHOPT__
	TRY("clflushopt", w[0]++, _mm_clflushopt(w));
#endif
#ifdef __CLWB__
	TRY("clwb", w[0]++, _mm_clwb(w));
#endif
#ifdef __CLZERO__
	TRY("clzero", __asm__("clzero; sfence" : : "a"(w + 11) : "memory"));
#endif
#ifdef __MOVDIRI__
	TRY("movdiri", _directstoreu_u32(d, round), _mm_sfence());
#endif
#ifdef __MOVDIR64B__
	TRY("movdir64b", _movdir64b(w, w + 8), _mm_sfence());
#endif
#ifdef __SERIALIZE__
	TRY("serialize", w[0]++, _serialize());
#endif
}
