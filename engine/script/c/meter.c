/* The jump out of a script that has reached a limit. It is in C because Rust cannot call setjmp. */
#include <setjmp.h>

#include "meter.h"

__thread int64_t baton_ticks;
static __thread jmp_buf exit_point;
static __thread int stop_reason;

void baton_stop(int reason) {
  stop_reason = reason;
  _longjmp(exit_point, 1);
}

void baton_charge(int64_t ticks) { baton_spend(ticks); }

int baton_metered(void (*body)(void *), void *data, int64_t *ticks) {
  baton_ticks = *ticks;
  stop_reason = BATON_FINISHED;
  if (_setjmp(exit_point) == 0) body(data);
  *ticks = baton_ticks;
  return stop_reason;
}
