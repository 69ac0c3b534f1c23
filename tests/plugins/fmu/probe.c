/* An FMU for tests, for FMI 2 or 3 and both interfaces. It has one state, with x' = u - k x.
   Its `cost` is that of agps.testing.simulate, and its parameter `fault` makes it misbehave. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { A, B, K, U, X, RATE, COST, DEPTH, AREA, ECHO, D1, D2, REALS, COUNT = 20, FAULT, FLAG, MODE, FOLDER, PAIR };
enum { NONE, CRASH, FAIL, TERMINATE, DISCARD, FATAL };
typedef struct {
    double real[REALS], time, tolerance;
    int whole[4];
    char folder[1000];
    void *log;
} Unit;

#if FMI == 2
#include "fmi2Functions.h"
#define LOG(unit, status, text) ((fmi2CallbackLogger)unit->log)(0, "probe", status, "log", "%s at %g", text, unit->time)
#else
#include "fmi3Functions.h"
#define LOG(unit, status, text) ((fmi3LogMessageCallback)unit->log)(0, status, "log", text)
#endif

static Unit *make(void *log) {
    Unit *unit = calloc(1, sizeof(Unit));
    unit->real[K] = unit->real[X] = 1;
    unit->log = log;
    return unit;
}

static double get(Unit *unit, unsigned at) {
    double *r = unit->real;
    int *w = unit->whole;
    if (at == RATE) return r[U] - r[K] * r[X];
    if (at == COST) return (r[A] - 1) * (r[A] - 1) + (r[B] + 2) * (r[B] + 2) + unit->tolerance;
    if (at == ECHO) return r[DEPTH] + 10 * w[0] + 100 * w[FLAG - COUNT] + 1000 * w[MODE - COUNT] + r[D1] - r[D2];
    return r[at];
}

static int begin(Unit *unit) {
    int fault = unit->whole[FAULT - COUNT];
    char path[1100];
    if (unit->real[A] < -100 || fault == FAIL || fault == FATAL || fault == CRASH) LOG(unit, 3, "the solver diverged");
    if (fault == CRASH) *(volatile int *)0 = 0;
    sprintf(path, "%s/heartbeat", unit->folder);
    for (time_t start = time(0); unit->real[A] > 100 && time(0) < start + 60;) {
        FILE *file = fopen(path, "a");
        if (file) fputc('.', file), fclose(file);
        for (clock_t now = clock(); clock() < now + CLOCKS_PER_SEC / 50;) continue;
    }
    return fault == FATAL ? 4 : unit->real[A] < -100 || fault == FAIL ? 3 : 0;
}

/* One step of Euler's method, so that the step's size shows in the result. */
static int step(Unit *unit, double size) {
    int fault = unit->whole[FAULT - COUNT];
    if (unit->time >= 0.5 && (fault == TERMINATE || fault == DISCARD)) return fault;
    unit->real[X] += size * get(unit, RATE);
    unit->time += size;
    return NONE;
}

