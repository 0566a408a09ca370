/*
 * Included ahead of each of Lua's files. It reads Lua's headers first, and then replaces some of
 * their macros, so that unchanged sources count their work, honour read-only tables, and depend on
 * neither the platform nor the locale.
 *
 * Costs are in ticks, eight to an instruction. Replicas must agree on every one of them.
 */
#ifndef BATON_LUA_H
#define BATON_LUA_H

#include <ctype.h>
#include <locale.h>
#include <math.h>
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* luaconf.h is read only once, so it must define what any file asks of it. */
#define LUA_CORE
#define loslib_c
#include "lua.h"
#include "lauxlib.h"
#include "ldebug.h"
#include "lgc.h"
#include "llex.h"
#include "lopcodes.h"
#include "lparser.h"
#include "lstate.h"
#include "ltable.h"

#include "meter.h"

_Static_assert(sizeof(void *) == 8 && sizeof(TValue) == 16 && sizeof(Node) == 40 &&
                   sizeof(Table) == 64 && sizeof(TString) == 24,
               "memory is counted alike only where Lua's objects have the same sizes");

/*
 * Wraps a function of ltable.c for its callers in other files. Only ltable.c defines `ltable_c`,
 * as nothing. So this gives `name` there, where the function is defined, and `name` followed by
 * "ltable_c", the wrapper, everywhere else.
 */
#define BATON_BY_FILE(name) BATON_JOIN(name, ltable_c)
#define BATON_JOIN(a, b) BATON_PASTE(a, b)
#define BATON_PASTE(a, b) a##b

/* ---- Work: each loop whose length a script controls uses one of these macros. ---- */

#define BATON_COSTS(ticks, value) (baton_spend(ticks), (value))

/* Instructions, and the walks of the compiler and of error messages over them. */
#undef GET_OPCODE
#define GET_OPCODE(i) BATON_COSTS(8, (OpCode)((i) % (1u << SIZE_OP)))
#undef GETARG_sBx
#define GETARG_sBx(i) BATON_COSTS(2, GETARG_Bx(i) - MAXARG_sBx)

/* Calls of the C API, which the loops of the libraries are made of. */
#undef lua_lock
#define lua_lock(L) baton_spend(4)
#undef luai_threadyield
#define luai_threadyield(L) ((void)0)

/* Copies and scans of stacks and arrays. */
#undef setobj
#define setobj(L, to, from) \
  { const TValue *from_ = (from); TValue *to_ = (to); baton_spend(1); \
    to_->value = from_->value; to_->tt = from_->tt; }
#undef setnilvalue
#define setnilvalue(o) ((o)->tt = BATON_COSTS(1, LUA_TNIL))
#undef ttisnil
#define ttisnil(o) BATON_COSTS(1, ttype(o) == LUA_TNIL)
#undef iscollectable
#define iscollectable(o) BATON_COSTS(1, ttype(o) >= LUA_TSTRING)

/* Buckets and chains, which a script can make collide. */
#undef gnode
#define gnode(t, i) BATON_COSTS(3, (t)->node + (i))
#undef gnext
#define gnext(n) (*BATON_COSTS(6, &(n)->i_key.nk.next))
#undef rawgco2ts
#define rawgco2ts(o) BATON_COSTS(8, &(o)->ts)

/* In a large heap, each lookup can miss the processor's caches. */
LUAI_FUNC const TValue *baton_lookup(Table *table, const TValue *key);
static inline const TValue *baton_get_ltable_c(lua_State *L, Table *table, const TValue *key) {
  if (G(L)->totalbytes > 2 << 20) baton_spend(40);
  return baton_lookup(table, key);
}
#define baton_get_(L, table, key) baton_lookup(table, key)
#define luaH_get(table, key) BATON_BY_FILE(baton_get_)(L, table, key)

