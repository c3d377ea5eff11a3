/* A tank, level' = valve - drain * level, as an FMU of VERSION 2 or 3, for either interface.
   Its state is global, as many FMUs' is. Above a level of 5 it empties, and below -5 it fails. */
#include <stddef.h>

#if VERSION == 2
#define FMI(name) fmi2##name
typedef int Flag;
#else
#define FMI(name) fmi3##name
typedef _Bool Flag;
#endif

enum { LEVEL, RATE, VALVE, DRAIN, TIME };
static double v[5] = {1, 0, 0, 1, 0};

static double rate(void) { return v[VALVE] - v[DRAIN] * v[LEVEL]; }
static void spill(void) { v[LEVEL] *= v[LEVEL] < 5; }

static int get(const unsigned *at, size_t n, double *x) {
    for (size_t i = 0; i < n; i++) x[i] = at[i] == RATE ? rate() : v[at[i]];
    return 0;
}

static int set(const unsigned *at, size_t n, const double *x) {
    for (size_t i = 0; i < n; i++) v[at[i]] = x[i];
    return 0;
}

static int step(double h) {
    for (int i = 0; i < 10000; i++) v[LEVEL] += h / 10000 * rate(), spill();
    return v[LEVEL] < -5 ? 3 : 0;
}

int FMI(GetContinuousStates)(void *c, double *x) { return *x = v[LEVEL], 0; }
int FMI(SetContinuousStates)(void *c, const double *x) { return v[LEVEL] = *x, 0; }
int FMI(GetNominalsOfContinuousStates)(void *c, double *x) { return *x = 1, 0; }
int FMI(GetEventIndicators)(void *c, double *x) { return *x = v[LEVEL] - 5, 0; }
int FMI(DoStep)(void *c, double t, double h) { return t > v[TIME] + 1e-9 ? 3 : (v[TIME] += h, step(h)); }

#if VERSION == 2
void *fmi2Instantiate(void) { return v; }
int fmi2GetReal(void *c, const unsigned *at, size_t n, double *x) { return get(at, n, x); }
int fmi2SetReal(void *c, const unsigned *at, size_t n, double *x) { return set(at, n, x); }
int fmi2GetDerivatives(void *c, double *x) { return *x = rate(), 0; }
int fmi2NewDiscreteStates(void *c, Flag *flags) { return spill(), flags[1] = v[LEVEL] < -5, 0; }
#else
void *fmi3InstantiateCoSimulation(void) { return v; }
void *fmi3InstantiateModelExchange(void) { return v; }
int fmi3GetFloat64(void *c, const unsigned *at, size_t n, double *x) { return get(at, n, x); }
int fmi3SetFloat64(void *c, const unsigned *at, size_t n, double *x) { return set(at, n, x); }
int fmi3GetContinuousStateDerivatives(void *c, double *x) { return *x = rate(), 0; }
int fmi3UpdateDiscreteStates(void *c, Flag *more, Flag *end) { return spill(), *end = v[LEVEL] < -5, 0; }
#endif
