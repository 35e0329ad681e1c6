"""Classical generators, other tools' streams, and how to judge one."""

import jax
from _common import save, size

import jaxsim as js
from jaxsim import diagnostics
from jaxsim.generators import lcg, middle_square, minstd, mrg32k3a, mt19937, pcg64, randu

jax.config.update("jax_enable_x64", True)  # to match the other tools to the last digit

for state, count in [
    (lcg(1, 7, 10, seed=7), 10),
    (lcg(1203, 0, 2048, seed=1), 5),
    (lcg(23, 0, 10**8 + 1, seed=1), 5),
    (middle_square(2014), 7),
    (middle_square(653217, digits=6), 1),
]:
    print(state, *js.raw(state, count)[1].tolist(), diagnostics.cycle(state))
print("why not period m:", *diagnostics.hull_dobell(1203, 0, 2048).failures, sep="\n  ")

for state in (minstd(1), minstd(1, a=48271), mt19937(5489)):
    print("outputs 1 and 10,000:", js.raw(state)[1], js.raw(js.advance(state, 9999))[1])

for tool, state in {
    "Scilab rand": lcg(843314861, 453816693, 2**31, seed=0),
    "Scilab grand": mt19937(5489, like="scilab"),
    "MATLAB rand": mt19937(0, like="matlab"),
    "NumPy RandomState(5489)": mt19937(5489),
    "NumPy default_rng(42)": pcg64(42),
    "Python random.seed(1)": mt19937(1, like="python"),
    "R set.seed(42)": mt19937(42, like="r"),
    "MRG32k3a": mrg32k3a(12345),
}.items():
    print(f"{tool:24}", *js.uniform(state, shape=2)[1].tolist())
print("its next stream:", js.stream(mrg32k3a(12345), 0))

for a, m in [(16807, 2**31 - 1), (65539, 2**31), (23, 10**8 + 1)]:
    print(f"spectral test of {a}:", [diagnostics.spectral(a, m, d).nu_squared for d in range(2, 7)])
for state in (js.seed(0), randu(1)):
    print(state, "fails:", diagnostics.battery(state, n=size(2**21, 2**17)).failures)

save(js.plot.lattice(lcg(1203, 0, 2048, seed=1)), "lattice_2048")
save(js.plot.lattice(randu(1)), "lattice_randu")