/* Some processors take a hundred cycles to multiply or divide a subnormal number. */
#undef luai_nummul
#define luai_nummul(a, b) BATON_COSTS(8, (a) * (b))
#undef luai_numdiv
#define luai_numdiv(a, b) BATON_COSTS(8, (a) / (b))
#undef luai_nummod
#define luai_nummod(a, b) BATON_COSTS(24, (a) - floor((a) / (b)) * (b))

/* Open upvalues and call frames. */
#undef ngcotouv
#define ngcotouv(o) BATON_COSTS(4, &(o)->uv)
#undef f_isLua
#define f_isLua(ci) BATON_COSTS(2, !ci_func(ci)->c.isC)

/* The collector's marking and sweeping. */
#undef luaC_white
#define luaC_white(g) BATON_COSTS(16, (lu_byte)((g)->currentwhite & WHITEBITS))
#undef iswhite
#define iswhite(o) BATON_COSTS(2, (o)->gch.marked & WHITEBITS)
#undef reset2bits
#define reset2bits(bits, a, b) (baton_spend(2), resetbits(bits, bit2mask(a, b)))
#undef otherwhite
#define otherwhite(g) BATON_COSTS(2, (g)->currentwhite ^ WHITEBITS)

#undef LUAL_BUFFERSIZE
#define LUAL_BUFFERSIZE 1024
/* luaL_Buffer was declared with the platform's BUFSIZ, of which only this much is used. */
_Static_assert(BUFSIZ >= LUAL_BUFFERSIZE, "luaL_Buffer is too small");
#undef luaL_addchar
#define luaL_addchar(B, c) \
  (baton_spend(2), (B)->p == (B)->buffer + LUAL_BUFFERSIZE ? (void)luaL_prepbuffer(B) : (void)0, \
   *(B)->p++ = (char)(c))

/* The lexer resets its buffer at each token, which may be looked up among all locals in scope. */
static inline void baton_spend_on_token(const FuncState *function) {
  baton_spend(64);
  for (; function; function = function->prev) baton_spend(4 + function->nactvar + function->f->nups);
}
#undef luaZ_resetbuffer
#define luaZ_resetbuffer(buffer) (baton_spend_on_token(ls->fs), (buffer)->n = 0)
#undef zgetc
#define zgetc(z) BATON_COSTS(6, (z)->n-- > 0 ? char2int(*(z)->p++) : luaZ_fill(z))

/* An error's message may have searched the names of all locals of the last two frames. */
static inline void baton_spend_on_error(lua_State *L) {
  baton_spend(400);
  for (CallInfo *ci = L->ci; ci > L->base_ci && L->ci - ci < 2; ci--)
    if (isLua(ci)) baton_spend(2 * ci_func(ci)->l.p->sizelocvars);
}
#undef LUAI_THROW
#define LUAI_THROW(L, c) (baton_spend_on_error(L), _longjmp((c)->b, 1))

/* ---- The C library: metered, and as in the "C" locale. ---- */

static inline void *baton_memcpy(void *to, const void *from, size_t length) {
  baton_spend(length / 4);
  return length ? memcpy(to, from, length) : to;
}
static inline int baton_memcmp(const void *a, const void *b, size_t length) {
  /* In blocks, so that the charge ends where the bytes differ. */
  for (size_t at = 0; at < length; at += 256) {
    size_t block = length - at < 256 ? length - at : 256;
    baton_spend(4 + block / 8);
    int order = memcmp((const char *)a + at, (const char *)b + at, block);
    if (order) return order;
  }
  return 0;
}
static inline size_t baton_strlen(const char *text) {
  size_t length = strlen(text);
  baton_spend(4 + length / 4);
  return length;
}
static inline int baton_strcoll(const char *a, const char *b) {
  size_t same = 0;
  while (a[same] && a[same] == b[same]) same++;
  baton_spend(4 + same);
  return (unsigned char)a[same] - (unsigned char)b[same];
}
static inline char *baton_strchr(const char *text, int c) {
  baton_strlen(text);
  return (char *)strchr(text, c);
}
static inline size_t baton_strcspn(const char *text, const char *stops) {
  size_t length = strcspn(text, stops);
  baton_spend(length);
  return length;
}
static inline int baton_within(int c, int first, int last) { return first <= c && c <= last; }
static inline int baton_isalpha(int c) { return baton_within(c | 32, 'a', 'z'); }
static inline int baton_isalnum(int c) { return baton_isalpha(c) || baton_within(c, '0', '9'); }
static inline int baton_isspace(int c) { return c == ' ' || baton_within(c, '\t', '\r'); }
static inline int baton_iscntrl(int c) { return c == 127 || baton_within(c, 0, 31); }
static inline int baton_tolower(int c) { return baton_within(c, 'A', 'Z') ? c + 32 : c; }
static inline int baton_toupper(int c) { return baton_within(c, 'a', 'z') ? c - 32 : c; }

