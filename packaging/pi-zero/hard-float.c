// Preloaded, this lets a hard-float program call the mathematics of a soft-float C library: each
// function takes its values in VFP registers, and passes them on in integer ones.
#define _GNU_SOURCE
#include <dlfcn.h>

#define ADAPT(result, name, parameters, arguments)                                                 \
    __attribute__((pcs("aapcs-vfp"))) result name parameters                                       \
    {                                                                                              \
        static result(*soft) parameters;                                                           \
        if (!soft)                                                                                 \
            soft = dlsym(RTLD_NEXT, #name);                                                        \
        return soft arguments;                                                                     \
    }

// Each makes both the function of doubles and that of floats.
#define UNARY(name) ADAPT(double, name, (double x), (x)) ADAPT(float, name##f, (float x), (x))
#define BINARY(name)                                                                               \
    ADAPT(double, name, (double x, double y), (x, y))                                              \
    ADAPT(float, name##f, (float x, float y), (x, y))

UNARY(cos)
UNARY(exp)
UNARY(exp2)
UNARY(log)
UNARY(log2)
UNARY(sin)
BINARY(atan2)
BINARY(hypot)
BINARY(pow)
ADAPT(void, sincos, (double x, double* sine, double* cosine), (x, sine, cosine))
ADAPT(void, sincosf, (float x, float* sine, float* cosine), (x, sine, cosine))
