// What differs between a GPU, under NVRTC, and a CPU, where the threads of a kernel run one after another.
typedef unsigned word;

#ifdef __CUDACC__
#define DEVICE __device__ __forceinline__
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
#define ROLLED _Pragma("unroll 1")
#define UNROLLED _Pragma("unroll")
#define EACH_THREAD(k, count) for (int k = blockIdx.x * THREADS + threadIdx.x; k < (count); k += gridDim.x * THREADS)
// A NaN has to survive these, as it does in XLA, or a broken flight would look like a miss.
DEVICE float lesser(float a, float b) { float x; asm("min.NaN.f32 %0, %1, %2;" : "=f"(x) : "f"(a), "f"(b)); return x; }
DEVICE float greater(float a, float b) { float x; asm("max.NaN.f32 %0, %1, %2;" : "=f"(x) : "f"(a), "f"(b)); return x; }
// Neighbouring coefficients of a rung come in one load.
DEVICE float of_four(const word *four, int k) {
    const float4 x = __ldg((const float4 *)four);
    return k == 0 ? x.x : k == 1 ? x.y : k == 2 ? x.z : x.w;
}
#else
#include <math.h>
#include <string.h>
#define DEVICE static inline
#define KERNEL extern "C" void
#define ROLLED
#define UNROLLED
#define EACH_THREAD(k, count) for (int k = 0; k < (count); k++)
DEVICE float lesser(float a, float b) { return a < b || a != a ? a : b; }
DEVICE float greater(float a, float b) { return a > b || a != a ? a : b; }
DEVICE float of_four(const word *four, int k) { float x; memcpy(&x, four + k, sizeof x); return x; }
DEVICE float rsqrtf(float x) { return 1 / sqrtf(x); }
DEVICE word __ldg(const word *place) { return *place; }
template <class T> DEVICE T atomicAdd(T *place, T x) { const T old = *place; *place += x; return old; }
DEVICE void atomicMax(int *place, int x) { *place = x > *place ? x : *place; }
#endif

// The same bits as another type.
template <class To, class From> DEVICE To as(From x) { To y; memcpy(&y, &x, sizeof y); return y; }
template <class T> DEVICE T lesser(T a, T b) { return a < b ? a : b; }
template <class T> DEVICE T greater(T a, T b) { return a > b ? a : b; }
DEVICE float magnitude(float x) { return fabsf(x); }
DEVICE int magnitude(int x) { return x < 0 ? -x : x; }
