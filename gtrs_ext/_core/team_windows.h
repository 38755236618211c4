/* What team.h needs from Windows. team_posix.h has the same names, and says what they promise. */
#ifndef GTRS_TEAM_WINDOWS_H
#define GTRS_TEAM_WINDOWS_H

#define WIN32_LEAN_AND_MEAN
#include <windows.h>

#include <intrin.h>
#include <process.h>
#include <psapi.h>
#include <string.h>

#define EXPORTED __declspec(dllexport)
#define MOST_LIBRARIES 4096

/* Integers that threads share. MSVC has <stdatomic.h> only as an experiment. */

typedef volatile LONG Shared;

static inline void fence(void) { MemoryBarrier(); }

static inline int load(Shared *place) {
    int value = *place;
#if defined(_M_X64) || defined(__x86_64__) /* where only the compiler could move later reads up */
    _ReadWriteBarrier();
#else
    fence();
#endif
    return value;
}

static inline void store(Shared *place, int value) { InterlockedExchange(place, value); }
static inline void publish(Shared *place, int value) { store(place, value); }

static inline int replace(Shared *place, int from, int to) {
    return InterlockedCompareExchange(place, to, from) == from;
}

/* Ways to wait. Even the shortest sleep can last 15 ms, so a nap only yields. */

static inline void relax(void) { YieldProcessor(); }
static inline void yield_core(void) { SwitchToThread(); }
static inline void nap(void) { SwitchToThread(); }

/* A bell is an event that resets itself. */

typedef HANDLE Bell;

static int make_bell(Bell *bell) {
    *bell = CreateEventW(NULL, FALSE, FALSE, NULL);
    return *bell != NULL;
}

static void ring(Bell *bell) { SetEvent(*bell); }
static void wait_for_bell(Bell *bell) { WaitForSingleObject(*bell, INFINITE); }
static void destroy_bell(Bell *bell) { CloseHandle(*bell); }

/* The cores on which a thread may run, within its group of up to 64. */

typedef GROUP_AFFINITY Cores;

static void find_own_cores(Cores *cores) {
    memset(cores, 0, sizeof(Cores));
    GetThreadGroupAffinity(GetCurrentThread(), cores);
}

static int count_cores(const Cores *cores) {
    int count = 0;
    for (KAFFINITY mask = cores->Mask; mask != 0; mask &= mask - 1) count++;
    return count;
}

static inline int current_core(void) { return 0; }
static inline void leave_core(int core) { (void)core; }

/* Threads. team.h defines these two functions. */

static void serve(void *helper);
static void at_thread_exit(void *team);

typedef HANDLE Thread;

static unsigned __stdcall enter_thread(void *helper) {
    serve(helper);
    return 0;
}

static int start_thread(Thread *thread, void *helper, const Cores *cores) {
    *thread = (HANDLE)_beginthreadex(NULL, 0, enter_thread, helper, 0, NULL);
    if (*thread != NULL && cores->Mask != 0) SetThreadGroupAffinity(*thread, cores, NULL);
    return *thread != NULL;
}

/* This does not wait. An exiting caller may hold the loader's lock, which a helper needs to end. */
static void finish_thread(Thread thread) { CloseHandle(thread); }

/* The slot in which each thread keeps its team. Only the fibres' kind has a destructor. */

static DWORD team_key;

static void WINAPI empty_slot(void *team) {
    if (team != NULL) at_thread_exit(team);
}

static int make_slot(void) { return (team_key = FlsAlloc(empty_slot)) != FLS_OUT_OF_INDEXES; }
static inline void *read_slot(void) { return FlsGetValue(team_key); }
static int write_slot(void *team) { return FlsSetValue(team_key, team); }

/* The libraries that the process has loaded, by the names of their files. */

typedef HMODULE Library;

static Library hold_library(const char *name) {
    HMODULE library;
    return GetModuleHandleExA(0, name, &library) ? library : NULL;
}

static void *find_function(Library library, const char *name) {
    return (void *)GetProcAddress(library, name);
}

static void visit_libraries(void (*visit)(const char *name, void *context), void *context) {
    HMODULE libraries[MOST_LIBRARIES];
    HANDLE process = GetCurrentProcess();
    DWORD bytes;
    char name[MAX_PATH];
    if (!EnumProcessModules(process, libraries, sizeof(libraries), &bytes)) return;
    for (size_t i = 0; i < bytes / sizeof(HMODULE) && i < MOST_LIBRARIES; i++)
        if (GetModuleBaseNameA(process, libraries[i], name, MAX_PATH) > 0) visit(name, context);
}

#endif
