/* A team of helper threads for each thread that calls gtrs_share. See threads.pyx.
 *
 * The caller offers part i to helper i, so that a part meets the same cache each time, and does
 * part 0. Then it takes back and does every part that has not been claimed. So it waits only for a
 * helper that is in the middle of a part, never for one that is asleep or has no core.
 */
#ifndef GTRS_TEAM_H
#define GTRS_TEAM_H

typedef void (*gtrs_task)(void *job, int part, int parts);

static void gtrs_work_alone(gtrs_task task, void *job, int parts) {
    for (int part = 0; part < parts; part++) task(job, part, parts);
}

#if !defined(_OPENMP) || defined(_WIN32)

#define gtrs_default_threads() 1
#define gtrs_processors() 1
#define gtrs_share gtrs_work_alone
#define gtrs_rest_helpers() ((void)0)

#else

#include <math.h>
#include <omp.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define MAX_HELPERS 63
#define LINE_PAIR 128 /* bytes that a processor fetches together */

/* Times are in seconds. gtrs_seconds comes from clock.pxd. */
#define SPIN_TIME 30e-6    /* covers the serial work between two passes of an iteration */
#define AWAKE_TIME 300e-6  /* a few times the cost of waking; after SPIN_TIME the core is yielded */
#define NAP_NANOSECONDS 20000 /* of a caller whose helper is overdue, and may need its core */

/* A helper that loses its core in the middle of a part holds the caller up for a scheduler's
 * slice. So a team keeps a balance of the time that it has saved and lost. When that is overdrawn
 * the caller works alone, for a period that doubles until the balance has been full again. */
#define OPENING_BALANCE 1e-3 /* pays for starting and waking the helpers */
#define FULL_BALANCE 8e-3    /* pays for a stray slice or two on an idle machine */
#define SAVINGS_SHARE 0.5    /* savings are overstated, as parts run slower side by side */
#define UNEVENNESS 2.0       /* a part that takes over this many typical ones was interrupted */
#define SHORTEST_PERIOD 4e-3 /* about a slice */
#define LONGEST_PERIOD 0.256 /* so that trying again costs a few per cent on a busy machine */

enum { IDLE, OFFERED, CLAIMED, DISMISSED };

typedef struct {
    _Alignas(LINE_PAIR) atomic_int state;
    atomic_int asleep;  /* set by the helper, and cleared by the caller to wake it */
    atomic_int resting; /* the caller asks it to sleep without waiting for AWAKE_TIME */
    atomic_int caller_core; /* where the caller was when it last woke the helper */
    int part, parts;
    gtrs_task task;
    void *job;
    double duration; /* of its latest part */
    pthread_t thread;
    pthread_mutex_t mutex;
    pthread_cond_t woken;
} Helper;

typedef struct {
    Helper helpers[MAX_HELPERS];
    int size;
    int working; /* so that a task which itself shares work does it alone */
    double balance, period, alone_until;
#ifdef __linux__
    cpu_set_t affinity; /* of the caller, when the team was formed */
#endif
} Team;

static pthread_key_t team_key;
static pthread_once_t team_key_once = PTHREAD_ONCE_INIT;
static int has_team_key;

