// Prints the pitch of a WAV as CSV, with a standalone file and ONNX Runtime. README.md says how to build it.

#include <onnxruntime_cxx_api.h>

#include <algorithm>
#include <cstdio>
#include <filesystem>
#include <iterator>

#include "wav.h"

// Any number gives the same pitch. A live program would pass one block at a time.
constexpr size_t BLOCKS_PER_CALL = 64;

// The file's metadata, as docs/standalone.md describes it. Lengths are in samples.
struct Contract {
    size_t sample_rate, block, hop, lag, flush, state_size;
    float threshold;
};

Contract read_contract(const Ort::Session& session) {
    auto text = [&](const char* key) -> std::string {
        Ort::AllocatorWithDefaultOptions allocator;
        const auto value = session.GetModelMetadata().LookupCustomMetadataMapAllocated(key, allocator);
        return value ? value.get() : "";
    };
    if (text("edgepitch.standalone") != "1")
        throw std::runtime_error("The model is not a standalone file of version 1. Make one with: "
                                 "edgepitch export --standalone");
    auto count = [&](const char* key) { return std::stoul(text(key)); };
    return {count("sample_rate"), count("block"), count("hop"), count("lag"),
            count("flush"), count("state_size"), std::stof(text("threshold"))};
}

Ort::Session open_model(const Ort::Env& environment, const std::filesystem::path& path) try {
    Ort::SessionOptions options;
    options.SetIntraOpNumThreads(1);
    return {environment, path.c_str(), options};
} catch (const Ort::Exception& error) {
    throw std::runtime_error(path.string() + " cannot be loaded. Give a standalone ONNX file first, then the WAV. " +
                             "ONNX Runtime says: " + error.what());
}

// One stream's row, as a tensor of shape [1, size] that borrows its values.
Ort::Value row(float* values, size_t size) {
    const int64_t shape[] = {1, int64_t(size)};
    const auto memory = Ort::MemoryInfo::CreateCpu(OrtArenaAllocator, OrtMemTypeDefault);
    return Ort::Value::CreateTensor<float>(memory, values, size, shape, std::size(shape));
}

void print_track(Ort::Session& session, const Contract& model, std::vector<float> audio) {
    // Zeros fill the last block, and more of them push the last frames out.
    const size_t length = audio.size();
    audio.resize((length + model.block - 1) / model.block * model.block + model.flush);

    const char* input_names[] = {"audio", "state"};
    const char* output_names[] = {"frequency", "confidence", "next_state"};
    std::vector<float> state(model.state_size);

    std::puts("time,frequency,confidence,voiced");
    for (size_t start = 0; start < audio.size(); start += BLOCKS_PER_CALL * model.block) {
        const size_t size = std::min(BLOCKS_PER_CALL * model.block, audio.size() - start);
        const Ort::Value inputs[] = {row(&audio[start], size), row(state.data(), state.size())};
        const auto outputs = session.Run(Ort::RunOptions{nullptr}, input_names, inputs, std::size(inputs),
                                         output_names, std::size(output_names));
        const float* frequency = outputs[0].GetTensorData<float>();
        const float* confidence = outputs[1].GetTensorData<float>();
        std::copy_n(outputs[2].GetTensorData<float>(), state.size(), state.begin());

        for (size_t frame = 0; frame < size / model.hop; ++frame) {
            const int64_t centre = int64_t(start + frame * model.hop) - int64_t(model.lag);
            if (centre < 0 || centre > int64_t(length)) continue;
            std::printf("%.6f,%.3f,%.4f,%d\n", double(centre) / model.sample_rate, frequency[frame],
                        confidence[frame], confidence[frame] >= model.threshold);
        }
    }
    if (std::fflush(stdout) || std::ferror(stdout))
        throw std::runtime_error("The CSV could not be written. Check that the disk has room.");
}

int main(int argc, char** argv) try {
    if (argc != 3) {
        std::fputs("usage: track MODEL.standalone.fp32.onnx RECORDING.wav\n", stderr);
        return 2;
    }
    const Ort::Env environment(ORT_LOGGING_LEVEL_ERROR);
    Ort::Session session = open_model(environment, argv[1]);
    const Contract model = read_contract(session);
    print_track(session, model, read_wav(argv[2], model.sample_rate));
} catch (const std::exception& error) {
    std::fprintf(stderr, "error: %s\n", error.what());
    return 1;
}
