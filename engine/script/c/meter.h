/* The count of work left to this thread's script, in ticks. See src/vm/meter.rs. */
#ifndef BATON_METER_H
#define BATON_METER_H

#include <stdint.h>

enum { BATON_FINISHED, BATON_OUT_OF_WORK };

extern __thread int64_t baton_ticks __attribute__((tls_model("initial-exec")));

__attribute__((noreturn, cold)) void baton_stop(int reason);

static inline void baton_spend(int64_t ticks) {
  if ((baton_ticks -= ticks) < 0) baton_stop(BATON_OUT_OF_WORK);
}

#endif
