// new, delete and exceptions in transactions. Only C++ programs link this file.
#include "runtime.h"

#include <cxxabi.h>
#include <exception>
#include <new>

using std::nothrow_t;

namespace {

void *try_new(size_t size) { return operator new(size, std::nothrow); }
void *try_new_array(size_t size) { return operator new[](size, std::nothrow); }

// Ahead of the program's own constructors, which may run transactions.
__attribute__((constructor(101))) void add_allocators()
{
	asf_tm_allocators[NEW] = { try_new, operator delete };
	asf_tm_allocators[NEW_ARRAY] = { try_new_array, operator delete[] };
}

void delete_later(family family, void *block)
{
	if (block)
		asf_tm_defer(ON_COMMIT, asf_tm_allocators[family].release, block);
}

// A handler in a transaction. It keeps its exception alive, since the undo log may point into it.
struct Catch {
	std::exception_ptr exception;
	Catch *outer;
};

thread_local Catch *innermost_catch;

void commit_catch(void *handler) { delete static_cast<Catch *>(handler); }

// The exception was never thrown, so its destructor must not run.
void roll_back_catch(void *handler)
{
	if (handler == innermost_catch) {
		innermost_catch = innermost_catch->outer;
		abi::__cxa_end_catch();
	}
	operator delete(handler);
}

} // namespace

// These are the mangled names of the operators' clones. A program may replace them.
#define CLONE extern "C" __attribute__((weak))

CLONE void *_ZGTtnwm(size_t size) { return asf_tm_allocate(NEW, size, operator new); }
CLONE void *_ZGTtnam(size_t size) { return asf_tm_allocate(NEW_ARRAY, size, operator new[]); }
CLONE void _ZGTtdlPv(void *block) { delete_later(NEW, block); }
CLONE void _ZGTtdlPvm(void *block, size_t) { delete_later(NEW, block); }
CLONE void _ZGTtdaPv(void *block) { delete_later(NEW_ARRAY, block); }
CLONE void _ZGTtdaPvm(void *block, size_t) { delete_later(NEW_ARRAY, block); }

CLONE void *_ZGTtnwmRKSt9nothrow_t(size_t size, const nothrow_t &)
{
	return asf_tm_allocate(NEW, size, try_new);
}

CLONE void *_ZGTtnamRKSt9nothrow_t(size_t size, const nothrow_t &)
{
	return asf_tm_allocate(NEW_ARRAY, size, try_new_array);
}

CLONE void _ZGTtdlPvRKSt9nothrow_t(void *block, const nothrow_t &) { delete_later(NEW, block); }
CLONE void _ZGTtdaPvRKSt9nothrow_t(void *block, const nothrow_t &) { delete_later(NEW_ARRAY, block); }

CLONE void _ZGTtdlPvmRKSt9nothrow_t(void *block, size_t, const nothrow_t &)
{
	delete_later(NEW, block);
}

// The unwinder allocates and takes locks, so a transaction that throws runs serially.
extern "C" void *_ITM_cxa_allocate_exception(size_t size)
{
	need_serial(ASF_TM_SOFTWARE);
	void *exception = abi::__cxa_allocate_exception(size);
	asf_tm_defer(ON_ROLLBACK, abi::__cxa_free_exception, exception);
	return exception;
}

extern "C" void _ITM_cxa_free_exception(void *exception)
{
	asf_tm_defer(ON_COMMIT, abi::__cxa_free_exception, exception);
}

extern "C" void _ITM_cxa_throw(void *exception, std::type_info *type, void (*destructor)(void *))
{
	abi::__cxa_throw(exception, type, destructor);
}

extern "C" void *_ITM_cxa_begin_catch(void *unwinding)
{
	need_serial(ASF_TM_SOFTWARE);
	void *exception = abi::__cxa_begin_catch(unwinding);
	innermost_catch = new (std::nothrow) Catch{ std::current_exception(), innermost_catch };
	if (!innermost_catch)
		asf_tm_die("out of memory");
	asf_tm_defer(ON_COMMIT, commit_catch, innermost_catch);
	asf_tm_defer(ON_ROLLBACK, roll_back_catch, innermost_catch);
	return exception;
}

extern "C" void _ITM_cxa_end_catch()
{
	innermost_catch = innermost_catch->outer;
	abi::__cxa_end_catch();
}
