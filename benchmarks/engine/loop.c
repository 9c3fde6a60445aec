/* The d = 1 Metropolis loop as an expert would write it in C: a vector holds 16 chains.
 *
 * It does jaxsa's work: a uniform site, Gaussian increments, the box, the energy change from the
 * terms touched, acceptance and jump sums, the best state, and full energies once a block.
 * Build it with -DSITES=n -DBLOCK=steps, and -DATOMS for Lennard-Jones in place of Rosenbrock.
 * With -DIN_ORDER it visits the sites in jaxsa's cyclic order, which all chains share.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef ATOMS
#define SIZE 3
#else
#define SIZE 1
#endif
#define LANES 16
#define EACH for (int c = 0; c < LANES; c++)
#define SIMD _Pragma("omp simd") EACH

#ifndef IN_ORDER
#define OF(sites) (sites)[c]
#else
#define OF(sites) (sites)[0]
#ifdef ATOMS
#define SITE_AT(p) (p)
#else /* The even sites, and then the odd ones. */
#define SITE_AT(p) ((p) < (SITES + 1) / 2 ? 2 * (p) : 2 * ((p) - (SITES + 1) / 2) + 1)
#endif
#endif

typedef float State[SIZE][SITES][LANES];

/* xoshiro128+ (Blackman and Vigna), one generator in each lane. */
static inline uint32_t next(uint32_t s[4][LANES], int c) {
    uint32_t out = s[0][c] + s[3][c], shifted = s[1][c] << 9;
    s[2][c] ^= s[0][c], s[3][c] ^= s[1][c], s[1][c] ^= s[2][c], s[0][c] ^= s[3][c];
    s[2][c] ^= shifted, s[3][c] = s[3][c] << 11 | s[3][c] >> 21;
    return out;
}

static inline float uniform(uint32_t s[4][LANES], int c) {
    return ((int32_t)(next(s, c) >> 9) + 0.5f) * 0x1p-23f;
}

/* By bits, since gcc turns `?:` into a branch and then leaves the loop unvectorised. */
static inline float pick(int first, float a, float b) {
    uint32_t x, y;
    memcpy(&x, &a, 4), memcpy(&y, &b, 4);
    x = (x & -first) | (y & ~-first);
    memcpy(&a, &x, 4);
    return a;
}

static inline float pair(float x, float y, float z) {
    float squared = x * x + y * y + z * z, inverse6 = 1 / (squared * squared * squared);
    return 4 * inverse6 * (inverse6 - 1);
}

static inline float link_term(float a, float b) {
    return 100 * (b - a * a) * (b - a * a) + (1 - a) * (1 - a);
}

static void full_energy(State x, float *restrict energy) {
    float sum[LANES] = {0};
#ifdef ATOMS
    for (int i = 0; i < SITES; i++)
        for (int j = 0; j < i; j++)
            SIMD sum[c] +=
                pair(x[0][i][c] - x[0][j][c], x[1][i][c] - x[1][j][c], x[2][i][c] - x[2][j][c]);
#else
    for (int i = 1; i < SITES; i++) SIMD sum[c] += link_term(x[0][i - 1][c], x[0][i][c]);
#endif
    memcpy(energy, sum, sizeof sum);
}

static inline void price(State x, const int *site, float old[SIZE][LANES], float new[SIZE][LANES],
                         float *restrict change) {
#ifdef ATOMS
    float sum[LANES] = {0};
    for (int j = 0; j < SITES; j++) SIMD {
        float a = x[0][j][c], b = x[1][j][c], e = x[2][j][c];
        float term = pair(new[0][c] - a, new[1][c] - b, new[2][c] - e) -
                     pair(old[0][c] - a, old[1][c] - b, old[2][c] - e);
        sum[c] += pick(j == OF(site), 0, term);
    }
    memcpy(change, sum, sizeof sum);
#else
    const float *flat = &x[0][0][0];
    SIMD {
        int i = OF(site), has_left = i > 0, has_right = i < SITES - 1;
        float left = flat[(i - has_left) * LANES + c], right = flat[(i + has_right) * LANES + c];
        float on_left = link_term(left, new[0][c]) - link_term(left, old[0][c]);
        float on_right = link_term(new[0][c], right) - link_term(old[0][c], right);
        change[c] = pick(has_left, on_left, 0) + pick(has_right, on_right, 0);
    }
#endif
}

