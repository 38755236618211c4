/* A team of helper threads for each thread that calls gtrs_share. See threads.pyx.
 *
 * The caller offers part i to helper i, so that a part meets the same cache each time, and does
 * part 0. Then it takes back and does every part that has not been claimed. So it waits only for a
 * helper that is in the middle of a part, never for one that is asleep or has no core.
 */
#ifndef GTRS_TEAM_H
#define GTRS_TEAM_H

#include <math.h>
#include <stdlib.h>
#include <string.h>

#ifdef _WIN32
#include "team_windows.h"
#else
#include "team_posix.h"
#endif

#include "clock.h"
#include "team_float.h"
#include "team_openmp.h"

#define MAX_HELPERS 63
#define LINE_PAIR 128 /* bytes that a processor fetches together */

/* Times are in seconds. */
#define SPIN_TIME 30e-6    /* covers the serial work between two passes of an iteration */
#define AWAKE_TIME 300e-6  /* a few times the cost of waking; after SPIN_TIME the core is yielded */

/* A helper that loses its core in the middle of a part holds the caller up for a scheduler's
 * slice. So a team keeps a balance of the time that it has saved and lost. When that is overdrawn
 * the caller works alone, for a period that doubles until the balance has been full again. */
#define OPENING_BALANCE 1e-3 /* pays for starting and waking the helpers */
#define FULL_BALANCE 8e-3    /* pays for a stray slice or two on an idle machine */
#define SAVINGS_SHARE 0.5    /* savings are overstated, as parts run slower side by side */
#define UNEVENNESS 2.0       /* a part that takes over this many typical ones was interrupted */
#define SHORTEST_PERIOD 4e-3 /* about a slice */
#define LONGEST_PERIOD 0.256 /* so that trying again costs a few per cent on a busy machine */

typedef void (*gtrs_task)(void *job, int part, int parts);

enum { IDLE, OFFERED, CLAIMED, DISMISSED };

typedef struct {
    char before[LINE_PAIR]; /* with `after`, this keeps other data off the helper's cache lines */
    Shared state;
    Shared asleep;      /* set by the helper, and cleared by the caller to wake it */
    Shared resting;     /* the caller asks it to sleep without waiting for AWAKE_TIME */
    Shared caller_core; /* where the caller was when it last woke the helper */
    int part, parts;
    gtrs_task task;
    void *job;
    double duration; /* of its latest part */
    FloatMode mode;
    Shared is_let_go; /* by the helper or by the caller; the second to let go frees it */
    Thread thread;
    Bell bell;
    char after[LINE_PAIR];
} Helper;

typedef struct {
    Helper *helpers[MAX_HELPERS];
    int size;
    int working; /* so that a task which itself shares work does it alone */
    double balance, period, alone_until;
    Cores cores; /* that the helpers were given */
    int limit;   /* on the default number of threads; 0 if this thread has set none */
    Runtimes runtimes;
    Py_ssize_t imports; /* the size of sys.modules when `runtimes` was brought up to date */
} Team;

static int has_slot;
static PyObject *imported; /* sys.modules */

static inline int change_state(Helper *helper, int from, int to) {
    return load(&helper->state) == from && replace(&helper->state, from, to);
}

/* The helper writes `asleep` and reads `state`, and the caller does the reverse. Both are in
 * sequential order, so at least one sees the other and no offer goes unnoticed. */
static void sleep_until_woken(Helper *self) {
    store(&self->asleep, 1);
    while (load(&self->asleep) && load(&self->state) == IDLE) wait_for_bell(&self->bell);
    store(&self->asleep, 0);
    if (load(&self->state) != DISMISSED) leave_core(load(&self->caller_core));
}

static void wake(Helper *helper) {
    if (!load(&helper->asleep)) return;
    store(&helper->caller_core, current_core());
    store(&helper->asleep, 0);
    ring(&helper->bell);
}

static void let_go(Helper *helper) {
    if (replace(&helper->is_let_go, 0, 1)) return;
    destroy_bell(&helper->bell);
    free(helper);
}

static void serve(void *helper) {
    Helper *self = helper;
    double idle_since = gtrs_seconds();
    while (load(&self->state) != DISMISSED) {
        double now = gtrs_seconds();
        if (change_state(self, OFFERED, CLAIMED)) {
            set_float_mode(self->mode);
            self->task(self->job, self->part, self->parts);
            idle_since = gtrs_seconds();
            self->duration = idle_since - now;
            publish(&self->state, IDLE);
        } else if (now - idle_since > AWAKE_TIME || load(&self->resting)) {
            sleep_until_woken(self);
            idle_since = gtrs_seconds();
        } else if (now - idle_since > SPIN_TIME) {
            yield_core();
        } else {
            relax();
        }
    }
    let_go(self);
}

/* False if the system refuses. */
static int add_helper(Team *team) {
    Helper *helper = calloc(1, sizeof(Helper));
    if (helper != NULL && make_bell(&helper->bell)) {
        store(&helper->caller_core, current_core());
        if (start_thread(&helper->thread, helper, &team->cores)) {
            team->helpers[team->size++] = helper;
            return 1;
        }
        destroy_bell(&helper->bell);
    }
    free(helper);
    return 0;
}