static inline void relax(void) {
#if defined(__x86_64__) || defined(__i386__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

static inline int change_state(Helper *helper, int from, int to) {
    return atomic_load(&helper->state) == from
           && atomic_compare_exchange_strong(&helper->state, &from, to);
}

#ifdef __linux__
#define current_core sched_getcpu

/* Linux may wake a helper on its caller's core, where the two could only take turns. The team
 * would then give up before the scheduler's own balancing has parted them. */
static void leave_core(int core) {
    cpu_set_t allowed, others;
    if (core < 0 || core != current_core() || sched_getaffinity(0, sizeof(allowed), &allowed) != 0)
        return;
    others = allowed;
    CPU_CLR(core, &others);
    if (sched_setaffinity(0, sizeof(others), &others) == 0)
        sched_setaffinity(0, sizeof(allowed), &allowed);
}
#else
#define current_core() 0
#define leave_core(core) ((void)0)
#endif

/* The helper writes `asleep` and reads `state`, and the caller does the reverse. Both are in
 * sequential order, so at least one sees the other and no offer goes unnoticed. */
static void sleep_until_woken(Helper *self) {
    pthread_mutex_lock(&self->mutex);
    atomic_store(&self->asleep, 1);
    while (atomic_load(&self->asleep) && atomic_load(&self->state) == IDLE)
        pthread_cond_wait(&self->woken, &self->mutex);
    atomic_store(&self->asleep, 0);
    pthread_mutex_unlock(&self->mutex);
    if (atomic_load(&self->state) != DISMISSED) leave_core(atomic_load(&self->caller_core));
}

static void wake(Helper *helper) {
    if (!atomic_load(&helper->asleep)) return;
    atomic_store(&helper->caller_core, current_core());
    pthread_mutex_lock(&helper->mutex);
    atomic_store(&helper->asleep, 0);
    pthread_mutex_unlock(&helper->mutex);
    pthread_cond_signal(&helper->woken);
}

static void *serve(void *context) {
    Helper *self = context;
    double idle_since = gtrs_seconds();
    while (atomic_load(&self->state) != DISMISSED) {
        double now = gtrs_seconds();
        if (change_state(self, OFFERED, CLAIMED)) {
            self->task(self->job, self->part, self->parts);
            idle_since = gtrs_seconds();
            self->duration = idle_since - now;
            atomic_store_explicit(&self->state, IDLE, memory_order_release);
        } else if (now - idle_since > AWAKE_TIME || atomic_load(&self->resting)) {
            sleep_until_woken(self);
            idle_since = gtrs_seconds();
        } else if (now - idle_since > SPIN_TIME) {
            sched_yield();
        } else {
            relax();
        }
    }
    return NULL;
}

/* With OMP_PROC_BIND, OpenMP ties the caller to one of its places. Helpers may use them all. */
static void spread_over_places(pthread_t thread) {
#if defined(__linux__) && _OPENMP >= 201511
    cpu_set_t all;
    int ids[CPU_SETSIZE];
    CPU_ZERO(&all);
    for (int place = 0; place < omp_get_num_places(); place++) {
        int count = omp_get_place_num_procs(place);
        if (count > CPU_SETSIZE) return;
        omp_get_place_proc_ids(place, ids);
        for (int i = 0; i < count; i++) CPU_SET(ids[i], &all);
    }
    if (omp_get_proc_bind() != omp_proc_bind_false && CPU_COUNT(&all) > 0)
        pthread_setaffinity_np(thread, sizeof(all), &all);
#endif
}

/* False if the system refuses. Signals are blocked in the helper, to reach the program's threads. */
static int start_helper(Helper *helper) {
    sigset_t blocked, before;
    memset(helper, 0, sizeof(Helper));
    atomic_init(&helper->caller_core, current_core());
    helper->mutex = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    helper->woken = (pthread_cond_t)PTHREAD_COND_INITIALIZER;
    sigfillset(&blocked);
    sigdelset(&blocked, SIGSEGV);
    sigdelset(&blocked, SIGBUS);
    pthread_sigmask(SIG_BLOCK, &blocked, &before);
    int started = pthread_create(&helper->thread, NULL, serve, helper) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (started) spread_over_places(helper->thread);
    return started;
}

static void dismiss_helpers(Team *team) {
    for (int i = 0; i < team->size; i++) {
        atomic_store(&team->helpers[i].state, DISMISSED);
        wake(&team->helpers[i]);
    }
    while (team->size > 0) {
        Helper *helper = &team->helpers[--team->size];
        pthread_join(helper->thread, NULL);
        pthread_cond_destroy(&helper->woken);
        pthread_mutex_destroy(&helper->mutex);
    }
}

static void at_thread_exit(void *team) {
    dismiss_helpers(team);
    free(team);
}

/* A child has only the thread that forked, and can reach no team but that thread's. */
static void before_fork(void) {
    Team *team = pthread_getspecific(team_key);
    if (team != NULL && !team->working) dismiss_helpers(team);
}

static void create_team_key(void) {
    has_team_key = pthread_key_create(&team_key, at_thread_exit) == 0
                   && pthread_atfork(before_fork, NULL, NULL) == 0;
}

static Team *existing_team(void) {
    pthread_once(&team_key_once, create_team_key);
    return has_team_key ? pthread_getspecific(team_key) : NULL;
}

/* NULL if the system refuses. */
static Team *own_team(void) {
    Team *team = existing_team();
    if (team != NULL || !has_team_key) return team;
    if (posix_memalign((void **)&team, LINE_PAIR, sizeof(Team)) != 0) return NULL;
    memset(team, 0, sizeof(Team));
    team->balance = OPENING_BALANCE;
#ifdef __linux__
    sched_getaffinity(0, sizeof(cpu_set_t), &team->affinity);
#endif
    if (pthread_setspecific(team_key, team) == 0) return team;
    free(team);
    return NULL;
}

static void gtrs_rest_helpers(void) {
    Team *team = existing_team();
    for (int i = 0; team != NULL && i < team->size; i++) atomic_store(&team->helpers[i].resting, 1);
}

static int gtrs_default_threads(void) { return omp_in_parallel() ? 1 : omp_get_max_threads(); }

/* Those that the caller may run on. Helpers inherit its affinity, so a change replaces them. */
static int gtrs_processors(void) {
#ifdef __linux__
    Team *team = existing_team();
    cpu_set_t affinity;
    if (team != NULL && !team->working && sched_getaffinity(0, sizeof(affinity), &affinity) == 0
        && !CPU_EQUAL(&affinity, &team->affinity)) {
        dismiss_helpers(team);
        team->affinity = affinity;
    }
#endif
    return omp_get_num_procs();
}

static void update_balance(Team *team, double saved, double now) {
    team->balance += saved > 0 ? SAVINGS_SHARE * saved : saved;
    if (team->balance >= FULL_BALANCE) {
        team->balance = FULL_BALANCE;
        team->period = 0;
    } else if (team->balance < 0) {
        int recurs = now - team->alone_until < LONGEST_PERIOD;
        team->period = fmin(fmax(recurs ? 2 * team->period : 0, SHORTEST_PERIOD), LONGEST_PERIOD);
        team->alone_until = now + team->period;
        team->balance = OPENING_BALANCE;
        gtrs_rest_helpers();
    }
}

/* What the parts would have taken one after the other, had none of them been interrupted. */
static double time_alone(const double *durations, int parts) {
    double others = 0, total = 0;
    for (int part = 1; part < parts; part++) others += durations[part];
    double typical = fmin(durations[0], others / (parts - 1));
    for (int part = 0; part < parts; part++) total += fmin(durations[part], UNEVENNESS * typical);
    return total;
}

static void wait_for(Helper *helper, double overdue) {
    const struct timespec nap = {0, NAP_NANOSECONDS};
    while (atomic_load(&helper->state) == CLAIMED) {
        if (gtrs_seconds() < overdue) relax();
        else nanosleep(&nap, NULL);
    }
}

static void gtrs_share(gtrs_task task, void *job, int parts) {
    Team *team = parts > 1 && parts <= MAX_HELPERS + 1 ? own_team() : NULL;
    if (team == NULL || team->working || gtrs_seconds() < team->alone_until) {
        gtrs_work_alone(task, job, parts);
        return;
    }
    team->working = 1;
    while (team->size < parts - 1 && start_helper(&team->helpers[team->size])) team->size++;

    int offers = team->size < parts - 1 ? team->size : parts - 1;
    double durations[MAX_HELPERS + 1], start = gtrs_seconds();
    for (int i = 0; i < offers; i++) {
        Helper *helper = &team->helpers[i];
        helper->task = task, helper->job = job, helper->part = i + 1, helper->parts = parts;
        atomic_store_explicit(&helper->resting, 0, memory_order_relaxed);
        atomic_store_explicit(&helper->state, OFFERED, memory_order_release);
    }
    atomic_thread_fence(memory_order_seq_cst);
    for (int i = 0; i < offers; i++) wake(&team->helpers[i]);

    double now = gtrs_seconds();
    for (int part = 0; part < parts; part++) {
        durations[part] = -1; /* until a helper reports it */
        if (part == 0 || part > offers || change_state(&team->helpers[part - 1], OFFERED, IDLE)) {
            double before = now;
            task(job, part, parts);
            now = gtrs_seconds();
            durations[part] = now - before;
        }
    }
    for (int part = 1; part <= offers; part++) {
        if (durations[part] >= 0) continue;
        wait_for(&team->helpers[part - 1], now + durations[0] + AWAKE_TIME);
        durations[part] = team->helpers[part - 1].duration;
    }
    now = gtrs_seconds();
    update_balance(team, time_alone(durations, parts) - (now - start), now);
    team->working = 0;
}

#endif
#endif
