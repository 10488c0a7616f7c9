/* From the network's outputs to pitch and confidence, as edgepitch/inference/decoding.py does. */
#ifndef EDGEPITCH_DECODING_H
#define EDGEPITCH_DECODING_H

#include "hum.h"
#include "network.h"

/* The mean of the candidates around the best, each moved by its offset and weighted by its probability. */
SIMD float find_frequency(const edgepitch_model *model, const float *record, size_t estimate, const float *logits) {
    const float *offsets = record + model->head.output + (model->estimates + estimate) * model->group;
    float most = largest(logits, model->candidates);
    size_t best = 0;
    while (logits[best] < most && best + 1 < model->candidates) {
        best++;
    }
    double sum = 0;
    double total = 0;
    size_t first = best < model->radius ? 0 : best - model->radius;
    for (size_t near = first; near <= best + model->radius && near < model->candidates; near++) {
        double weight = expf(logits[near] - most);
        double offset = offsets[near / model->group * model->head.output_stride + near % model->group];
        sum += weight * ((double)near + offset);
        total += weight;
    }
    return (float)(model->first_hz * exp2(sum / total * model->cents / 1200));
}

SIMD void decode(const call *request, const frame *one) {
    const edgepitch_model *model = request->model;
    for (size_t estimate = 0; estimate < model->estimates; estimate++) {
        size_t result = one->result + estimate;
        const float *logits = one->record + model->logits + estimate * round_up(model->candidates, LINE);
        float voicing = one->record[model->voicing.output + estimate];
        request->frequency[result] = find_frequency(model, one->record, estimate, logits);
        bool hum = is_hum(model, one, estimate, request->frequency[result]);
        request->confidence[result] = hum ? 0 : 1 / (1 + expf(-voicing));
        if (request->scores) {
            float *scores = request->scores + result * model->score_width;
            memcpy(scores, logits, model->candidates * sizeof(float));
            read_head(model, one->record, model->estimates + estimate, scores + model->candidates);
            scores[2 * model->candidates] = voicing;
        }
    }
}

#endif
