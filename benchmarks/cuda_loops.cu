// The stepped models as hand-written CUDA kernels, on cuRAND's Philox generator. A thread runs one
// replica in registers, and adds one of its results to a total.

#include <curand_kernel.h>

// Philox makes four words at a time, and cuRAND hands them out one by one.
using Generator = curandStatePhilox4_32_10_t;

// The remainder of Stirling's series for log(k!).
__device__ float stirling(float k) {
  if (k < 10) return lgammaf(k + 1) - (k + 0.5f) * logf(k + 1) + k + 1 - 0.9189385f;
  float r = 1 / (k + 1);
  return r * (1.f / 12 - r * r / 360);
}

// Inversion for a small mean, and else the transformed rejection BTRS. It needs p <= 1/2.
__device__ int binomial(Generator* g, int n, float p) {
  float odds = p / (1 - p);
  if (n * p < 10) {
    float mass = expf(n * log1pf(-p)), u = curand_uniform(g);
    int k = 0;
    for (; u > mass && k < n && mass > 0; k++) {
      u -= mass;
      mass *= odds * (n - k) / (k + 1);
    }
    return k;
  }
  float spread = sqrtf(n * p * (1 - p)), b = 1.15f + 2.53f * spread;
  float a = -0.0873f + 0.0248f * b + 0.01f * p, mode = floorf((n + 1) * p);
  while (true) {
    float u = curand_uniform(g) - 0.5f, v = curand_uniform(g), us = 0.5f - fabsf(u);
    float k = floorf((2 * a / us + b) * u + n * p + 0.5f);
    if (k < 0 || k > n) continue;
    if (us >= 0.07f && v <= 0.92f - 4.2f / b) return k;
    float bound = (mode + 0.5f) * logf((mode + 1) / (odds * (n - mode + 1))) +
                  (n + 1) * log1pf((k - mode) / (n - k + 1)) +
                  (k + 0.5f) * logf(odds * (n - k + 1) / (k + 1)) + stirling(mode) +
                  stirling(n - mode) - stirling(k) - stirling(n - k);
    if (logf(v * (2.83f + 5.1f / b) * spread / (a / (us * us) + b)) <= bound) return k;
  }
}

__device__ float birth_death(Generator* g) {
  int size = 5, events = 0;
  for (; size; events++) size += curand_uniform(g) < 0.48f ? 1 : -1;
  return events;
}

__device__ float reaction(Generator* g) {
  float free = 40, time = 0;
  int events = 0;
  for (; free > 9; events++) {
    float binding = 0.01f * free * free, total = binding + 0.1f * (40 - free);
    time -= logf(curand_uniform(g)) / total;
    free += curand_uniform(g) * total < binding ? -1 : 1;
  }
  return time;
}

__device__ float ruin(Generator* g) {
  int stake = 10, bets = 0;
  for (; stake && stake != 50; bets++) stake += curand(g) & 1 ? 1 : -1;
  return bets;
}

__device__ float epidemic(Generator* g) {
  int susceptible = 9990, infected = 10;
  for (int day = 0; day < 150; day++) {
    int cases = binomial(g, susceptible, -expm1f(-0.3f * infected / 10000));
    infected += cases - binomial(g, infected, 0.1f);
    susceptible -= cases;
  }
  return susceptible;
}

__device__ float option(Generator* g) {
  float log_price = 0, total = 0;
  for (int day = 0; day < 252; day++) {
    log_price += 0.03f / 252 + 0.2f / sqrtf(252) * curand_normal(g);
    total += expf(log_price);
  }
  return total;
}

// The reactions are in the order of `reactions.OSCILLATOR`. It gives the activator at time 2.
__device__ float oscillator(Generator* g) {
  int Da = 1, Dr = 1, Ba = 0, Br = 0, Ma = 0, Mr = 0, A = 0, R = 0, C = 0;
  for (float time = 0;;) {
    float rates[] = {1.f * Da * A, 50.f * Ba, 1.f * Dr * A, 100.f * Br, 50.f * Da,   500.f * Ba,
                     0.01f * Dr,   50.f * Br, 50.f * Ma,    5.f * Mr,   2.f * A * R, 1.f * C,
                     10.f * Ma,    0.5f * Mr, 1.f * A,      0.2f * R};
#pragma unroll
    for (int j = 1; j < 16; j++) rates[j] += rates[j - 1];
    time -= logf(curand_uniform(g)) / rates[15];
    if (time > 2) return A;
    float u = curand_uniform(g) * rates[15];
    int k = 0;
#pragma unroll
    for (int j = 0; j < 15; j++) k += rates[j] < u;
    int a = (k == 0) - (k == 1), r = (k == 2) - (k == 3);
    Da -= a, Ba += a, Dr -= r, Br += r;
    Ma += (k == 4 || k == 5) - (k == 12);
    Mr += (k == 6 || k == 7) - (k == 13);
    A += (k == 8) - (k == 10) - (k == 14) - a - r;
    R += (k == 9 || k == 11) - (k == 10) - (k == 15);
    C += (k == 10) - (k == 11);
  }
}

// 100 agents who start with 10 each, for 100 minutes without debt. It gives the largest wealth.
__device__ float wealth(Generator* g) {
  __shared__ short all[2][100][64];
  auto &held = all[0], &gifts = all[1];
  int t = threadIdx.x, most = 0;
  for (int i = 0; i < 100; i++) held[i][t] = 10, gifts[i][t] = 0;
  for (int minute = 0; minute < 100; minute++) {
    for (int i = 0; i < 100; i++) gifts[__umulhi(curand(g), 100)][t] += held[i][t] > 0;
    for (int i = 0; i < 100; i++) held[i][t] += gifts[i][t] - (held[i][t] > 0), gifts[i][t] = 0;
  }
  for (int i = 0; i < 100; i++) most = max(most, held[i][t]);
  return most;
}

__device__ double total;

template <float (*model)(Generator*)>
__global__ void replicas() {
  Generator g;
  curand_init(0, blockIdx.x * blockDim.x + threadIdx.x, 0, &g);
  float sum = model(&g);
  for (int lanes = 16; lanes; lanes /= 2) sum += __shfl_down_sync(~0u, sum, lanes);
  if (threadIdx.x % 32 == 0) atomicAdd(&total, sum);
}

// `mean_of_<model>(count)` gives NaN if the device reports an error. The count is a multiple of 64.
#define EXPORT(model)                                         \
  extern "C" double mean_of_##model(int count) {              \
    double sum = 0;                                           \
    cudaMemcpyToSymbol(total, &sum, sizeof sum);              \
    replicas<model><<<count / 64, 64>>>();                    \
    cudaMemcpyFromSymbol(&sum, total, sizeof sum);            \
    return cudaGetLastError() ? NAN : sum / count;            \
  }

EXPORT(birth_death)
EXPORT(reaction)
EXPORT(ruin)
EXPORT(epidemic)
EXPORT(option)
EXPORT(oscillator)
EXPORT(wealth)
