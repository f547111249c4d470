"""From a life cycle to the network of its renewal equation, at one resolution.

Start with `network`. It is built by quadrature along each life history where growth is
deterministic (`paths`, `life_path`, `course`), and otherwise by cutting the traits into cells
(`generator`). In a decline the oldest individuals count, so each stage is followed far enough to
show its `tails`, on a mesh by `endless`.
"""