#define UNIT ((Unit *)c)
#define EACH for (size_t i = 0; i < n; i++)
#define REFS const unsigned refs[], size_t n
#if FMI == 2
void *fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String id, fmi2String at, const fmi2CallbackFunctions *calls, int v, int l) {
    return make(calls->logger);
}
void fmi2FreeInstance(void *c) { free(c); }
fmi2Status fmi2SetupExperiment(void *c, int given, double tolerance, double start, int ends, double stop) {
    UNIT->tolerance = tolerance;
    return 0;
}
fmi2Status fmi2EnterInitializationMode(void *c) { return 0; }
fmi2Status fmi2ExitInitializationMode(void *c) { return begin(c); }
fmi2Status fmi2Terminate(void *c) { return 0; }
fmi2Status fmi2GetReal(void *c, REFS, double values[]) { EACH values[i] = get(c, refs[i]); return 0; }
fmi2Status fmi2SetReal(void *c, REFS, const double values[]) { EACH UNIT->real[refs[i]] = values[i]; return 0; }
fmi2Status fmi2SetInteger(void *c, REFS, const int values[]) { EACH UNIT->whole[refs[i] - COUNT] = values[i]; return 0; }
fmi2Status fmi2SetBoolean(void *c, REFS, const int values[]) { return fmi2SetInteger(c, refs, n, values); }
fmi2Status fmi2SetString(void *c, REFS, const fmi2String values[]) { strcpy(UNIT->folder, values[0]); return 0; }
fmi2Status fmi2DoStep(void *c, double time, double size, int final) { return step(c, size) ? fmi2Discard : 0; }
fmi2Status fmi2GetBooleanStatus(void *c, const fmi2StatusKind kind, int *value) {
    *value = UNIT->whole[FAULT - COUNT] == TERMINATE;
    return 0;
}
fmi2Status fmi2GetRealStatus(void *c, const fmi2StatusKind kind, double *value) { *value = UNIT->time; return 0; }
fmi2Status fmi2NewDiscreteStates(void *c, fmi2EventInfo *info) { memset(info, 0, sizeof *info); return 0; }
fmi2Status fmi2EnterContinuousTimeMode(void *c) { return 0; }
fmi2Status fmi2SetTime(void *c, double time) { UNIT->time = time; return 0; }
fmi2Status fmi2CompletedIntegratorStep(void *c, int final, int *event, int *ends) { *event = *ends = 0; return 0; }
fmi2Status fmi2GetContinuousStates(void *c, double x[], size_t n) { x[0] = UNIT->real[X]; return 0; }
fmi2Status fmi2SetContinuousStates(void *c, const double x[], size_t n) { UNIT->real[X] = x[0]; return 0; }
fmi2Status fmi2GetDerivatives(void *c, double rates[], size_t n) { rates[0] = get(c, RATE); return 0; }
fmi2Status fmi2GetEventIndicators(void *c, double z[], size_t n) { return 0; }
fmi2Status fmi2GetNominalsOfContinuousStates(void *c, double x[], size_t n) { x[0] = 1; return 0; }
#else
#define NAMES fmi3String name, fmi3String id, fmi3String at, bool visible, bool logs
void *fmi3InstantiateModelExchange(NAMES, void *host, fmi3LogMessageCallback log) { return make(log); }
void *fmi3InstantiateCoSimulation(NAMES, bool events, bool early, REFS, void *host, fmi3LogMessageCallback log, fmi3IntermediateUpdateCallback u) {
    return make(log);
}
void fmi3FreeInstance(void *c) { free(c); }
fmi3Status fmi3EnterInitializationMode(void *c, bool given, double tolerance, double start, bool ends, double stop) {
    UNIT->tolerance = tolerance;
    return 0;
}
fmi3Status fmi3ExitInitializationMode(void *c) { return begin(c); }
fmi3Status fmi3Terminate(void *c) { return 0; }
fmi3Status fmi3GetFloat64(void *c, REFS, double values[], size_t count) {
    EACH if (refs[i] == PAIR) *values++ = get(c, X), *values++ = get(c, RATE); else *values++ = get(c, refs[i]);
    return 0;
}
fmi3Status fmi3SetFloat64(void *c, REFS, const double values[], size_t count) {
    EACH {
        UNIT->real[refs[i]] = *values++;
        if (refs[i] == D1) UNIT->real[D2] = *values++;
    }
    return 0;
}
#define SET(kind, type) fmi3Status kind(void *c, REFS, const type values[], size_t count) { \
    EACH UNIT->whole[refs[i] - COUNT] = values[i]; return 0; }
SET(fmi3SetInt32, int32_t) SET(fmi3SetInt64, int64_t) SET(fmi3SetBoolean, bool)
fmi3Status fmi3SetString(void *c, REFS, const fmi3String values[], size_t count) { strcpy(UNIT->folder, values[0]); return 0; }
fmi3Status fmi3DoStep(void *c, double time, double size, bool final, bool *event, bool *ends, bool *early, double *last) {
    int fault = step(c, size);
    *event = *early = false, *ends = fault == TERMINATE, *last = UNIT->time;
    return fault == DISCARD ? fmi3Discard : 0;
}
fmi3Status fmi3UpdateDiscreteStates(void *c, bool *again, bool *ends, bool *nominals, bool *values, bool *timed, double *at) {
    *again = *ends = *nominals = *values = *timed = false;
    return 0;
}
fmi3Status fmi3EnterContinuousTimeMode(void *c) { return 0; }
fmi3Status fmi3SetTime(void *c, double time) { UNIT->time = time; return 0; }
fmi3Status fmi3GetContinuousStates(void *c, double x[], size_t n) { x[0] = UNIT->real[X]; return 0; }
fmi3Status fmi3SetContinuousStates(void *c, const double x[], size_t n) { UNIT->real[X] = x[0]; return 0; }
fmi3Status fmi3GetContinuousStateDerivatives(void *c, double rates[], size_t n) { rates[0] = get(c, RATE); return 0; }
fmi3Status fmi3GetEventIndicators(void *c, double z[], size_t n) { return 0; }
fmi3Status fmi3GetNominalsOfContinuousStates(void *c, double x[], size_t n) { x[0] = 1; return 0; }
#endif
