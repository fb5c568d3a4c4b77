// Linked into both builds of the game, to compare them. The linker sends the game's calls to these functions.
//
//     -kib N    gives the zone N KiB
//     -pad      zeroes each block that has an owner, and 256 bytes after it. The renderer reads past the ends
//               of lumps, so only then do its frames not depend on where they lie.

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "doom/doomstat.h"
#include "doom/p_local.h"
#include "doom/r_state.h"
#include "i_system.h"
#include "i_video.h"
#include "m_argv.h"

#define PADDING 256

extern int prndindex;
void __real_P_Ticker(void);
void *__real_Z_Malloc(int size, int tag, void *owner);

static uint64_t state, frames;
static int tics, pad;

// FNV-1a, a word at a time, with a shift so that the high bits count too.
static void mix(uint64_t *hash, const void *start, size_t size) {
    for (size_t at = 0; at < size; at += sizeof(uint32_t)) {
        uint32_t word;
        memcpy(&word, (const char *)start + at, sizeof word);
        *hash = (*hash ^ *hash >> 32 ^ word) * 0x100000001b3;
    }
}

#define NOTE(...)                                                                                              \
    do {                                                                                                       \
        const int values[] = {__VA_ARGS__};                                                                    \
        mix(&state, values, sizeof values);                                                                    \
    } while (0)

static void report(void) { printf("probe: tics %d state %016" PRIx64 " frames %016" PRIx64 "\n", tics, state, frames); }

byte *__wrap_I_ZoneBase(int *size) {
    const int option = M_CheckParmWithArgs("-kib", 1);
    *size = (option > 0 ? atoi(myargv[option + 1]) : 16384) * 1024;
    pad = M_ParmExists("-pad");
    I_AtExit(report, true);
    // What is read past the last block must be there.
    return calloc(*size + (64 << 10), 1);
}

void *__wrap_Z_Malloc(int size, int tag, void *owner) {
    if (!pad || owner == NULL) return __real_Z_Malloc(size, tag, owner);
    return memset(__real_Z_Malloc(size + PADDING, tag, owner), 0, size + PADDING);
}

// The state after every tic counts: the random numbers, the player, each thing and each sector.
void __wrap_P_Ticker(void) {
    const player_t *player = &players[consoleplayer];
    __real_P_Ticker();
    tics++;
    NOTE(prndindex, player->health, player->armorpoints, player->killcount, player->itemcount, player->readyweapon);
    mix(&state, player->ammo, sizeof player->ammo);
    for (const thinker_t *it = thinkercap.next; it != &thinkercap; it = it->next) {
        const mobj_t *thing = (const mobj_t *)it;
        if (it->function.acp1 != (actionf_p1)P_MobjThinker) continue;
        NOTE(thing->type, thing->x, thing->y, thing->z, thing->angle, thing->momx, thing->momy, thing->momz);
        NOTE(thing->health, thing->flags, thing->tics, thing->state - states);
    }
    for (int i = 0; i < numsectors; i++) NOTE(sectors[i].floorheight, sectors[i].ceilingheight, sectors[i].lightlevel);
}

void __wrap_I_FinishUpdate(void) { mix(&frames, I_VideoBuffer, SCREENWIDTH * SCREENHEIGHT); }

// The melting screen goes by the clock. This one is the same on every run, and nobody waits for it.
int __wrap_I_GetTime(void) {
    static int now;
    return ++now;
}
