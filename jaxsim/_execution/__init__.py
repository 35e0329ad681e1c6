"""How work is run. This is the only code that knows one kind of device from another.

A sampler chooses among these helpers for the following reasons, which hold on a CPU.

- `storing.stored` makes draws that the user's code reads. XLA would otherwise fuse the cipher into
  a stencil, a gather or a short last axis.
- `tiles.in_tiles` makes several passes over a large array, since a tile stays in cache. On a GPU
  it bounds the temporary memory.
- `Bits.materialized` gives bits that index a table. A gather in the same loop would cost the
  cipher its vectors.
- `retries.repair` redoes a few draws, since one element from each group costs less than a pass.
- `retries.Search` searches for a few draws, since a loop on scalars is a single kernel. On an
  accelerator, nested loops would each wait for the host.
"""
