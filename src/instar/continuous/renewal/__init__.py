"""Growth and lifetimes of a rare population in continuous time, from the renewal equation.

The life cycle becomes a network of the states in which individuals enter stages. Start with
`network`. It is built by quadrature along each life history where growth is deterministic (`paths`,
`life_path`, `course`), and otherwise by cutting the traits into cells (`generator`). `solution`,
`growth_rate`, `lifetimes` and `maturity` answer questions of one network, and `ladder` compares
several resolutions for a limit and its error. `profiles` and `cohort` give curves. In a `decline`
the oldest individuals count, so each stage is followed far enough to show its `tails`, on a
mesh by `endless`. `fading` decides whether there is an age at maturity at all. `sensitivity`
gives the derivatives by parameters.
"""
