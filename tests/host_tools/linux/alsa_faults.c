/* Preloaded into the real arecord, since ALSA's file plugin never overruns and accepts any settings. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

enum { STATE_XRUN = 4 };
#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static long setting(const char *name) { return getenv(name) ? atol(getenv(name)) : 0; }
static int has_overrun;

/* The first recording overruns, and leaves NEXT_FILE in the place of FILE for the second. */
long snd_pcm_readi(void *pcm, void *buffer, unsigned long frames) {
    static long total;
    if (setting("OVERRUN_AT") && total >= setting("OVERRUN_AT") && !rename(getenv("NEXT_FILE"), getenv("FILE"))) {
        has_overrun = 1;
        return -EPIPE;
    }
    if (setting("UNPLUG_AT") && total >= setting("UNPLUG_AT"))
        return -ENODEV;
    total += frames;
    return REAL(snd_pcm_readi)(pcm, buffer, frames);
}

int snd_pcm_status_get_state(const void *status) {
    return has_overrun ? STATE_XRUN : REAL(snd_pcm_status_get_state)(status);
}

int snd_pcm_hw_params_set_format(void *pcm, void *params, int format) {
    if (setting("ONLY_FORMAT") && format != setting("ONLY_FORMAT"))
        return -EINVAL;
    return REAL(snd_pcm_hw_params_set_format)(pcm, params, format);
}

int snd_pcm_hw_params_set_channels(void *pcm, void *params, unsigned channels) {
    if (setting("ONLY_CHANNELS") && channels != setting("ONLY_CHANNELS"))
        return -EINVAL;
    return REAL(snd_pcm_hw_params_set_channels)(pcm, params, channels);
}

int snd_pcm_hw_params_set_rate_near(void *pcm, void *params, unsigned *rate, int *direction) {
    int snd_pcm_hw_params_set_rate(void *, void *, unsigned, int);
    *rate = setting("ONLY_RATE") ? setting("ONLY_RATE") : *rate;
    return REAL(snd_pcm_hw_params_set_rate)(pcm, params, *rate, 0);
}