static void dismiss_helpers(Team *team) {
    for (int i = 0; i < team->size; i++) {
        store(&team->helpers[i]->state, DISMISSED);
        wake(team->helpers[i]);
    }
    while (team->size > 0) {
        Helper *helper = team->helpers[--team->size];
        finish_thread(helper->thread);
        let_go(helper);
    }
}

static void at_thread_exit(void *team) {
    dismiss_helpers(team);
    free(team);
}

#ifndef _WIN32
/* A child has only the thread that forked, and can reach no team but that thread's. */
static void before_fork(void) {
    Team *team = read_slot();
    if (team != NULL && !team->working) dismiss_helpers(team);
}
#endif

/* Called once, with the GIL, before any other function. */
static void gtrs_prepare_teams(void) {
    imported = PyImport_GetModuleDict();
    Py_INCREF(imported);
    has_slot = make_slot();
}

static Team *existing_team(void) { return has_slot ? read_slot() : NULL; }

/* NULL if the system refuses. */
static Team *own_team(void) {
    Team *team = existing_team();
    if (team != NULL || !has_slot || (team = calloc(1, sizeof(Team))) == NULL) return team;
    team->balance = OPENING_BALANCE;
    find_own_cores(&team->cores);
    if (write_slot(team)) return team;
    free(team);
    return NULL;
}

static void gtrs_rest_helpers(void) {
    Team *team = existing_team();
    for (int i = 0; team != NULL && i < team->size; i++) store(&team->helpers[i]->resting, 1);
}

/* Searching the loaded libraries is slow, so a thread repeats it only after an import, which is how
 * a runtime arrives. PyDict_Size only reads an integer, so it can do without the GIL here. */
static const Runtimes *current_runtimes(Team *team) {
    Py_ssize_t imports = PyDict_Size(imported);
    if (imports != team->imports) find_runtimes(&team->runtimes);
    team->imports = imports;
    return &team->runtimes;
}

/* The calling thread's own limit, or 0. threadpoolctl recognises this module by the symbol. */
EXPORTED int gtrs_thread_limit(void) {
    Team *team = existing_team();
    return team == NULL ? 0 : team->limit;
}

static void gtrs_set_thread_limit(int limit) {
    Team *team = own_team();
    if (team != NULL) team->limit = limit;
}

static int gtrs_openmp_limit(int limit) {
    Team *team = own_team();
    return team == NULL ? 1 : openmp_limit(current_runtimes(team), limit);
}

/* Those that the caller may run on. Helpers are tied to them too, so a change replaces them. */
static int gtrs_processors(void) {
    Team *team = own_team();
    Cores cores;
    if (team == NULL) return 1;
    find_own_cores(&cores);
    add_openmp_places(current_runtimes(team), &cores);
    if (!team->working && memcmp(&cores, &team->cores, sizeof(Cores)) != 0) {
        dismiss_helpers(team);
        team->cores = cores;
    }
    return count_cores(&cores);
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
    while (load(&helper->state) == CLAIMED) {
        if (gtrs_seconds() < overdue) relax();
        else nap();
    }
}

static void gtrs_share(gtrs_task task, void *job, int parts) {
    Team *team = parts > 1 && parts <= MAX_HELPERS + 1 ? own_team() : NULL;
    if (team == NULL || team->working || gtrs_seconds() < team->alone_until) {
        for (int part = 0; part < parts; part++) task(job, part, parts);
        return;
    }
    team->working = 1;
    while (team->size < parts - 1 && add_helper(team)) {}

    int offers = team->size < parts - 1 ? team->size : parts - 1;
    double durations[MAX_HELPERS + 1], start = gtrs_seconds();
    FloatMode mode = float_mode();
    for (int i = 0; i < offers; i++) {
        Helper *helper = team->helpers[i];
        helper->task = task, helper->job = job, helper->part = i + 1, helper->parts = parts;
        helper->mode = mode;
        publish(&helper->resting, 0);
        publish(&helper->state, OFFERED);
    }
    fence();
    for (int i = 0; i < offers; i++) wake(team->helpers[i]);

    double now = gtrs_seconds();
    for (int part = 0; part < parts; part++) {
        durations[part] = -1; /* until a helper reports it */
        if (part == 0 || part > offers || change_state(team->helpers[part - 1], OFFERED, IDLE)) {
            double before = now;
            task(job, part, parts);
            now = gtrs_seconds();
            durations[part] = now - before;
        }
    }
    for (int part = 1; part <= offers; part++) {
        if (durations[part] >= 0) continue;
        wait_for(team->helpers[part - 1], now + durations[0] + AWAKE_TIME);
        durations[part] = team->helpers[part - 1]->duration;
    }
    now = gtrs_seconds();
    update_balance(team, time_alone(durations, parts) - (now - start), now);
    team->working = 0;
}

#endif
