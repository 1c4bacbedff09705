/* What libasf-tm.a offers a program beyond __transaction_atomic, which needs no header. */
#ifndef ASF_TM_H
#define ASF_TM_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Why a transaction ran alone, under the global lock. */
enum asf_tm_reason {
	ASF_TM_CAPACITY,    /* more lines than the hardware holds */
	ASF_TM_CONTENTION,  /* too many aborts by contention */
	ASF_TM_FAR,	    /* too many aborts by page faults and interrupts */
	ASF_TM_DISALLOWED,  /* a disallowed instruction */
	ASF_TM_FAULT,	    /* a plain store to a protected line, or a bad address */
	ASF_TM_IRREVOCABLE, /* a relaxed transaction's unsafe call */
	ASF_TM_SOFTWARE,    /* the runtime's own needs, or a CPU without ASF */
	ASF_TM_REASONS
};

/* Outermost transactions, whether they committed or were cancelled. */
struct asf_tm_counts {
	uint64_t hardware;
	uint64_t serial[ASF_TM_REASONS];
};

/* The totals of all threads, past and present. Call it outside any transaction. */
struct asf_tm_counts asf_tm_count(void);

/* The libitm ABI's calls for programs, for which GCC installs no header. */
#if defined __GNUC__ && !defined __clang__ && !defined ASF_TM_RUNTIME_H
#define ASF_TM_PURE __attribute__((transaction_pure))
#else
#define ASF_TM_PURE
#endif

enum { outsideTransaction, inRetryableTransaction, inIrrevocableTransaction };
enum { _ITM_noTransactionId = 1 };

ASF_TM_PURE int _ITM_inTransaction(void);
ASF_TM_PURE uint64_t _ITM_getTransactionId(void);
ASF_TM_PURE void _ITM_addUserCommitAction(void (*action)(void *), uint64_t id, void *argument);
ASF_TM_PURE void _ITM_addUserUndoAction(void (*action)(void *), void *argument);
ASF_TM_PURE void _ITM_dropReferences(void *start, size_t size);
ASF_TM_PURE const char *_ITM_libraryVersion(void);
ASF_TM_PURE int _ITM_versionCompatible(int version);

#ifdef __cplusplus
}
#endif

#endif
