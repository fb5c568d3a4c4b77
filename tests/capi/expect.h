// Assertions that no build type turns off.

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <reloc_heap.h>

#define EXPECT(condition)                                                                                     \
    ((condition) ? (void)0                                                                                    \
                 : (fprintf(stderr, "%s:%d: %s; the last message is \"%s\"\n", __FILE__, __LINE__, #condition, \
                            rh_error_message()),                                                              \
                    exit(1)))
#define OK(call) EXPECT((call) == RH_OK)
#define SAYS(words) (strstr(rh_error_message(), words) != NULL)
#define FAILS(call, code, words) EXPECT((call) == (code) && SAYS(words))
