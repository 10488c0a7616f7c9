// Reads a mono WAV of 16, 24 or 32-bit integers or of 32-bit floats, and refuses all else.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <fstream>
#include <sstream>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

inline uint32_t little_endian(std::string_view bytes) {
    uint32_t value = 0;
    for (size_t i = 0; i < bytes.size(); ++i) value |= uint32_t(uint8_t(bytes[i])) << 8 * i;
    return value;
}

// The samples of a recording at `rate` hertz, with full scale at 1.
inline std::vector<float> read_wav(const std::string& path, size_t rate) {
    auto refusal = [&](const std::string& fault, const std::string& option = "") {
        return std::runtime_error(path + " " + fault + ". Convert it with: ffmpeg " + option + "-i \"" + path +
                                  "\" -ac 1 -ar " + std::to_string(rate) + " converted.wav");
    };
    std::ostringstream content;
    if (!(content << std::ifstream(path, std::ios::binary).rdbuf()))
        throw std::runtime_error("Nothing can be read from " + path + ". Give the path of a WAV file.");
    const std::string bytes = content.str();
    std::string_view rest = bytes, format, data;
    if (rest.size() < 12 || rest.substr(0, 4) != "RIFF" || rest.substr(8, 4) != "WAVE")
        throw refusal("is not a plain WAV file");

    // The chunks must fill the file, or part of the recording would be lost without a word.
    for (rest.remove_prefix(12); !rest.empty();) {
        const std::string_view name = rest.substr(0, 4);
        const uint64_t size = little_endian(rest.substr(name.size(), 4));
        if (8 + size > rest.size() || name[0] == '\0' || name == "RIFF")  // silence, or a second file, is no chunk
            throw refusal("is damaged: its length is not what its header says", "-ignore_length 1 ");
        if (name == "fmt ") format = rest.substr(8, size);
        if (name == "data") data = rest.substr(8, size);
        rest.remove_prefix(std::min<uint64_t>(8 + size + size % 2, rest.size()));
    }
    if (format.size() < 16) throw refusal("is damaged: it does not say how its samples are stored");
    if (data.empty()) throw std::runtime_error(path + " holds no samples. Record it again.");

    enum : uint32_t { INTEGER = 1, FLOAT = 3, EXTENSIBLE = 0xFFFE };
    auto field = [&](size_t offset, size_t size) { return little_endian(format.substr(offset, size)); };
    const uint32_t encoding = field(field(0, 2) == EXTENSIBLE && format.size() >= 26 ? 24 : 0, 2);
    const uint32_t channels = field(2, 2), sample_rate = field(4, 4), width = field(12, 2), bits = field(14, 2);
    if (channels != 1) throw refusal("has " + std::to_string(channels) + " channels, not 1");
    if (sample_rate != rate) throw refusal("is at " + std::to_string(sample_rate) + " Hz, not the model's rate");
    if (!(encoding == INTEGER && (bits == 16 || bits == 24 || bits == 32)) && !(encoding == FLOAT && bits == 32))
        throw refusal("holds neither 16, 24 or 32-bit integers nor 32-bit floats");
    if (width * 8 != bits || data.size() % width) throw refusal("is damaged: its sizes contradict each other");

    std::vector<float> samples(data.size() / width);
    for (size_t i = 0; i < samples.size(); ++i) {
        const uint32_t word = little_endian(data.substr(i * width, width)) << (32 - bits);
        if (encoding == FLOAT) std::memcpy(&samples[i], &word, sizeof word);
        else samples[i] = int32_t(word) / 2147483648.0f;
        if (!(std::abs(samples[i]) <= 4))  // also true of NaN
            throw std::runtime_error(path + " holds the sample " + std::to_string(samples[i]) +
                                     ". Save it again with finite samples from -1 to 1.");
    }
    return samples;
}