/* Arrays lead with the tile. `sums` holds energy, best energy, moves accepted and squared jump. */
void anneal(State *states, State *bests, float (*sums)[4][LANES], uint32_t (*seeds)[4][LANES],
            int tiles, int steps, float sigma, float temperature, float wall) {
    for (int tile = 0; tile < tiles; tile++) {
        _Alignas(64) State x, lead;
        _Alignas(64) uint32_t s[4][LANES];
        _Alignas(64) float accepted[LANES] = {0}, jump[LANES] = {0}, best[LANES], energy[LANES];
        _Alignas(64) float noise[BLOCK * SIZE][LANES], limit[BLOCK][LANES], olds[BLOCK][SIZE][LANES];
        _Alignas(64) int sites[BLOCK][LANES];
        memcpy(x, states[tile], sizeof x), memcpy(bests[tile], x, sizeof x);
        memcpy(s, seeds[tile], sizeof s);
        full_energy(x, best);
        for (int done = 0; done < steps; done += BLOCK) {
            for (int k = 0; k < BLOCK * SIZE; k += 2) SIMD { /* Box and Muller's transform. */
                float radius = sigma * sqrtf(-2 * logf(uniform(s, c)));
                float angle = 6.2831853f * uniform(s, c);
                noise[k][c] = radius * cosf(angle), noise[k + 1][c] = radius * cosf(angle - 1.5707963f);
            }
            for (int t = 0; t < BLOCK; t++) SIMD {
#ifndef IN_ORDER
                sites[t][c] = (uint64_t)next(s, c) * SITES >> 32;
#endif
                limit[t][c] = -temperature * logf(uniform(s, c));
            }
#ifdef IN_ORDER
            for (int t = 0; t < BLOCK; t++) sites[t][0] = SITE_AT((done + t) % SITES);
#endif
            float gap[LANES] = {0};
            int lowest[LANES] = {0};
            for (int t = 0; t < BLOCK; t++) {
                float new[SIZE][LANES], change[LANES], shift[LANES] = {0}, reach[LANES] = {0};
                for (int k = 0; k < SIZE; k++) SIMD {
                    float step = noise[t * SIZE + k][c];
                    olds[t][k][c] = (&x[k][0][0])[OF(sites[t]) * LANES + c];
                    new[k][c] = olds[t][k][c] + step;
                    shift[c] += step * step, reach[c] = fmaxf(reach[c], fabsf(new[k][c]));
                }
                price(x, sites[t], olds[t], new, change);
                int yes[LANES];
                SIMD yes[c] = (change[c] <= limit[t][c]) & (reach[c] <= wall);
                for (int k = 0; k < SIZE; k++) SIMD new[k][c] = pick(yes[c], new[k][c], olds[t][k][c]);
                SIMD {
                    float above = gap[c] + pick(yes[c], change[c], 0);
                    accepted[c] += yes[c], jump[c] += pick(yes[c], shift[c], 0);
                    lowest[c] += (above < 0) * (t + 1 - lowest[c]), gap[c] = fmaxf(above, 0);
                }
#ifdef IN_ORDER
                for (int k = 0; k < SIZE; k++) SIMD x[k][sites[t][0]][c] = new[k][c];
#else
                EACH for (int k = 0; k < SIZE; k++) x[k][sites[t][c]][c] = new[k][c];
#endif
            }
            /* Undo the steps after the block's lowest state, and let its full energy decide. */
            memcpy(lead, x, sizeof x);
#ifdef IN_ORDER
            EACH for (int t = lowest[c]; t < BLOCK && t < lowest[c] + SITES; t++)
                for (int k = 0; k < SIZE; k++) lead[k][sites[t][0]][c] = olds[t][k][c];
#else
            EACH for (int t = BLOCK - 1; t >= lowest[c]; t--)
                for (int k = 0; k < SIZE; k++) lead[k][sites[t][c]][c] = olds[t][k][c];
#endif
            full_energy(lead, energy);
            for (int k = 0; k < SIZE; k++)
                for (int i = 0; i < SITES; i++) SIMD {
                    float *kept = &bests[tile][k][i][c];
                    *kept = pick(energy[c] < best[c], lead[k][i][c], *kept);
                }
            SIMD best[c] = fminf(best[c], energy[c]);
            full_energy(x, energy);
        }
        memcpy(states[tile], x, sizeof x);
        EACH sums[tile][0][c] = energy[c], sums[tile][1][c] = best[c];
        EACH sums[tile][2][c] = accepted[c], sums[tile][3][c] = jump[c];
    }
}