/* The one copy in ltable.c is of a number to hash, and processors differ in the NaN that they make. */
static inline void *baton_copy_(void *to, const lua_Number *from, size_t length) {
  static const unsigned long long one_nan = 0x7ff8000000000000;
  return baton_memcpy(to, *from == *from ? (const void *)from : &one_nan, length);
}
#define baton_copy_ltable_c baton_memcpy
#undef memcpy
#define memcpy BATON_BY_FILE(baton_copy_)
#undef memcmp
#define memcmp baton_memcmp
#undef strlen
#define strlen baton_strlen
#undef strcoll
#define strcoll baton_strcoll
#undef strchr
#define strchr baton_strchr
#undef strcspn
#define strcspn baton_strcspn
#undef isalpha
#define isalpha baton_isalpha
#undef isalnum
#define isalnum baton_isalnum
#undef isspace
#define isspace baton_isspace
#undef iscntrl
#define iscntrl baton_iscntrl
#undef tolower
#define tolower baton_tolower
#undef toupper
#define toupper baton_toupper
#define localeconv() NULL

/* ---- Numbers. The three functions are in src/vm/exports.rs. ---- */

void baton_number_to_text(char *text, double number);
double baton_text_to_number(const char *text, char **end);
double baton_pow(double base, double exponent);

#undef lua_number2str
#define lua_number2str baton_number_to_text
#undef lua_str2number
#define lua_str2number baton_text_to_number
#undef luai_numpow
#define luai_numpow baton_pow

/* C leaves a cast out of range undefined. These give what Redis gets on x86. */
#undef lua_number2int
#define lua_number2int(i, d) ((i) = fabs(d) < 0x1p31 ? (int)(d) : INT32_MIN)
#undef lua_number2integer
#define lua_number2integer(i, d) ((i) = fabs(d) < 0x1p63 ? (lua_Integer)(d) : INT64_MIN)

/* ---- The sandbox. ---- */

/* No byte equals this signature, so every chunk is parsed as source. */
#undef LUA_SIGNATURE
#define LUA_SIGNATURE ((const int[]){-2})

/* The bit of a table's `marked` that the collector leaves alone. See src/vm/table.rs. */
#define BATON_READ_ONLY 0x80
_Static_assert(offsetof(Table, marked) == 9, "src/vm/table.rs has this offset");

static inline Table *baton_writable(lua_State *L, Table *table) {
  if (table->marked & BATON_READ_ONLY) luaG_runerror(L, "Attempt to modify a readonly table");
  return table;
}

/* Every write that a script can cause goes through one of these two. */
#define luaH_set(L, table, key) BATON_BY_FILE(baton_set_)(L, table, key)
#define luaH_setnum(L, table, key) BATON_BY_FILE(baton_setnum_)(L, table, key)
LUAI_FUNC TValue *baton_set_(lua_State *L, Table *table, const TValue *key);
LUAI_FUNC TValue *baton_setnum_(lua_State *L, Table *table, int key);
#define baton_set_ltable_c(L, table, key) baton_set_(L, baton_writable(L, table), key)
#define baton_setnum_ltable_c(L, table, key) baton_setnum_(L, baton_writable(L, table), key)

#endif
