"""Ages and sizes in continuous time: the McKendrick-von Foerster equation

    dn/dt + d(g n)/dz = d2(D n)/dz2 - m n + arrivals

for the density n of each stage over its traits z, with growth g, diffusion D and loss m.

Start with `refinement.py`, which poses a `problem.py` with its `plan.py` of rates, and repeats a
`run.py` up a `ladder.py` of resolutions. A run is set up by `layout.py` and drawn by
`snapshots.py`. The rest is compiled: the time loop in `marching.py` takes the steps of
`runge_kutta.py` on the arrays of `solver.py`, with slopes from `cohorts.py` and `cohort_upkeep.py`,
or else from `grid.py`. For actions a run stops as its `agenda.py` says, and `pulses.py` changes its
state; `releases.py` has what they ask of the method.
"""
