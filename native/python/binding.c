/* What edgepitch/backends/native/ calls besides the public header. Python keeps the states, so streams share a call. */
#include "../src/model.h"

EDGEPITCH_API size_t ep_state_size(const edgepitch_model *model) { return model->state_size; }

EDGEPITCH_API size_t ep_workspace_size(const edgepitch_model *model) { return model->workspace_size; }

/* The sizes of a call's arrays, which Python checks against the model's description. */
EDGEPITCH_API bool ep_has_shapes(const edgepitch_model *model, size_t block, size_t estimates, size_t score_width) {
    return model->block == block && model->estimates == estimates && model->score_width == score_width;
}

EDGEPITCH_API void ep_call(const call *request) { ep_run(request); }
