// Stands in for NVIDIA's driver, libcuda.so.1. It prints the calls that it gets, and a launch on stream 0 fails.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <string.h>

int cuInit(unsigned flags) { return 0; }
int cuDriverGetVersion(int *version) { *version = 13000; return 0; }

int cuLibraryLoadData(void **library, const char *code) {
    *library = (void *)7;
    return strncmp(code, "\177ELF", 4) ? 200 : 0;
}

int cuLibraryGetKernel(void **kernel, void *library, const char *name) {
    *kernel = strdup(name);
    return library == (void *)7 ? 0 : 400;
}

int cuLaunchKernel(const char *kernel, unsigned x, unsigned y, unsigned z, unsigned threads_x, unsigned threads_y,
                   unsigned threads_z, unsigned memory, size_t stream, size_t **arguments, void **extra) {
    if (!stream) return 701;
    printf("%s %u %u %u, %u %u %u, %u %zu:", kernel, x, y, z, threads_x, threads_y, threads_z, memory, stream);
    for (int k = 0; k < 4; k++) printf(" %zu", *arguments[k]);
    printf("\n");
    return fflush(stdout);
}

int cuGetProcAddress_v2(const char *name, void **function) {
    *function = dlsym(dlopen("libcuda.so.1", RTLD_LAZY), name);
    return 0;
}
