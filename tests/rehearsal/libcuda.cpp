// A stand-in for NVIDIA's driver library, on host memory, with the functions that edgepitch and pycuda call.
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
#include <vector>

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
int streams, events, graphs, pending, launches, replays, misuses;
thread_local int pushes;
// This thread's capture: work that is recorded, and not carried out.
thread_local struct { CUstream stream; bool spoilt; std::vector<std::function<void()>> work; } capture;

CUresult misuse(const char *function, const char *fault, CUresult status = CUDA_ERROR_INVALID_VALUE) {
    std::fprintf(stderr, "stand-in driver: %s: %s\n", function, fault);
    misuses++;
    return status;
}

#define NEED_CONTEXT() \
    if (!pushes) return misuse(__func__, "no context is current in this thread", CUDA_ERROR_INVALID_CONTEXT)
// Waiting, allocating and freeing all spoil a capture. The real driver only returns an error, so this is no misuse.
#define NEED_NO_CAPTURE() \
    if (capture.stream) return capture.spoilt = true, CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED
#define NEED(condition) \
    if (!(condition)) return misuse(__func__, "expected " #condition)

bool holds(const Allocations &allocations, uintptr_t address, size_t size) {
    auto after = allocations.upper_bound(address);
    return after != allocations.begin() && address + size <= std::prev(after)->first + std::prev(after)->second;
}

uintptr_t allocate(Allocations &allocations, size_t size) {
    void *memory = std::memset(std::aligned_alloc(256, (size + 255) / 256 * 256), 0xFF, size);
    allocations[uintptr_t(memory)] = size;
    return uintptr_t(memory);
}

CUresult release(Allocations &allocations, uintptr_t address) {
    NEED_CONTEXT();
    NEED_NO_CAPTURE();
    NEED(pending == 0 && allocations.erase(address));
    std::free(reinterpret_cast<void *>(address));
    return CUDA_SUCCESS;
}

struct Account {
    ~Account() {
        const char *path = std::getenv("STAND_IN_DRIVER_LOG");
        if (FILE *log = path ? std::fopen(path, "a") : nullptr) {
            size_t leaks = device_memory.size() + pinned_memory.size() + streams + events + graphs;
            std::fprintf(log, "{\"launches\": %d, \"replays\": %d, ", launches, replays);
            std::fprintf(log, "\"misuses\": %d, \"leaks\": %zu}\n", misuses, leaks);
            std::fclose(log);
        }
    }
} account;

}  // namespace

struct CUctx_st {} primary;
struct CUstream_st { std::shared_ptr<Queue> queue = std::make_shared<Queue>(); unsigned flags; };
struct CUgraph_st { std::vector<std::function<void()>> work; };
struct CUgraphExec_st : CUgraph_st {};
struct CUevent_st { std::shared_ptr<Queue> queue = std::make_shared<Queue>(); size_t count = 0; };

static CUresult enqueue(CUstream stream, std::function<void()> operation) {
    NEED_CONTEXT();
    NEED(stream != nullptr);  // the default stream would make every other wait
    if (stream == capture.stream) return capture.work.push_back(operation), CUDA_SUCCESS;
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

CUresult cuStreamCreate(CUstream *stream, unsigned flags) {
    NEED_CONTEXT();
    return *stream = new CUstream_st, (*stream)->flags = flags, streams++, CUDA_SUCCESS;
}

CUresult cuStreamDestroy(CUstream stream) {
    NEED_CONTEXT();
    return delete stream, streams--, CUDA_SUCCESS;
}

CUresult cuStreamSynchronize(CUstream stream) {
    NEED_CONTEXT();
    NEED_NO_CAPTURE();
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
    NEED_NO_CAPTURE();
    return event->queue->finish(event->count), CUDA_SUCCESS;
}

// The simulated TensorRT runs its engines by this.
CUresult cuLaunchHostFunc(CUstream stream, CUhostFn function, void *argument) {
    return launches++, enqueue(stream, [=] { function(argument); });
}

// Memory

CUresult cuMemAlloc(CUdeviceptr *address, size_t size) {
    NEED_CONTEXT();
    NEED_NO_CAPTURE();
    NEED(size > 0);
    return *address = allocate(device_memory, size), CUDA_SUCCESS;
}

CUresult cuMemHostAlloc(void **memory, size_t size, unsigned) {
    NEED_CONTEXT();
    NEED_NO_CAPTURE();
    return *memory = reinterpret_cast<void *>(allocate(pinned_memory, size)), CUDA_SUCCESS;
}

CUresult cuMemFree(CUdeviceptr address) { return release(device_memory, address); }
CUresult cuMemFreeHost(void *memory) { return release(pinned_memory, uintptr_t(memory)); }

CUresult cuMemGetAddressRange(CUdeviceptr *base, size_t *size, CUdeviceptr address) {
    NEED(device_memory.count(address));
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

CUresult cuMemcpyDtoDAsync(CUdeviceptr to, CUdeviceptr from, size_t size, CUstream stream) {
    NEED(holds(device_memory, to, size) && holds(device_memory, from, size));
    return enqueue(stream, [=] { std::memcpy(reinterpret_cast<void *>(to), reinterpret_cast<void *>(from), size); });
}

// Graphs. NVIDIA's header gives these their exported names and checks their signatures.

CUresult cuStreamBeginCapture(CUstream stream, CUstreamCaptureMode mode) {
    NEED_CONTEXT();
    NEED(stream && stream->flags == CU_STREAM_NON_BLOCKING && mode == CU_STREAM_CAPTURE_MODE_THREAD_LOCAL);
    NEED(!capture.stream);
    return capture = {stream, false, {}}, CUDA_SUCCESS;
}

CUresult cuStreamIsCapturing(CUstream stream, CUstreamCaptureStatus *status) {
    return *status = stream == capture.stream ? CU_STREAM_CAPTURE_STATUS_ACTIVE : CU_STREAM_CAPTURE_STATUS_NONE, CUDA_SUCCESS;
}

CUresult cuStreamEndCapture(CUstream stream, CUgraph *graph) {
    NEED(stream && stream == capture.stream);
    capture.stream = nullptr, *graph = nullptr;
    if (capture.spoilt) return CUDA_ERROR_STREAM_CAPTURE_INVALIDATED;
    return *graph = new CUgraph_st{capture.work}, graphs++, CUDA_SUCCESS;
}

CUresult cuGraphInstantiateWithFlags(CUgraphExec *executable, CUgraph graph, unsigned long long flags) {
    NEED_CONTEXT();
    NEED(graph && flags == 0);
    return *executable = new CUgraphExec_st{*graph}, graphs++, CUDA_SUCCESS;
}

CUresult cuGraphLaunch(CUgraphExec executable, CUstream stream) {
    return replays++, enqueue(stream, [work = executable->work] { for (auto &operation : work) operation(); });
}

CUresult cuGraphDestroy(CUgraph graph) {
    NEED_CONTEXT();
    return delete graph, graphs--, CUDA_SUCCESS;
}

CUresult cuGraphExecDestroy(CUgraphExec executable) {
    NEED_CONTEXT();
    return delete executable, graphs--, CUDA_SUCCESS;
}
