/* The floating-point formats of a network's tensors. native/gating.py mirrors them. */
#ifndef NMD_FORMATS_H
#define NMD_FORMATS_H

#include <stdint.h>
#include <string.h>

enum { FLOAT32, BFLOAT16, FLOAT16, FORMATS };

static inline float from_bits(uint32_t bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static inline float entry(const void *array, int64_t index, int format) {
    if (format == FLOAT32) return ((const float *)array)[index];
    const uint32_t bits = ((const uint16_t *)array)[index];
    if (format == BFLOAT16) return from_bits(bits << 16);
    const uint32_t shifted = (bits & 0x8000) << 16 | (bits & 0x7fff) << 13;
    if ((bits & 0x7c00) == 0x7c00) return from_bits(shifted | 0x7f800000); /* infinity or NaN */
    return from_bits(shifted) * 0x1p112f;
}

#endif
