// This holds what differs between a GPU, under NVRTC, and a CPU, under g++, and then the helpers of the printed code.
typedef unsigned word;

#ifdef __CUDACC__
#define DEVICE __device__ __forceinline__
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
#define ROLLED _Pragma("unroll 1")
#define UNROLLED _Pragma("unroll")
#define EACH_LANE(k) const int k = blockIdx.x * THREADS + threadIdx.x;
DEVICE word ticks() { word cycles; asm volatile("mov.u32 %0, %%clock;" : "=r"(cycles)); return cycles; }
DEVICE int peek(const int *address) { return *(const volatile int *)address; }
// Neighbouring numbers in a column of a table come in one load.
DEVICE float of_four(const word *four, int k) {
    const float4 x = __ldg((const float4 *)four);
    return k == 0 ? x.x : k == 1 ? x.y : k == 2 ? x.z : x.w;
}
#else
#include <math.h>
#include <string.h>
#include <time.h>
#define DEVICE static inline
#define KERNEL extern "C" void
#define ROLLED
#define UNROLLED
#define EACH_LANE(k) _Pragma("omp parallel for schedule(guided) num_threads(THREADS)") for (int k = 0; k < LANES; k++)
DEVICE word ticks() { timespec t; clock_gettime(CLOCK_MONOTONIC, &t); return t.tv_sec * 1000000000ull + t.tv_nsec; }
DEVICE int peek(const int *address) { return __atomic_load_n(address, __ATOMIC_RELAXED); }
DEVICE float of_four(const word *four, int k) { float x; memcpy(&x, four + k, sizeof x); return x; }
// The rest stands in for CUDA's own functions.
DEVICE float rsqrtf(float x) { return 1 / sqrtf(x); }
DEVICE int __float2int_rz(float x) { return x != x ? 0 : x >= 0x1p31f ? 0x7fffffff : (int)(x < -0x1p31f ? -0x1p31f : x); }
DEVICE word __float2uint_rz(float x) { return x >= 0x1p32f ? ~0u : x > 0 ? (word)x : 0; }
template <class T> DEVICE T __ldg(const T *address) { return *address; }
DEVICE int atomicAdd(int *address, int x) { return __atomic_fetch_add(address, x, __ATOMIC_RELAXED); }
DEVICE void atomicAdd(float *address, float x) { _Pragma("omp atomic") *address += x; }
DEVICE void atomicMax(int *address, int x) { _Pragma("omp critical") *address = x > *address ? x : *address; }
#endif

// This reads the same bits as another type.
template <class To, class From> DEVICE To as(From x) { To y; memcpy(&y, &x, sizeof y); return y; }

// A NaN has to survive these, as it does in XLA, or a broken flight would look like a miss.
template <class T> DEVICE T lesser(T a, T b) { return a < b || a != a ? a : b; }
template <class T> DEVICE T greater(T a, T b) { return a > b || a != a ? a : b; }
#if __CUDA_ARCH__ >= 800
DEVICE float lesser(float a, float b) { float x; asm("min.NaN.f32 %0, %1, %2;" : "=f"(x) : "f"(a), "f"(b)); return x; }
DEVICE float greater(float a, float b) { float x; asm("max.NaN.f32 %0, %1, %2;" : "=f"(x) : "f"(a), "f"(b)); return x; }
#endif

DEVICE int clipped(int k, int last) { return lesser(greater(k, 0), last); }
DEVICE int clipped(word k, int last) { return lesser(k, (word)last); }

// This gives the order in which JAX sorts, which gives NaN a rank too.
template <class T> DEVICE T rank(T x) { return x; }
DEVICE int rank(float x) { return as<int>(x) < 0 ? as<int>(x) ^ 0x7fffffff : as<int>(x); }

// These give XLA's answers, also where C++ has none: for a divisor of 0 or -1, and for a shift by the whole width or more.
#define WIDTH(T) (8 * (word)sizeof(T))
template <class T> DEVICE T quotient(T a, T b) { return b == 0 ? -1 : b < 0 && b == -1 ? -(word)a : a / b; }
template <class T> DEVICE T left_over(T a, T b) { return b == 0 ? a : b < 0 && b == -1 ? 0 : a % b; }
template <class T> DEVICE T shift_left(T a, T n) { return (word)n < WIDTH(T) ? (word)a << n : 0; }
template <class T> DEVICE T shift_right_logical(T a, T n) {
    return (word)n < WIDTH(T) ? ((word)a & ~0u >> (32 - WIDTH(T))) >> n : 0;
}
template <class T> DEVICE T shift_right_arithmetic(T a, T n) {
    return (int)((word)a << (32 - WIDTH(T))) >> (32 - WIDTH(T) + lesser((word)n, WIDTH(T) - 1));
}
template <class T> DEVICE T inverted(T x) { return ~x; }
DEVICE bool inverted(bool x) { return !x; }
