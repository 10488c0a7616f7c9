// A stand-in for NVIDIA's driver library, on host memory, with the functions that pycuda calls for edgepitch.
//
// Like the simulated device, it carries out queued work only when something waits for it, and fills new memory with
// NaN, so a missing synchronisation gives wrong numbers. When the process ends, it appends an account of it to the file
// that STAND_IN_DRIVER_LOG names. It takes no lock, since edgepitch lets one thread at a time use the GPU.
#include <cuda.h>

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <functional>
#include <map>
#include <memory>

namespace {

struct Queue {
    std::deque<std::function<void()>> work;
    size_t queued = 0;

    // Carry out the first `count` operations ever queued, and no more.
    void finish(size_t count) {
        while (queued - work.size() < count) {
            auto operation = std::move(work.front());
            work.pop_front();
            operation();
        }
    }
};

using Allocations = std::map<uintptr_t, size_t>;
Allocations device_memory, pinned_memory;
int streams, events, pending, launches, misuses;
thread_local int pushes;

CUresult misuse(const char *function, const char *fault, CUresult status = CUDA_ERROR_INVALID_VALUE) {
    std::fprintf(stderr, "stand-in driver: %s: %s\n", function, fault);
    misuses++;
    return status;
}

#define NEED_CONTEXT() \
    if (!pushes) return misuse(__func__, "no context is current in this thread", CUDA_ERROR_INVALID_CONTEXT)
#define NEED(condition) \
    if (!(condition)) return misuse(__func__, "expected " #condition)

bool holds(const Allocations &allocations, uintptr_t address, size_t size) {
    auto found = allocations.find(address);
    return found != allocations.end() && size <= found->second;
}

uintptr_t allocate(Allocations &allocations, size_t size) {
    void *memory = std::memset(std::aligned_alloc(256, (size + 255) / 256 * 256), 0xFF, size);
    allocations[uintptr_t(memory)] = size;
    return uintptr_t(memory);
}

CUresult release(Allocations &allocations, uintptr_t address) {
    NEED_CONTEXT();
    NEED(pending == 0 && allocations.erase(address));
    std::free(reinterpret_cast<void *>(address));
    return CUDA_SUCCESS;
}

struct Account {
    ~Account() {
        const char *path = std::getenv("STAND_IN_DRIVER_LOG");
        if (FILE *log = path ? std::fopen(path, "a") : nullptr) {
            size_t leaks = device_memory.size() + pinned_memory.size() + streams + events;
            std::fprintf(log, "{\"launches\": %d, \"misuses\": %d, \"leaks\": %zu}\n", launches, misuses, leaks);
            std::fclose(log);
        }
    }
} account;

}  // namespace

struct CUctx_st {} primary;
struct CUstream_st { std::shared_ptr<Queue> queue = std::make_shared<Queue>(); };
struct CUevent_st { std::shared_ptr<Queue> queue = std::make_shared<Queue>(); size_t count = 0; };

static CUresult enqueue(CUstream stream, std::function<void()> operation) {
    NEED_CONTEXT();
    NEED(stream != nullptr);  // the default stream would make every other wait
    stream->queue->work.push_back([operation] { pending--, operation(); });
    stream->queue->queued++, pending++;
    return CUDA_SUCCESS;
}

// The device and its context

CUresult cuInit(unsigned) { return CUDA_SUCCESS; }
CUresult cuDriverGetVersion(int *version) { return *version = CUDA_VERSION, CUDA_SUCCESS; }
CUresult cuGetErrorString(CUresult, const char **text) { return *text = "refused by the stand-in", CUDA_SUCCESS; }
CUresult cuDeviceGetCount(int *count) { return *count = 1, CUDA_SUCCESS; }
CUresult cuDeviceGet(CUdevice *device, int ordinal) { return *device = 0, ordinal ? CUDA_ERROR_INVALID_DEVICE : CUDA_SUCCESS; }
CUresult cuDeviceGetName(char *name, int size, CUdevice) { return std::snprintf(name, size, "Orin"), CUDA_SUCCESS; }

CUresult cuDeviceGetAttribute(int *value, CUdevice_attribute attribute, CUdevice) {
    NEED(attribute == CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT);
    return *value = 8, CUDA_SUCCESS;
}

CUresult cuDevicePrimaryCtxRetain(CUcontext *context, CUdevice) { return *context = &primary, CUDA_SUCCESS; }
CUresult cuDevicePrimaryCtxRelease(CUdevice) { return CUDA_SUCCESS; }
CUresult cuCtxDetach(CUcontext) { return CUDA_SUCCESS; }
CUresult cuCtxGetCurrent(CUcontext *context) { return *context = pushes ? &primary : nullptr, CUDA_SUCCESS; }

CUresult cuCtxPushCurrent(CUcontext context) {
    NEED(context == &primary);
    return pushes++, CUDA_SUCCESS;
}

CUresult cuCtxPopCurrent(CUcontext *context) {
    NEED_CONTEXT();
    if (context) *context = &primary;
    return pushes--, CUDA_SUCCESS;
}

// Streams and events

CUresult cuStreamCreate(CUstream *stream, unsigned) {
    NEED_CONTEXT();
    return *stream = new CUstream_st, streams++, CUDA_SUCCESS;
}

CUresult cuStreamDestroy(CUstream stream) {
    NEED_CONTEXT();
    return delete stream, streams--, CUDA_SUCCESS;
}

CUresult cuStreamSynchronize(CUstream stream) {
    NEED_CONTEXT();
    return stream->queue->finish(stream->queue->queued), CUDA_SUCCESS;
}

CUresult cuStreamWaitEvent(CUstream stream, CUevent event, unsigned) {
    // The event as it stands now: recording it again changes nothing.
    return enqueue(stream, [mark = *event] { mark.queue->finish(mark.count); });
}

CUresult cuEventCreate(CUevent *event, unsigned) {
    NEED_CONTEXT();
    return *event = new CUevent_st, events++, CUDA_SUCCESS;
}

CUresult cuEventDestroy(CUevent event) {
    NEED_CONTEXT();
    return delete event, events--, CUDA_SUCCESS;
}

CUresult cuEventRecord(CUevent event, CUstream stream) {
    NEED_CONTEXT();
    return *event = {stream->queue, stream->queue->queued}, CUDA_SUCCESS;
}

CUresult cuEventSynchronize(CUevent event) {
    NEED_CONTEXT();
    return event->queue->finish(event->count), CUDA_SUCCESS;
}

// The simulated TensorRT runs its engines by this.
CUresult cuLaunchHostFunc(CUstream stream, CUhostFn function, void *argument) {
    return launches++, enqueue(stream, [=] { function(argument); });
}

// Memory

CUresult cuMemAlloc(CUdeviceptr *address, size_t size) {
    NEED_CONTEXT();
    NEED(size > 0);
    return *address = allocate(device_memory, size), CUDA_SUCCESS;
}

CUresult cuMemHostAlloc(void **memory, size_t size, unsigned) {
    NEED_CONTEXT();
    return *memory = reinterpret_cast<void *>(allocate(pinned_memory, size)), CUDA_SUCCESS;
}

CUresult cuMemFree(CUdeviceptr address) { return release(device_memory, address); }
CUresult cuMemFreeHost(void *memory) { return release(pinned_memory, uintptr_t(memory)); }

CUresult cuMemGetAddressRange(CUdeviceptr *base, size_t *size, CUdeviceptr address) {
    NEED(holds(device_memory, address, 0));
    return *base = address, *size = device_memory[address], CUDA_SUCCESS;
}

CUresult cuMemsetD8Async(CUdeviceptr address, unsigned char value, size_t size, CUstream stream) {
    NEED(holds(device_memory, address, size));
    return enqueue(stream, [=] { std::memset(reinterpret_cast<void *>(address), value, size); });
}

CUresult cuMemcpyHtoDAsync(CUdeviceptr address, const void *host, size_t size, CUstream stream) {
    NEED(holds(device_memory, address, size) && holds(pinned_memory, uintptr_t(host), size));
    return enqueue(stream, [=] { std::memcpy(reinterpret_cast<void *>(address), host, size); });
}

CUresult cuMemcpyDtoHAsync(void *host, CUdeviceptr address, size_t size, CUstream stream) {
    NEED(holds(device_memory, address, size) && holds(pinned_memory, uintptr_t(host), size));
    return enqueue(stream, [=] { std::memcpy(host, reinterpret_cast<void *>(address), size); });
}
